"""Exchanges, fetches, quantiles and threads, against what one rank computes alone."""

import os
from unittest.mock import Mock

from mpi4py import MPI

import numpy as np
import pytest

from rtrecover.parallel.disposal import destroy_after
from rtrecover.parallel.errors import refuse_if_any
from rtrecover.parallel.messages import Fetch, Ghosts, Ownership, ask
from rtrecover.parallel.quantiles import weighted_quantile
from rtrecover.parallel.threads import spare_cores

WORLD = MPI.COMM_WORLD


@pytest.mark.parametrize("seed", range(5))
def test_fetch_returns_the_wanted_rows(seed):
    rng = np.random.default_rng(seed)
    table = rng.normal(size=(30, 2))
    owned = np.split(table, np.sort(rng.choice([0, 7, 20, 30], WORLD.size - 1)))[WORLD.rank]
    wanted = np.flatnonzero(rng.random((WORLD.size, 30))[WORLD.rank] < 0.2 * seed)
    fetch = Fetch(Ownership(WORLD, len(owned)), wanted)
    np.testing.assert_array_equal(fetch(owned), table[wanted])
    np.testing.assert_array_equal(fetch(2 * owned), 2 * table[wanted])


@pytest.mark.parametrize("seed", range(5))
def test_ghosts_get_their_owners_rows_or_the_reduction_of_all_copies(seed):
    rng = np.random.default_rng(seed)
    owners = np.sort(rng.choice(rng.integers(WORLD.size, size=4), 30))  # some ranks own nothing
    has = (rng.random((WORLD.size, 30)) < 0.2 * seed) | (owners == np.arange(WORLD.size)[:, None])
    copies = rng.integers(1, 99, (WORLD.size, 30, 2)) * (1 + 1j) * has[..., None]
    owned = range(*owners.searchsorted([WORLD.rank, WORLD.rank + 1]))
    numbers = rng.permutation(np.flatnonzero(has[WORLD.rank] & (owners != WORLD.rank)))
    ghosts, rows = Ghosts(WORLD, owned, numbers, owners[numbers]), [*owned, *numbers]
    for exchange, expected in [
        (ghosts.update, copies[owners, np.arange(30)]),
        (ghosts.combine, copies.sum(axis=0)),
        (lambda values: ghosts.combine(values, np.maximum), copies.max(axis=0)),
    ]:
        values = copies[WORLD.rank, rows]
        exchange(values)
        np.testing.assert_array_equal(values, expected[rows])


@pytest.mark.parametrize("share", [0.0, 0.3, 0.5, 1.0])
def test_weighted_quantile(share):
    values, weights = np.random.default_rng(1).lognormal(size=(2, 50))
    expected = max(v for v in values if weights[values < v].sum() <= share * weights.sum())
    mine = slice(WORLD.rank, None, WORLD.size)
    assert weighted_quantile(WORLD, values[mine], weights[mine], share) == expected


def test_one_ranks_complaint_is_raised_on_all():
    with pytest.raises(ValueError, match="last rank"):
        refuse_if_any(WORLD, WORLD.rank == WORLD.size - 1, "seen on the last rank")


@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
def test_objects_are_destroyed_only_when_every_rank_has_dropped_their_owner():
    owners, thing = [{1}], Mock()
    destroy_after(WORLD, owners[0], thing)
    for dropped_on_all in (False, True):
        if WORLD.rank == 0 or dropped_on_all:
            owners.clear()
        destroy_after(WORLD, set())
        assert thing.destroy.call_count == dropped_on_all


def test_ranks_never_share_a_core_with_each_others_threads(monkeypatch):
    assert WORLD.allreduce(spare_cores(WORLD)) <= max(WORLD.size, os.cpu_count())
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert spare_cores(WORLD) == 1


@pytest.mark.parametrize(("setting", "threads"), [("1,1", 1), (" 2, 8", 2), ("", 64), ("all", 64)])
def test_openmp_may_give_a_list_of_thread_counts(setting, threads, monkeypatch):
    monkeypatch.setattr("rtrecover.parallel.threads._my_cores", lambda: set(range(64)))
    monkeypatch.setattr("rtrecover.parallel.threads._share_of_node", 1)
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", setting)
    assert spare_cores(WORLD) == threads


def test_long_arrays_travel_in_several_messages_and_without_sched_yield(monkeypatch):
    monkeypatch.setattr("rtrecover.parallel.messages._MOST_BYTES", 20)
    monkeypatch.delattr(os, "sched_yield", raising=False)
    table = np.random.default_rng(0).normal(size=(WORLD.size, 10, 3))
    fetch = Fetch(Ownership(WORLD, 10), np.arange(0, 10 * WORLD.size, 2))
    np.testing.assert_array_equal(fetch(table[WORLD.rank]), table.reshape(-1, 3)[::2])


def test_answers_come_back_in_the_order_of_the_questions():
    rng = np.random.default_rng(WORLD.rank)
    ranks, questions = rng.integers([[WORLD.size], [100]], size=(2, 7 * (WORLD.rank != 1)))
    answers = ask(WORLD, ranks, questions, lambda asked: 100 * WORLD.rank + asked)
    np.testing.assert_array_equal(answers, 100 * ranks + questions)
