"""Seeded problems with known answers for `rtrecover.solve`, on polygons around one corner.

The corner lies at the origin, between the rays θ = ±α. If it is re-entrant, the solution has the
equation's own singularity there. A wave and a peak are always added, and the data follow from the
sum. All drawn numbers are Constants, so each equation is compiled once for each degree.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from scipy.optimize import brentq
from ufl import div, dot, grad, inner

from cases import grids
from rtrecover.forms.conditions import interpolate

RAYS, RIM = 1, 2
GOALS = ("value", "slope", "square", "boundary")


class Sector:
    """A mesh of the polygon, with its measures and the drawn parts of a solution."""

    def __init__(self, rng, half_angle, msh, quadrature):
        self.rng = rng
        self.half_angle = half_angle
        self.is_singular = half_angle > np.pi / 2
        self.mesh = msh
        msh.topology.create_connectivity(1, 2)
        outer = mesh.exterior_facet_indices(msh.topology)
        middles = mesh.compute_midpoints(msh, 1, outer)
        on_rays = np.isclose(abs(np.arctan2(middles[:, 1], middles[:, 0])), half_angle)
        self.tags = mesh.meshtags(msh, 1, outer, np.where(on_rays, RAYS, RIM).astype(np.int32))
        rule = {"quadrature_degree": quadrature}
        self.dx = ufl.dx(msh, metadata=rule)
        self.ds = ufl.ds(msh, subdomain_data=self.tags, metadata=rule)
        self.x = ufl.SpatialCoordinate(msh)
        self.n = ufl.FacetNormal(msh)
        self.r = ufl.sqrt(dot(self.x, self.x))
        self.theta = ufl.atan2(self.x[1], self.x[0])

    def constant(self, value):
        """A number that the compiled forms do not depend on."""
        return fem.Constant(self.mesh, np.asarray(value, default_scalar_type))

    def uniform(self, low, high, size=None):
        """A Constant that is drawn between two limits."""
        return self.constant(self.rng.uniform(low, high, size))

    def peak(self):
        """A Gaussian somewhere in the polygon."""
        angle = self.rng.uniform(-1, 1) * self.half_angle
        centre = self.rng.uniform(0.1, 0.7) * np.array([np.cos(angle), np.sin(angle)])
        offset = (self.x - self.constant(centre)) / self.uniform(0.1, 0.5)
        return ufl.exp(-dot(offset, offset))

    def smooth(self):
        """A wave and a peak, together no larger than 1."""
        wave = ufl.sin(dot(self.uniform(-4, 4, 2), self.x) + self.uniform(0, 2 * np.pi))
        return self.uniform(0.1, 0.5) * wave + self.uniform(-0.5, 0.5) * self.peak()

    def strength(self):
        """The factor of the singular part."""
        return self.constant(self.rng.uniform(0.5, 1) * self.is_singular)

    def harmonic(self):
        """The singular solution of Laplace's equation that vanishes on the rays."""
        power = self.constant(np.pi / (2 * self.half_angle))
        return self.strength() * self.r**power * ufl.cos(power * self.theta)

    def williams_power(self):
        """The least power of r at a free notch in a plate, and at a no-slip corner in a flow."""
        angle = 2 * self.half_angle
        if not self.is_singular:
            return 2.0
        return brentq(lambda power: np.sin(power * angle) + power * np.sin(angle), 0.5, 0.999)

    def from_polar(self, radial, angular):
        """A vector with these components along r and θ."""
        cos = ufl.cos(self.theta)
        sin = ufl.sin(self.theta)
        return ufl.as_vector([radial * cos - angular * sin, radial * sin + angular * cos])


class Physics(NamedTuple):
    """An equation with its solution.

    Attributes:
        solution: The exact fields, as a list.
        residual: The form, from the lists of the fields and of their test functions.
        flux: The flux of one component, from the fields.
        fixed: The tags on which the first field is given.
    """

    solution: list
    residual: Callable
    flux: Callable
    fixed: tuple


def _scalar(s, exact, flux, lower_order, source):
    """−div flux(u) + lower_order(u) = source, with u or else the flux given on the rim."""
    fixed = (RAYS, RIM) if s.rng.random() < 0.5 else (RAYS,)

    def residual(fields, tests):
        (u,), (v,) = fields, tests
        inside = inner(flux(u), grad(v)) + inner(lower_order(u) - source, v)
        return inside * s.dx - inner(dot(flux(exact), s.n), v) * s.ds(RIM)

    return Physics([exact], residual, flux, fixed)


def nonlinear_diffusion(s):
    """The conductivity is exp(c u), which Kirchhoff's transform makes constant."""
    c = s.uniform(0.2, 0.8)
    smooth = s.smooth()
    exact = ufl.ln(1 + c * (s.harmonic() + smooth)) / c
    return _scalar(s, exact, lambda u: ufl.exp(c * u) * grad(u), lambda u: 0, -div(grad(smooth)))


