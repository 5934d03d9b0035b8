"""Goals as people write them, against integrals of known solutions. Nothing here is compiled."""

from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import dot, grad, inner

from cases import grids
from cases.shapes import curved_ring, tag_boundary
from meshes import CELLS, WORLD, from_arrays, irregular, tag_cells, tag_sides, tensor
from rtrecover.forms.statement import read_statement
from rtrecover.variational.proved import enclose_goals

ANISOTROPIC = np.array([[2.0, 0.5, 0.3], [0.5, 1.0, -0.2], [0.3, -0.2, 1.5]])


def script(msh, tags=None, degree=2):
    """What a DOLFINx script has before it writes its forms."""
    tags = tags or tag_sides(msh)
    V = fem.functionspace(msh, ("Lagrange", degree))
    msh.topology.create_connectivity(tags.dim, tags.dim + 1)
    exact = {}

    def fix(value, *named):
        g = fem.Function(V)
        exact[g] = value
        facets = tags.indices[np.isin(tags.values, named)]
        return fem.dirichletbc(g, fem.locate_dofs_topological(V, tags.dim, facets))

    u = fem.Function(V, name="u")
    return SimpleNamespace(
        V=V,
        u=u,
        v=ufl.TestFunction(V),
        x=ufl.SpatialCoordinate(msh),
        n=ufl.FacetNormal(msh),
        dx=ufl.dx(msh),
        ds=ufl.Measure("ds", msh, subdomain_data=tags),
        fix=fix,
        enclose=lambda F, bcs, *goals: enclose_goals(read_statement(F == 0, u, bcs, goals, exact)),
    )


