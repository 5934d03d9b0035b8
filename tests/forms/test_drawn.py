"""Drawn forms: the mixed solution and the enclosures agree with DOLFINx's own at a high degree."""

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import dot, grad, inner

import rtrecover
from cases.exact import solve_linear
from meshes import from_arrays, shuffled, tag_cells, tag_sides, tensor
from rtrecover.forms.statement import read_statement
from rtrecover.variational.proved import enclose_goals

DEGREE = 4
QUICKLY = {"cffi_extra_compile_args": ["-O0"]}
# Both methods miss the corners' singularities by less than this share. Each term does far more.
AGREEMENT = 1e-3


class Drawing:
    """A mesh with three layers, and a source of coefficients in all the ways that users have."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        ticks = np.array([0, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 1])
        msh = self.mesh = from_arrays(*shuffled(*tensor(ticks, ticks), seed))
        self.x = ufl.SpatialCoordinate(msh)
        self.layers = tag_cells(msh, lambda x: 1 + (x[0] > 0.3) + (x[0] > 0.7))
        self.sides = tag_sides(msh)
        line = mesh.locate_entities(msh, 1, lambda x: np.isclose(x[1], 0.5))
        self.line = mesh.meshtags(msh, 1, line, 1)
        msh.topology.create_connectivity(1, 2)

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def positive(self):
        """A continuous coefficient between 0.5 and 3."""
        a, b = self.rng.uniform(0.5, 1.5, 2).tolist()
        function = fem.Function(fem.functionspace(self.mesh, ("Lagrange", 1)))
        function.interpolate(lambda x: a + b * x[0] * x[1])
        constant = fem.Constant(self.mesh, default_scalar_type(a))
        return self.pick(
            a, constant, function, a + b * self.x[1], constant * ufl.exp(self.x[0] / 2)
        )

    def vector(self):
        return ufl.as_vector([self.positive(), -self.positive()])

    def dx(self):
        return ufl.Measure("dx", self.mesh, subdomain_data=self.layers)(
            self.pick("everywhere", 1, 2, (1, 3))
        )

    def ds(self):
        return ufl.Measure("ds", self.mesh, subdomain_data=self.sides)(
            self.pick("everywhere", 2, 3, (2, 4))
        )


def drawn_residual(draw, u, v, is_symmetric):
    dx = ufl.Measure("dx", draw.mesh, subdomain_data=draw.layers)
    dS = ufl.Measure("dS", draw.mesh, subdomain_data=draw.line)(1)
    k = draw.positive
    i, j = ufl.indices(2)
    K = ufl.as_matrix([[1, 0.2], [0.2 if is_symmetric else -0.1, 0.5]])
    old = draw.x[0] ** 2 * k()
    terms = [
        lambda: inner(k() * K * grad(u), grad(v)) * draw.dx(),
        lambda: K[i, j] * u.dx(j) * ufl.conj(v.dx(i)) * draw.dx(),
        lambda: inner(u.dx(0), v.dx(0)) / k() * draw.dx(),
        lambda: inner(grad((u + old) / 2), grad(v)) * draw.dx(),
        lambda: inner((u - old) / k(), v) * draw.dx(),
        lambda: inner(ufl.conditional(draw.x[1] < 0.5, 2, 0) * u - 1, v) * draw.dx(),
        lambda: inner(draw.vector(), grad(v)) * draw.dx(),
        lambda: inner(1, ufl.div(draw.x * v)) * draw.dx(),
        lambda: inner(k() * (u - 2 * k()), v) * draw.ds(),
        lambda: inner(dot(draw.vector(), ufl.FacetNormal(draw.mesh)), v) * draw.ds(),
        lambda: inner(k(), ufl.avg(v)) * dS,
        lambda: -inner(k(), v)("+") * dS,
    ]
    F = inner(k() * grad(u), grad(v)) * dx - inner(k(), v) * draw.dx()
    for number in draw.rng.permutation(len(terms))[:6]:
        F += terms[number]()
    if not is_symmetric:
        F += inner(u * draw.vector() / 4, grad(v)) * dx
        F += inner(dot(ufl.as_vector([k(), draw.x[1]]), grad(u)), v) * dx
    return draw.pick(1, -1, 2 * np.pi) * F


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 12))]
)
def test_a_drawn_form_has_the_solution_of_dolfinx(seed):
    draw = Drawing(seed)
    is_symmetric = seed % 3 != 1
    V = fem.functionspace(draw.mesh, ("Lagrange", DEGREE))
    u = ufl.TrialFunction(V)
    a, L = ufl.system(drawn_residual(draw, u, ufl.TestFunction(V), is_symmetric))
    g = fem.Function(V)
    g.interpolate(lambda x: np.cos(2 * x[1]) - x[0])
    fixed = draw.sides.indices[np.isin(draw.sides.values, draw.pick([1], [1, 4], [1, 2]))]
    bcs = [fem.dirichletbc(g, fem.locate_dofs_topological(V, 1, fixed))]

    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    theirs = solve_linear(a, L, bcs, options, jit_options=QUICKLY)

    problem = rtrecover.MixedProblem.from_forms(a, L, bcs)
    problem.solve()
    points = draw.rng.uniform(0.1, 0.9, (30, 2))
    expected = rtrecover.probe(theirs, points)
    found = rtrecover.probe(problem.recover_scalar(), points)
    assert abs(found - expected).max() < AGREEMENT * np.ptp(expected.real)
    if not is_symmetric:
        return

    goal = (draw.positive() * theirs + dot(draw.vector(), grad(theirs))) * draw.dx()
    goal += theirs * draw.ds() + dot(grad(theirs), grad(theirs)) * draw.dx()
    value = draw.mesh.comm.allreduce(fem.assemble_scalar(fem.form(goal, jit_options=QUICKLY))).real
    [enclosure] = enclose_goals(read_statement(a == L, theirs, bcs, [goal]))
    width = enclosure.upper - enclosure.lower
    assert width < AGREEMENT * max(1, abs(value))
    # The potential of the pair has one degree more, so DOLFINx's own error is of the width's order.
    assert abs(enclosure.value - value) < 5 * width
