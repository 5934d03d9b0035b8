"""Robin conditions, conditions on inner facets, and flows through facets."""

import numpy as np
import pytest
from dolfinx import default_scalar_type, fem, mesh

import rtrecover
from cases.exact import norm
from expectations import warns
from meshes import WORLD, from_arrays, tag_cells, tag_sides, tensor
from problems import Quadrature, driven, square, with_inner


@pytest.mark.serial
@pytest.mark.parametrize("solver", ["direct", "iterative", "saddle-point"])
@pytest.mark.parametrize("alpha", [0, 1e-14, 0.3, 1e9, 1e30])
def test_a_wall_behind_a_film(alpha, solver):
    problem = driven(*square(4), 2, dirichlet={1: 400}, robin={2: (alpha, 300)}, solver=solver)
    expected = 100 * alpha / (1 + alpha)
    assert problem.inflow(2) == pytest.approx(-expected, rel=1e-9, abs=0)
    assert problem.error_bound().total < 1e-6


@pytest.mark.parametrize("alpha", [1e-13, 1.0])
def test_robin_data_alone_fixes_the_scalar(alpha):
    msh, _ = square(5)
    _, scalar = rtrecover.MixedProblem(msh, 2, source=8 * alpha, robin=(alpha, 5.0)).solve()
    assert rtrecover.probe(scalar, [0.0, 0.27]) == pytest.approx(7, abs=0.2 * alpha + 1e-9)


def test_a_coefficient_that_is_switched_off_and_one_that_vanishes_on_a_part():
    msh, tags = square(4)
    alpha = fem.Constant(msh, default_scalar_type(1))
    problem = driven(msh, tags, dirichlet={1: 1}, robin={2: (alpha, 0)})
    flows = []
    for alpha.value in (1, 0, 3):
        problem.solve()
        flows.append(problem.inflow(1))
    assert flows == pytest.approx([0.5, 0, 0.75], abs=1e-12)
    # So faint a film sees u = 1. Its edge lies inside a facet.
    problem = driven(
        msh, tags, 2, dirichlet={1: 1}, robin={2: (lambda x: 1e-6 * (x[1] < 0.375), 0)}
    )
    assert problem.inflow(1) == pytest.approx(0.375e-6, rel=1e-3)
    assert problem.error_bound().total < 1e-6


def test_nafems_t4():
    msh, tags = square(40)
    msh.geometry.x[:, 0] *= 0.6
    data = {"dirichlet": {3: 100}, "neumann": {1: 0}, "robin": {(2, 4): (750, 0)}}
    problem = rtrecover.MixedProblem(msh, 2, diffusion=52, facet_tags=tags, **data)
    assert rtrecover.probe(problem.recover_scalar(), [0.6, 0.2]) == pytest.approx(
        18.25376, abs=0.01
    )
    assert problem.inflow((2, 4)) == pytest.approx(-problem.inflow(3), rel=1e-11)
    bound, flow = problem.error_bound(), problem.inflow(3).real
    assert flow + bound.lower**2 / 100 < 10_287.95 < flow + bound.total**2 / 100 < 1.01 * flow