def drift(s):
    """Péclet's number for the whole polygon is up to about 100."""
    diffusion = s.constant(10 ** s.rng.uniform(-2, 0))
    velocity = s.uniform(-1, 1, 2)
    smooth = s.smooth()
    exact = s.harmonic() + smooth
    source = dot(velocity, grad(exact)) - diffusion * div(grad(smooth))
    return _scalar(
        s, exact, lambda u: diffusion * grad(u), lambda u: dot(velocity, grad(u)), source
    )


def helmholtz(s):
    """Nothing absorbs, and no wave number is avoided, so some lie near a resonance."""
    square = s.uniform(2, 10) ** 2
    smooth = s.smooth()
    exact = s.harmonic() + smooth
    return _scalar(s, exact, grad, lambda u: -square * u, -div(grad(smooth)) - square * exact)


def elasticity(s):
    """Plane strain, held on the rim. The singular part is Williams's opening mode."""
    poisson = s.rng.uniform(0.1, 0.45)
    lame = s.constant(2 * poisson / (1 - 2 * poisson))
    kolosov = s.constant(3 - 4 * poisson)
    root = s.williams_power()
    power = s.constant(root)
    ratio = s.constant(root * np.cos(2 * s.half_angle) + np.cos(2 * root * s.half_angle))
    slow = (power - 1) * s.theta
    fast = (power + 1) * s.theta
    radial = (kolosov - power) * ufl.cos(slow) + ratio * ufl.cos(fast)
    angular = (kolosov + power) * ufl.sin(slow) - ratio * ufl.sin(fast)
    smooth = ufl.as_vector([s.smooth(), s.smooth()])
    exact = s.strength() * s.r**power * s.from_polar(radial, angular) + smooth

    def stress(u):
        return 2 * ufl.sym(grad(u)) + lame * div(u) * ufl.Identity(2)

    def residual(fields, tests):
        (u,), (v,) = fields, tests
        inside = inner(stress(u), grad(v)) + inner(div(stress(smooth)), v)
        return inside * s.dx - inner(stress(smooth) * s.n, v) * s.ds(RAYS)

    return Physics([exact], residual, lambda u: stress(u)[0, :], (RIM,))


def _flow(s, viscosity, convection):
    """An enclosed flow, whose pressure has a free level. The singular part does not slip."""
    root = s.williams_power()
    power = s.constant(root)
    ratio = s.constant(np.cos((root - 1) * s.half_angle) / np.cos((root + 1) * s.half_angle))
    slow = (power - 1) * s.theta
    fast = (power + 1) * s.theta
    radial = (power - 1) * ufl.sin(slow) - ratio * (power + 1) * ufl.sin(fast)
    angular = (power + 1) * (ufl.cos(slow) - ratio * ufl.cos(fast))
    size = s.strength() / (1 + abs(ratio)) * s.r**power
    stream = s.smooth() / 4
    smooth = ufl.as_vector([stream.dx(1), -stream.dx(0)])
    pressure = s.smooth()
    velocity = size * s.from_polar(radial, angular) + smooth
    source = convection(velocity) - viscosity * div(grad(smooth)) + grad(pressure)

    def residual(fields, tests):
        (u, p), (v, q) = fields, tests
        momentum = inner(viscosity * grad(u), grad(v)) + inner(convection(u) - source, v)
        return (momentum - inner(p, div(v)) - inner(div(u), q)) * s.dx

    # The shear is free of the pressure's level.
    def shear(u, p):
        normal = viscosity * grad(u) * s.n
        return s.n * (normal[1] * s.n[0] - normal[0] * s.n[1])

    singular = 4 * viscosity * power * size / s.r * ufl.sin(slow)
    return Physics([velocity, pressure + singular], residual, shear, (RAYS, RIM))


def stokes(s):
    """The viscosity varies by a factor of 100, against a pressure of one size."""
    return _flow(s, s.constant(10 ** s.rng.uniform(-1, 1)), lambda u: 0 * u)


def navier_stokes(s):
    """Reynolds's number is up to about 50."""
    return _flow(s, s.constant(10 ** s.rng.uniform(-1.5, 0)), lambda u: grad(u) * u)


# Each equation, with the degrees that are drawn for it.
FAMILIES = {
    "elasticity": (elasticity, (1, 2, 3)),
    "Stokes": (stokes, (2,)),
    "Navier–Stokes": (navier_stokes, (2,)),
    "nonlinear diffusion": (nonlinear_diffusion, (1, 2)),
    "drift": (drift, (1, 2)),
    "Helmholtz": (helmholtz, (2, 3)),
}


