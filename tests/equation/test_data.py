"""Every form of data gives the same solution, and bad data is refused."""

from collections import namedtuple

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh

import rtrecover
from expectations import warns
from fields import largest
from meshes import WORLD, from_arrays, tag_cells, tag_sides, tensor
from plain_mixed import per_cell
from problems import driven, square
from solving import first_route_answers, serial  # noqa: F401

Group = namedtuple("Group", ["dim", "tag"])  # as DOLFINx gives gmsh's physical groups


def constant(msh, value):
    return fem.Constant(msh, np.array(value, default_scalar_type))


def halves(msh):
    return tag_cells(msh, lambda x: 1 + (x[0] > 0.5))


def with_ghosts(msh):
    cells = msh.topology.index_map(2)
    everyone = np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)
    return np.where(mesh.compute_midpoints(msh, 2, everyone)[:, 0] > 0.5, 4, 1)


def at_points(msh):
    u = fem.Function(
        fem.functionspace(msh, basix.ufl.quadrature_element(msh.basix_cell(), degree=4))
    )
    u.x.array[u.function_space.dofmap.list] = with_ghosts(msh)[:, None]
    return u


def step(msh):
    return ufl.conditional(ufl.SpatialCoordinate(msh)[0] > 0.5, 4, 1)


FORMS = {
    "by tag": lambda msh: {1: 1, 2: 4.0},
    "groups and tuples": lambda msh: {Group(2, 1): 1, (2,): 4},
    "tensors by tag": lambda msh: {1: 1, 2: [[4, 0], [0, 9]]},
    "formulas by tag": lambda msh: {1: constant(msh, 1), 2: lambda x: [[4, 0], [0, 1 + 0 * x[1]]]},
    "owned cells": lambda msh: 3.0 * halves(msh).values - 2,
    "cells with ghosts": with_ghosts,
    "a list of cells": lambda msh: with_ghosts(msh).tolist(),
    "a tensor for each cell": lambda msh: np.multiply.outer(with_ghosts(msh), np.diag([1, 7])),
    "a diagonal for each cell": lambda msh: np.outer(with_ghosts(msh), [1, 7]),
    "cells by tag": lambda msh: {1: 1.0, 2: with_ghosts(msh)},
    "diagonals by tag": lambda msh: {1: np.eye(2), 2: np.outer(with_ghosts(msh), [1, 7])},
    "a Function": lambda msh: per_cell(msh, 3.0 * halves(msh).values - 2),
    "at quadrature points": at_points,
    "a function of x": lambda msh: lambda x: np.where(x[0] > 0.5, 4, 1),
    "a flat tensor of x": lambda msh: lambda x: np.outer([1, 0, 0, 2], 1 + 3 * (x[0] > 0.5)),
    "a list with expressions": lambda msh: [[step(msh), 0], [0.0, constant(msh, 2)]],
}


@pytest.mark.parametrize("cell", ["triangle", *serial("quadrilateral")])
@pytest.mark.parametrize("form", FORMS)
def test_two_layers_in_series(form, cell):
    msh, tags = square(4, cell_type=mesh.CellType[cell])
    problem = driven(msh, tags, 2, diffusion=FORMS[form](msh), cell_tags=halves(msh))
    assert problem.inflow(1) == pytest.approx(1 / (0.5 + 0.5 / 4), rel=1e-12)


def test_a_boolean_array_is_one_or_zero():
    msh, tags = square(4)
    problem = driven(msh, tags, source=halves(msh).values == 2, dirichlet={1: 0})
    assert problem.inflow(1) == pytest.approx(-0.5, rel=1e-12)


def test_a_diagonal_for_each_tetrahedron_in_si_units():
    msh = mesh.create_unit_cube(WORLD, 2, 2, 2)
    tags, upper = tag_sides(msh), tag_cells(msh, lambda x: x[2] > 0.5).values[:, None]
    permeability = np.where(upper, [2e-13, 5e-13, 1e-15], [4e-13, 1e-13, 3e-15])
    for axis, mean in enumerate([3e-13, 3e-13, 1.5e-15]):  # side by side, and then in series
        ends = {2 * axis + 1: 1e7, 2 * axis + 2: 0}
        problem = driven(msh, tags, diffusion=permeability, dirichlet=ends)
        assert problem.inflow(2 * axis + 1) == pytest.approx(1e7 * mean, rel=1e-11, abs=0)


