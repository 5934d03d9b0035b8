"""Discs, balls and screens in the coordinates that make their constant tensors K₀ the identity.

There a disc is an ellipse, a ball an ellipsoid, and a screen a cylinder over an ellipse. The
kernels give V and Ψ for the source that is 1 in it. Of radius 0, a body has a unit rate.
"""

from typing import Any

import numpy as np

from ...cellwise.quadrature.bodies import Foci, frames_along
from ...jit import lanes
from ...jit.compiler import read_only
from .kernels.sums import BALL, DISC, NUMBERS, SCREEN, Bodies, Points, Sums, Terms, write_sums

_FAR = 1e8  # In half lengths. An end that is so far away leaves the logarithm, up to rounding.
_TINY = 1e-100  # The least square of a semi-axis. Its third power is still a number.


def stretched(wells: Foci, tensors: np.ndarray, extents: np.ndarray) -> Bodies:
    """The bodies of some wells.

    Args:
        wells: Their places.
        tensors: (well, axis, axis) Their K₀, which are positive definite.
        extents: (well, end) How far a screen goes from its centre, in half lengths. Outside the
            mesh it may be cut short, or be infinite.
    """
    count, dim = wells.centres.shape
    eigenvalues, axes = np.linalg.eigh(tensors)
    roots = np.sqrt(eigenvalues)
    stretches = (axes / roots[:, None]).swapaxes(1, 2)
    # A sample may lie on a point itself, to the precision of the coordinates.
    floors = (np.finfo(float).eps * abs(wells.centres).max(axis=1) / roots[:, -1]) ** 2 + _TINY
    squares = np.zeros((count, 3))
    squares[:, :dim] = np.maximum(wells.radii[:, None] ** 2 / eigenvalues, floors[:, None])
    unit_volume = np.pi if dim == 2 else 4 * np.pi / 3
    masses = np.where(wells.radii > 0, wells.radii**dim, 1 / unit_volume) / roots.prod(axis=1) / 2
    kinds = np.where(wells.is_axial, SCREEN, DISC if dim == 2 else BALL)
    ends, tilts = np.zeros((2, count, 2))

    if (own := wells.is_axial).any():
        halves = wells.halves[own]
        stretches[own], eigenvalues, tilts[own] = _along_screens(halves, tensors[own])
        squares[own, :2] = wells.radii[own, None] ** 2 / eigenvalues
        masses[own] = np.sqrt(squares[own, 0] * squares[own, 1]) / 2
        lengths = (stretches[own, 2] * halves).sum(axis=1, keepdims=True)
        ends[own] = lengths * np.minimum(extents[own], _FAR) * [-1, 1]
    inverses = np.linalg.inv(stretches)
    return Bodies(kinds, stretches, inverses, squares, masses, np.zeros(count), ends, tilts)


def gauges(bodies: Bodies) -> np.ndarray:
    """(body, axis, axis) Their products with a tensor, entry by entry, add up to its size.

    That is in units of K₀, and for a screen across its axis.
    """
    across = bodies.stretches.copy()
    across[bodies.kinds == SCREEN, -1] = 0
    return across.swapaxes(1, 2) @ across / np.where(bodies.kinds == BALL, 3, 2)[:, None, None]


def summed(bodies: Bodies, terms: Terms, points: Points) -> Sums:
    """The sums of some terms at some points."""
    if np.iscomplexobj(terms.factors):
        real = summed(bodies, terms._replace(factors=terms.factors.real), points)
        other = summed(bodies, terms._replace(factors=terms.factors.imag), points)
        found = Sums(*(a + 1j * b for a, b in zip(real, other, strict=True)))
        return found._replace(noise=real.noise + other.noise)
    shape = points.offsets.shape
    potential, source, lost, noise = np.empty((4, *shape[:2]))
    gradient, flux = np.empty((2, *shape))
    sums = Sums(potential, gradient, flux, source, lost, noise)
    tables: tuple[Any, ...] = bodies, terms, points
    inputs = (table._make(read_only(each, each.dtype.type) for each in table) for table in tables)
    write_sums(*inputs, np.empty(lanes.LANES, int), *lanes.empty((NUMBERS,)), sums)
    return sums


def in_free_space(bodies: Bodies, offsets: np.ndarray) -> Sums:
    """Each body's V, ∇V and Ψ at offsets[body, point, axis] from its centre."""
    count, _, dim = offsets.shape
    firsts = np.arange(count + 1)
    zeros = np.zeros((count, 1, dim))
    ones = np.ones((count, 3))
    terms = Terms(firsts, firsts[:-1], zeros[:, 0], np.eye(1, 8).repeat(count, axis=0), ones, ones)
    return summed(bodies, terms, Points(0 * offsets, offsets, np.tile(zeros, dim), zeros))


def _along_screens(halves: np.ndarray, tensors: np.ndarray) -> tuple[np.ndarray, ...]:
    """The stretches of some screens, the eigenvalues of K₀ across them, and their caps' tilts."""
    frames = frames_along(halves)
    along = frames[:, 2:]
    eigenvalues, turns = np.linalg.eigh(frames[:, :2] @ tensors @ frames[:, :2].swapaxes(1, 2))
    across = (turns / np.sqrt(eigenvalues)[:, None]).swapaxes(1, 2) @ frames[:, :2]
    # The planes z = const are conjugate to the axis, and so the caps are tilted against them.
    tilts = along @ tensors @ across.swapaxes(1, 2)
    sheared = along - tilts @ across
    roots = np.sqrt(sheared @ tensors @ sheared.swapaxes(1, 2))
    return np.hstack([across, sheared / roots]), eigenvalues, (tilts / roots)[:, 0]
