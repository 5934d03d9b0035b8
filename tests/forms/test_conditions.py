"""Reading a dirichletbc: its part of the space, its facets and its pinned nodes."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh

from cases import grids
from expectations import warns
from meshes import CELLS, WORLD, fan, from_arrays, irregular, tag_sides
from rtrecover.forms.statement import read_statement

ONE = default_scalar_type(1)


def read(V, bcs, load=None, exact=None):
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    L = 0 if load is None else ufl.inner(1, v) * load
    return read_statement(ufl.inner(u, v) * ufl.dx == L, fem.Function(V), bcs, (), exact).conditions


def fixed_on(V, facets):
    dim = V.mesh.topology.dim
    V.mesh.topology.create_connectivity(dim - 1, dim)
    return fem.dirichletbc(ONE, fem.locate_dofs_topological(V, dim - 1, facets), V)


def assert_same_facets(msh, found, expected):
    facets = msh.topology.index_map(msh.topology.dim - 1)
    numbers = [facets.local_to_global(np.array(each, np.int32)) for each in (found, expected)]
    ours, theirs = (set(np.concatenate(msh.comm.allgather(each))) for each in numbers)
    assert ours == theirs
    assert ours


@pytest.mark.parametrize(
    ("cell", "degree", "ghosts"),
    [
        *(("tetrahedron", 1, ghosts) for ghosts in ("none", "shared_facet")),
        *(pytest.param(c, k, "none", marks=pytest.mark.serial) for c in CELLS for k in (1, 2)),
    ],
)
def test_any_union_of_sides_is_found_from_its_nodes(cell, degree, ghosts):
    """At degree 1 it fixes all nodes of some inner facets, and of triangles on the free sides."""
    msh = irregular(cell, 3, ghost_mode=getattr(mesh.GhostMode, ghosts))
    sides = tag_sides(msh)
    V = fem.functionspace(msh, ("Lagrange", degree))
    for tags in ([1, 3], [1, 2, 3, 4], [1, 3, 5]):
        facets = sides.indices[np.isin(sides.values, tags)]
        [condition] = read(V, [fixed_on(V, facets)])
        assert_same_facets(msh, condition.facets, facets)
        assert not len(condition.pins)


def test_a_face_of_one_facet_is_free_if_it_is_loaded_and_else_in_doubt():
    strip = mesh.create_unit_square(WORLD, 4, 1)
    sides = tag_sides(strip)
    V = fem.functionspace(strip, ("Lagrange", 1))
    long_sides = sides.indices[sides.values > 2]
    ds = ufl.Measure("ds", strip, subdomain_data=sides)
    [condition] = read(V, [fixed_on(V, long_sides)], ds((1, 2)))
    assert_same_facets(strip, condition.facets, long_sides)
    with warns(r"all nodes of 2 facets, such as the one at \(0, 0.5\)"):
        [condition] = read(V, [fixed_on(V, long_sides)])
    assert_same_facets(strip, condition.facets, sides.indices)
    for tag, each in zip(
        (3, 4), read(V, [fixed_on(V, sides.find(t)) for t in (3, 4)]), strict=True
    ):
        assert_same_facets(strip, each.facets, sides.find(tag))


def test_an_inner_sheet_is_found_and_a_fixed_region_is_warned_of():
    points, cells = grids.bricks(4, dim=2)
    msh = from_arrays(points, cells, ranks=np.arange(len(cells)) % 2)  # A third rank is empty.
    V = fem.functionspace(msh, ("Lagrange", 1))
    sheet = mesh.locate_entities(msh, 1, lambda x: np.isclose(x[0], 0.5))
    assert_same_facets(msh, read(V, [fixed_on(V, sheet)])[0].facets, sheet)
    region = fem.locate_dofs_geometrical(V, lambda x: (abs(x[:2] - 0.5) < 0.3).all(axis=0))
    with warns("all facets of 4 cells"):
        read(V, [fem.dirichletbc(ONE, region, V)])


def taylor_hood(msh, degree):
    velocity = basix.ufl.element("Lagrange", "triangle", degree + 1, shape=(2,))
    pressure = basix.ufl.element("Lagrange", "triangle", degree)
    return fem.functionspace(msh, basix.ufl.mixed_element([velocity, pressure]))


def stokes_conditions(W, flow):
    """A flow on the left, a pinned pressure, and one component of a mixed Function at the top."""
    sides = tag_sides(W.mesh)
    V, _ = W.sub(0).collapse()
    Q, _ = W.sub(1).collapse()
    inflow = fem.Function(V)
    inflow.interpolate(flow)
    level = fem.Function(Q)
    level.x.array[:] = 3
    whole = fem.Function(W)
    whole.sub(0).interpolate(lambda x: 2 * flow(x))
    left = fem.locate_dofs_topological((W.sub(0), V), 1, sides.find(1))
    corner = fem.locate_dofs_geometrical((W.sub(1), Q), lambda x: np.isclose(x[0] - x[1], 1))
    top = fem.locate_dofs_topological(W.sub(0).sub(1), 1, sides.find(4))
    bcs = [
        fem.dirichletbc(inflow, left, W.sub(0)),
        fem.dirichletbc(level, corner, W.sub(1)),
        fem.dirichletbc(whole, top),
    ]
    return bcs, {inflow: flow, whole: lambda x: np.vstack([2 * flow(x), x[0]])}


def imposed(W, bcs):
    values = np.full(len(fem.Function(W).x.array), -7, default_scalar_type)
    for bc in bcs:
        bc.set(values)
    return values


@pytest.mark.parametrize("has_formulas", [False, True])
def test_conditions_on_parts_are_made_again_at_a_higher_degree(has_formulas):
    def flow(x):  # Without its formula, only a quadratic is the same at both degrees.
        return np.sin(3 * x[:2] + 1) if has_formulas else x[:2] ** 2 + 1

    msh = irregular("triangle", 3)
    msh.topology.create_connectivity(1, 2)
    W = taylor_hood(msh, 1)
    bcs, exact = stokes_conditions(W, flow)
    conditions = read(W, bcs, exact=exact if has_formulas else None)
    assert [each.path for each in conditions] == [(0,), (1,), (0, 1)]
    assert conditions[1].pins == pytest.approx(np.array([[1, 0, 0]]))

    richer = taylor_hood(msh, 2)
    expected = imposed(richer, stokes_conditions(richer, flow)[0])
    assert imposed(richer, [each.on(richer) for each in conditions]) == pytest.approx(expected)


def test_a_value_follows_the_users_and_another_space_is_refused():
    msh = mesh.create_unit_square(WORLD, 2, 2)
    V = fem.functionspace(msh, ("Lagrange", 1))
    dofs = fem.locate_dofs_geometrical(V, lambda x: x[0] < 0.1)
    constant = fem.Constant(msh, ONE)
    function = fem.Function(V)
    first, second = read(V, [fem.dirichletbc(constant, dofs, V), fem.dirichletbc(function, dofs)])
    constant.value = 4
    function.x.array[:] = 5
    assert first.value.value == 4
    assert (second.value.x.array == 5).all()
    with pytest.raises(ValueError, match="DOLFINx would ignore it"):
        read(fem.functionspace(msh, ("Lagrange", 1)), [fem.dirichletbc(function, dofs)])


def test_a_boundary_of_which_only_the_vertices_are_fixed_is_refused():
    """This is what a test for the radius finds on a polygon, at degree 2."""
    msh = from_arrays(*fan(16))
    V = fem.functionspace(msh, ("Lagrange", 2))
    dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.hypot(x[0], x[1]), 1))
    with pytest.raises(ValueError, match=r"fixes 16 nodes.*no whole facet"):
        read(V, [fem.dirichletbc(ONE, dofs, V)])