def test_iso_10211_case_2():
    def graded(*edges):
        steps = (1 - np.cos(np.pi * (1 - np.cos(np.linspace(0, np.pi, 13)[:-1])) / 2)) / 2
        return np.append((edges[:-1] + np.outer(steps, np.diff(edges))).T, edges[-1]) / 1000

    def material(x):
        x, y = 1000 * x[:2]
        metal = (y < 1.5) | ((y < 36.5) & ((x < 1.5) | ((x < 15) & (y > 35))))
        return np.select([y > 41.5, metal, (x < 15) & (y > 36.5)], [1, 4, 2], 3)

    msh = from_arrays(*tensor(graded(0, 1.5, 15, 100, 500), graded(0, 1.5, 35, 36.5, 41.5, 47.5)))
    faces = mesh.locate_entities_boundary(msh, 1, lambda x: np.isin(x[1], [0, 0.0475]))
    above = mesh.compute_midpoints(msh, 1, faces)[:, 1] > 0
    problem = rtrecover.MixedProblem(
        msh,
        2,
        diffusion={1: 1.15, 2: 0.12, 3: 0.029, 4: 230},
        neumann=0,
        robin={1: (1 / 0.11, 20), 2: (1 / 0.06, 0)},
        facet_tags=mesh.meshtags(msh, 1, faces, (1 + above).astype(np.int32)),
        cell_tags=tag_cells(msh, material),
    )
    x, y = [0, 500, 0, 15, 500, 0, 15, 0, 500], [47.5, 47.5, 41.5, 41.5, 41.5, 36.5, 36.5, 0, 0]
    found = rtrecover.probe(problem.recover_scalar(), np.column_stack([x, y]) / 1000)
    assert found == pytest.approx([7.1, 0.8, 7.9, 6.3, 0.8, 16.4, 16.3, 16.8, 18.3], abs=0.1)
    assert problem.inflow(1) == pytest.approx(9.5, abs=0.1)
    assert problem.inflow(1) == pytest.approx(9.4915, abs=0.005)


def cube_or_square(dim, ghost_mode):
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    msh = create(WORLD, *dim * [4], ghost_mode=ghost_mode)
    return msh, with_inner(msh, tag_sides(msh), lambda x: np.isclose(x[0], 0.5), 9)


@pytest.mark.parametrize("solver", ["direct", "iterative", "saddle-point"])
@pytest.mark.parametrize(("dim", "ghosts"), [(2, "none"), (2, "shared_facet"), (3, "none")])
def test_an_electrode_between_two_terminals(dim, ghosts, solver):
    msh, tags = cube_or_square(dim, getattr(mesh.GhostMode, ghosts))
    problem = driven(msh, tags, 2, dirichlet={1: 1, 2: 0, 9: 3}, solver=solver)
    assert [problem.inflow(tag) for tag in (1, 2, 9)] == pytest.approx([-4, -6, 10])
    flux, points = problem.solve()[0], np.array([[0.499, 0.3, 0.6], [0.501, 0.3, 0.6]])[:, :dim]
    recovered = [problem.recover(2), rtrecover.recover(flux), problem.recover_conservative()]
    for each in (flux, *recovered, rtrecover.recover_conservative(flux)):
        assert rtrecover.probe(each, points) == pytest.approx(
            np.outer([4, -6], np.eye(dim)[0]), abs=1e-7
        )
    assert problem.error_bound().total + rtrecover.estimate(flux).total < 1e-7


@pytest.mark.parametrize("dim", [2, 3])
def test_a_sealing_fault_with_the_walls_tag(dim):
    msh, tags = cube_or_square(dim, mesh.GhostMode.none)
    tags = mesh.meshtags(msh, dim - 1, tags.indices, np.minimum(tags.values, 3))
    problem = driven(msh, tags, neumann={3: 0})
    assert abs(problem.inflow(1)) + problem.error_bound().total < 1e-12
    points = np.array([[0.499, 0.3, 0.6], [0.501, 0.3, 0.6]])[:, :dim]
    assert rtrecover.probe(problem.recover_scalar(), points) == pytest.approx([1, 0], abs=1e-12)


def test_each_side_of_an_inner_facet_gets_neumann_and_robin_data():
    msh, tags = cube_or_square(2, mesh.GhostMode.shared_facet)
    assert driven(msh, tags, neumann={(3, 4): 0, 9: 2}).inflow(9) == pytest.approx(4)
    leaky = driven(msh, tags, robin={9: (2, 5)})
    assert [leaky.inflow(tag) for tag in (1, 2, 9)] == pytest.approx([-4, -5, 9])
    assert leaky.error_bound().total < 1e-10
    with pytest.raises(ValueError, match="inner facets without a condition"):
        driven(msh, tags).inflow(9)


