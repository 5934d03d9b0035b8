"""Seeded problems whose formulas have steps, slivers and spikes, down to 1e-6 of a cell.

The domain is a unit square or cube in the coordinates ξ, which is turned, scaled and moved. Each
problem is arranged so that integrals along single axes give its exact values. Those use rules with
breaks at all edges of the data, and nothing of the library. Missing a feature changes the values.
"""

import functools
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from numpy.polynomial import legendre
from scipy.stats import special_ortho_group

import rtrecover

from . import grids
from .trial import Claim

LEFT, RIGHT, BOTTOM, CONTACT = 1, 2, 3, 4
_POINTS = 16  # on each interval between two breaks
_REFERENCE = 1e-11  # The exact values are good to this share of their size.
_MOST_GROWTH = 1e3  # Shooting loses about the square of this from those digits.


class Bump(NamedTuple):
    """A function of one coordinate t, between 0 and 1: a "step", "sliver", "hat" or "Gaussian"."""

    kind: str
    middle: float
    width: float

    def __call__(self, t):
        """The values at some points, or the formula of an expression."""
        is_formula = isinstance(t, ufl.classes.Expr)
        where, exp = (ufl.conditional, ufl.exp) if is_formula else (np.where, np.exp)
        distance = (t - self.middle) / self.width
        match self.kind:
            case "step":
                return where(t < self.middle, 1.0, 0.0)
            case "sliver":
                return where(abs(distance) < 1, 1.0, 0.0)
            case "hat":
                return (ufl.max_value if is_formula else np.maximum)(1 - abs(distance), 0.0)
        return exp(-(distance**2))

    @property
    def breaks(self):
        """Places between which it is smooth, and so is the inverse of a constant plus it."""
        halves = 0.5 ** np.arange(30)
        steps = np.arange(0, 8, 0.125) if self.kind == "Gaussian" else np.r_[halves, 1 - halves]
        return self.middle + self.width * np.r_[-steps, steps]


class Line:
    """Gauss's rule on [0, 1] with the breaks of some bumps, which also gives antiderivatives."""

    def __init__(self, *bumps):
        breaks = np.concatenate([np.linspace(0, 1, 9), *(each.breaks for each in bumps)])
        breaks = np.unique(breaks.clip(0, 1))
        nodes, self._weights = legendre.leggauss(_POINTS)
        self._halves = np.diff(breaks)[:, None] / 2
        self.t = breaks[:-1, None] + self._halves * (1 + nodes)
        to_series = np.linalg.inv(legendre.legvander(nodes, _POINTS - 1))
        self._partial = legendre.legval(nodes, legendre.legint(to_series, lbnd=-1))

    def integral(self, values):
        """The integral of a function with these values at the points t."""
        return float((self._halves * values @ self._weights).sum())

    def antiderivative(self, values):
        """The integrals from 0 to each point."""
        wholes = self._halves * values @ self._weights
        return (np.cumsum(wholes) - wholes)[:, None] + self._halves * values @ self._partial


class Spike(NamedTuple):
    """A height times the product of one bump for each of some axes."""

    height: float
    bumps: dict

    def __call__(self, xi):
        """The values at points xi[axis], or the formula of an expression."""
        product = self.height
        for axis, bump in self.bumps.items():
            product = product * bump(xi[axis])
        return product

    def integral(self, factor=np.ones_like):
        """Its integral over the unit cube, times a function of ξ₀."""
        total = self.height
        for axis in {0, *self.bumps}:
            bumps = [self.bumps[axis]] if axis in self.bumps else []
            line = Line(*bumps)
            values = np.prod([each(line.t) for each in bumps], axis=0) * np.ones_like(line.t)
            total *= line.integral(values * factor(line.t) if axis == 0 else values)
        return total


