"""The search's problems on true shapes: straight cells, bent onto parabolas by `curve`.

The cells' degree is low, so that their distance from the shape is often most of a width. The
boundary values are right only on the shape itself, so the mesh's own problem has another solution.
"""

from functools import partial

import numpy as np

import rtrecover

from .domains import Shape, axis_and_end
from .drawn import CONTACT, SLIT
from .varied import FAR, Varied

_NEWTON_STEPS = 30  # They start within a cell of the closest point.
_RISE = 30.0
_CHANCES = {2: {"contact": 0.2, "slit": 0.1, "well": 0.1}, 3: {"contact": 0.2, "well": 0.05}}


class Shaped(Varied):
    """One problem on a box whose planes ξ₁ = constant are parabolas or parabolic cylinders."""

    chances = _CHANCES
    is_its_mesh = False

    def _draw_mesh(self, comm, plain):
        rng = self._rng
        extent = np.ones(self.dim)
        if not plain and self._has("stretched", 0.25):
            extent[rng.integers(1, self.dim)] = 1 / rng.choice([8, 32])
        origin = self._length * rng.choice([0, 0, 1]) * rng.integers(-200, 200, self.dim)
        bend = rng.choice([-1, 1]) * rng.uniform(0.1, 0.6)
        self.shape = Shape(origin + ("far" in self.features) * FAR, self._length * extent, bend)
        self._create_mesh(comm, *self._cells(self._draw_grid()), curved=False)

        inner = self._has_contact * [CONTACT] + self._slit * [SLIT]
        levels = {3: 0.0, 4: 1.0} | dict.fromkeys(inner, 0.5)
        shapes = {tag: partial(self._closest, level) for tag, level in levels.items()}
        degree = int(rng.integers(2, 8 - self.dim))
        part = rtrecover.curve(self.mesh, shapes, self._facet_tags, degree=degree)
        self.mesh = part.mesh
        self._facet_tags = part.facet_tags
        self.features += ["curved", f"shape of degree {degree}"]

    def _conditions(self):
        conditions = super()._conditions()
        for tag in (3, 4):
            if self.kinds[tag] == "dirichlet":
                conditions["dirichlet"][tag] = self._data(self._value, tag)
            elif self.kinds[tag] == "neumann":
                conditions["neumann"][tag] = self._data(self._inflow, tag)
        return conditions

    def _value(self, xi, tag):
        """(point) u on a bent side. Off that side it rises far faster than u."""
        return self.scalar(xi) + _RISE * self._level * (xi[1] - axis_and_end(tag)[1])

    def _inflow(self, xi, tag):
        """(point) p·n, with the true shape's normal."""
        return (self.flux(xi) * self.shape.normal(xi, tag)).sum(axis=0)

    def _closest(self, level, x):
        """(3, point) The points on the surface ξ₁ = level that are closest to x."""
        shape = self.shape
        width, height = shape.extent[:2, 0]
        offsets = x[: self.dim] - shape.origin
        t = offsets[0] / width
        for _ in range(_NEWTON_STEPS):
            rise = height * (level + shape.bend * t * (1 - t)) - offsets[1]
            slope = height * shape.bend * (1 - 2 * t)
            t = t - (width * (width * t - offsets[0]) + slope * rise) / (width**2 + slope**2)
        closest = x.copy()
        closest[0] = shape.origin[0] + width * t
        closest[1] = shape.origin[1] + height * (level + shape.bend * t * (1 - t))
        return closest
