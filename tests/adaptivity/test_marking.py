import numpy as np
import pytest
from dolfinx import fem, mesh

import rtrecover
from cases.grids import perturbed
from meshes import WORLD, from_arrays

POINTS, CELLS = perturbed(5)


def marked(values, fraction, ranks=None):
    """The input numbers of the marked cells, from all ranks."""
    msh = from_arrays(POINTS, CELLS, ghost_mode=mesh.GhostMode.shared_facet, ranks=ranks)
    indicators = fem.Function(fem.functionspace(msh, ("DG", 0)))
    inputs = msh.topology.original_cell_index
    indicators.x.array[indicators.function_space.dofmap.list[:, 0]] = np.asarray(values)[inputs]
    return sorted(
        np.concatenate(WORLD.allgather(inputs[rtrecover.mark_dorfler(indicators, fraction)]))
    )


@pytest.mark.parametrize("seed", range(6))
def test_the_smallest_set_on_any_partition(seed):
    rng = np.random.default_rng(seed)
    values = rng.lognormal(size=len(CELLS))
    fraction = rng.uniform(0.05, 0.99)
    falling = np.argsort(-values)
    count = 1 + np.searchsorted(np.cumsum(values[falling] ** 2), fraction * (values**2).sum())
    ranks = rng.integers(1 + seed % 3, size=len(CELLS))
    scale = 10.0 ** (80 * seed - 200)
    assert marked(scale * values, fraction, ranks) == sorted(falling[:count])


def test_ties_are_marked_together_even_if_rounding_parts_them():
    values = np.full(len(CELLS), 0.1)
    values[[3, 20, 41]] = 1, 1 + 1e-13, 1 - 1e-13
    assert marked(values, 0.1) == [3, 20, 41]


def test_a_share_that_is_met_exactly():
    assert marked([2, 1, 1, 1, 1, *np.zeros(len(CELLS) - 5)], 0.5) == [0]


def test_zeros_are_never_marked():
    assert marked(np.zeros(len(CELLS)), 1.0) == []
    assert marked([1, 1e-300, *np.zeros(len(CELLS) - 2)], 1.0) == [0, 1]


@pytest.mark.parametrize("fraction", [0, -0.1, 1.01, 30, np.nan])
def test_bad_fractions(fraction):
    with pytest.raises(ValueError, match=r"\(0, 1\]"):
        marked(np.ones(len(CELLS)), fraction)


@pytest.mark.parametrize("value", [np.nan, np.inf, -1])
def test_bad_indicators(value):
    with pytest.raises(ValueError, match="NaN, infinite, negative"):
        marked([value, *np.ones(len(CELLS) - 1)], 0.3)


def test_a_fraction_that_is_bad_on_one_empty_rank():
    with pytest.raises(ValueError, match="disagree on fraction" if WORLD.size > 1 else r"\(0, 1\]"):
        marked(np.ones(len(CELLS)), 2 if WORLD.rank == WORLD.size - 1 else 0.5, 0 * CELLS[:, 0])
