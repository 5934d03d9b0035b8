"""Ctrl-C ends a call on all ranks, and leaves the problem fit for the next call."""

import signal
import subprocess
import threading

from mpi4py import MPI

import pytest

import rtrecover
from jobs import job, needs_mpiexec
from problems import driven, square
from rtrecover import terminal
from rtrecover.parallel.errors import together
from solving import inflow_by

WORLD = MPI.COMM_WORLD
LAST = WORLD.rank == WORLD.size - 1


@pytest.fixture(autouse=True)
def usual_handler():
    """A shell starts a background job with SIGINT ignored, and its children inherit that."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def interrupt_last():
    if LAST:
        signal.raise_signal(signal.SIGINT)


def test_an_iterative_solve_stops_and_tries_no_other_route(monkeypatch):
    notes = []

    def note(text):
        notes.append(text)
        if text == "iteration 3":
            interrupt_last()

    monkeypatch.setattr("rtrecover.solver.factorisations.is_faster", lambda *_: False)
    problem = driven(*square(12))
    with monkeypatch.context() as patch:
        patch.setattr(terminal, "note", note)
        with pytest.raises(KeyboardInterrupt):
            problem.solve()
    assert notes[-1] == "iteration 3"
    assert inflow_by("iterative", problem) == pytest.approx(1, rel=1e-8)


def test_no_rank_is_left_in_a_collective_call_of_a_callback():
    def solve(msh):
        interrupt_last()
        msh.comm.Barrier()
        return rtrecover.MixedProblem(msh, 1)

    with pytest.raises(KeyboardInterrupt):
        next(rtrecover.adapt(solve, square(2)[0]))
    assert not any(
        isinstance(each, threading.Timer) and not each.finished.is_set()
        for each in threading.enumerate()
    )


@pytest.mark.parametrize("kind", [KeyboardInterrupt, SystemExit])
def test_a_programs_own_handler_is_kept_and_what_it_raises_reaches_all(kind):
    def handler(*_):
        raise kind("mine")

    signal.signal(signal.SIGINT, handler)
    with pytest.raises(kind, match="mine"), together(WORLD):
        interrupt_last()
    assert signal.signal(signal.SIGINT, signal.default_int_handler) is handler


def interrupted(script):
    """The output of a job whose mpiexec gets Ctrl-C after the first line of output."""
    with subprocess.Popen(**job(script), stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as run:
        try:
            assert run.stdout.readline() == "ready\n"
            run.send_signal(signal.SIGINT)
            return run.communicate(timeout=60)[0]
        finally:
            run.terminate()


TRACING = """
from mpi4py import MPI
import numpy as np, rtrecover, sys
from dolfinx import fem, mesh
msh = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
whirl = fem.Function(fem.functionspace(msh, ("BDM", 1)))
whirl.interpolate(lambda x: np.array([0.5 - x[1], x[0] - 0.5]))
def note(text, said=[]):
    if msh.comm.rank == 0 and not said:
        said.append(print("ready", flush=True))
rtrecover.terminal.note = note
try:
    rtrecover.trace(whirl, np.linspace([0.6, 0.5], [0.9, 0.5], 100), max_time=1e4)
except KeyboardInterrupt:
    sys.stdout.write(f"{msh.comm.allreduce(1)} ranks have stopped\\n")
"""

STUCK = """
from mpi4py import MPI
import time
from rtrecover.parallel import errors, interrupts
interrupts.GRACE = 0.2
with errors.together(MPI.COMM_WORLD):
    if MPI.COMM_WORLD.rank == 0:
        print("ready", flush=True)
        time.sleep(600)
    MPI.COMM_WORLD.Barrier()
"""

passes_ctrl_c_on = pytest.mark.skipif(
    MPI.get_vendor()[0] == "Open MPI", reason="its mpiexec ends the ranks itself"
)


@pytest.mark.slow
@pytest.mark.serial
@needs_mpiexec
@passes_ctrl_c_on
def test_ctrl_c_to_mpiexec_stops_a_trace_on_all_ranks():
    assert interrupted(TRACING).count("2 ranks have stopped") == 2


@pytest.mark.slow
@pytest.mark.serial
@needs_mpiexec
@passes_ctrl_c_on
def test_ranks_that_cannot_meet_end_the_job():
    assert "did not stop within 0.2 s" in interrupted(STUCK)
