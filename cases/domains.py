"""The domains of the drawn problems: boxes in coordinates ξ, and their map into space."""

from typing import NamedTuple

import numpy as np


def on_plane(xi, value):
    """Whether coordinates ξ have this value. Rounding is far less, and the thinnest cell more."""
    return abs(xi - value) < 1e-9


def axis_and_end(tag):
    """A side's axis and its ξ there. The tags are 2·axis + 1 at ξ = 0, and 2·axis + 2 at ξ = 1."""
    return divmod(tag - 1, 2)


class Box(NamedTuple):
    """One connected part of a domain, between the corners least[axis] and most[axis] in ξ."""

    least: np.ndarray
    most: np.ndarray

    def contains(self, xi):
        """(point) Whether xi[axis, point] lies in the closed box."""
        return ((self.least[:, None] <= xi) & (xi <= self.most[:, None])).all(axis=0)

    def touches(self, tag):
        """Whether it reaches a side of the unit square or cube."""
        axis, end = axis_and_end(tag)
        return self[end][axis] == end


class Shape:
    """x = origin + extent (ξ + bend ξ₀ (1 − ξ₀) e₁). Quadratic cells hold this map exactly."""

    def __init__(self, origin, extent, bend):
        self.origin = origin[:, None]
        self.extent = extent[:, None]
        self.bend = bend
        self.dim = len(extent)

    def _bent(self, xi, sign):
        bent = xi.copy()
        bent[1] += sign * self.bend * xi[0] * (1 - xi[0])
        return bent

    def offsets(self, xi):
        """(axis, point) x less the origin, which is free of the rounding of a distant origin."""
        return self.extent * self._bent(xi, 1)

    def place(self, xi):
        """(axis, point) The x of some ξ."""
        return self.origin + self.offsets(xi)

    def locate(self, x, shifts=0.0):
        """(axis, point) The ξ of x + shifts, without rounding that sum."""
        return self._bent((x[: self.dim] - self.origin + shifts) / self.extent, -1)

    def tangent(self, xi, directions):
        """(axis, point) The vectors in x that go with directions[axis, point] in ξ."""
        sheared = directions.copy()
        sheared[1] += self.bend * (1 - 2 * xi[0]) * directions[0]
        return self.extent * sheared

    def gradient(self, xi, slopes):
        """(axis, point) The gradient in x that goes with slopes[axis, point] in ξ."""
        sheared = slopes.astype(np.result_type(xi, slopes))
        sheared[0] -= self.bend * (1 - 2 * xi[0]) * slopes[1]
        return sheared / self.extent

    def normal(self, xi, tag):
        """(axis, point) The outward unit normal of a side."""
        axis, end = axis_and_end(tag)
        slopes = np.zeros(xi.shape)
        slopes[axis] = 2 * end - 1
        gradient = self.gradient(xi, slopes)
        return gradient / np.linalg.norm(gradient, axis=0)
