"""Ways to steer and to watch the solver."""

import logging

import pytest
from petsc4py import PETSc

from meshes import WORLD
from rtrecover.solver import linear


@pytest.fixture
def prefixed():
    """Sets options in PETSc's database under our prefix, and clears them afterwards."""
    database, given = PETSc.Options("rtrecover_"), []

    def put(**values):
        for name, value in values.items():
            database[name] = value
            given.append(name)

    yield put
    for name in given:
        del database[name]


@pytest.fixture
def factorisations(monkeypatch):
    """A list that grows with every matrix that is handed to PETSc."""
    made, original = [], linear.LinearSolver.__init__

    def counting(self, *arguments):
        made.append(arguments[1])
        original(self, *arguments)

    monkeypatch.setattr(linear.LinearSolver, "__init__", counting)
    return made


@pytest.fixture
def logged(caplog):
    """Gives all ranks the lines that rank 0 has logged as INFO, and that hold some words."""
    caplog.set_level(logging.INFO, "rtrecover")

    def lines(words):
        first, *others = WORLD.allgather([each for each in caplog.messages if words in each])
        assert not any(others)
        return first

    return lines