class Rough:
    """One problem in SI units, with the exact values of what is asked of it.

    Attributes:
        problem: The `MixedProblem`.
        features: Words for what it has.
    """

    def __init__(self, seed, comm=MPI.COMM_WORLD):
        self._rng = rng = np.random.default_rng([seed, 36])
        self.dim = dim = int(rng.choice([2, 2, 3]))
        self.degree = degree = int(rng.integers(1, 6 - dim))
        arrangement = rng.choice(["along", "across", "loads"])
        self.features = ["rough", f"{dim}D", f"k={degree}", str(arrangement)]
        self._length, self._conductivity, self._level = 10.0 ** rng.uniform(
            [-3, -15, -2], [3, 3, 7]
        )
        self._count = 2 * int(rng.integers(1, 5 if dim == 2 else 2))
        self._narrowest = 1.0
        self._draw_mesh(comm)
        self._is_python = self._has("Python function", 0.05)
        self._checks = []
        data = getattr(self, f"_{arrangement}")()
        self.problem = rtrecover.MixedProblem(self._mesh, degree, facet_tags=self._tags, **data)

    def checks(self):
        """All checks, as functions that return their claims and the result that makes them."""
        return self._checks

    # The three arrangements

    def _along(self):
        """All data depends on ξ₀ alone, and so does u."""
        rng = self._rng
        names = rng.permutation(["diffusion", "reaction", "source", "body_force", "weight"])
        spikes = {
            name: self._contrast([0]) if name == "diffusion" else self._mass([0])
            for name in names[: rng.integers(1, 3)]
        }
        self.features += [f"rough {name}" for name in spikes]
        slope = rng.choice([0, rng.uniform(-2, 2)])
        has_reaction = self._has("reaction", 0.3)

        def k(xi):
            exp = ufl.exp if isinstance(xi[0], ufl.classes.Expr) else np.exp
            smooth = exp(slope * xi[0]) if slope else 1.0
            return smooth * (1 + spikes["diffusion"](xi)) if "diffusion" in spikes else smooth

        def plus(level, name):
            return lambda xi: level + (spikes[name](xi) if name in spikes else 0.0)

        c = plus(2.0 * has_reaction, "reaction")
        f = plus(rng.choice([0.0, 1.0]), "source")
        g = plus(0.0, "body_force")
        w = plus(1.0, "weight")
        line = Line(*(each.bumps[0] for each in spikes.values()))
        K, C, F, G, W = (each([line.t]) + 0 * line.t for each in (k, c, f, g, w))

        def shoot(start, flux, loads):
            """The u and p for their values at 0, and u at 1, by Picard's iteration."""
            u = start + 0 * line.t
            for _ in range(200):  # The terms fall like those of cosh.
                p = flux + line.antiderivative(C * u - loads * F)
                u, before = start + line.antiderivative(p / K + loads * G), u
                if np.array_equal(u, before):
                    break
            return u, p, start + line.integral(p / K + loads * G)

        # A reaction where K is tiny makes u grow so fast that shooting would keep no digit.
        damping = 1.0
        while not abs(shoot(1, 0, 0)[0]).max() < _MOST_GROWTH:
            damping /= 10
            C = C / 10
        loaded, free = shoot(1, 0, 1), shoot(0, 1, 0)
        at_left = -loaded[2] / free[2]
        u, p = (a + at_left * b for a, b in zip(loaded[:2], free[:2], strict=True))
        # Shooting loses the digits by which the free solution grows.
        size = max(abs(loaded[0]).max(), 1)
        self._enclose_inflow(-at_left, size * max(abs(at_left), 1))
        self._enclose_weighted(w, line.integral(W * u), size * line.integral(abs(W)))
        energy = line.integral(K * (p / K + G + 1) ** 2 + C * (u - 1 + line.t) ** 2)
        self._bound_linear_function(np.sqrt(energy), size)
        if self._is_affine:
            self._bound_uniform_flux(at_left, np.sqrt(line.integral((p - at_left) ** 2 / K)), size)

        scale = self._conductivity / self._length**2
        data = {"diffusion": self._diffusion(k), "source": self._datum(scale * self._level, f)}
        if has_reaction or "reaction" in spikes:
            data["reaction"] = self._datum(damping * scale, c)
        if "body_force" in spikes:
            data["body_force"] = self._datum(self._level / self._length * self._turn[:, 0], g)
        return data | {"dirichlet": {LEFT: self._level, RIGHT: 0.0}, "neumann": 0.0}

    def _across(self):
        """K, a film and a contact have one factor that does not depend on ξ₀, so u is linear."""
        spike = self._contrast(range(1, self._rng.integers(2, self.dim + 1)))
        self.features.append("rough diffusion")

        def k(xi):
            return 1 + spike(xi)

        data = {"diffusion": self._diffusion(k), "dirichlet": {LEFT: self._level}, "neumann": 0.0}
        resistance = 1.0
        film, contact = 10 ** self._rng.uniform(-2, 2, 2)
        scale = self._conductivity / self._length
        if self._has("rough film", 0.5):
            data["robin"] = {RIGHT: (self._datum(scale * film, k), 0.0)}
            resistance += 1 / film
        else:
            data["dirichlet"][RIGHT] = 0.0
        if self._is_affine and self._has("rough contact", 0.4):
            data["contact"] = {CONTACT: self._datum(scale * contact, k)}
            resistance += 1 / contact
        flow = (1 + spike.integral()) / resistance
        self._enclose_inflow(flow, flow)
        return data

    def _loads(self):
        """One load has a spike, and K is constant. Reciprocity with a linear z gives the inflow."""
        rng = self._rng
        name = str(rng.choice(["source", "Neumann data", "ambient", "Dirichlet data", "weight"]))
        self.features.append(f"rough {name}")
        free = {"Neumann data": {0, 2}, "ambient": {1, 2}, "Dirichlet data": {1, 2}}
        axes = sorted(free.get(name, {0, 1, 2}) & set(range(self.dim)))
        kinds = ["hat", "Gaussian"] if name == "Dirichlet data" else None  # It must not jump.
        spike = self._mass(rng.permutation(axes)[: rng.integers(1, len(axes) + 1)].tolist(), kinds)
        film = 10 ** rng.uniform(-1, 2)
        slope = film / (1 + film)
        weighted = spike.integral(lambda t: 1 - slope * t)

        scale = self._conductivity / self._length
        data = {
            "diffusion": self._diffusion(lambda _: 1.0),
            "dirichlet": {LEFT: self._level},
            "robin": {RIGHT: (scale * film, 0.0)},
            "neumann": 0.0,
        }
        flow = slope
        match name:
            case "source":
                data["source"] = self._datum(scale * self._level / self._length, spike)
                flow -= weighted
            case "Neumann data":
                data["neumann"] = {BOTTOM: self._datum(scale * self._level, spike), 0: 0.0}
                flow -= weighted
            case "ambient":
                data["robin"] = {RIGHT: (scale * film, self._datum(self._level, spike))}
                flow -= slope * spike.integral()
            case "Dirichlet data":
                data["dirichlet"] = {LEFT: self._datum(self._level, lambda xi: 1 + spike(xi))}
                flow += slope * spike.integral()
            case "weight":
                self._enclose_weighted(spike, weighted, weighted)
        self._enclose_inflow(flow, 1 + weighted)
        return data

    # The features

    def _has(self, feature, chance):
        if is_present := self._rng.random() < chance:
            self.features.append(feature)
        return is_present

    def _bumps(self, axes, kinds=None):
        """One bump for each axis. A third of them lie beside a line of the mesh, or a half way."""
        rng = self._rng
        kind = str(rng.choice(kinds or ["step", "sliver", "hat", "Gaussian"]))
        width = 10 ** rng.uniform(-6, 0) / self._count / 2
        self.features += [kind, *["thinner than 1e-3"] * bool(width * self._count < 5e-4)]
        self._narrowest = min(self._narrowest, width)
        bumps = {}
        for axis in axes:
            middle = rng.uniform(0.05, 0.95)
            if rng.random() < 1 / 3:
                middle = rng.integers(1, 2 * self._count) / (2 * self._count)
                middle += width * rng.choice([-2, -1, 0, 1, 2])
            bumps[axis] = Bump(kind, float(np.clip(middle, 0.02, 0.98)), width)
        return bumps

    def _mass(self, axes, kinds=None):
        """A spike whose integral is between 0.01 and 3, however thin it is."""
        unit = Spike(1.0, self._bumps(axes, kinds))
        return unit._replace(height=float(10 ** self._rng.uniform(-2, 0.5) / unit.integral()))

    def _contrast(self, axes):
        """A spike that raises or lowers 1 by a factor of up to a million."""
        return Spike(float(10 ** self._rng.uniform(-6, 6) - 1), self._bumps(axes))

    def _datum(self, scale, function):
        """A scale, which may be an array, times a function of ξ: as a formula, or in Python."""
        if self._is_python:
            return lambda x: np.multiply.outer(scale, function(self._local(x)) + 0 * x[0])
        x = ufl.SpatialCoordinate(self._mesh) - ufl.as_vector(self._origin.tolist())
        xi = ufl.as_matrix((self._turn.T / self._length).tolist()) * x
        return (ufl.as_tensor(scale.tolist()) if np.ndim(scale) else float(scale)) * function(xi)

    def _diffusion(self, function):
        """The scalar K, or a tensor that has it along ξ₀."""
        if not self._has("tensor", 0.25):
            return self._datum(self._conductivity, function)
        axes = np.r_[1, 10 ** self._rng.uniform(-2, 2, self.dim - 1)]
        tensor = self._conductivity * (self._turn * axes) @ self._turn.T
        return self._datum((tensor + tensor.T) / 2, function)

    # The mesh

    def _local(self, x):
        """(axis, point) The coordinates ξ."""
        return self._turn.T @ (x[: self.dim] - self._origin[:, None]) / self._length

    def _draw_mesh(self, comm):
        rng, dim = self._rng, self.dim
        are_bricks = self._has("bricks", 0.5)
        is_distorted = self._has("distorted", 0.3)
        is_curved = self._has("curved", 0.15)
        self._is_affine = not (is_distorted or is_curved)
        points, cells = grids.bricks(self._count, rng.integers(99), dim, 0.15 * is_distorted)
        if not are_bricks:
            cells = grids.kuhn(cells)
        if is_curved:
            points, cells = grids.quadratic(points, cells)
            # This takes each side of the cube onto itself.
            points += 0.04 * np.sin(np.pi * points) * np.cos(3 * np.roll(points, 1, axis=1))
        self._turn = np.eye(dim)
        if self._has("turned", 0.3):
            self._turn = special_ortho_group.rvs(dim, random_state=rng)
        self._origin = self._length * rng.uniform(-1, 1, dim) * 1e3 * self._has("far", 0.15)
        points = self._origin + self._length * points @ self._turn.T
        self._mesh = msh = grids.distribute(points, cells, comm, order=1 + is_curved)

        planes = {LEFT: (0, 0), RIGHT: (0, 1), BOTTOM: (1, 0)}
        planes |= {CONTACT: (0, 0.5)} if self._is_affine else {}
        msh.topology.create_entities(dim - 1)
        index_map = msh.topology.index_map(dim - 1)
        values = np.zeros(index_map.size_local + index_map.num_ghosts, np.int32)
        for tag, (axis, place) in planes.items():
            on_plane = functools.partial(self._is_on_plane, axis, place)
            values[mesh.locate_entities(msh, dim - 1, on_plane)] = tag
        self._tags = mesh.meshtags(msh, dim - 1, np.arange(len(values), dtype=np.int32), values)

    def _is_on_plane(self, axis, place, x):
        return abs(self._local(x)[axis] - place) < 1e-9

    # The checks

    def _slack(self, size):
        """What the reference may be off by. Rounding of the coordinates moves a feature's edges."""
        place = 1 + abs(self._origin).max() / self._length
        return size * (_REFERENCE + 4 * np.finfo(float).eps * place / self._narrowest)

    def _enclose(self, scale, exact, size, **arguments):
        def check():
            found = self.problem.enclose(**arguments)
            miss = abs(found.value - scale * exact)
            name = f"enclose {next(iter(arguments))}"
            return [Claim(name, miss, found.half_width, scale * self._slack(size))], found

        self._checks.append(check)

    def _enclose_inflow(self, exact, size):
        scale = self._conductivity * self._level * self._length ** (self.dim - 2)
        self._enclose(scale, exact, size, inflow=LEFT)

    def _enclose_weighted(self, weight, exact, size):
        scale = self._level * self._length**self.dim
        self._enclose(scale, exact, size, weight=self._datum(1.0, weight))

    def _bound(self, name, error, size, **arguments):
        def check():
            bound = self.problem.error_bound(**arguments)
            scale = self._level * np.sqrt(self._conductivity * self._length ** (self.dim - 2))
            slack = scale * self._slack(size * (1 + error))
            lower = Claim(f"{name} lower", bound.lower, scale * error, slack)
            return [lower, Claim(f"{name} upper", scale * error, bound.total, slack)], bound

        self._checks.append(check)

    def _bound_linear_function(self, error, size):
        """Bound the error of 1 − ξ₀."""
        degree = 1 + ("curved" in self.features)
        u_h = fem.Function(fem.functionspace(self._mesh, ("Lagrange", degree)))
        u_h.interpolate(lambda x: self._level * (1 - self._local(x)[0]))
        self._bound("Lagrange", error, size, scalar=u_h)

    def _bound_uniform_flux(self, value, error, size):
        """Bound the error of a flux that has one value along ξ₀."""
        flux = fem.Function(fem.functionspace(self._mesh, ("RT", self.degree)))
        vector = value * self._conductivity * self._level / self._length * self._turn[:, 0]
        flux.interpolate(lambda x: np.outer(vector, np.ones(x.shape[1])))
        self._bound("flux", error, size, flux=flux)
