"""The suite's time limit ends a hang, and nothing else."""

import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = [pytest.mark.serial, pytest.mark.slow]
LIMIT = 6  # Under load, a worker takes some seconds to start.


def run_suite(folder, code, *options):
    shutil.copy(Path(__file__).with_name("conftest.py"), folder)
    (folder / "test_it.py").write_text(f"import time\nfrom mpi4py import MPI\n{code}")
    command = [sys.executable, "-m", "pytest", "-q", "-o", f"hang_seconds={LIMIT}", *options]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)


def test_a_hang_in_mpi_ends_the_run_and_shows_its_place(tmp_path):
    run = run_suite(tmp_path, "def test_waits(): MPI.COMM_SELF.Probe(0)")
    assert run.returncode == -signal.SIGALRM
    assert "line 3 in test_waits" in run.stderr


@pytest.mark.parametrize("workers", ["0", "1"])
def test_a_run_may_take_longer_than_the_limit(tmp_path, workers):
    tests = [f"def test_{i}(): time.sleep(0.5)" for i in range(2 * LIMIT + 1)]
    run = run_suite(tmp_path, "\n".join(tests), "-n", workers)
    assert run.returncode == 0
    assert f"{len(tests)} passed" in run.stdout
