"""`MixedProblem.from_forms`, on problems whose solutions its spaces hold. Nothing is compiled."""

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import dot, grad, inner

import rtrecover
from expectations import warns
from meshes import from_arrays, tag_cells, tag_sides, tensor
from rtrecover import MixedProblem

POINTS = np.array([[0.1, 0.2], [0.4, 0.9], [0.7, 0.3], [0.95, 0.6]])
X, Y = POINTS.T
ROUNDING = 1e-10  # The solver's residual, beside values of about 1.


class Square:
    """The unit square, with the tags of `tag_sides`, 5 on x = ½, and the materials 1 and 2."""

    def __init__(self):
        ticks = np.linspace(0, 1, 5)
        msh = self.mesh = from_arrays(*tensor(ticks, ticks[::2]), ranks=np.arange(16) // 8)
        sides = tag_sides(msh)
        middle = mesh.locate_entities(msh, 1, lambda x: np.isclose(x[0], 0.5))
        facets = np.append(sides.indices, middle)
        order = np.argsort(facets)
        values = np.append(sides.values, 0 * middle + 5)
        self.tags = mesh.meshtags(msh, 1, facets[order], values[order])
        msh.topology.create_connectivity(1, 2)
        self.V = fem.functionspace(msh, ("Lagrange", 1))
        self.dx = ufl.Measure("dx", msh, subdomain_data=tag_cells(msh, lambda x: 1 + (x[0] > 0.5)))
        self.ds = ufl.Measure("ds", msh, subdomain_data=self.tags)
        self.dS = ufl.Measure("dS", msh, subdomain_data=self.tags)
        self.u = ufl.TrialFunction(self.V)
        self.v = ufl.TestFunction(self.V)
        self.x = ufl.SpatialCoordinate(msh)
        self.n = ufl.FacetNormal(msh)
        self.laplace = inner(grad(self.u), grad(self.v)) * self.dx

    def constant(self, value):
        return fem.Constant(self.mesh, default_scalar_type(value))

    def fix(self, value, *named):
        facets = self.tags.indices[np.isin(self.tags.values, named)]
        dofs = fem.locate_dofs_topological(self.V, 1, facets)
        if isinstance(value, fem.Function):
            return fem.dirichletbc(value, dofs)
        return fem.dirichletbc(self.constant(value) if np.isscalar(value) else value, dofs, self.V)


@pytest.fixture(scope="module")
def s():
    return Square()


def assert_solves(problem, exact):
    problem.solve()
    found = rtrecover.probe(problem.recover_scalar(), POINTS)
    np.testing.assert_allclose(found, exact, rtol=0, atol=ROUNDING)


@pytest.mark.parametrize("sign", [1, -1])
def test_materials_films_and_either_sign(s, sign):
    """Resistances of ½, ⅛ and ⅜ in series carry a unit flow."""
    u, v, dx, ds = s.u, s.v, s.dx, s.ds
    a = inner(grad(u), grad(v)) * dx((1, 2)) + 3 * inner(u.dx(0), v.dx(0)) * dx(2, degree=0)
    a += inner(8 / 3 * u, v) * ds(2)
    problem = MixedProblem.from_forms(sign * a, sign * inner(8, v) * ds(2), [s.fix(2, 1)])
    assert_solves(problem, 2 + np.minimum(X, 0.375 + X / 4))
    assert problem.inflow(2) == pytest.approx(1, abs=ROUNDING)
    assert 2.25 in problem.enclose(mean=1)
    assert problem.enclose(inflow=1).certainty == "proved"


def test_the_two_sides_may_have_different_tags_and_the_first_ones_name_the_quantities(s):
    right = s.tags.find(2)
    other = ufl.ds(1, subdomain_data=mesh.meshtags(s.mesh, 1, right, 1))
    a = s.laplace + inner(ufl.conditional(s.x[0] > 0.5, s.u, 0), s.v) * s.ds(2)
    problem = MixedProblem.from_forms(a, inner(4, s.v) * other, [s.fix(0, 1)])
    assert problem.inflow(1) == pytest.approx(-2, abs=ROUNDING)


def test_a_time_step_about_an_axis(s):
    """Crank and Nicolson's step is exact for u = (r + 1)² + 4 t, with the weight 2π (r + 1)."""
    old = fem.Function(fem.functionspace(s.mesh, ("Lagrange", 2)))
    dt = s.constant(0.25)
    u, v, r = s.u, s.v, s.x[0] + 1
    F = inner((u - old) / dt, v) * 2 * np.pi * r * s.dx
    F += inner(grad(u + old) / 2, grad(v)) * 2 * np.pi * r * s.dx
    F -= inner(2 * r * s.n[0], v) * 2 * np.pi * r * s.ds
    problem = MixedProblem.from_forms(*ufl.system(F), [], degree=4)
    for time, step in [(0, 0.25), (1, 0.5)]:
        old.interpolate(lambda x, time=time: (x[0] + 1) ** 2 + 4 * time)
        dt.value = step
        assert_solves(problem, (X + 1) ** 2 + 4 * (time + step))


def test_a_film_may_be_shut_and_opened_again(s):
    h, supply, wall = (s.constant(each) for each in (1, 4, 0))
    a = s.laplace + inner(h * s.u, s.v) * s.ds(2)
    problem = MixedProblem.from_forms(a, inner(supply, s.v) * s.ds(2), [s.fix(wall, 1)])
    for h.value, wall.value, slope in [(1, 0, 2), (0, 1, 4), (3, 1, 0.25)]:
        assert_solves(problem, wall.value + slope * X)
        assert slope in problem.enclose(inflow=2)


def test_the_flux_jumps_by_a_source_on_inner_facets(s):
    """The solution is y |x − ½|, whose flux has no degree to spare at k = 2."""
    kink = s.x[1] * ufl.conditional(s.x[0] < 0.5, 0.5 - s.x[0], s.x[0] - 0.5)
    g = fem.Function(s.V)
    g.interpolate(lambda x: x[1] * abs(x[0] - 0.5))
    L = inner(-2 * s.x[1], s.v("-")) * s.dS(5)
    bcs = [s.fix(g, 1, 2, 3, 4)]
    problem = MixedProblem.from_forms(s.laplace, L, bcs, degree=2)
    assert_solves(problem, Y * abs(X - 0.5))
    exact = rtrecover.probe(grad(kink), POINTS)
    for flux in (problem.solve()[0], problem.recover(1), problem.recover_conservative()):
        np.testing.assert_allclose(rtrecover.probe(flux, POINTS), exact, atol=ROUNDING)

    # The conservative flux of the lowest degree meets the source's slope too.
    coarse = MixedProblem.from_forms(s.laplace, L, bcs)
    assert 1 / 8 in coarse.enclose(weight=1.0)
    bound = coarse.error_bound()
    assert 0.01 < bound.lower <= bound.total < 1.001 * bound.lower


def test_both_forms_of_transport_and_a_term_in_the_gradient_of_v(s):
    u, v, x, dx = s.u, s.v, s.x, s.dx
    exact = 1 + x[0] + 2 * x[1]
    velocity = ufl.as_vector([1 + x[0], x[1]])
    K = ufl.as_matrix([[2, 1], [-0.5, 1]])

    def operator(w):
        flux = K * grad(w) + w * ufl.as_vector([0.5, -1])
        return inner(flux, grad(v)) * dx + inner(dot(velocity, grad(w)), v) * dx

    g = fem.Function(s.V)
    g.interpolate(lambda x: 1 + x[0] + 2 * x[1])
    problem = MixedProblem.from_forms(operator(u), operator(exact), [s.fix(g, 1)], degree=4)
    assert_solves(problem, 1 + X + 2 * Y)


@pytest.mark.parametrize("in_ufl", [True, False])
def test_a_function_is_exact_data_unless_its_formula_is_given(s, in_ufl):
    """With −Δu = f, the flow into the square is −∫ f. The trapezoidal rule has ⅓ + 1/96."""
    f = fem.Function(s.V)
    f.interpolate(lambda x: x[0] ** 2)
    g = fem.Function(s.V)
    g.interpolate(lambda x: x[1] ** 2)
    forms = s.laplace + inner(s.constant(0) * s.u, s.v) * s.ds(2), inner(2 * f, s.v) * s.dx
    formulas = {f: s.x[0] ** 2, g: s.x[1] ** 2}
    if not in_ufl:
        formulas = {f: lambda x: x[0] ** 2, g: lambda x: x[1] ** 2}
    for exact, mean_f, mean_g in [(None, 1 / 3 + 1 / 96, 3 / 8), (formulas, 1 / 3, 1 / 3)]:
        problem = MixedProblem.from_forms(*forms, [s.fix(g, 1)], degree=2, exact=exact)
        assert problem.inflow(1) == pytest.approx(-2 * mean_f, abs=ROUNDING)
        assert problem.enclose(surface_mean=1).value == pytest.approx(mean_g, abs=ROUNDING)


def test_the_later_condition_holds_and_inner_facets_may_have_one(s):
    bcs = [s.fix(7, 1, 5), s.fix(0, 1), s.fix(1, 5)]
    problem = MixedProblem.from_forms(s.laplace, inner(3, s.v) * s.ds((1, 2)), bcs)
    assert_solves(problem, np.where(X < 0.5, 2 * X, 3 * X - 0.5))


def test_one_node_fixes_the_level(s):
    level = s.constant(5)
    node = fem.locate_dofs_geometrical(s.V, lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) < 1e-9)
    pin = fem.dirichletbc(level, node, s.V)
    L = inner(s.n[0], s.v) * s.ds
    c = s.constant(0)
    problem = MixedProblem.from_forms(s.laplace + inner(c * s.u, s.v) * s.dx, L, [pin])
    for level.value in (5, -2):
        assert_solves(problem, level.value + X - 0.5)
    with pytest.raises(ValueError, match="depends on the level"):
        problem.enclose(weight=s.x[0] - 0.5001)
    assert 1 / 12 in problem.enclose(weight=s.x[0] - 0.5)
    with pytest.raises(ValueError, match="do not add up to zero"):
        MixedProblem.from_forms(s.laplace, L + inner(1e-6, s.v) * s.dx, [pin])
    c.value = 1
    with pytest.raises(ValueError, match=r"node at \(0.5, 0.5\).*more than choose the level"):
        problem.solve()
    with pytest.raises(ValueError, match="more than choose the level"):
        MixedProblem.from_forms(s.laplace, L, [pin, s.fix(0, 1)])


