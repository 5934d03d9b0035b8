"""Every public call with empty ranks, in a long loop, and after its mesh is dropped."""

import gc
import itertools
import weakref

import numpy as np
import pytest
from dolfinx import default_scalar_type, fem

import rtrecover
from communicators import communicators_left, few_communicators, needs_mpich
from meshes import from_arrays, tag_cells, tag_sides, tensor
from problems import driven, square, with_inner


def everything(problem, diffusion=1.0):
    """The results of every call that takes a problem or its solution."""
    flux, scalar = problem.solve()
    return [
        flux,
        scalar,
        problem.recover(),
        problem.recover_scalar(),
        problem.recover_conservative(),
        problem.error_bound().indicators,
        problem.error_bound(flux, scalar).indicators,
        rtrecover.recover_conservative(flux, diffusion),
        rtrecover.recover_scalar(flux, scalar, diffusion),
        rtrecover.estimate(flux, diffusion).indicators,
    ]


@pytest.mark.parametrize("solver", ["direct", "iterative", "saddle-point"])
def test_all_cells_on_one_rank_give_what_a_partition_gives(solver, request):
    if solver != "direct":  # Sharpening chooses its own solver, so one run covers it.
        request.getfixturevalue("unsharpened")
    results = []
    for ranks in (np.ones(72, int), None):
        msh = from_arrays(*tensor(*2 * [np.linspace(0, 1, 7)]), ranks=ranks)
        tags = with_inner(msh, tag_sides(msh), lambda x: (x[0] == 0.5) & (x[1] < 0.51), 9)
        materials = tag_cells(msh, lambda x: x[1] > 0.5)
        diffusion = 1 + 0.001 * materials.values
        problem = driven(
            msh,
            tags,
            2,
            source={0: 1, 1: lambda x: np.sin(x[0])},
            diffusion=diffusion,
            dirichlet={1: lambda x: np.exp(x[1])},
            neumann={(3, 9): 0, 2: lambda x: x[1]},
            robin={4: (2, 1)},
            wells=[((0.3, 0.3), 1, 0.2)],
            body_force=[0, 1],
            cell_tags=materials,
            solver=solver,
        )
        fields = [*everything(problem, diffusion), problem.recover(1)]
        values = [rtrecover.probe(each, [0.43, 0.6]) for each in fields]
        [step] = rtrecover.adapt(lambda _, problem=problem: problem, msh, max_steps=1)
        results.append(np.hstack([*values, problem.inflow(4), step.estimate.total]))
    assert results[0] == pytest.approx(results[1], rel=1e-6)


def test_kept_results_take_no_communicators():
    msh, tags = square(4)
    tags = with_inner(msh, tags, lambda x: (x[0] == 0.5) & (x[1] < 0.51), 9)
    diffusion = fem.Constant(msh, default_scalar_type(1))
    problem = driven(msh, tags, diffusion=diffusion)
    kept = everything(problem)
    with few_communicators(50):
        for step in range(1, 9):
            diffusion.value = step
            kept += everything(problem) + everything(driven(msh, tags, neumann={(3, 4, 9): 0}))
    assert rtrecover.probe(kept[-20], [0.3, 0.3]) == pytest.approx([-8, 0], abs=1e-10)


@needs_mpich
def test_a_problem_holds_no_communicators_but_those_of_its_factorisation():
    msh, tags = square(4)
    kept = []

    def left_after_a_solve():
        kept.append(driven(msh, tags, 2, solver="iterative"))
        everything(kept[-1])
        gc.collect()
        kept[-1].solve()  # a public call destroys what the last ones have dropped
        return communicators_left()

    left_after_a_solve()  # the first problem of a process sets up what all later ones share
    assert left_after_a_solve() == left_after_a_solve()


def kept_problems():
    msh, tags = square(3)
    while True:
        problem = driven(msh, tags)
        problem.solve()
        yield problem


def kept_meshes():
    while True:
        problem = driven(*square(3), solver="iterative")
        problem.solve()
        yield problem


def kept_steps():
    msh, tags = square(3)
    return rtrecover.adapt(
        lambda m, facet_tags: driven(m, facet_tags, source=1), msh, facet_tags=tags
    )


def kept_refinements():
    msh, _ = square(3)
    while True:
        yield rtrecover.refine(msh, [])


@needs_mpich
@pytest.mark.parametrize("results", [kept_problems, kept_meshes, kept_steps, kept_refinements])
def test_keeping_too_much_is_an_error_and_dropping_it_the_cure(results):
    kept = []
    with few_communicators(50):
        with pytest.raises(RuntimeError, match=r"communicators left.* drop the problems"):
            kept.extend(itertools.islice(results(), 40))
        assert len(kept) >= 2
        kept.append(kept)  # garbage in a cycle holds communicators too
        del kept
        assert driven(*square(3)).inflow(1) == pytest.approx(1)


def test_nothing_keeps_a_dropped_mesh_alive():
    msh, tags = square(4)
    results = everything(driven(msh, tags, source=lambda x: x[0], wells=[((0.5, 0.5), 1, 0.3)]))
    watched = [weakref.ref(msh), *(weakref.ref(each.function_space) for each in results)]
    del msh, tags, results
    gc.collect()
    assert [each() for each in watched] == len(watched) * [None]
