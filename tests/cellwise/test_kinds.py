"""Meshes of degree 2 in which a few cells are bent, and the others stay as cheap as ever."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem

import rtrecover
from cases import grids
from meshes import from_arrays, tag_sides
from rtrecover.bridge.nodes import MapKind, map_kinds
from rtrecover.cellwise.fields import ONE
from rtrecover.cellwise.fluxes import all_facets
from rtrecover.cellwise.integration import integrate
from rtrecover.cellwise.regions import Region
from rtrecover.cellwise.sampling import Sampling
from rtrecover.equation.twins import TwoSidedExpression
from rtrecover.reference.rules import gauss

WORLD = MPI.COMM_WORLD
CELLS = ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def bent_inside(cell, bend=0.02):
    """The unit square or cube with one inner edge bent, and which cells have that edge."""
    dim = 2 + (cell in CELLS[2:])
    points, cells = grids.bricks(4 if dim == 2 else 3, dim=dim)
    corners = len(points)
    points, cells = grids.quadratic(points, cells if cell in CELLS[1::2] else grids.kuhn(cells))
    node = corners + np.flatnonzero((points[corners:] % 1 > 0.1).all(axis=1))[0]
    points[node] += bend * np.array([1.0, -0.7, 0.4])[:dim]
    is_bent = (cells == node).any(axis=1)
    return points, cells, is_bent


def mesh_of(points, cells, is_bent):
    """Of three ranks, one has all bent cells, and one has no cell."""
    return from_arrays(points, cells, ranks=2 * is_bent, order=2)


def counts(msh):
    owned = msh.topology.index_map(msh.topology.dim).size_local
    return WORLD.allreduce(np.bincount(map_kinds(msh)[:owned], minlength=3)).tolist()


@pytest.mark.parametrize("cell", CELLS)
def test_only_cells_that_are_bent_beyond_rounding_count_as_curved(cell):
    points, cells, is_bent = bent_inside(cell, bend=1e-7)
    dim = points.shape[1]
    msh = mesh_of(1e6 + points @ (np.eye(dim) + 0.3 * np.tri(dim)), cells, is_bent)
    assert counts(msh) == [len(cells) - is_bent.sum(), 0, is_bent.sum()]
    msh.geometry.x[:, 0] += 0.01 * (msh.geometry.x[:, 1] - 1e6) ** 2
    assert counts(msh) == [0, 0, len(cells)]


def test_distorted_bricks_of_degree_2_are_straight_but_not_affine():
    points, cells = grids.bricks(3)
    points[5] += 0.05
    msh = from_arrays(*grids.quadratic(points, cells), order=2)
    assert counts(msh) == [5, 4, 0]


@pytest.mark.parametrize("cell", CELLS)
def test_affine_cells_keep_their_exact_rule_beside_curved_ones(cell):
    cells = Region.whole(mesh_of(*bent_inside(cell)))
    affine = cells.affine

    def work(qp, *_):
        sizes = np.tile([len(qp.rule.weights), qp.jacobian.shape[1]], (len(qp.cells), 1))
        return qp.mean(qp.volume), sizes

    volumes, sizes = integrate(cells, 8, [0], work, ONE, inverted=ONE).values
    assert WORLD.allreduce(volumes.sum()) == pytest.approx(1, rel=1e-14)
    assert (sizes[affine] == 1).all()
    assert (sizes[~affine] > 1).all()

    def fourth_power(qp):
        return 2 * (qp.integral(qp.x[0] ** 4),)

    # This rule is too low for the curved cells, whose error must then show.
    [integral] = Sampling.by_gauss(cells, 3).compare([4], fourth_power)
    total = integral.total(WORLD)
    assert not integral.error[affine].any()
    assert total.rounding < abs(total.value - 1 / 5) < total.radius


@pytest.mark.serial
def test_a_gradient_across_the_side_of_an_affine_cell_may_be_no_polynomial():
    msh = mesh_of(*bent_inside("triangle", 0.03))
    cells = Region.whole(msh)
    sides = cells.sides_where(all_facets(cells).shared())
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    u.interpolate(lambda x: x[0] + 2 * x[1])
    across = TwoSidedExpression(u.dx(0)("-"), sides, u.dtype, "data", is_shared=False)

    def work(qp, values):
        return qp.integral(values)

    found = integrate(sides, 8, [across.affine_degree], work, across).values
    np.testing.assert_allclose(
        found, sides.map(gauss(sides.reference, 40), work, across), rtol=1e-6
    )


def known_problem(msh, degree):
    """U = cosh 2x, with the inflow 6 sinh 2 at x = 1, where a film lies."""
    return rtrecover.MixedProblem(
        msh,
        degree,
        diffusion=np.diag([3.0, 1.0, 0.5][: msh.topology.dim]),
        source=6.0,
        reaction=12.0,
        dirichlet={1: 1.5},
        robin={2: (2.0, 0.5 + np.cosh(2) + 3 * np.sinh(2))},
        neumann=0.0,
        facet_tags=tag_sides(msh),
    )


@pytest.mark.parametrize(
    ("cell", "few_entries"),
    [("triangle", 0), ("quadrilateral", 500), ("tetrahedron", 0), ("hexahedron", 500)],
)
def test_the_results_are_those_of_a_mesh_in_which_all_cells_count_as_curved(
    cell, few_entries, monkeypatch
):
    monkeypatch.setattr("rtrecover.algebra.matrices._FEW_ENTRIES", few_entries)
    results = []
    for roundings in (16, -1):
        monkeypatch.setattr("rtrecover.bridge.nodes._NODE_ROUNDINGS", roundings)
        msh = mesh_of(*bent_inside(cell))
        assert bool(counts(msh)[MapKind.AFFINE]) == (roundings > 0)
        problem = known_problem(msh, 2 if msh.topology.dim == 2 else 1)
        enclosure = problem.enclose(inflow=2)
        assert enclosure.lower < 6 * np.sinh(2) < enclosure.upper
        assert enclosure.certainty == "proved"
        results.append([problem.inflow(2), enclosure.upper - enclosure.lower])
    # Both integrate the bent cells to about 1e-6, and the potential's iteration stops at 1 %.
    assert results[0][0] == pytest.approx(results[1][0], rel=1e-8)
    assert results[0][1] == pytest.approx(results[1][1], rel=1e-2)


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize(("bend", "most_points"), [(0.005, 3), (0.03, 200)])
def test_a_curved_cell_gets_no_larger_rule_than_its_bend_needs(cell, bend, most_points):
    cells = Region.whole(mesh_of(*bent_inside(cell, bend)))

    def work(qp, *_):
        return qp.mean(1 / qp.volume)

    found = integrate(cells, 8, [0], work, ONE, inverted=ONE)
    # The adaptive rules aim at 1e-6 on each cell.
    np.testing.assert_allclose(found.values, cells.map(gauss(cells.reference, 40), work), rtol=1e-6)
    sizes = [len(each.rule.weights) for each in found.sampling.rules]
    assert max(sizes) <= most_points * sizes[0]
    assert not found.sampling.distance.any()
