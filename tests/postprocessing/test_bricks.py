"""The conservative flux, the bound and the scalar on quadrilaterals and hexahedra."""

import warnings

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

import rtrecover
from cases import grids
from expectations import warns
from fields import largest
from meshes import WORLD, tag_sides
from problems import Known, Quadrature, by_input, driven, random_tensors
from rtrecover.algebra import matrices
from rtrecover.model.lifting import series
from rtrecover.reference.cell import HEXAHEDRON, QUADRILATERAL, TETRAHEDRON, TRIANGLE

ON_WALLS = np.array([[0.13, 0, 0.4], [0.58, 0, 0.8], [0.31, 1, 0.2], [0.9, 1, 0.55]])
pytestmark = pytest.mark.filterwarnings("ignore:.*twist")


def bricks(dim, n, shift=0.0, comm=WORLD):
    return grids.distribute(*grids.bricks(n, dim=dim, shift=shift, turned=True), comm)


@pytest.mark.parametrize(
    ("dim", "degree", "shift"),
    [(2, 1, 0), pytest.param(2, 2, 0.2, marks=pytest.mark.serial), (3, 1, 0.15)],
)
def test_the_error_falls_by_exactly_the_correction_and_is_bounded(dim, degree, shift, unsharpened):
    known = Known(bricks(dim, 6 - dim, shift), degree, contrast=100)
    problem = known.problem(degree, walls=[3, 4], reaction=degree % 2)
    flux, scalar = problem.solve()
    raw, bound, better = known.error(flux), problem.error_bound(), problem.recover_conservative()
    error = known.error(better)
    assert error**2 + known.distance(better, flux) ** 2 == pytest.approx(raw**2, rel=1e-5)
    assert 0.5 * raw < bound.lower < raw < bound.total < 3 * raw
    assert error < 0.7 * raw
    assert error < problem.error_bound(better, scalar).total < bound.total
    assert better.ufl_element() == basix.ufl.element("RT", known.mesh.basix_cell(), degree + 1)
    assert largest(rtrecover.probe(better, ON_WALLS[:, :dim])[:, 1]) < 1e-12


@pytest.mark.serial
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.slow
def test_without_a_source_the_limit_is_the_solution_of_the_next_degree(dim):
    msh = bricks(dim, 3, 0.1)
    tags, quadrature = tag_sides(msh), Quadrature(msh)
    diffusion = by_input(msh, random_tensors(np.random.default_rng(0), 3**dim, dim, 1e10))
    problem = driven(msh, tags, diffusion=diffusion)
    (flux, scalar), limit = problem.solve(), driven(msh, tags, 2, diffusion=diffusion).solve()[0]

    def distance(a, b):
        return quadrature.energy(quadrature(a) - quadrature(b), diffusion)

    raw, local = distance(flux, limit), rtrecover.recover_conservative(flux, diffusion)
    better = problem.recover_conservative(15)
    assert distance(better, limit) < 1e-4 * raw
    gain = distance(local, flux)
    assert distance(local, limit) ** 2 + gain**2 == pytest.approx(raw**2, rel=1e-4)
    assert gain > 0.1 * raw
    # At this contrast too, rounding is not taken for a divergence of a higher degree.
    assert problem.error_bound(better, scalar).total < problem.error_bound(local, scalar).total


def test_factored_matrices_on_many_ranks_give_what_dense_ones_do_on_one(monkeypatch, unsharpened):
    results = []
    for comm, few in ((MPI.COMM_SELF, np.inf), (WORLD, 0)):
        monkeypatch.setattr(matrices, "_FEW_ENTRIES", few)
        known = Known(bricks(3, 2, comm=comm), 1, contrast=100)
        problem = known.problem(1, reaction=3.0, neumann=[2], robin={1: 2.0, 3: 0.5})
        bound, better = problem.error_bound(), problem.recover_conservative()
        results.append([bound.lower, bound.total, known.error(better)])
    assert results[1] == pytest.approx(results[0], rel=1e-6)


def harmonic(x):
    return np.exp(2 * x[0]) * np.sin(2 * x[1])


def error_of(flux):
    """For the flux of `harmonic`."""
    quadrature = Quadrature(flux.function_space.mesh, 8)
    x, values = quadrature.x, quadrature(flux)
    values[..., 0] -= 2 * harmonic(x)
    values[..., 1] -= 2 * np.exp(2 * x[0]) * np.cos(2 * x[1])
    return quadrature.energy(values, np.ones(len(values)))


