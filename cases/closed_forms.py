"""The functions of which the drawn problems' solutions are made.

Points are arrays (axis, point). Whatever enters a source is analytic but for switches on the real
part, so that a complex step gives its derivative.
"""

import numpy as np


class Waves:
    """The sum of three plane waves in ξ."""

    degree = None

    def __init__(self, rng, numbers):
        self._numbers = numbers * rng.uniform(-1, 1, (3, len(numbers)))
        self._phases = rng.uniform(0, 2 * np.pi, (3, 1))

    def __call__(self, xi):
        """(point) The values."""
        return np.sin(self._numbers @ xi + self._phases).sum(axis=0)

    def slopes(self, xi):
        """(axis, point) The gradient in ξ."""
        return self._numbers.T @ np.cos(self._numbers @ xi + self._phases)


class Ridges:
    """The sum of three Legendre polynomials, each along a direction in ξ."""

    def __init__(self, rng, dim, degree):
        self.degree = degree
        self._legendre = np.polynomial.Legendre.basis(degree)
        self._derivative = self._legendre.deriv()
        directions = np.vstack([np.eye(dim)[rng.integers(dim)], rng.normal(size=(2, dim))])
        self._directions = 2 * directions / abs(directions).sum(axis=1, keepdims=True)

    def __call__(self, xi):
        """(point) The values."""
        return self._legendre(self._directions @ (xi - 0.5)).sum(axis=0)

    def slopes(self, xi):
        """(axis, point) The gradient in ξ."""
        return self._directions.T @ self._derivative(self._directions @ (xi - 0.5))


class Band:
    """A scalar whose flow along ξ₀ is continuous, although K changes by a factor in a band.

    Args:
        rng: Draws waves along ξ₀, and others along the band.
        numbers: (axis) The largest wave numbers.
        edges: The band's least and largest ξ₀.
        factor: K inside the band, over K outside.
    """

    degree = None

    def __init__(self, rng, numbers, edges, factor):
        self.edges = edges
        self._factor = factor
        self._across = Waves(rng, numbers[:1])
        self._along = Waves(rng, numbers[1:])

    def profile(self, xi):
        """(point) K over its value outside the band."""
        inside = (self.edges[0] < xi[0].real) & (xi[0].real < self.edges[1])
        return np.where(inside, self._factor, 1.0)

    def __call__(self, xi):
        """(point) The values."""
        start = self._across(self.edges[:1, None])
        rise = self._across(xi[:1].clip(*self.edges)) - start
        return self._across(xi[:1]) + (1 / self._factor - 1) * rise + self._along(xi[1:])

    def slopes(self, xi):
        """(axis, point) The gradient in ξ."""
        across = self._across.slopes(xi[:1]) / self.profile(xi)
        return np.vstack([across, self._along.slopes(xi[1:])])


class Well:
    """The radial flow from a disc or ball. Places count from the shape's origin."""

    def __init__(self, centre, rate, radius):
        self.centre = centre
        self.rate = rate
        self.radius = radius
        self.dim = len(centre)

    def argument(self, origin):
        """The item of `wells` that describes it to the library."""
        return origin + self.centre, self.rate, self.radius

    def distance(self, x):
        """(point) The distance from its centre."""
        return np.linalg.norm(x[: self.dim] - self.centre[:, None], axis=0)

    def flux(self, x):
        """(axis, point) The flux p."""
        r = self.distance(x)
        share = np.minimum(r / self.radius, 1) ** self.dim
        sphere = 2 * (self.dim - 1) * np.pi * r ** (self.dim - 1)
        flux = np.zeros_like(x)
        flux[: self.dim] = -self.rate * share / sphere * (x[: self.dim] - self.centre[:, None]) / r
        return flux

    def potential(self, x):
        """(point) The scalar u outside the well, for a unit diffusion."""
        r = self.distance(x)
        return self.rate * (-np.log(r) / (2 * np.pi) if self.dim == 2 else 1 / (4 * np.pi * r))


class Screen(Well):
    """The radial flow from a cylinder that runs through a box along its z axis.

    Args:
        centre: The axis's x and y.
        rate: For each unit of length.
        radius: The cylinder's.
        height: The box's.
        overhang: By how much the cylinder sticks out of the box at both ends.
    """

    def __init__(self, centre, rate, radius, height, overhang):
        super().__init__(centre, rate, radius)
        self._height = height
        self._overhang = overhang

    def argument(self, origin):
        """The item of `wells` that describes it to the library."""
        heights = (-self._overhang, self._height + self._overhang)
        ends = tuple(origin + np.append(self.centre, z) for z in heights)
        return ends, self.rate * self._height, self.radius
