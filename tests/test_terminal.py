"""The line of progress: when it shows, where, and that it leaves nothing behind."""

import io
import logging
import os
import pty
import subprocess
import sys
import warnings
from contextlib import redirect_stderr, suppress

import pytest

from meshes import WORLD
from problems import driven, square
from rtrecover import terminal


class Screen(io.StringIO):
    """A terminal with one line."""

    def isatty(self):
        return True

    def frames(self):
        """What the line has shown, in turn."""
        line = ""
        for text in self.getvalue().split("\r")[:-1]:
            line = text + line[len(text) :]
            yield line.rstrip()


@pytest.fixture
def clock(monkeypatch):
    now = [1e9]
    monkeypatch.setattr(terminal, "monotonic", lambda: now[0])
    monkeypatch.setattr(terminal._line, "_drawn", 0.0)
    monkeypatch.delenv("RTRECOVER_PROGRESS", raising=False)
    monkeypatch.setenv("COLUMNS", "100")
    return now


def shown(work, stream=None):
    """The frames on rank 0. The other ranks must have none."""
    before, sys.stderr = sys.stderr, stream or Screen()
    try:
        work()
    finally:
        written, sys.stderr = Screen(sys.stderr.getvalue(), newline=""), before
    first, *others = WORLD.allgather(list(written.frames()))
    assert not any(others)
    return first


def work_for(clock, seconds):
    with terminal.activity("counting"):
        for second in range(seconds):
            clock[0] += 1
            terminal.note(f"at {second + 1}")


def test_only_long_work_is_shown_and_is_erased_afterwards(clock):
    assert shown(lambda: work_for(clock, 1)) == []
    assert shown(lambda: work_for(clock, 3)) == [
        "rtrecover, 2 s: counting, at 2",
        "rtrecover, 3 s: counting, at 3",
        "",
    ]


def test_a_pipe_gets_nothing_unless_it_is_asked_for(clock, monkeypatch):
    assert not shown(lambda: work_for(clock, 3), io.StringIO(newline=""))
    monkeypatch.setenv("RTRECOVER_PROGRESS", "1")
    assert shown(lambda: work_for(clock, 3), io.StringIO(newline=""))
    monkeypatch.setenv("RTRECOVER_PROGRESS", "0")
    assert not shown(lambda: work_for(clock, 3))


def test_a_narrow_terminal_and_an_error(clock, monkeypatch):
    def fail():
        with suppress(ZeroDivisionError), terminal.activity("dividing by zero", is_long=True):
            raise ZeroDivisionError

    monkeypatch.setenv("COLUMNS", "24")
    assert shown(fail) == ["rtrecover, ...g by zero", ""]


def test_a_large_solve_counts_its_iterations(clock, monkeypatch):
    monkeypatch.setattr("rtrecover.solver.stages._MANY_UNKNOWNS", 0)
    monkeypatch.setattr(terminal, "_REFRESH", 0)
    frames = shown(driven(*square(8), solver="iterative").solve)
    assert "rtrecover, 0 s: solving by the iterative route, iteration 5" in frames
    assert frames[-1] == ""


@pytest.mark.parametrize("progress", ["", "1"])
def test_a_closed_stream_stops_no_work(progress, clock, monkeypatch, caplog):
    def show(message, *_):
        sys.stderr.write(str(message))

    closed = io.StringIO()
    closed.close()
    monkeypatch.setenv("RTRECOVER_PROGRESS", progress)
    monkeypatch.setattr("rtrecover.solver.stages._MANY_UNKNOWNS", 0)
    monkeypatch.setattr(logging.getLogger("rtrecover"), "handlers", [logging.StreamHandler(closed)])
    caplog.set_level(logging.INFO, "rtrecover")
    with warnings.catch_warnings(action="always"), redirect_stderr(closed):
        warnings.showwarning = show
        problem = driven(*square(4), neumann={3: 0})  # which warns of the top
        inflows = [problem.inflow(tag) for tag in (1, 2, 4)]
        terminal.tell("lost")
    assert sum(inflows) == pytest.approx(0, abs=1e-12)


@pytest.mark.serial
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells where mpiexec writes")
def test_under_mpiexec_the_launchers_terminal_counts():
    script = (
        "from mpi4py import MPI; import runpy\n"
        f"activity = runpy.run_path({terminal.__file__!r})['activity']\n"
        "with activity(f'rank {MPI.COMM_WORLD.rank}', is_long=True): pass"
    )
    command = ["mpiexec", "-n", "2", sys.executable, "-c", script]
    environment = {name: value for name, value in os.environ.items() if "RTRECOVER" not in name}
    ours, theirs = pty.openpty()
    subprocess.run(command, stderr=theirs, env=environment, check=True, timeout=120)
    os.close(theirs)
    assert os.read(ours, 1000).split(b"\r")[::2] == [b"rtrecover, 0 s: rank 0", b""]
    os.close(ours)
    assert not subprocess.run(command, capture_output=True, env=environment, timeout=120).stderr
