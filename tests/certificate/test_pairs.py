"""The certificates need nothing of the solver: here plain DOLFINx makes the pair."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix

import plain_mixed
import rtrecover
from cases import exact
from meshes import irregular
from problems import driven, square
from rtrecover.certificate.enclosure import enclose
from rtrecover.certificate.errors import bound_flux, bound_function
from rtrecover.certificate.pair import Potentials, make_pair
from rtrecover.model.quantities import find_quantity
from rtrecover.model.snapshot import Snapshot
from rtrecover.postprocessing.external import external_flux, nodal_values
from rtrecover.solver.solver import Solver


def galerkin(msh, degree, source):
    """The Lagrange solution of −Δu = source with u = 0 on the boundary."""
    V = fem.functionspace(msh, ("Lagrange", degree))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    msh.topology.create_connectivity(1, 2)
    dofs = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))
    condition = fem.dirichletbc(fem.Function(V), dofs)
    matrix = assemble_matrix(fem.form(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx), [condition])
    load = fem.assemble_vector(fem.form(ufl.inner(source, v) * ufl.dx))
    return plain_mixed.solved(V, matrix, load, dofs)


def plain_pair(model, tags, source):
    """The pair of a cubic Lagrange solution and a mixed one in RT_2, for a model of degree 2."""
    spaces = model.spaces
    zero = fem.Constant(spaces.mesh, spaces.dtype.type(0))
    mixed = plain_mixed.solve(spaces.mesh, ("RT", 2), tags, zero + 1, source, zero)
    flux = external_flux(spaces, mixed.sub(0).collapse())
    values = nodal_values(spaces, galerkin(spaces.mesh, 3, source))
    potential = Potentials.of(model, values.mean(axis=1)).nearest(values)
    return make_pair(model, potential, flux)


def test_a_pair_from_plain_dolfinx_is_certified(monkeypatch):
    monkeypatch.delattr(Solver, "__init__")
    msh, tags = square(8)
    x, y = ufl.SpatialCoordinate(msh)
    u = x * (1 - x) * y * (1 - y)
    source = -ufl.div(ufl.grad(u))
    model = Snapshot(rtrecover.MixedProblem(msh, 2, source)._equation).model()
    pair = plain_pair(model, tags, source)
    assert pair.flaw is None

    # The potential is better than the flux by an order, so the gap is nearly the flux's error.
    zero = fem.Constant(msh, model.spaces.dtype.type(0))
    flux = plain_mixed.solve(msh, ("RT", 2), tags, zero + 1, source, zero).sub(0).collapse()
    error = exact.norm(ufl.grad(u) - flux, 8)
    assert error <= bound_flux(pair, pair.trial.flux).upper < 1.1 * error

    linear = galerkin(msh, 1, source)
    error = exact.norm(ufl.grad(u - linear), 8)
    bounds = bound_function(pair, nodal_values(model.spaces, linear))
    assert 0.99 * error < bounds.lower <= error <= bounds.upper < 1.01 * error

    quantity = find_quantity(model, None, "weight", x, None)
    integral = enclose(pair, plain_pair(quantity.dual, tags, x), quantity)
    # The width is about the product of the two fluxes' errors, each of which is 1 % or so.
    assert 1 / 72 - 5e-6 < integral.lower <= 1 / 72 <= integral.upper < 1 / 72 + 5e-6
    assert integral.certainty == "proved"


def test_a_pair_that_solves_nothing_still_gives_true_bounds():
    """No cell balances with a flux of zero, so all rests on the drain through the mesh."""
    msh, tags = square(4)
    x, y = ufl.SpatialCoordinate(msh)
    u = x * (1 - x) * y * (1 - y)
    model = Snapshot(rtrecover.MixedProblem(msh, 2, -ufl.div(ufl.grad(u)))._equation).model()
    nothing = plain_pair(model, tags, fem.Constant(msh, model.spaces.dtype.type(0)))
    error = np.sqrt(1 / 45)
    assert error <= bound_flux(nothing, nothing.trial.flux).upper < 20 * error


def certainties(problem):
    lagrange = fem.Function(fem.functionspace(problem.solve()[0].function_space.mesh, ("P", 1)))
    results = problem.error_bound(), problem.error_bound(scalar=lagrange), problem.enclose(inflow=1)
    return {each.certainty for each in results}


PROVED = {
    "constants": lambda x: {"source": 1.0, "reaction": 2.0, "diffusion": [[2.0, 1.0], [1.0, 3.0]]},
    "polynomials": lambda x: {"source": x[0] * x[1] ** 2, "body_force": ufl.as_vector([x[1], 0])},
    "boundary": lambda x: {"dirichlet": {1: x[1] ** 2}, "robin": {2: (3.0, x[1])}, "neumann": x[0]},
    "source": lambda x: {"source": ufl.sin(x[0]), "neumann": ufl.exp(x[0])},
    "jump": lambda x: {"reaction": ufl.conditional(ufl.real(x[0]) < 0.3, 1.0, 2.0)},
    "dirichlet": lambda x: {"dirichlet": {1: ufl.exp(x[1]), 2: 0}},
    "inverse": lambda x: {"diffusion": 1 + x[0]},
    "film": lambda x: {"dirichlet": {1: 1}, "robin": {2: (1 + x[1], ufl.exp(x[1]))}},
}
SAMPLED = {
    "source": {"source": lambda x: x[0]},
    "diffusion": {"diffusion": lambda x: 1 + x[0]},
    "reaction": {"reaction": lambda x: 1 + x[0]},
    "body_force": {"body_force": lambda x: x[:2]},
    "dirichlet": {"dirichlet": {1: lambda x: x[1], 2: 0}},
    "neumann": {"neumann": lambda x: x[0]},
    "coefficient": {"dirichlet": {1: 1}, "robin": {2: (lambda x: 1 + x[1], 0)}},
    "ambient": {"dirichlet": {1: 1}, "robin": {2: (1.0, lambda x: x[1])}},
    "well": {"wells": [((0.4, 0.4), 1.0, 0.1)]},
}


@pytest.mark.parametrize("name", PROVED)
def test_formulas_are_proved(name, unsharpened):
    msh, tags = square(3)
    problem = driven(msh, tags, 2, **PROVED[name](ufl.SpatialCoordinate(msh)))
    assert certainties(problem) == {"proved"}


@pytest.mark.parametrize("name", SAMPLED)
def test_any_other_datum_makes_a_result_sampled_and_is_named(name, unsharpened):
    problem = driven(*square(3), **SAMPLED[name])
    assert certainties(problem) == {"sampled"}
    assert name in problem.error_bound().reason


def test_a_weight_and_the_cells_maps_count_too():
    msh, tags = square(3)
    x, _ = ufl.SpatialCoordinate(msh)
    assert driven(msh, tags).enclose(weight=ufl.sin(x)).certainty == "proved"
    assert "weight" in driven(msh, tags).enclose(weight=lambda at: at[0]).reason
    distorted = rtrecover.MixedProblem(irregular("quadrilateral"), 1, 1.0)
    assert distorted.enclose(weight=1.0).certainty == "proved"