def test_several_functions_on_one_quadrature_rule():
    msh, tags = square(4)
    first, second, none = at_points(msh), at_points(msh), at_points(msh)
    none.x.array[:] = 0
    for data in (
        {"diffusion": {1: first, 2: second}, "cell_tags": halves(msh)},
        {"diffusion": first, "drift": [none, none]},
    ):
        problem = driven(msh, tags, 2, **data)
        assert problem.inflow(1) == pytest.approx(1.6, rel=1e-12)
        assert rtrecover.probe(problem.recover_scalar(), [0.5, 0.3]) == pytest.approx(0.2)


def test_a_formula_with_a_gradient_needs_no_compiler(monkeypatch):
    monkeypatch.delattr(fem, "Expression")
    msh, tags = square(4)
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    u.interpolate(lambda x: 2 * x[0])
    problem = driven(msh, tags, 2, diffusion=step(msh) + u.dx(0))
    assert problem.inflow(1) == pytest.approx(1 / (0.5 / 3 + 0.5 / 6), rel=1e-12)


def test_the_other_calls_take_the_same_forms():
    msh, tags = square(4)
    data, materials = {1: 1, 2: 4}, halves(msh)
    flux, scalar = driven(msh, tags, source=1, diffusion=data, cell_tags=materials).solve()
    results = [
        (
            rtrecover.recover_scalar(flux, scalar, diffusion, cell_tags=materials).x.array,
            rtrecover.recover_conservative(flux, diffusion, cell_tags=materials).x.array,
            rtrecover.estimate(flux, diffusion, subdomains=materials).indicators.x.array,
        )
        for diffusion in (data, with_ghosts(msh), FORMS["a function of x"](msh))
    ]
    for first, *others in zip(*results, strict=True):
        assert largest(np.array(others) - first) < 1e-12 * largest(first)


def test_expressions_without_a_mesh():
    msh, tags = square(3)
    x, half = ufl.SpatialCoordinate(msh), 1 / constant(msh, 2)
    nothing = {
        "source": 0.0 * x[0],
        "drift": ufl.as_vector([0, 0]),
        "reaction": ufl.div(ufl.grad(x[0])),
    }
    problem = driven(
        msh, tags, diffusion=half, neumann={3: 0 * x[0], 4: ufl.as_vector([0, 0])}, **nothing
    )
    assert problem.inflow(1) == pytest.approx(0.5, rel=1e-12)


def test_functions_of_constants():
    msh, tags = square(3)
    time, K = constant(msh, 2), constant(msh, 3 * np.eye(2))
    data = {"diffusion": ufl.conditional(ufl.real(time) > 1, K, 2 * K)}
    data["wells"] = [((0.5, 0.5), ufl.sin(time) - np.sin(2), 0.1)]
    problem = driven(msh, tags, source=1 / (1 + ufl.exp(400 * ufl.real(time))), **data)
    assert problem.inflow(1) == pytest.approx(3)


@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
def test_keys_and_wells_that_differ_between_ranks():
    msh, tags = square(4)
    for data in (
        {"dirichlet": dict.fromkeys([1, 2][: 1 + WORLD.rank], 0)},
        {"diffusion": dict.fromkeys([1, 2][: 1 + WORLD.rank], 1), "cell_tags": halves(msh)},
        {"wells": WORLD.rank * [((0.5, 0.5), 1, 0.1)]},
    ):
        with pytest.raises(ValueError, match="ranks disagree"):
            driven(msh, tags, **data)


def test_facet_geometry_in_boundary_data():
    msh, tags = square(4)
    n, area = ufl.FacetNormal(msh), ufl.FacetArea(msh)
    problem = driven(msh, tags, neumann={3: 2 * n[1], 4: 1 / area})
    assert [problem.inflow(3), problem.inflow(4)] == pytest.approx([-2, 4], rel=1e-12)


