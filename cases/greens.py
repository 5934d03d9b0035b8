"""The potentials of wells, as means of Green's function by rules that the library does not have.

Points are arrays (point, axis). All potentials are those of a unit rate.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.special import k0, k1, roots_sh_jacobi

from . import rules

_ACCURACY = 1e-11  # A mean over a bore takes a rule whose first error term is below this.
_PAIRS = 2**15  # So many pairs of a point and a source are held at once.


class Bore(NamedTuple):
    """A disc, a ball, or with the way `half` from its centre to an end, a cylinder."""

    centre: np.ndarray
    radius: float
    half: np.ndarray | None = None

    def distance(self, x):
        """(point) The distance from its centre, or from the axis between its ends."""
        offsets = x - self.centre
        if self.half is not None:
            shares = offsets @ self.half / (self.half @ self.half)
            offsets = offsets - np.outer(shares.clip(-1, 1), self.half)
        return np.linalg.norm(offsets, axis=1)

    @property
    def across(self):
        """(2, axis) Unit vectors across a cylinder."""
        return np.linalg.svd(self.half[None])[2][1:]

    def section(self, degree, is_halved=True):
        """Points and weights for the mean over a disc, a ball, or a cylinder's middle section."""
        if self.half is None:
            points, weights = _in_ball(len(self.centre), degree, is_halved)
            return self.centre + self.radius * points, weights
        points, weights = _in_ball(2, degree, False)
        return self.centre + self.radius * points @ self.across, weights


