"""Data on inner facets that uses both of their sides."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from scipy.optimize import brentq

import rtrecover
from expectations import warns
from meshes import WORLD, from_arrays, irregular, shuffled, tag_cells, tag_sides, tensor
from problems import driven, with_inner
from rtrecover.bridge import topology
from rtrecover.cellwise.regions import Region
from rtrecover.equation.data import Reader
from rtrecover.reference.rules import gauss
from shapes import noise, spoil_ghosts

MIDDLE = 7
GHOST_MODES = [mesh.GhostMode.none, mesh.GhostMode.shared_facet]


def halves(ghost_mode=mesh.GhostMode.none, seed=0):
    """The unit square in random order, with the line x = ½ tagged. Ranks meet along that line."""
    points, cells = shuffled(*tensor(*2 * [np.linspace(0, 1, 5)]), seed)
    x, y = points[cells].mean(axis=1).T
    msh = from_arrays(points, cells, ghost_mode=ghost_mode, ranks=1 * ((x > 0.5) & (y > 0.25)))
    return msh, with_inner(msh, tag_sides(msh), lambda x: np.isclose(x[0], 0.5), MIDDLE)


def two_levels(msh, left, right):
    """A function with one value on each side of x = ½. Its ghost values are wrong."""
    T = fem.Function(fem.functionspace(msh, ("DG", 0)))
    T.interpolate(lambda x: np.where(x[0] < 0.5, left, right))
    spoil_ghosts(T)
    return T


@pytest.mark.parametrize(
    "conductance",
    [
        lambda T: 1 + 5 * ufl.avg(T),
        lambda T: 1 + 5 * T("-"),
        lambda T: 1 + 5 * T("+"),
        lambda T: 3.5 + ufl.jump(T),
        lambda T: 3.5 + abs(ufl.jump(T)) ** 0.25,
    ],
)
def test_a_continuous_function_is_the_same_from_both_sides(conductance):
    msh, tags = halves()
    T = fem.Function(fem.functionspace(msh, ("Lagrange", 2)))
    T.x.array[:] = 0.5
    problem = driven(msh, tags, contact={MIDDLE: conductance(T)})
    assert problem.inflow(1) == pytest.approx(7 / 9, rel=1e-12)
    enclosure = problem.enclose(inflow=1)
    assert 7 / 9 - 1e-9 < enclosure.lower <= 7 / 9 <= enclosure.upper < 7 / 9 + 1e-9


@pytest.mark.parametrize("ghost_mode", GHOST_MODES)
def test_gap_radiation_between_two_plates(ghost_mode):
    """Two ceramic plates of 1 cm, at 1200 K and 300 K outside, face each other in a vacuum."""
    msh, tags = halves(ghost_mode)
    msh.geometry.x[:] = 0.02 * msh.geometry.x + [400, 0, 0]
    sigma = 5.670374419e-8
    plate = 2.0 / 0.01
    exact = brentq(lambda q: sigma * ((1200 - q / plate) ** 4 - (300 + q / plate) ** 4) - q, 0, 9e4)

    T = fem.Function(fem.functionspace(msh, ("DG", 1)))
    T.x.array[:] = 750
    conductance = sigma * (T("+") ** 2 + T("-") ** 2) * (T("+") + T("-"))
    data = {"diffusion": 2.0, "dirichlet": {1: 1200, 2: 300}, "contact": {MIDDLE: conductance}}
    problem = driven(msh, tags, 2, **data)
    for _ in range(9):  # Each of Picard's steps gains more than a digit.
        T.interpolate(problem.solve()[1])
    assert problem.inflow(1) == pytest.approx(0.02 * exact, rel=1e-8)


@pytest.mark.parametrize(("seed", "ghost_mode"), list(enumerate(GHOST_MODES)))
def test_on_a_slit_plus_is_the_side_itself(ghost_mode, seed):
    msh, tags = halves(ghost_mode, seed)
    T = two_levels(msh, 3, 8)
    n = ufl.FacetNormal(msh)
    for data, left, right in [
        ({"dirichlet": {(1, 2): 0, MIDDLE: T("-")}}, -16, -6),
        ({"dirichlet": {(1, 2): 0, MIDDLE: T("+") + T}}, -12, -32),
        ({"neumann": {None: 0, MIDDLE: ufl.jump(T)}}, 5, -5),
        ({"neumann": {None: 0, MIDDLE: ufl.jump(T, n)}}, 5, -5),
        ({"robin": {MIDDLE: (ufl.avg(T) - 3.5, T("-"))}}, -8, -3),
    ]:
        problem = driven(msh, tags, **({"dirichlet": {(1, 2): 0}} | data))
        assert [problem.inflow(1), problem.inflow(2)] == pytest.approx([left, right], rel=1e-12)
        assert problem.error_bound().total < 1e-9


def test_a_conductance_must_not_depend_on_which_side_is_plus():
    msh, tags = halves()
    T = two_levels(msh, 3, 8)
    for conductance in (T("+"), 6 + ufl.jump(T)):
        with pytest.raises(ValueError, match=r"contact\[7\] is .* \(0.5, .*which side"):
            driven(msh, tags, contact={MIDDLE: conductance}).solve()
    on_the_left = 2 * ufl.avg(two_levels(msh, 1, 0) * T)
    assert driven(msh, tags, contact={MIDDLE: on_the_left}).inflow(1) == pytest.approx(3 / 4)
    by_material = {
        "contact": {MIDDLE: {1: ufl.avg(T) - 4.5, 2: abs(ufl.jump(T))}},
        "cell_tags": tag_cells(msh, lambda x: 1 + (x[0] > 0.5)),
    }
    assert driven(msh, tags, **by_material).inflow(1) == pytest.approx(1 / (1 + 1 / 2 + 1 / 10))


def test_a_change_on_one_side_is_noticed():
    msh, tags = halves()
    T = two_levels(msh, 1, 1)
    problem = driven(msh, tags, contact={MIDDLE: ufl.avg(T)})
    assert problem.inflow(1) == pytest.approx(1 / 2)
    T.interpolate(lambda x: np.where(x[0] < 0.5, 1, 5))
    with warns("data has changed"):
        problem.error_bound()
    problem.solve()
    assert problem.inflow(1) == pytest.approx(3 / 4)


def test_cells_and_the_outer_boundary_have_one_side():
    msh, tags = halves()
    mean = ufl.avg(two_levels(msh, 1, 2))
    for data, place in [
        ({"source": mean}, "inside the cells"),
        ({"diffusion": [[1, 0], [0, mean]]}, "inside the cells"),
        ({"wells": [((0.3, 0.3), fem.Constant(msh, default_scalar_type(1))("+"), 0.1)]}, "inside"),
        ({"neumann": mean}, "outer boundary.* 8 facets"),
        ({"dirichlet": {(1, MIDDLE): mean}}, "outer boundary.* 4 facets"),
        ({"robin": {3: (mean, 0)}}, "outer boundary"),
    ]:
        with pytest.raises(ValueError, match=f"has a restriction.*{place}"):
            driven(msh, tags, **data)
    with pytest.raises(ValueError, match=r"has a restriction.*inside the cells"):
        driven(msh, tags).enclose(weight=mean)


@pytest.mark.parametrize(
    ("cell", "order"),
    [("triangle", 1), ("quadrilateral", 2), ("tetrahedron", 1), ("hexahedron", 1)],
)
def test_integrals_over_all_inner_facets_agree_with_dolfinx(cell, order):
    msh = irregular(cell, 3, order, ghost_mode=mesh.GhostMode.shared_facet)
    T = noise(msh, ("DG", 1), default_scalar_type)
    p = noise(msh, basix.ufl.element("N1curl", cell, 2), default_scalar_type)
    for each in (T, p):
        each.x.scatter_forward()
    x = ufl.SpatialCoordinate(msh)
    n = ufl.FacetNormal(msh)
    i = ufl.Index()

    def seen_from(a, b):
        formula = T(a) ** 2 * T(b) * x(b)[0] + p[i](b) * n[i](a) * T(a)
        return formula + ufl.dot(ufl.grad(T), n)(b) * p(a)[0] + abs(ufl.JacobianDeterminant(msh))(b)

    cells = Region.whole(msh)
    is_inner = ~topology.outer_facets(msh)[topology.entities_of_cells(msh, cells.dim - 1)]
    sides = cells.sides_where(is_inner[cells.cells])
    # Both use one rule, which is the same from either side, since the integrand may be rational.
    rule = gauss(sides.reference, 5)
    field = Reader(msh, default_scalar_type).on_sides(sides, is_shared=False)(
        seen_from("+", "-"), "formula"
    )
    ours = sides.map(rule, lambda qp, values: qp.integral(values), field)
    form = fem.form((seen_from("+", "-") + seen_from("-", "+")) * ufl.dS(degree=5))
    theirs = WORLD.allreduce(fem.assemble_scalar(form))
    assert WORLD.allreduce(ours.sum()) == pytest.approx(theirs, rel=1e-11)


def test_the_recovered_scalar_has_two_sides_at_a_contact():
    msh, tags = halves()
    T = driven(msh, tags, contact={MIDDLE: 1.0}).recover_scalar()  # It falls from ¾ to ¼ there.
    problem = driven(msh, tags, contact={MIDDLE: 16 * T("+") * T("-")})
    assert problem.inflow(1) == pytest.approx(3 / 4)
    assert rtrecover.probe(problem.recover_scalar(), [0.25, 0.5]) == pytest.approx(1 - 3 / 16)
