import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.serial
def test_the_core_runs_without_dolfinx_and_mpi():
    script = Path(__file__).with_name("standalone.py")
    assert float(subprocess.check_output([sys.executable, script])) < 1e-13
