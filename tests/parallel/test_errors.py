"""An exception on one rank reaches all, whatever it is and wherever it is raised."""

import dataclasses
import math
import os
import subprocess
import threading
from types import SimpleNamespace

from mpi4py import MPI

import pytest

from jobs import job, needs_mpiexec
from rtrecover.parallel import errors
from rtrecover.parallel.errors import collective, meet, together

WORLD = MPI.COMM_WORLD
LAST = WORLD.rank == WORLD.size - 1


def fail_on_last(error):
    if LAST:
        raise error


class TwoArguments(Exception):
    """Can be pickled, but not unpickled."""

    def __init__(self, what, where):
        super().__init__(f"{what} {where}")


@dataclasses.dataclass(frozen=True)
class Frozen(Exception):
    what: str


def test_the_others_get_its_type_and_its_rank():
    with pytest.raises(KeyError, match="lost") as caught, together(WORLD):
        fail_on_last(KeyError("lost"))
    assert LAST or f"rank {WORLD.size - 1}" in caught.value.__notes__[0]


@pytest.mark.parametrize(
    "error", [OSError("odd", threading.Lock()), TwoArguments("odd", "here"), Frozen("odd")]
)
def test_an_exception_that_cannot_travel_is_described(error):
    with pytest.raises(type(error) if LAST else RuntimeError) as caught, together(WORLD):
        fail_on_last(error)
    assert LAST or all(word in str(caught.value) for word in ("odd", type(error).__name__))


def test_an_exception_whose_class_only_one_rank_has(monkeypatch):
    kind = type("Private", (Exception,), {"__module__": "os"})
    if LAST:
        monkeypatch.setattr(os, "Private", kind, raising=False)
    with pytest.raises(kind if LAST else RuntimeError, match="mine"), together(WORLD):
        fail_on_last(kind("mine"))


def test_each_failing_rank_keeps_its_own_error():
    with pytest.raises(ValueError, match=f"^{WORLD.rank}$"), together(WORLD):
        raise ValueError(WORLD.rank)


@pytest.mark.parametrize("depth", range(3))
def test_nested_blocks_stay_in_step(depth):
    error = ValueError("again")

    def nest(level):
        with together(WORLD):
            if level == depth:
                fail_on_last(error)
            if level < 2:
                nest(level + 1)

    for _ in range(2):  # the same exception object, twice
        with pytest.raises(ValueError, match="again"):
            nest(0)
    meet(WORLD)
    assert WORLD.allreduce(1) == WORLD.size


def test_an_error_that_is_caught_inside_a_block_ends_there():
    with together(WORLD):
        with pytest.raises(ValueError, match="first"), together(WORLD):
            fail_on_last(ValueError("first"))
        with pytest.raises(ValueError, match="second"), together(WORLD):
            fail_on_last(ValueError("second"))


def test_an_error_in_a_group_of_ranks_reaches_the_world():
    group = WORLD.Split(WORLD.rank > 0)
    with pytest.raises(ValueError, match="in a group"), together(WORLD), together(group):
        fail_on_last(ValueError("in a group"))
    group.Free()


def test_a_public_call_does_not_start_once_a_rank_has_failed():
    started, msh = [], SimpleNamespace(comm=WORLD)
    solve = collective(lambda msh: started.append(WORLD.allreduce(1)))

    @collective
    def loop(callback, msh):
        callback(msh)

    with pytest.raises(ValueError, match="callback"):
        loop(lambda msh: (fail_on_last(ValueError("callback")), solve(msh)), msh=msh)
    assert not started


@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
@pytest.mark.parametrize(("patience", "words"), [(600, "after 600 s"), (math.inf, "for ever")])
def test_a_failed_rank_shows_its_error_and_waits_for_slow_ones(patience, words, monkeypatch):
    told = []

    def tell(*lines):
        told.extend(lines)
        for rank in range(WORLD.size - 1):
            WORLD.send("go on", rank)

    for name, value in {"SILENCE": 0, "PATIENCE": patience}.items():
        monkeypatch.setattr(errors, name, value)
    monkeypatch.setattr("rtrecover.terminal.tell", tell)
    with pytest.raises(KeyError, match="early"), together(WORLD):
        fail_on_last(KeyError("early"))
        WORLD.recv(source=WORLD.size - 1)  # so the others are slower than any silence
    text = WORLD.bcast("\n".join(told), root=WORLD.size - 1)
    assert all(each in text for each in (words, "KeyError: 'early'", "in fail_on_last"))


@pytest.mark.parametrize(("setting", "seconds"), [("", 1800), ("2.5", 2.5), ("inf", math.inf)])
def test_the_wait_can_be_set(setting, seconds, monkeypatch):
    monkeypatch.setenv("RTRECOVER_ABORT_AFTER", setting)
    assert errors._patience() == seconds


@pytest.mark.parametrize("setting", ["0", "-1", "nan", "soon"])
def test_a_wait_that_makes_no_sense(setting, monkeypatch):
    monkeypatch.setenv("RTRECOVER_ABORT_AFTER", setting)
    with pytest.raises(ValueError, match="positive number of seconds, or to inf"):
        errors._patience()


ALONE = """
from mpi4py import MPI
from rtrecover.parallel import errors
world = MPI.COMM_WORLD
with errors.together(world), errors.together(world):
    if world.rank == 1:
        raise ValueError("only here")
    world.Barrier()
"""


@pytest.mark.slow
@pytest.mark.serial
@needs_mpiexec
def test_a_rank_that_fails_alone_ends_the_job():
    alone = job(ALONE, RTRECOVER_ABORT_AFTER="0.2")
    run = subprocess.run(**alone, capture_output=True, timeout=120)
    assert run.returncode != 0
    assert run.stderr.count("Rank 1 failed alone") == 1
    assert run.stderr.index("ValueError: only here") < run.stderr.index("Rank 1 failed alone")
