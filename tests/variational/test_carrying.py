"""A statement on a refined mesh is the same problem, with the same compiled forms."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh

import rtrecover
from meshes import WORLD, irregular, tag_cells, tag_sides
from rtrecover.bridge.topology import reference_of
from rtrecover.forms.statement import read_statement
from rtrecover.variational.carrying import Carrier


def random_function(msh, element):
    function = fem.Function(fem.functionspace(msh, element))
    function.x.array[:] = np.random.default_rng(WORLD.rank).uniform(1, 2, function.x.array.size)
    function.x.scatter_forward()
    return function


def projection(u):
    V = u.function_space
    return ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx == 0


def restated(statement, steps=2):
    """The statement and the user's objects on the first mesh, and on some locally refined ones."""
    carrier = Carrier(statement)
    on = carrier.start
    yield carrier.restate(on)
    for _ in range(steps):
        cells = np.arange(on.mesh.topology.index_map(on.mesh.topology.dim).size_local)
        cells = cells[::3] if reference_of(on.mesh).is_simplex else cells
        on = rtrecover.refine(on.mesh, cells, on.cell_tags, on.facet_tags, fields=on.fields)
        yield carrier.restate(on)


def integral(form):
    return WORLD.allreduce(fem.assemble_scalar(fem.form(form)))


@pytest.mark.skipif(
    dolfinx.__version__.startswith("0.10"), reason="its ds takes in the tagged inner facets too"
)
def test_integrals_of_data_of_any_element_keep_their_values():
    msh = irregular("triangle", 3, ghost_mode=mesh.GhostMode.shared_facet)
    linear = basix.ufl.element("Lagrange", "triangle", 1)
    mini = basix.ufl.enriched_element([linear, basix.ufl.element("Bubble", "triangle", 3)])
    mixed = basix.ufl.mixed_element([basix.ufl.element("RT", "triangle", 2), linear])
    u = random_function(msh, basix.ufl.mixed_element([linear, linear]))
    elements = [("DG", 0), ("Lagrange", 2, (2,)), ("N1curl", 1), ("CR", 1), mini, mixed]
    data = [random_function(msh, each) for each in elements]

    # The facets have three MeshTags, of which one fills its array with 0.
    msh.topology.create_entities(1)
    facets = np.arange(len(msh.topology.index_map(1).ghosts) + msh.topology.index_map(1).size_local)
    sides = tag_sides(msh)
    filled = mesh.meshtags(msh, 1, facets, np.isin(facets, sides.find(2)).astype(np.int32))
    dx = ufl.Measure("dx", msh, subdomain_data=tag_cells(msh, lambda x: 1 + (x[0] > 0.5)))
    ds = ufl.Measure("ds", msh, subdomain_data=sides)
    x = ufl.SpatialCoordinate(msh)
    c = fem.Constant(msh, default_scalar_type(3))
    squares = sum(ufl.inner(each, each) for each in data) + ufl.div(ufl.split(data[-1])[0])
    goals = [
        u[0] * squares * dx(2)
        + c * u[1] * ufl.dot(x, ufl.FacetNormal(msh)) * ds((2, 4))
        + u[0] * ufl.ds(0, subdomain_data=filled)
    ]
    statement = read_statement(projection(u), u, goals=goals)
    parts = [ufl.Form([each]) for each in goals[0].integrals()]
    expected = sum(map(integral, parts))
    for carried, _ in restated(statement):
        assert integral(carried.goals[0]) == pytest.approx(expected, rel=1e-12)

    statement = read_statement(projection(u), u, goals=[u[0] * ufl.ds(0, subdomain_data=filled)])
    *_, (last, objects) = restated(statement)
    assert len(objects[filled].indices) == len(last.mesh.topology.connectivity(1, 2).offsets) - 1