def test_the_flow_under_a_sheet_pile_is_enclosed():
    # A pile through half of a deep layer's depth passes K Δu / 2, by the symmetry of its flow net.
    msh = mesh.create_rectangle(WORLD, [[-6, 0], [6, 1]], [96, 8])
    top = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[1], 1))
    sides = (1 + (mesh.compute_midpoints(msh, 1, top)[:, 0] > 0)).astype(np.int32)
    tags = mesh.meshtags(msh, 1, top, sides)
    tags = with_inner(msh, tags, lambda x: np.isclose(x[0], 0) & (x[1] > 0.499), 9)
    problem = driven(msh, tags, 2, neumann={9: 0, None: 0})
    bound, flow = problem.error_bound(), problem.inflow(1).real
    assert flow + bound.lower**2 < 0.5 < flow + bound.total**2 < 1.03 * flow
    for flux in (
        problem.recover_conservative(),
        rtrecover.recover_conservative(problem.solve()[0]),
    ):
        beside = rtrecover.probe(flux, [[-1e-9, 0.7], [1e-9, 0.7]])
        assert beside[:, 0] == pytest.approx([0, 0], abs=1e-7)
    down, up = rtrecover.probe(problem.recover(), [[-1e-9, 0.8], [1e-9, 0.8]])[:, 1]
    assert down == pytest.approx(-up, rel=0.1)
    assert down.real > 0.3


def test_boundary_that_is_left_unnamed():
    msh, tags = square(16)
    with warns("No condition names 32 facets.*tag 3, 4.*neumann=0"):
        problem = rtrecover.MixedProblem(msh, 1, dirichlet={1: 400, 2: 300}, facet_tags=tags)
    assert problem.inflow(1) == pytest.approx(1942, abs=1)
    assert driven(msh, tags, dirichlet={1: 400, 2: 300}).inflow(1) == pytest.approx(100)


def test_tags_that_are_read_as_a_vector():
    msh, tags = square(4)
    with warns(r"neumann=\{\(3, 4\): 0\}"):
        assert driven(msh, tags, neumann=[3, 4]).inflow(4) == pytest.approx(4)
    assert driven(msh, tags, neumann=[3.0, 4.0]).inflow(4) == pytest.approx(4)


def test_everything_that_enters_is_absorbed():
    msh, tags = square(7)
    data = {
        "neumann": {3: lambda x: x[0]},
        "robin": {4: (2, lambda x: x[0] ** 2)},
        "drift": [1.0, 2.0],
    }
    problem = driven(msh, tags, 2, source=3, reaction=5, wells=[((0.3, 0.3), 7, 0.01)], **data)
    quadrature = Quadrature(msh)
    absorbed = 5 * WORLD.allreduce((quadrature(problem.solve()[1]) * quadrature.dx).sum())
    assert problem.inflow((1, 2, 3, 4)) + 3 + 7 == pytest.approx(absorbed, rel=1e-12)
    assert problem.inflow(3) == pytest.approx(0.5, rel=1e-14)


def test_robin_data_on_a_curved_boundary():
    from shapes import bent_square

    msh, _ = bent_square(4)
    _, scalar = rtrecover.MixedProblem(msh, 2, robin=(3, 7)).solve()
    assert norm(scalar - 7, 4) < 1e-12


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"robin": {3: 5.0}}, "pair"),
        ({"robin": {3: (-1, 0)}}, "diffusion's sign on 4 facets"),
        ({"robin": {(2, 3): (1, 0)}}, "Both dirichlet and robin are given for the tag 2"),
        ({"robin": (1, 0)}, "whole boundary"),
        ({"neumann": {(3, 4, 8): 0}}, "tag 8.*They have 1, 2, 3, 4"),
    ],
)
def test_bad_conditions(data, message):
    with pytest.raises((TypeError, ValueError), match=message):
        driven(*square(4), **data).solve()


def test_neumann_data_in_an_array_without_axes():
    assert driven(*square(2), neumann=np.array(0.5)).inflow((3, 4)) == pytest.approx(1)
