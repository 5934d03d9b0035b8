"""The wells' closed forms: the identities that the proof takes from them."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import elliprd, elliprf

from rtrecover.cellwise.quadrature.bodies import Foci
from rtrecover.model.radial.bodies import in_free_space, stretched

pytestmark = pytest.mark.serial
HALF, RADIUS = np.array([0.2, -0.4, 0.4]), 0.1
AXIS = HALF / 0.6


def fields_of(K, half, is_open=(False, False)):
    """The function that gives a well's V, ∇V and flux at points[point, axis]."""
    well = Foci.round(0 * half[None], np.array([RADIUS]), half[None])
    body = stretched(well, K[None], np.where([is_open], np.inf, 1))
    return lambda x: [each[0] for each in in_free_space(body, x[None])[:3]]


def screen(seed, is_open):
    """K₀, and the function that gives V, ∇V and the flux at points[point, axis]."""
    factor = np.eye(3) + np.random.default_rng(seed).normal(size=(3, 3)) * (seed > 0)
    K = factor @ factor.T
    return K, fields_of(K, HALF, is_open)


def around(count, heights, distances):
    """Points at these heights along the axis and distances from it, and their radial directions."""
    across = np.cross(np.random.default_rng(1).normal(size=(count, 3)), AXIS)
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    return np.outer(heights, AXIS) + np.reshape(distances, (-1, 1)) * across, across


@pytest.mark.parametrize("is_open", [(False, False), (True, False)])
@pytest.mark.parametrize("seed", range(3))
def test_the_flux_balances_the_cylinder_and_the_gradient_is_the_potentials(seed, is_open):
    _, fields = screen(seed, is_open)
    heights, distances = np.random.default_rng(2).uniform((-1, 0), (1, 0.2), (400, 2)).T
    x, _ = around(400, heights, distances)
    step = 1e-6  # Central differences then err by about 1e-9, mostly from rounding.
    changes = [zip(fields(x + step * e), fields(x - step * e), strict=True) for e in np.eye(3)]
    slopes = [[(a - b) / (2 * step) for a, b in each] for each in changes]
    inside = (distances < RADIUS) & (heights < 0.6) & ((heights > -0.6) | is_open[0])
    assert -sum(slopes[i][2][:, i] for i in range(3)) == pytest.approx(1.0 * inside, abs=1e-6)
    assert np.transpose([each[0] for each in slopes]) == pytest.approx(fields(x)[1], abs=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_the_potential_and_the_normal_flux_pass_the_rim(seed):
    _, fields = screen(seed, (False, False))
    x, normals = around(100, np.linspace(-1, 1, 100), RADIUS)
    inner, outer = (fields(x + step * normals) for step in (-1e-11, 1e-11))
    assert inner[0] == pytest.approx(outer[0], abs=1e-9)
    assert ((inner[2] - outer[2]) * normals).sum(axis=1) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_without_ends_the_flux_is_that_of_the_potential(seed):
    K, fields = screen(seed, (True, True))
    _, gradients, fluxes = fields(around(100, np.linspace(-1, 1, 100), np.linspace(0, 1, 100))[0])
    assert fluxes == pytest.approx(gradients @ K, abs=1e-8)


@pytest.mark.parametrize("eigenvalues", [(2, 2, 2), (1, 1.01, 1.04), (1, 3, 10), (1e-6, 1, 1e3)])
def test_a_ball_has_newtons_potential_in_carlsons_integrals(eigenvalues):
    roots = np.sqrt(eigenvalues)
    own = (RADIUS / roots) ** 2
    rng = np.random.default_rng(3)
    x = rng.normal(size=(60, 3)) * np.geomspace(1e-2, 1e5, 60)[:, None] * RADIUS
    values, _, fluxes = fields_of(np.diag(roots**2), np.zeros(3))(x)
    for y, value, flux in zip(x / roots, values, fluxes, strict=True):

        def excess(shift, y=y):
            return (y**2 / (own + shift)).sum() - 1

        b = own + (brentq(excess, 0, 2 * y @ y, xtol=1e-300) if excess(0) > 0 else 0)
        gradient = -np.sqrt(own.prod()) / 3 * elliprd(np.roll(b, 1), np.roll(b, 2), b) * y
        exact = np.sqrt(own.prod()) / 2 * elliprf(*b) + gradient @ y / 2
        assert value == pytest.approx(exact, rel=1e-13, abs=0)
        assert flux == pytest.approx(gradient * roots, rel=1e-13, abs=0)