@pytest.mark.serial
@pytest.mark.parametrize("degree", [1, 2])
def test_on_perturbed_cells_the_bound_is_sharp_and_the_scalar_gains_an_order(degree, unsharpened):
    def u(x):
        return np.sin(3 * x[0]) * np.exp(x[1])

    errors = []
    for n in (10, 40):
        msh = bricks(2, n, 0.2)
        problem = rtrecover.MixedProblem(msh, degree, lambda x: 8 * u(x), dirichlet=u)
        quadrature, ones = Quadrature(msh, 8), np.ones(n * n)
        x, scalar = quadrature.x, quadrature(problem.recover_scalar()).reshape(n * n, -1, 1)
        errors.append(quadrature.energy(scalar - u(x)[..., None], ones))
    assert errors[0] / errors[1] > 4 ** (degree + 0.85)
    p = np.stack([3 * np.cos(3 * x[0]) * np.exp(x[1]), u(x)], axis=2)
    error, bound = (
        quadrature.energy(quadrature(problem.solve()[0]) - p, ones),
        problem.error_bound(),
    )
    assert 0.9 * error < bound.lower < error < bound.total < 1.3 * error


@pytest.mark.serial
def test_the_lower_bound_shows_that_twisted_hexahedra_do_not_converge():
    lower = []
    for n in (4, 8):
        problem = rtrecover.MixedProblem(bricks(3, n, 0.2), 1, dirichlet=harmonic)
        error, bound = error_of(problem.solve()[0]), problem.error_bound()
        assert 0.9 * error < bound.lower < error < bound.total < 1.1 * error
        lower.append(bound.lower)
    assert lower[1] > 0.7 * lower[0]


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.serial)])
def test_a_flux_in_bdm_is_bounded_but_one_with_a_higher_divergence_is_refused(dim, unsharpened):
    msh = bricks(dim, 3, 0.1)
    problem = rtrecover.MixedProblem(msh, 1, dirichlet=harmonic)
    flux, scalar = problem.solve()
    other = fem.Function(fem.functionspace(msh, ("BDM", 1)))
    other.interpolate(problem.recover_conservative())
    error, bound = error_of(other), problem.error_bound(other, scalar)
    assert bound.lower < error < bound.total < 1.5 * error
    better = rtrecover.recover_conservative(other)
    assert error_of(better) < error
    assert largest(Quadrature(msh, 2)(ufl.div(better - other))) < 1e-11

    other = fem.Function(fem.functionspace(msh, ("RT", 2)))
    other.interpolate(flux)
    bound = problem.error_bound(other, scalar)
    assert problem.error_bound().lower < bound.lower < error_of(flux) < bound.total
    other.interpolate(lambda x: x[:dim] ** 2)
    with pytest.raises(ValueError, match=r"divergence has the degree 1.*problem with degree 2"):
        problem.error_bound(other, scalar)


@pytest.mark.serial
@pytest.mark.parametrize("dim", [2, 3])
def test_the_lifting_of_a_narrow_tent_and_of_a_jump(dim, unsharpened):
    def bound_for(profile):
        msh = bricks(dim, 4 - dim)
        data = dict.fromkeys([1, 2, 3, 4], lambda x: 300 + profile(x[0]) * (x[1] < 1e-9))
        return driven(msh, tag_sides(msh), dirichlet=data).error_bound().total

    # On a half plane, a tent of any width has the energy 4 log 2 / π.
    width, exact = {2: 0.002, 3: 0.04}[dim], np.sqrt(4 * np.log(2) / np.pi)
    with warnings.catch_warnings(action="ignore"):  # of its uncertain mean
        total = bound_for(lambda x: np.maximum(0, 1 - abs(x - 0.45) / width))
    assert exact < total < 15 * exact
    with warns("infinite|does not resolve dirichlet"):
        assert bound_for(lambda x: x * (1 - x) * (x > 0.4)) == np.inf


@pytest.mark.serial
def test_the_constants_of_the_lattices():
    # The stiffness matrix of a square has the eigenvalues 0, ⅔, 1, 1, and a cube's go up to ½.
    assert series.gradient_constant(QUADRILATERAL) == pytest.approx(2 * 1)
    assert series.gradient_constant(HEXAHEDRON) == pytest.approx(4 / 2)
    for cell in (TRIANGLE, TETRAHEDRON, QUADRILATERAL, HEXAHEDRON):
        corners = np.rint(4 * cell.subdivision(4)).reshape(-1, cell.dim)
        points, pieces = np.unique(corners, axis=0, return_counts=True)
        is_on_a_side = cell.heights(points / 4).min(axis=1) < 1e-9
        assert pieces[is_on_a_side].max() == series.PIECES_AT_A_POINT[cell]


@pytest.mark.serial
def test_a_bilinear_hat_on_the_second_lattice_is_its_one_surplus():
    lattices = series._Lattices(QUADRILATERAL, 3, 0.0)
    hat = np.maximum(0, 1 - abs(10 * lattices.rule.points - 3)).prod(axis=1)
    [amplitudes], *_ = lattices.series(hat[None], np.zeros(1))
    # Only the inside has a surplus, of 1 at the spacing 0.1.
    assert amplitudes[-1] - amplitudes[:-1] == pytest.approx(0.1**0.5, rel=1e-6)