def test_what_cannot_be_read_is_refused_by_its_integral(s):
    u, v, n, dx, ds, dS = s.u, s.v, s.n, s.dx, s.ds, s.dS
    marker = fem.Function(fem.functionspace(s.mesh, ("DG", 0)))
    marker.interpolate(lambda x: x[0])
    refused = {
        inner(ufl.div(grad(u)), v) * dx(2): r"dx\(2\) has a term in ∇∇u and v",
        inner(dot(grad(u), n), v) * ds(2): r"ds\(2\) has a term in ∇u and v",
        inner(u, dot(grad(v), n)) * ds(1): r"ds\(1\) has a term in u and ∇v",
        inner(u("+"), v("+")) * dS(5): r"dS\(5\) has a term in u and v",
        inner(ufl.jump(grad(u)), ufl.jump(grad(v))) * dS: r"dS has a term in ∇u\(.\) and ∇v",
        inner(marker * u.dx(0), v) * dx: "dx has a term β·∇u v whose β may jump",
        inner(u.dx(0), v) * dx(1): r"dx\(1\) has a term β·∇u v whose β may jump",
        inner(ufl.cell_avg(u), v) * dx: "dx is not linear in u",
        inner(u, v) * ufl.dP: "neither cells nor facets",
        inner(u, v) * ufl.ds(2, subdomain_data=[(2, [])]): "subdomain_data is no MeshTags",
    }
    for term, message in refused.items():
        with pytest.raises(ValueError, match=f"^The integral .*{message}"):
            MixedProblem.from_forms(s.laplace + term, 0, [s.fix(0, 1)])
    with pytest.raises(ValueError, match="not of second order"):
        MixedProblem.from_forms(inner(u, v) * dx, 0, [])
    with pytest.raises(ValueError, match=r'dS\(5\) is .* depending on which side is "\+"'):
        MixedProblem.from_forms(s.laplace, inner(marker, v)("+") * dS(5), [s.fix(0, 1)]).solve()
    with pytest.raises(TypeError, match="trial and a test function"):
        MixedProblem.from_forms(inner(1, v) * dx, 0, [])
    with pytest.raises(ValueError, match="has no derivatives"):
        f = fem.Function(s.V)
        MixedProblem.from_forms(s.laplace, inner(f.dx(0), v) * dx, [], exact={f: lambda x: x[0]})


def test_an_integral_over_nothing_is_left_out_with_a_warning(s):
    L = inner(1, s.v) * s.ds(2) + inner(9, s.v) * s.ds(5)
    with warns(r"ds\(5\) counts for nothing, as in DOLFINx, since no outer facet has the tag 5"):
        problem = MixedProblem.from_forms(s.laplace, L, [s.fix(0, 1)])
    assert_solves(problem, X)