def _goal(s, physics, kind):
    """A goal as a function of the fields. One form holds all kinds, and Constants choose."""
    chosen = s.constant([kind == each for each in GOALS])
    weight = s.peak()

    def goal(*fields):
        u = fields[0][0] if fields[0].ufl_shape else fields[0]
        # The polygon is even in y, so this moment of a pressure is free of its level.
        slope = fields[1] * s.x[1] if len(fields) > 1 else weight * u.dx(0)
        inside = chosen[0] * weight * u + chosen[1] * slope + chosen[2] * dot(fields[0], fields[0])
        return inside * s.dx + chosen[3] * dot(physics.flux(*fields), s.n) * s.ds(RIM)

    return goal


class Drawn(NamedTuple):
    """One seed's arguments of `rtrecover.solve`, their true goal, and M of a u on any mesh."""

    arguments: dict
    family: str
    degree: int
    is_singular: bool
    kind: str
    answer: float
    goal_of: Callable


def draw(seed, comm=MPI.COMM_WORLD):
    """The problem of a seed. Families take turns, and so do smooth and singular solutions."""
    rng = np.random.default_rng([seed, 0])
    turn, place = divmod(seed, len(FAMILIES))
    family = list(FAMILIES)[place]
    equation, degrees = FAMILIES[family]
    degree = int(rng.choice(degrees))
    half_angle = np.pi * (rng.uniform(0.65, 0.98) if turn % 2 else rng.uniform(0.2, 0.5))
    kind = str(rng.choice(GOALS))
    # From a tenth down, so that loose tolerances tempt the loop to stop on a coarse mesh.
    rtol = 10 ** -rng.uniform(1, 1.5 + degree if kind != "boundary" else 1 + 0.75 * degree)

    def posed(msh, quadrature=2 * degree + 2):
        s = Sector(np.random.default_rng([seed, 1]), half_angle, msh, quadrature)
        physics = equation(s)
        return s, physics, _goal(s, physics, kind)

    # The true goal is the formula's integral, on rings that shrink towards the corner.
    _, physics, goal = posed(_fan(half_angle, 0.5 ** np.arange(24, -1, -1), 3, MPI.COMM_SELF), 12)
    answer = fem.assemble_scalar(fem.form(goal(*physics.solution))).real

    def goal_of(u):
        *_, goal = posed(u.function_space.mesh)
        form = fem.form(goal(*(ufl.split(u) if u.ufl_element().is_mixed else [u])))
        return comm.allreduce(fem.assemble_scalar(form)).real

    s, physics, goal = posed(_fan(half_angle, [1.0], rng.integers(3), comm))
    arguments = _arguments(s, physics, goal, degree) | {"rtol": rtol}
    return Drawn(arguments, family, degree, s.is_singular, kind, answer, goal_of)


def _arguments(s, physics, goal, degree):
    """The problem in Lagrange's elements, or in Taylor and Hood's if it has a pressure."""
    elements = [
        basix.ufl.element("P", "triangle", degree - index, shape=field.ufl_shape or None)
        for index, field in enumerate(physics.solution)
    ]
    is_mixed = len(elements) > 1
    V = fem.functionspace(s.mesh, basix.ufl.mixed_element(elements) if is_mixed else elements[0])
    u = fem.Function(V)
    v = ufl.TestFunction(V)
    fields, tests = (ufl.split(u), ufl.split(v)) if is_mixed else ([u], [v])

    g = fem.Function(V.sub(0).collapse()[0] if is_mixed else V)
    interpolate(g, physics.solution[0])
    facets = s.tags.indices[np.isin(s.tags.values, physics.fixed)]
    if is_mixed:
        dofs = fem.locate_dofs_topological((V.sub(0), g.function_space), 1, facets)
        condition = fem.dirichletbc(g, dofs, V.sub(0))
    else:
        condition = fem.dirichletbc(g, fem.locate_dofs_topological(V, 1, facets))
    return {
        "equation": physics.residual(fields, tests) == 0,
        "u": u,
        "bcs": [condition],
        "goal": goal(*fields),
        "exact": {g: physics.solution[0]},
    }


def _fan(half_angle, radii, splits, comm):
    """The polygon in rings of triangles, each split into four so many times."""
    sides = 2 + int(half_angle / (np.pi / 6))  # Taylor and Hood need three triangles.
    angles = np.linspace(-half_angle, half_angle, sides + 1)
    rim = np.column_stack([np.cos(angles), np.sin(angles)])
    points = np.vstack([[0, 0], *(radius * rim for radius in radii)])
    rings = 1 + np.arange(len(points) - 1).reshape(len(radii), -1)
    cells = [np.column_stack([np.zeros(sides, int), rings[0, :-1], rings[0, 1:]])]
    for near, far in itertools.pairwise(rings):
        cells.append(np.column_stack([near[:-1], far[:-1], far[1:]]))
        cells.append(np.column_stack([near[:-1], far[1:], near[1:]]))
    msh = grids.distribute(points, np.vstack(cells), comm)
    for _ in range(splits):
        msh.topology.create_entities(1)
        msh = mesh.refine(msh)[0]
    return msh
