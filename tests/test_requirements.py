"""The import explains a missing or unsupported DOLFINx."""

import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.serial
@pytest.mark.parametrize(
    ("stand_in", "cause"),
    [("None", "cannot be imported"), ("types.SimpleNamespace(__version__='0.9.0')", "not 0.9.0")],
)
def test_the_message_names_cause_and_cure(stand_in, cause):
    code = f"import sys, types; sys.modules['dolfinx'] = {stand_in}; import rtrecover"
    run = subprocess.run(
        [sys.executable, "-c", code], cwd=Path(__file__).parents[1], capture_output=True, text=True
    )
    assert cause in run.stderr
    assert "[wheels]" in run.stderr
