"""Problems on which the plain inequalities would make the bound useless."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from scipy.fft import dst

import rtrecover
from cases.exact import norm
from meshes import WORLD
from problems import Quadrature, driven, square
from rtrecover.bridge import topology
from rtrecover.postprocessing import sharpening
from shapes import bent_square


def error_against(exact, flux, diffusion):
    """In the energy norm, for a constant tensor and a function of x."""
    quadrature = Quadrature(flux.function_space.mesh, 10)
    values = np.moveaxis(exact(quadrature.x), 0, 2)
    tensors = np.broadcast_to(diffusion, (len(values), *np.shape(diffusion)))
    return quadrature.energy(quadrature(flux) - values, tensors)


def test_a_python_function_on_curved_cells_is_a_constant_like_any_other():
    msh, _ = bent_square(2)
    plain, function = (rtrecover.MixedProblem(msh, 2, f) for f in (1.0, lambda x: 1 + 0 * x[0]))
    assert function.error_bound().total == pytest.approx(plain.error_bound().total, rel=1e-9)


@pytest.mark.parametrize("degree", [1, pytest.param(2, marks=pytest.mark.serial)])
@pytest.mark.parametrize(("anisotropy", "height"), [(1e6, 1), (1, 1 / 300)])
def test_neumann_data_on_cells_that_are_flat_in_the_metric_of_the_diffusion(
    anisotropy, height, degree
):
    msh, _ = square(16)
    msh.geometry.x[:, 1] *= height
    diffusion, root = np.diag([1, anisotropy]), anisotropy**0.5

    def p(x):
        decay = 2 * np.pi * np.exp(-2 * np.pi * x[1] / root)
        return decay * np.array([np.cos(2 * np.pi * x[0]), -root * np.sin(2 * np.pi * x[0])])

    problem = rtrecover.MixedProblem(msh, degree, diffusion=diffusion, neumann=p)
    error, bound = error_against(p, problem.solve()[0], diffusion), problem.error_bound()
    assert 0.6 * error < bound.lower < error < bound.total < 1.5 * error
    assert error_against(p, problem.recover_conservative(), diffusion) < 0.8 * error


@pytest.mark.parametrize("cells", [8, 20, 23])
def test_steep_dirichlet_data(cells):
    msh, _ = square(cells)
    steep = ufl.atan(100 * (ufl.SpatialCoordinate(msh)[0] - 0.65))
    problem = rtrecover.MixedProblem(msh, 1, dirichlet=steep)
    bound, flux = problem.error_bound(), problem.solve()[0]
    # Without a source, the error's square is the energy of u less that of the flux.
    error = np.sqrt(energy_of_front() - norm(flux, 2) ** 2)
    assert bound.lower < error < bound.total < 2 * error


def energy_of_front(count=4000):
    """Of the harmonic u that is g = atan(100 (x − 0.65)) on the unit square's boundary."""
    x, w = (np.arange(5 * count) + 0.5) / (5 * count), np.pi * np.arange(1, count + 1)
    first, last = np.arctan(-65), np.arctan(35)
    rest = np.arctan(100 * (x - 0.65)) - first - (last - first) * x
    terms = dst(rest)[:count] / len(x)
    return (last - first) ** 2 + (terms**2 * w * np.tanh(w / 2)).sum()


@pytest.mark.serial
@pytest.mark.slow
def test_a_kink_across_faces():
    msh = mesh.create_unit_cube(WORLD, 2, 2, 2)
    bound = rtrecover.MixedProblem(msh, 1, dirichlet=lambda x: abs(x[0] - 0.3)).error_bound()
    assert 0 < bound.lower < bound.total < 5 * bound.lower


@pytest.mark.serial
def test_a_tent_too_narrow_for_any_polynomial():
    def tent(x):
        return np.maximum(0, 1 - abs(x[0] - 0.45) / 0.001) * (x[1] < 1e-9)

    with warnings.catch_warnings(action="ignore"):  # of its uncertain mean
        problem = rtrecover.MixedProblem(square(4)[0], 1, dirichlet=lambda x: 300 + tent(x))
        bound = problem.error_bound()
    # On a half plane, a tent of any width has the energy 4 log 2 / π.
    exact = np.sqrt(4 * np.log(2) / np.pi)
    assert exact < bound.total < 15 * exact


@pytest.mark.serial
@pytest.mark.slow
def test_adapting_resolves_a_large_robin_coefficient_beside_another_dirichlet_value():
    alpha = 1e6

    def solve(msh, facet_tags):
        return driven(msh, facet_tags, dirichlet={1: 1}, robin={3: (alpha, 0)})

    # The solution is a series of cosines in y, which is sin (n + ½) π x along the film.
    w = np.pi * (np.arange(10**6) + 0.5)
    exact = (2 * alpha * np.tanh(w) / (w * (alpha + w * np.tanh(w)))).sum()
    exact += 2 / np.pi * np.log1p(alpha / (np.pi * 10**6))
    msh, tags = square(4)
    for step in rtrecover.adapt(solve, msh, facet_tags=tags, tolerance=1.0):
        error = np.sqrt(exact - step.solution.inflow(1).real)
        assert step.estimate.lower < error < step.estimate.total
    assert step.stop == "tolerance"
    assert step.estimate.total < 1.8 * error


@pytest.mark.parametrize("width", [0.05, pytest.param(0.01, marks=pytest.mark.serial)])
def test_a_robin_coefficient_that_fades(width):
    def solve(msh, facet_tags, degree=1):
        robin = {4: (lambda x: 10 * np.exp(-(((x[0] - 0.5) / width) ** 2)), 0)}
        return driven(msh, facet_tags, degree, dirichlet={1: 1}, robin=robin)

    msh, tags = square(8)
    first, *_, last = rtrecover.adapt(solve, msh, facet_tags=tags, max_steps=3)
    error = norm(first.flux - solve(msh, tags, 6).solve()[0], 12)  # or a little more
    assert first.estimate.lower < error < first.estimate.total < 3 * error
    assert last.estimate.total < np.inf


@pytest.mark.serial
@pytest.mark.parametrize("reaction", [1e6, 1e8, 1e10])
def test_a_strong_reaction(reaction):
    def u(x):
        return np.sin(3 * x[0]) * np.exp(x[1])

    def p(x):
        return np.array([3 * np.cos(3 * x[0]) * np.exp(x[1]), u(x)])

    data = {"source": lambda x: (8 + reaction) * u(x), "reaction": reaction, "dirichlet": u}
    problem = rtrecover.MixedProblem(square(8)[0], 1, **data)
    error, bound = error_against(p, problem.solve()[0], np.eye(2)), problem.error_bound()
    assert 0.9 * error < bound.lower < error < bound.total < 2.1 * error


def test_ordinary_problems_need_no_higher_degree(monkeypatch):
    monkeypatch.setattr(sharpening, "_better_pairs", None)
    msh, tags = square(12)
    rough = np.exp(
        3 * np.sin(1e3 * mesh.compute_midpoints(msh, 2, topology.owned_cells(msh))[:, 0])
    )
    for data in (
        {"diffusion": rough},
        {"source": lambda x: np.sin(5 * x[0]), "neumann": lambda x: x[0] ** 2},
        {"source": 1, "reaction": 100},
        {"robin": {3: (0.1, 5), 4: (20, lambda x: 1 - x[0] ** 2)}},
        {"wells": [((0.4, 0.3), 1, 1e-4)]},
    ):
        for degree in (1, 2):
            assert driven(msh, tags, degree, **data).error_bound().total < np.inf