@pytest.mark.parametrize("cell", ["tetrahedron", "quadrilateral"])
def test_conditions_keep_their_facets_and_values_or_else_follow_their_formulas(cell):
    msh = irregular(cell, 2)
    dim = msh.topology.dim
    msh.topology.create_connectivity(dim - 1, dim)
    sides = tag_sides(msh)
    rough = random_function(msh, ("Lagrange", 1, (2,)))
    V = rough.function_space
    smooth = fem.Function(V)
    u = fem.Function(V)
    bcs = [
        fem.dirichletbc(rough, fem.locate_dofs_topological(V, dim - 1, sides.find(1))),
        fem.dirichletbc(smooth, fem.locate_dofs_topological(V, dim - 1, sides.find(2))),
    ]
    exact = {smooth: lambda x: np.sin(5 * x[1::-1])}
    *_, (last, _) = restated(read_statement(projection(u), u, bcs, exact=exact), 1)
    last.u.x.array[:] = np.nan
    for bc in last.bcs:
        bc.set(last.u.x.array)

    x = last.u.function_space.tabulate_dof_coordinates()
    values = last.u.x.array.reshape(-1, 2)
    left = np.isclose(x[:, 0], 0)
    right = np.isclose(x[:, 0], 1)
    assert np.isnan(values[~left & ~right]).all()
    assert values[right] == pytest.approx(np.sin(5 * x[right, 1::-1]), abs=1e-13)
    points, found = (np.concatenate(WORLD.allgather(each[left])) for each in (x[:, :dim], values))
    assert found == pytest.approx(rtrecover.probe(rough, points), rel=1e-12)


@pytest.mark.serial
def test_forms_keep_their_signatures_when_the_counts_of_constants_gain_a_digit():
    msh = mesh.create_unit_square(WORLD, 2, 2)
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    a, b, c = (fem.Constant(msh, default_scalar_type(each)) for each in (1, 2, 3))
    goal = (a * b + c) * (a + ufl.CellDiameter(msh)) * (b + c) * u * ufl.dx
    carrier = Carrier(read_statement(projection(u), u, goals=[goal]))
    first = carrier.restate(carrier.start)[0].goals[0].signature()
    while set(str(ufl.Constant(msh).count() + 2)) != {"9"}:
        pass
    assert carrier.restate(carrier.start)[0].goals[0].signature() == first


@pytest.mark.serial
def test_what_cannot_be_carried_is_refused_by_name():
    msh = irregular("quadrilateral", 2)
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    at_points = fem.Function(
        fem.functionspace(msh, basix.ufl.quadrature_element("quadrilateral", degree=2)),
        name="history",
    )
    flow = fem.Function(fem.functionspace(msh, ("RT", 1)), name="flow")
    listed = ufl.dx(1, subdomain_data=[(1, np.array([0], np.int32))])
    for goal, words in [
        (u * at_points * ufl.dx, "history cannot be carried.*quadrature"),
        (u * flow[0] * ufl.dx, "flow cannot be carried.*not affine"),
        (u * listed, "lists entities"),
    ]:
        with pytest.raises(ValueError, match=words):
            Carrier(read_statement(projection(u), u, goals=[goal]))


def test_a_view_of_the_unknown_is_its_part_and_follows_it():
    msh = mesh.create_unit_square(WORLD, 2, 2)
    linear = basix.ufl.element("Lagrange", "triangle", 1)
    vector = basix.ufl.blocked_element(linear, (2,))
    u = random_function(msh, basix.ufl.mixed_element([linear, vector]))
    goal = u.sub(0) * u.sub(1).sub(1) * u[1] * ufl.dx
    [read] = read_statement(projection(u), u, goals=[goal]).goals
    assert read.coefficients() == (u,)
    assert integral(read) == pytest.approx(integral(goal), rel=1e-13)


@pytest.mark.serial
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_data_and_signatures_stay_on_straight_and_curved_cells(cell, order):
    msh = irregular(cell, 2, order)
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    data = random_function(msh, ("Lagrange", 2))
    (first, _), _, (last, objects) = restated(
        read_statement(projection(u), u, goals=[data * u * ufl.dx])
    )
    assert last.goals[0].signature() == first.goals[0].signature()
    points = np.random.default_rng(0).uniform(0.1, 0.9, (20, 2))
    expected = rtrecover.probe(data, points)
    assert rtrecover.probe(objects[data], points) == pytest.approx(expected, rel=1e-10)