def integral(integrand, dim, side=None):
    """Over the unit square or cube, or over the side with a tag of `tag_sides`."""
    points, weights = np.polynomial.legendre.leggauss(14)
    axes = [((points + 1) / 2, weights / 2)] * dim
    if side:
        axes[(side - 1) // 2] = (np.array([1.0 - side % 2]), np.ones(1))
    x, w = (np.reshape(np.meshgrid(*each), (dim, -1)) for each in zip(*axes, strict=True))
    return integrand(x) @ w.prod(axis=0)


def assert_holds(enclosure, exact, half_width):
    assert not isinstance(enclosure, str), enclosure
    assert enclosure.lower <= exact <= enclosure.upper
    assert enclosure.upper - enclosure.lower <= 2 * half_width


def wave(rng, dim):
    """A solution u in UFL, and u and ∇u in NumPy."""
    a = rng.uniform(0.3, 1, dim)
    b = rng.uniform(-1.5, 1.5, dim)
    return (
        lambda x: ufl.exp(dot(ufl.as_vector(a), x)) + ufl.sin(dot(ufl.as_vector(b), x)),
        lambda x: np.exp(a @ x) + np.sin(b @ x),
        lambda x: np.outer(a, np.exp(a @ x)) + np.outer(b, np.cos(b @ x)),
    )


def drawn_goals(msh, seed, degree):
    """Pairs of an enclosure and its exact value, for a problem with every kind of term."""
    rng = np.random.default_rng(seed)
    dim = msh.topology.dim
    s = script(msh, degree=degree)
    u, v, x, n, dx, ds = s.u, s.v, s.x, s.n, s.dx, s.ds
    formula, U, slope = wave(rng, dim)
    K = ANISOTROPIC[:dim, :dim] * 10 ** rng.uniform(-1, 1)
    c, h, tilt = rng.uniform(0.2, 3, 3).tolist()
    k = ufl.as_matrix(K.tolist())
    stress = ufl.as_vector([tilt * x[(i + 1) % dim] ** 2 for i in range(dim)])
    flux = k * grad(formula(x)) - stress
    F = inner(k * grad(u) - stress, grad(v)) * dx
    F += inner(c * u + ufl.div(flux) - c * formula(x), v) * dx
    F += inner(h * (u - formula(x)), v) * ds(2) - inner(dot(flux, n), v) * ds
    F = float(rng.choice([-1, 1]) * 10 ** rng.uniform(-3, 3)) * F

    def flow(side, weight=lambda x: 1):
        along = (-1) ** side * K[(side - 1) // 2]
        return integral(lambda x: weight(x) * (along @ slope(x)), dim, side)

    energy = integral(lambda x: (slope(x) * (K @ slope(x))).sum(axis=0), dim)
    goals = {
        (x[0] * u + 2) * dx: integral(lambda x: x[0] * U(x) + 2, dim),
        x[1] * u.dx(0) * dx: integral(lambda x: x[1] * slope(x)[0], dim),
        u * ds(1) - 3 * x[0] * u * ds(4): integral(U, dim, 1)
        - 3 * integral(lambda x: x[0] * U(x), dim, 4),
        x[1] * dot(k * grad(u), n) * ds(1): flow(1, lambda x: x[1]),
        -dot(grad(u), k * n) * ds((2, 3)): -flow(2) - flow(3),
        0.5 * inner(k * grad(u), grad(u)) * dx: energy / 2,
        (u.dx(0) * u.dx(1) - u**2) * dx + (u - 1) ** 2 * ds(2): integral(
            lambda x: slope(x)[0] * slope(x)[1] - U(x) ** 2, dim
        )
        + integral(lambda x: (U(x) - 1) ** 2, dim, 2),
    }
    return zip(s.enclose(F, [s.fix(formula(x), 1)], *goals), goals.values(), strict=True)


@pytest.mark.parametrize(
    "cell", [*CELLS[:2], *(pytest.param(each, marks=pytest.mark.slow) for each in CELLS[2:])]
)
def test_each_kind_of_goal_is_enclosed_narrowly(cell):
    is_flat = cell in CELLS[:2]
    for enclosure, exact in drawn_goals(irregular(cell, 4 if is_flat else 2), 0, 2):
        # The least term of any goal is a hundred times this.
        assert_holds(enclosure, exact, 1e-3 * max(1, abs(exact)) * (1 if is_flat else 10))


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize("seed", range(1, 9))
def test_no_drawn_goal_is_missed_on_a_coarse_mesh(seed):
    for enclosure, exact in drawn_goals(irregular(CELLS[seed % 2], 2), seed, 1):
        assert_holds(enclosure, exact, max(1, abs(exact)))


def test_polynomial_data_are_proved_with_a_source_on_inner_facets():
    """On the left u = 1 + a x. The source of 5 at x = ½ lowers the slope by 5 / K."""
    ranks = np.arange(16) % 2  # A third rank has no cell.
    msh = from_arrays(*tensor(np.linspace(0, 1, 5), [0, 0.5, 1]), ranks=ranks)
    s = script(msh)
    u, v, n, dx, ds = s.u, s.v, s.n, s.dx, s.ds
    middle = mesh.locate_entities(msh, 1, lambda x: np.isclose(x[0], 0.5))
    dS = ufl.Measure("dS", msh, subdomain_data=mesh.meshtags(msh, 1, middle, 7))
    halves = ufl.Measure("dx", msh, subdomain_data=tag_cells(msh, lambda x: x[0] > 0.5))
    F = 2 * inner(grad(u), grad(v)) * dx + inner(3 * (u - 4), v) * ds(2)
    F -= inner(5, ufl.avg(v)) * dS(7)
    a = 3.55
    b = a - 2.5
    goals = {
        2 * dot(grad(u), n) * ds(1): -2 * a,
        u.dx(0) * ds(2): b,
        u("+") * dS(7) + 1 * dS(7): 2 + a / 2,
        inner(grad(u), grad(u)) * halves(1): b**2 / 2,
        dot(grad(u), n) * ds(3): 0,
    }
    for enclosure, exact in zip(s.enclose(F, [s.fix(1.0, 1)], *goals), goals.values(), strict=True):
        assert_holds(enclosure, exact, 1e-10)
        assert enclosure.certainty == "proved"


def test_the_flow_through_one_side_of_a_square_is_that_of_the_series():
    """For −Δu = 1 on (0, 2) × (0, 1), with u = 0 around it."""
    odd = np.arange(1, 20001, 2)
    exact = -8 / np.pi**3 * (np.tanh(odd * np.pi) / odd**3).sum()
    msh = from_arrays(*tensor(np.linspace(0, 2, 9), np.linspace(0, 1, 5)))
    s = script(msh, tag_boundary(msh, lambda x: 1 + np.isclose(x[0], 2)), degree=3)
    F = inner(grad(s.u), grad(s.v)) * s.dx - inner(1, s.v) * s.dx
    [enclosure] = s.enclose(F, [s.fix(0.0, 1, 2)], dot(grad(s.u), s.n) * s.ds(2))
    assert_holds(enclosure, exact, 1e-4)


def test_the_square_of_the_error_counts_in_an_energy():
    """For −Δu = 1 with u = 0 around a square, the dual problem is solved exactly by 2 s.

    The whole width is then that of the error's square.
    """
    odd = np.arange(1, 2001, 2)
    exact = 1 / 12 - 16 / np.pi**5 * (np.tanh(odd * np.pi / 2) / odd**5).sum()
    s = script(irregular("triangle", 2))
    F = inner(grad(s.u), grad(s.v)) * s.dx - inner(1, s.v) * s.dx
    energy = inner(grad(s.u), grad(s.u)) * s.dx
    found = s.enclose(F, [s.fix(0.0, 1, 2, 3, 4)], 50 * energy, -50 * energy)
    for enclosure, factor in zip(found, [50, -50], strict=True):
        assert_holds(enclosure, factor * exact, 0.02)
        assert enclosure.certainty == "proved"


@pytest.mark.parametrize("seed", [0, *(pytest.param(i, marks=pytest.mark.slow) for i in (1, 2, 3))])
def test_the_flow_through_a_part_of_the_dirichlet_boundary_with_every_other_term(seed):
    """The square has a square hole, and is turned and moved, so that no side follows an axis."""
    rng = np.random.default_rng(seed)
    points, cells = tensor(*2 * [np.linspace(0, 1, 7)])
    cells = cells[abs(points[cells].mean(axis=1) - 0.5).max(axis=1) > 1 / 6]
    used, cells = np.unique(cells, return_inverse=True)
    angle = rng.uniform(0, 6)
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    origin = np.array([1000.0, -300.0])
    msh = from_arrays(points[used] @ turn.T + origin, cells.reshape(-1, 3))

    def tag_at(x):
        a, b = turn.T @ (x[:2] - origin[:, None])
        sides = [a < 0.01, a > 0.99, (b < 0.01) & (a < 0.5), b > 0.99, np.isclose(a, 1 / 3)]
        return np.select(sides, [1, 2, 3, 4, 5], 6)

    s = script(msh, tag_boundary(msh, tag_at), degree=3)
    u, v, n, dx, ds = s.u, s.v, s.n, s.dx, s.ds
    x = ufl.as_matrix(turn.T.tolist()) * (s.x - ufl.as_vector(origin))
    formula, _, slope = wave(rng, 2)
    K = ANISOTROPIC[:2, :2]
    k = ufl.as_matrix((turn @ K @ turn.T).tolist())
    k *= 1 + ufl.max_value(x[0] - 5 / 6, 0)  # It is constant at the corners that count.
    stress = ufl.as_vector([1 + x[1], 0.5]) * (seed % 2)
    flux = k * grad(formula(x)) - stress
    F = inner(k * grad(u) - stress, grad(v)) * dx + inner(ufl.div(flux), v) * dx
    F += inner(u - formula(x), v) * (dx + ds(2)) - inner(dot(flux, n), v) * ds
    points, weights = np.polynomial.legendre.leggauss(12)

    def flow(start, end):
        """Through a side that has the mesh on its left."""
        along = np.subtract(end, start)
        at = np.array(start)[:, None] + np.outer(along, (points + 1) / 2)
        return np.array([along[1], -along[0]]) @ K @ slope(at) @ weights / 2

    exact = [flow((0, 1), (0, 0)), flow((0, 0), (0.5, 0)), flow((1 / 3, 1 / 3), (1 / 3, 2 / 3))]
    goals = [dot(k * grad(u), n) * ds(tag) for tag in (1, 3, 5)]
    found = s.enclose(F, [s.fix(formula(x), 1, 3, 5, 6)], *goals)
    for enclosure, value in zip(found, exact, strict=True):
        assert_holds(enclosure, value, 5e-3)


@pytest.mark.serial
def test_the_energy_and_the_flow_are_those_of_the_true_shape():
    part = curved_ring(0.5, 1.0, degree=4)
    s = script(part.mesh, part.facet_tags)
    u = s.u
    F = inner(grad(u), grad(s.v)) * s.dx
    goals = [inner(grad(u), grad(u)) * s.dx, dot(grad(u), s.n) * s.ds(1), u * s.ds]
    found = s.enclose(F, [s.fix(1.0, 1), s.fix(0.0, 2)], *goals)
    for enclosure, exact in zip(found, [*2 * [2 * np.pi / np.log(2)], np.pi], strict=True):
        assert_holds(enclosure, exact, 1e-2)


def test_a_pinned_node_leaves_the_goals_that_ignore_the_level():
    """The solution is u = x²."""
    s = script(irregular("triangle", 3))
    u, v, dx, ds = s.u, s.v, s.dx, s.ds
    corner = fem.locate_dofs_geometrical(s.V, lambda x: np.hypot(x[0], x[1]) < 1e-9)
    pin = fem.dirichletbc(default_scalar_type(0), corner, s.V)
    F = inner(grad(u), grad(v)) * dx + inner(2, v) * dx - inner(2, v) * ds(2)
    goals = [u * ds(2) - u * dx, inner(grad(u), grad(u)) * dx, u * ds(2) - 0.9999 * u * dx]
    difference, energy, level = s.enclose(F, [pin], *goals)
    assert_holds(difference, 2 / 3, 1e-10)
    assert_holds(energy, 4 / 3, 1e-10)
    assert "depends on the level of u" in level
    assert "do not add up to zero" in s.enclose(F + inner(1e-6, v) * dx, [pin], goals[0])[0]
    assert "node at (0, 0)" in s.enclose(F + inner(u, v) * ds(1), [pin], goals[0])[0]


def test_a_goal_without_a_proof_gets_its_reason_and_spares_the_others():
    msh = irregular("triangle", 2)
    s = script(msh)
    u, v, x, n, dx, ds = s.u, s.v, s.x, s.n, s.dx, s.ds
    k = ufl.conditional(x[0] < 1, 1 + x[1], 3)
    reasons = {
        ufl.exp(u) * dx: "exp(u)) * dx is not linear in u",
        u**2 * dx: "neither a reaction nor a Robin condition",
        u * u.dx(0) * dx: "has a term in",
        u.dx(0).dx(0) * dx: "has a term in ∇∇u",
        u.dx(1) * ds(1): "derivative of u along the boundary",
        ufl.conditional(abs(x[1] - 0.31) < 1e-5, 1, 0) * u.dx(1) * ds(1): "along the boundary",
        ufl.exp(-1e10 * (x[1] - 0.31) ** 2) * u.dx(1) * ds(1): "along the boundary",
        ufl.jump(grad(u), n) * ufl.dS: "has a term in ∇u(",
        dot(grad(u), n) * ds(2): "two meanings",
        k * dot(grad(u), n) * ds(1): "meet other Dirichlet facets",
    }
    F = k * inner(grad(u), grad(v)) * dx
    *found, last = s.enclose(F, [s.fix(x[0], 1, 2, 3)], *reasons, u * ds(2))
    for text, reason in zip(found, reasons.values(), strict=True):
        assert reason in text
    assert_holds(last, 1, 1e-3)


@pytest.mark.serial
@pytest.mark.slow
@pytest.mark.parametrize("is_tensor", [False, True])
def test_a_streak_is_inside_the_energy_the_flow_and_a_natural_condition(is_tensor):
    s = script(irregular("quadrilateral", 2), degree=1)
    k = ufl.exp(s.x[1]) + ufl.conditional(abs(s.x[1] - 0.3) < 5e-5, 1e3, 0)
    K = k * ufl.diag(ufl.as_vector([1, 2])) if is_tensor else k
    # The film has the same factor as K, so u = 1 − x/2.
    F = inner(K * grad(s.u), grad(s.v)) * s.dx + inner(k * s.u, s.v) * s.ds(2)
    energy = inner(K * grad(s.u), grad(s.u)) * s.dx
    found = s.enclose(F, [s.fix(1.0, 1)], energy, k * s.u**2 * s.ds(2), k * s.u * s.ds(2))
    for enclosure, share in zip(found, [1 / 4, 1 / 4, 1 / 2], strict=True):
        assert (enclosure.certainty, enclosure.reason) == ("proved", None)
        assert share * (np.e - 0.9) in enclosure


@pytest.mark.filterwarnings("ignore:The mesh does not resolve")
def test_a_speck_in_a_known_part_is_inside_the_enclosure():
    s = script(irregular("triangle", 2))
    F = inner(grad(s.u), grad(s.v)) * s.dx
    speck = ufl.conditional((s.x[0] - 0.3) ** 2 + (s.x[1] - 0.6) ** 2 < 1e-12, 1e12, 0) * s.dx
    found = s.enclose(F, [s.fix(1.0, 1)], s.u * s.dx + speck, s.u.dx(0) * s.ds(2) + speck)
    for enclosure, exact in zip(found, [1 + np.pi, np.pi], strict=True):
        assert enclosure.certainty == "proved"
        assert exact - 2 < enclosure.lower < exact < enclosure.upper < exact + 2


def test_a_problem_without_a_proof_gets_its_reason():
    s = script(irregular("triangle", 2))
    u, v, dx = s.u, s.v, s.dx
    laplace = inner(grad(u), grad(v)) * dx
    left = [s.fix(0.0, 1)]
    skew = ufl.as_matrix([[1, 0.5], [0, 1]])
    problems = [
        ((1 + u**2) * inner(grad(u), grad(v)) * dx, left, "is not linear in u"),
        (laplace + inner(50 * u.dx(0), v) * dx, left, "the problem has a drift"),
        (laplace - inner(u, v) * dx, left, "the problem has a negative reaction"),
        (inner(skew * grad(u), grad(v)) * dx, left, "not symmetric"),
        (laplace, [*left, s.fix(1.0, 3)], "the Dirichlet data jumps"),
    ]
    if np.issubdtype(default_scalar_type, np.complexfloating):
        problems.append((laplace - inner(1j, v) * dx, left, "is complex"))
        for goal in (1j * u * dx, (u + 1j) * dx, 1j * u * s.ds(2), 1j * u.dx(0) ** 2 * dx):
            assert "is complex" in s.enclose(laplace - inner(1, v) * dx, left, goal)[0]
    for F, bcs, reason in problems:
        assert reason in s.enclose(F, bcs, u * dx)[0]


@pytest.mark.serial
@pytest.mark.parametrize(
    ("element", "reason"), [(("DG", 1), "continuous"), (("Lagrange", 1, (2,)), "components")]
)
def test_other_spaces_get_a_reason(element, reason):
    V = fem.functionspace(grids.distribute(*grids.perturbed(2), WORLD), element)
    u = fem.Function(V)
    F = inner(grad(u), grad(ufl.TestFunction(V))) * ufl.dx
    assert reason in enclose_goals(read_statement(F == 0, u, [], [inner(u, u) * ufl.dx]))[0]
