"""The quantities that can be enclosed, each as the data of its dual problem."""

import copy
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import MeshTags

from ..algebra import tensors
from ..cellwise.fields import Combination, Field, PerCell, Sampler, Uniform
from ..cellwise.integration import exactness
from ..cellwise.points import QuadraturePoints
from ..cellwise.regions import Region
from ..equation.data import Reader
from ..equation.equation import Equation
from ..equation.loads import scalar_moments
from ..equation.tags import cells_with
from ..equation.wells import Well, checked_well, well_sources
from ..parallel.errors import refuse_if_unlike
from ..reference.fluxes import FluxBasis
from ..reference.polynomials import legendre
from ..reference.rules import Rule, gauss

ZERO, ONE = Uniform(lambda: np.zeros(())), Uniform(lambda: np.ones(()))


class Surface(NamedTuple):
    """Facets over which u is averaged.

    Attributes:
        sides: An inner facet without a condition comes once for each of its cells.
        shares: (cell, side) The side's weight, ½ or 1, over the whole area.
        moments: (cell, side, moment) Those of that weight times the density of the area.
    """

    sides: Region
    shares: np.ndarray
    moments: np.ndarray


class Quantity(NamedTuple):
    """J(u) = (source, u) + (K body_force, ∇u) + u's means over sensors − ⟨boundary values, p·n⟩.

    Attributes:
        name: What to call it in a message.
        source: That of the dual problem.
        body_force: That of the dual problem.
        sensors: Its wells, of unit rate.
        boundary_values: (cell, side) Its Dirichlet data or ambient. On a Neumann side, the factor
            of the given flow.
        surface: The facets whose mean the source and the body force stand for, if any.
    """

    name: str
    source: Field = ZERO
    body_force: Field | None = None
    sensors: tuple[Well, ...] = ()
    boundary_values: np.ndarray | None = None
    surface: Surface | None = None

    @property
    def on_boundary(self) -> Field:
        """The boundary values, to be sampled on sides."""
        return ZERO if self.boundary_values is None else _PerSide(self.boundary_values)

    def dual_equation(self, primal: Equation) -> Equation:
        """The equation with the same coefficients, and these data. Collective."""
        dual = copy.copy(primal)
        dual.source, dual.law = self.source, primal.law._replace(body_force=self.body_force)
        dual.wells = list(self.sensors)
        dual.well_sources = well_sources(dual.cells, dual.wells, dual.degree - 1)
        dual.boundary = copy.copy(primal.boundary)
        dual.boundary.parts = [
            part._replace(value=ZERO if part.kind == "neumann" else self.on_boundary)
            for part in primal.boundary.parts
        ]
        return dual


def check_request(comm: MPI.Comm, arguments: dict[str, Any], radius: Any) -> tuple[str, Any]:
    """The name and the value of the one argument of ``enclose`` that is given. Collective."""
    given = [name for name, value in arguments.items() if value is not None]
    refuse_if_unlike(comm, given, "the quantity to enclose")
    if len(given) != 1:
        raise TypeError(
            f"enclose takes exactly one of {', '.join(arguments)}; it got "
            f"{' and '.join(given) or 'none'}. Call it once for each quantity."
        )
    if given == ["point"] and radius is None:
        raise ValueError(
            "The value of u at a point is not bounded by the energy. Ask for its mean over a small "
            "disc or ball, as a sensor reads it: enclose(point=..., radius=...)."
        )
    if given != ["point"] and radius is not None:
        raise TypeError(f"radius goes with point, not with {given[0]}. Leave it out.")
    return given[0], arguments[given[0]]


def find_quantity(
    equation: Equation, cell_tags: MeshTags | None, name: str, value: Any, radius: Any
) -> Quantity:
    """The quantity that an argument of ``enclose`` asks for. Collective."""
    msh = equation.mesh
    match name:
        case "inflow":
            return Quantity(name, boundary_values=-1.0 * equation.boundary.sides_of(value, name))
        case "mean":
            inside = cells_with(value, name, msh, cell_tags)
            volume = msh.comm.allreduce(scalar_moments(equation, ONE)[inside, 0].sum())
            return Quantity(name, source=PerCell(inside / volume))
        case "surface_mean":
            return _surface_mean(equation, value)
        case "point":
            sensor = checked_well("The point", value, ONE, radius, msh.comm, equation.cells.dim)
            return Quantity("mean at the point", sensors=(sensor,))
    return Quantity("weighted integral", source=Reader(msh, equation.dtype, cell_tags)(value, name))


def _surface_mean(equation: Equation, tag: Any) -> Quantity:
    """The mean of u over the facets with a tag. Collective.

    Take a flux φ in the cells beside the facets, whose outflow is the mean's weight on those sides
    and zero on the others. By Green's formula the mean is (div φ, u) + (φ, ∇u). So the dual problem
    needs only a source and a body force, whatever the facets' conditions.
    """
    boundary, basis = equation.boundary, equation.extended
    tagged = boundary.tagged_sides(tag, "surface_mean")
    sides, tests = equation.cells.sides_where(tagged), legendre(basis.reference.facet, basis.degree)

    # The area of a curved side is no polynomial, so its rule has a generous degree.
    rule = gauss(sides.reference, exactness(sides, 2 * equation.exactness, basis.degree).degree)
    moments = np.zeros((*tagged.shape, len(tests)))
    moments[tagged] = sides.map(rule, lambda qp: tests.moments(qp.measure, rule))
    shares = np.where(boundary.marks(), 1.0, 0.5) * tagged
    shares /= equation.mesh.comm.allreduce((shares * moments[..., 0]).sum())
    moments *= shares[..., None]

    phi = np.zeros((len(tagged), len(basis)))
    phi[:, basis.on_sides] = moments
    force = _Resisted(Combination(basis.functions, phi), equation.law.diffusion)
    surface = Surface(sides, shares, moments)
    return Quantity("surface mean", _Divergence(equation.rt, phi), force, surface=surface)


class _PerSide(Field):
    """A constant on each side, from values[cell, side]."""

    def __init__(self, values: np.ndarray) -> None:
        self._values = values

    def _sampler(self, rule: Rule, on_sides: bool) -> Sampler:
        return lambda qp: self._values[qp.cells, qp.side, None]


class _Divergence(Field):
    """The divergence of a flux[cell, function] in the extended basis, whose bubbles have none."""

    def __init__(self, rt: FluxBasis, flux: np.ndarray) -> None:
        self.degree = rt.degree - 1
        self._basis = legendre(rt.reference, self.degree)
        self._moments = flux[:, : len(rt)] @ rt.functions.divergence.T

    def _sampler(self, rule: Rule, on_sides: bool) -> Sampler:
        return lambda qp: self._basis.combine(self._moments[qp.cells], qp.points) / qp.volume


class _Resisted(Field):
    """K⁻¹ times a flux."""

    def __init__(self, flux: Field, diffusion: Field) -> None:
        self._flux, self._diffusion = flux, diffusion
        self.name, self.switches = diffusion.name, diffusion.switches
        self.degree = flux.degree if diffusion.degree == 0 else None

    def _sampler(self, rule: Rule, on_sides: bool) -> Sampler:
        flux, diffusion = (each.sampler(rule, on_sides) for each in (self._flux, self._diffusion))

        def sample(qp: QuadraturePoints) -> np.ndarray:
            return tensors.apply(tensors.inverse(diffusion(qp)), flux(qp))

        return sample