@functools.cache
def _directions(dim, degree):
    """A rule for the mean over the unit sphere, which treats the halves of x₀ apart."""
    if dim == 2:
        angles, weights = rules.composite(np.pi * np.array([-0.5, 0.5, 1.5]), degree + 7)
        return np.column_stack([np.cos(angles), np.sin(angles)]), weights / weights.sum()
    count = degree + 2 - degree % 2
    around = 2 * np.pi * (np.arange(count) + 0.5) / count, np.ones(count)
    points, weights = rules.product([rules.composite([-1, 0, 1], degree // 2 + 1), around])
    x, angles = points.T
    across = np.sqrt(1 - x**2) * [np.cos(angles), np.sin(angles)]
    return np.column_stack([x, *across]), weights / weights.sum()


def _polar(dim, degree, radii, weights):
    """The product of a rule for the distance, which holds its power, and one for the directions."""
    directions, shares = _directions(dim, degree)
    points = np.multiply.outer(radii, directions).reshape(-1, dim)
    weights = np.outer(weights * radii ** (dim - 1), shares).ravel()
    return points, weights / weights.sum()


@functools.cache
def _in_ball(dim, degree, is_halved):
    """A rule for the mean over the unit ball. If halved, it treats both signs of x₀ apart."""
    if is_halved:
        return _polar(dim, degree, *rules.composite([0, 1], (degree + dim + 1) // 2))
    # Only even powers of the distance have a mean, so the rule is Gauss's in its square.
    squares, weights = roots_sh_jacobi(degree // 4 + 1, dim / 2, dim / 2)
    angles = 2 * np.pi * np.arange(degree + 1) / (degree + 1)
    x, shares = rules.composite([-1, 1], degree // 2 + 1) if dim == 3 else ([0.0], [1.0])
    lines = (np.sqrt(squares), weights), (x, shares), (angles, np.ones(degree + 1))
    points, weights = rules.product(lines)
    r, x, angles = points.T
    across = r * np.sqrt(1 - x**2) * [np.cos(angles), np.sin(angles)]
    return np.column_stack([*across, r * x][:dim]), weights / weights.sum()


def _differences(dim, is_paired, fineness):
    """A rule for the mean of a singular function of x − y, with x in the unit ball.

    y is the centre, or if `is_paired` anywhere in the ball too.
    """
    ends = 3.0 ** np.arange(-24, 0)
    s, weights = rules.composite([0, *ends, *(1 - ends[:-9:-1]), 1], 6 + 2 * fineness)
    if is_paired:  # Two balls whose centres are 2s apart have so much in common.
        weights = weights * (np.arccos(s) - s * np.sqrt(1 - s**2) if dim == 2 else 2 - 3 * s + s**3)
    return _polar(dim, (40 if dim == 2 else 24) * (2 + fineness), (1 + is_paired) * s, weights)


class Medium:
    """All of space, with the tensor K and the reaction c, times a factor for either sign of x₀."""

    def __init__(self, tensor, reaction=0.0, factors=(1.0, 1.0)):
        self.tensor = tensor
        self.reaction = reaction
        self.factors = np.array(factors)
        self.dim = len(tensor)
        self.stretch = np.sqrt(np.linalg.cond(tensor))
        self._inverse = np.linalg.inv(tensor)
        self._scale = 1 / (2 * np.pi * (self.dim - 1) * np.sqrt(np.linalg.det(tensor)))

    def factor(self, x):
        """(point) The factor of K and c there."""
        return self.factors[(x[..., 0] > 0).astype(int)]

    def _lengths(self, offsets):
        """The offsets' lengths in the metric of K⁻¹, and the gradients of those."""
        slopes = np.tensordot(offsets, self._inverse, 1)
        lengths = np.sqrt(np.einsum("...a,...a->...", slopes, offsets))[..., None]
        return lengths, slopes / lengths

    def _free(self, offsets, half=None):
        """(..., 1 + axis) Green's function without the factors, and its gradient.

        With `half`, it is the mean over a segment, and there must be no reaction.
        """
        if half is not None:
            (a, to_a), (b, to_b) = (self._lengths(offsets + each) for each in (half, -half))
            [length], _ = self._lengths(2 * half)
            values = np.log((a + b + length) / (a + b - length)) / length
            slopes = -2 * (to_a + to_b) / ((a + b) ** 2 - length**2)
            return self._scale * np.concatenate([values, slopes], axis=-1)
        r, directions = self._lengths(offsets)
        decay = np.sqrt(self.reaction)
        if self.dim == 3:
            values = np.exp(-decay * r) / r
            slopes = -values * (decay + 1 / r)
        else:
            values, slopes = (
                (k0(decay * r), -decay * k1(decay * r)) if decay else (-np.log(r), -1 / r)
            )
        return self._scale * np.concatenate([values, slopes * directions], axis=-1)

    def _green(self, x, y, half, is_direct):
        """(point, 1 + axis, source) Green's function by an image, or if not direct that alone."""
        own = self.factor(y)
        is_beside = (x[:, None, 0] > 0) == (y[:, 0] > 0)
        total = self.factors.sum()
        found = 0.0
        if is_direct:
            found = np.where(is_beside, 1 / own, 2 / total)[..., None] * self._free(
                x[:, None] - y, half
            )
        if np.ptp(self.factors):
            images = y - 2 * np.outer(y[:, 0], self.tensor[0]) / self.tensor[0, 0]
            offsets = np.where(is_beside[..., None], x[:, None] - images, 1.0)
            found = found + (is_beside * (2 / total - 1 / own))[..., None] * self._free(offsets)
        return found.swapaxes(1, 2)

    def potential(self, bore, x, is_direct=True):
        """(point, 1 + axis) A bore's potential and its gradient, at points well outside it.

        If not direct, it is that of the bore's image alone, and the points may lie in the bore.
        """
        is_halved = bool(np.ptp(self.factors) and not bore.centre[0])
        if self.stretch == 1 and not self.reaction and bore.half is None and not is_halved:
            return self._green(x, bore.centre[None], None, is_direct)[..., 0]  # It is harmonic.
        distances = bore.distance(x) if is_direct else np.full(len(x), abs(bore.centre[0]))
        ratios = self.stretch * bore.radius * (1 / distances + np.sqrt(self.reaction))
        assert (ratios < 0.9).all(), "A point is too near the bore."
        degrees = (np.log(_ACCURACY) / np.log(ratios)).astype(int) | 1
        found = np.empty((len(x), 1 + self.dim))
        for degree in np.unique(degrees).tolist():
            y, weights = bore.section(degree, is_halved)
            rows = np.flatnonzero(degrees == degree)
            for some in np.array_split(rows, 1 + len(rows) * len(y) // _PAIRS):
                found[some] = self._green(x[some], y, bore.half, is_direct) @ weights
        return found

    def own_potential(self, bore, is_mean, fineness):
        """A bore's potential at its centre, or its mean over the bore, without its image's."""
        if bore.half is None:
            offsets, weights = _differences(self.dim, is_mean, fineness)
            return self._free(bore.radius * offsets)[:, 0] @ weights / self.factor(bore.centre)

        # Along the axis, 1 / distance has its first two antiderivatives in closed form.
        offsets, weights = _differences(2, is_mean, fineness)
        offsets = bore.radius * offsets @ bore.across
        [half], slope = self._lengths(bore.half)
        along = offsets @ slope
        across = self._lengths(offsets - np.outer(along / half, bore.half))[0][:, 0]
        if not is_mean:
            means = np.arcsinh((half + along) / across) + np.arcsinh((half - along) / across)
            return self._scale * means @ weights / (2 * half)
        t = along + 2 * half * np.array([[-1], [0], [1]])
        means = [1, -2, 1] @ (t * np.arcsinh(t / across) - np.hypot(t, across))
        return self._scale * means @ weights / (2 * half) ** 2