def test_an_array_that_could_be_a_constant_is_one_only_if_it_is_on_all_ranks():
    msh = from_arrays(*tensor([0, 1], [0, 1]), ranks=[0, 0])
    mine = slice(msh.topology.index_map(2).size_local)
    everywhere = driven(msh, tag_sides(msh), body_force=np.array([[1.0, 0], [1, 0]])[mine])
    assert everywhere.inflow(1) == pytest.approx(2)
    data = {"dirichlet": {1: 0}, "neumann": np.array([3.0, 3.0])[mine]}
    assert driven(msh, tag_sides(msh), **data).inflow(3) == pytest.approx(
        -3 if WORLD.size == 1 else 3
    )


def test_changes_to_an_array_or_a_function_of_x_are_seen_and_the_data_stays_untouched():
    msh, tags = square(3)
    cells, state = np.ones(msh.topology.index_map(2).size_local), {"K": 1.0}
    problems = [driven(msh, tags, diffusion=each) for each in (cells, lambda x: state["K"])]
    for value in (1.0, 5.0):
        cells[:] = state["K"] = value
        for problem in problems:
            problem.solve()
            assert problem.inflow(1) == pytest.approx(value)
        assert (cells == value).all()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"diffusion": {1: 1.0}}, "no value for the material 2"),
        ({"diffusion": {1: 1, 2: 1}, "cell_tags": None}, "Pass the cell_tags"),
        ({"diffusion": {1: 1, (1, 2): 1}}, "two values"),
        ({"diffusion": {"rock": 1}}, "physical_groups"),
        ({"diffusion": {Group(1, 1): 1}}, "dimension 1"),
        ({"diffusion": {1: 1, 2: [1, 2]}}, r"diffusion\[2\] has the shape.*np.diag"),
        ({"diffusion": {1: 1, 2: np.ones(999)}}, r"diffusion\[2\] has the shape.*this rank's"),
        ({"drift": {1: 1, 2: 1}}, r"drift\[1\] has the shape"),
        ({"neumann": True}, "must be numbers"),
        ({"diffusion": {1: 1, 2: 0}}, "zero or singular in 16 cells.*create_submesh"),
        ({"diffusion": np.ones(1000)}, "for each of this rank's"),
        ({"source": "one"}, "must be numbers"),
        ({"diffusion": [[1, 0], [1]]}, "entries of diffusion .* equal length"),
        ({"drift": [ufl.as_ufl(1), np.sin]}, "entries of drift .* a single one"),
        ({"source": lambda x: x}, "returned the shape"),
        ({"source": lambda x: np.where(x[0] > 0.8, np.nan, 0)}, r"NaN or infinite near \(0\.[89]"),
        ({"source": lambda x: None}, "returned object"),
    ],
)
def test_bad_data(data, message):
    msh, tags = square(4)
    with pytest.raises((TypeError, ValueError), match=message):
        driven(msh, tags, **({"cell_tags": halves(msh)} | data)).solve()


def test_a_form_is_no_function_of_x():
    msh, tags = square(2)
    with pytest.raises(TypeError, match=r"source must be .* not Form"):
        driven(msh, tags, source=ufl.SpatialCoordinate(msh)[0] * ufl.dx)


def test_ragged_points_and_directions():
    problem = driven(*square(2))
    flux, _ = problem.solve()
    ragged = [[0, 0], [1]]
    with pytest.raises(TypeError, match=r"points must be .* equal length"):
        rtrecover.probe(flux, ragged)
    with pytest.raises(ValueError, match="Pass a direction"):
        problem.inflow(1, into=ragged)


def test_cells_without_a_tag_and_tags_without_a_cell():
    msh, tags = square(4)
    left = mesh.meshtags(msh, 2, halves(msh).find(1), 1)
    with pytest.raises(ValueError, match="no tag on 16 cells"):
        driven(msh, tags, diffusion={1: 1}, cell_tags=left)
    with warns("tag 7, which no cell has"):
        driven(msh, tags, diffusion={(1, 2): 1, 7: 5}, cell_tags=halves(msh))


def test_a_function_of_x_that_raises_on_one_rank():
    def source(x):
        if x[0].max() > 0.97 and x[1].max() > 0.97 and (x[0] + x[1]).max() > 1.9:
            raise KeyError("no data in this corner")
        return x[0]

    with pytest.raises(KeyError, match="this corner"):
        driven(*square(6), source=source).solve()
