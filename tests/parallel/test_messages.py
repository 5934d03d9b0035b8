"""Exchanges, fetches, quantiles and threads, against what one rank computes alone."""

import os
from unittest.mock import Mock

from mpi4py import MPI

import numpy as np
import pytest

from rtrecover.parallel.disposal import destroy_after, require_communicators
from rtrecover.parallel.errors import refuse_if_any, refuse_if_unlike
from rtrecover.parallel.groups import members
from rtrecover.parallel.messages import Fetch, Ghosts, Ownership, ask, exchange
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
    for swap, expected in [
        (ghosts.update, copies[owners, np.arange(30)]),
        (ghosts.combine, copies.sum(axis=0)),
        (lambda values: ghosts.combine(values, np.maximum), copies.max(axis=0)),
    ]:
        values = copies[WORLD.rank, rows]
        swap(values)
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
@pytest.mark.parametrize("odd", range(3))
def test_any_one_rank_that_disagrees_is_noticed(odd):
    refuse_if_unlike(WORLD, {"same": 1}, "nothing")
    with pytest.raises(ValueError, match="disagree on the count"):
        refuse_if_unlike(WORLD, WORLD.rank == odd % WORLD.size, "the count")


def test_messages_are_listed_by_sender_so_that_sums_do_not_depend_on_timing():
    outgoing = {rank: np.full(rank, WORLD.rank) for rank in range(WORLD.size)}
    incoming = exchange(WORLD, outgoing, np.dtype(int))
    expected = [(rank, WORLD.rank * [rank]) for rank in range(WORLD.size)]
    assert [(rank, each.tolist()) for rank, each in incoming.items()] == expected


@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
def test_the_same_ranks_in_another_order_are_another_group():
    backwards = WORLD.Split(0, -WORLD.rank)
    assert members(backwards) == tuple(range(WORLD.size))[::-1]
    backwards.Free()


@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
def test_objects_are_destroyed_only_when_every_rank_has_dropped_their_owner():
    owners, thing = [{1}], Mock()
    destroy_after(WORLD, owners[0], thing)
    for dropped_on_all in (False, True):
        if WORLD.rank == 0 or dropped_on_all:
            owners.clear()
        destroy_after(WORLD, set())
        assert thing.destroy.call_count == dropped_on_all


def test_a_shortage_of_communicators_on_one_rank_is_raised_on_all(monkeypatch):
    monkeypatch.setattr("rtrecover.parallel.disposal._has_reserve", lambda: WORLD.rank > 0)
    with pytest.raises(RuntimeError, match="communicators left"):
        require_communicators(WORLD)


def test_ranks_on_the_same_cores_divide_them(monkeypatch):
    monkeypatch.setattr("rtrecover.parallel.threads._my_cores", lambda: set(range(60)))
    monkeypatch.setattr("rtrecover.parallel.threads._share_of_node", None)
    for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    neighbours = WORLD.allgather(MPI.Get_processor_name()).count(MPI.Get_processor_name())
    assert spare_cores(WORLD) == 60 // neighbours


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
