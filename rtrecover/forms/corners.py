"""The flow through Dirichlet sides in 2D whose weight φ jumps at a vertex, as at a side's end.

The dual problem then has infinite energy, but its singular part is known. Let K be K₀ around the
vertex, and u be u₀ at it. Let Z be a multiple of the angle about it that jumps as φ does, and has
a flux τ = K₀∇Z without divergence. Green's formula for p and for τ gives

    0 = ⟨p·n, Z⟩ + (f − c u, Z) + (K g, ∇Z) − (∇u, (K − K₀) ∇Z) − ⟨u − u₀, τ·n⟩.

The goal less this zero has the weight φ − Z, which is continuous, and other weights that are
bounded. So its dual problem has finite energy.
"""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..algebra import tensors
from ..bridge import topology
from ..cellwise.fields import Field
from ..cellwise.integrals import ROUNDING, Integral
from ..cellwise.points import QuadraturePoints
from ..cellwise.regions import Region
from ..equation.composite import Pointwise, applied, scaled
from ..equation.equation import Equation
from ..model.distortion import displacement
from ..model.quantities import Weights
from ..model.trial import Potential
from ..reference.cell import INTERVAL
from ..reference.rules import drawn_in, gauss, with_probes
from .flows import add_normal_flux
from .functional import Functional

_MOST_CORNERS = 16  # Each costs some integrals over the whole mesh. A side has two.
_CRACK = 1e-6  # If two sides' normals cancel to this, no cut fits between them.
_ENDS = drawn_in(INTERVAL, INTERVAL.corners, 0.0)


class _End(NamedTuple):
    """The end of a Dirichlet side at which the weight jumps.

    Attributes:
        vertex: Its global number.
        place: Its coordinates.
        along: The vector to the side's other end.
        normal: The side's outward normal.
        weight: φ at this end.
        level: u at this end.
    """

    vertex: int
    place: np.ndarray
    along: np.ndarray
    normal: np.ndarray
    weight: float
    level: float


class _Angle(NamedTuple):
    """Z: a factor times the angle under which a straight cut outside the mesh is seen.

    Attributes:
        place: The vertex, at which the cut begins.
        cut: The vector to its other end.
        stretch: Its product with a vector is a complex number, in whose plane K₀ is isotropic.
        factor: The factor.
    """

    place: np.ndarray
    cut: np.ndarray
    stretch: np.ndarray
    factor: float = 1.0

    def at(self, offsets: np.ndarray, directions: np.ndarray | None = None) -> np.ndarray:
        """Z at offsets[..., axis] from the vertex; at the vertex, its limits along directions."""
        near = (offsets if directions is None else directions) @ self.stretch
        return self.factor * np.angle(near / ((offsets - self.cut) @ self.stretch))

    def values(self, qp: QuadraturePoints) -> np.ndarray:
        """(cell, point) Z."""
        return self.at(self._offsets(qp))

    def gradients(self, qp: QuadraturePoints) -> np.ndarray:
        """(cell, point, axis) ∇Z."""
        offsets = self._offsets(qp)
        poles = 1 / (offsets @ self.stretch) - 1 / ((offsets - self.cut) @ self.stretch)
        return self.factor * (poles[..., None] * self.stretch).imag

    def _offsets(self, qp: QuadraturePoints) -> np.ndarray:
        """(cell, point, axis) x less the vertex. On a side, no rounding turns its direction."""
        corners = qp.geometry.nodes(qp.cells)[:, : len(qp.reference.corners), :2] - self.place
        if qp.side is None:
            return qp.reference.hats(qp.points) @ corners
        return INTERVAL.hats(qp.rule.points) @ corners[:, qp.reference.sides[qp.side]]


def remove_jumps(functional: Functional, equation: Equation, s: Potential) -> None:
    """Make the weight of the flow continuous, if the mesh is a polygon. Collective.

    A jump stays, and so is refused later, where K is not constant around it, or where the boundary
    touches itself.

    Args:
        functional: The goal so far.
        equation: The problem.
        s: A potential that has the Dirichlet values at the vertices.
    """
    cells = equation.cells
    weight = functional.weights.of_flow
    is_straight = cells.geometry.is_affine or cells.geometry.degree == 1
    if not (weight and cells.dim == 2 and is_straight) or displacement(cells):
        return
    parts = [part.region for part in equation.boundary.parts if part.kind == "dirichlet"]
    noise = ROUNDING * cells.mesh.comm.allreduce(abs(s.local).max(initial=0), op=MPI.MAX)
    for ends in _jumps(Region.joined(parts), weight, s):
        diffusion = _constant_around(cells, ends[0].place, equation.law.diffusion)
        cut = _cut(equation, *ends) if len(ends) == 2 else None
        if diffusion is None or cut is None:
            continue
        first, second = ends
        stretch = [1, 1j] @ np.linalg.inv(np.linalg.cholesky(diffusion))
        angle = _Angle(first.place, cut, stretch)
        limits = angle.at(np.zeros(2), np.array([first.along, second.along]))
        factor = (first.weight - second.weight) / (limits[0] - limits[1])
        angle = angle._replace(factor=factor)
        _subtract_zero(functional, equation, angle, diffusion, first.level, noise)


def _subtract_zero(
    functional: Functional,
    equation: Equation,
    angle: _Angle,
    constant: np.ndarray,
    level: float,
    noise: float,
) -> None:
    """Subtract Green's formula for one vertex, at which K₀ = constant and u₀ = level ± noise."""

    def field(function: Callable[..., np.ndarray], *parts: Field) -> Pointwise:
        return Pointwise("the goal's flow at a corner", function, *parts, degree=lambda *_: None)

    def misfit(qp: QuadraturePoints, K: np.ndarray) -> np.ndarray:
        return tensors.apply(_as_tensor(K) - constant, angle.gradients(qp))

    def work(qp: QuadraturePoints, stress: np.ndarray) -> np.ndarray:
        return -tensors.dot(stress, angle.gradients(qp))

    def outflow(qp: QuadraturePoints) -> np.ndarray:
        return tensors.dot(angle.gradients(qp) @ constant, qp.area_normal) / qp.measure

    def driven(qp: QuadraturePoints, values: np.ndarray) -> np.ndarray:
        return np.where(abs(values - level) > noise, values - level, 0) * outflow(qp)

    diffusion, _, force = equation.law
    cells = equation.cells
    z = field(angle.values)
    add_normal_flux(functional, scaled(-1, z), equation.boundary.region, equation)
    functional.add_known(scaled(-1, applied(z, equation.source)), cells)
    functional.add(Weights(equation.reaction and applied(z, equation.reaction)))
    functional.add(Weights(of_gradient=field(misfit, diffusion)))
    if force:
        functional.add_known(field(work, applied(diffusion, force)), cells)
    for kind, sides, fields in equation.boundary.parts:
        if kind == "dirichlet":
            functional.add_known(field(driven, *fields), sides)
        elif kind != "sheet":
            functional.add_on_sides(field(outflow), sides)
            functional.add_known(scaled(-level, field(outflow)), sides)
    # The noise of u − u₀ meets the flow of τ, which is about K₀ times a full turn of Z.
    rounding = noise * 2 * np.pi * abs(angle.factor) * np.trace(constant) / cells.count()
    functional.known += Integral(0.0, 0.0, np.full(len(cells), rounding))


def _jumps(sides: Region, weight: Field, s: Potential) -> list[list[_End]]:
    """For each vertex of some sides at which a weight jumps, the sides' ends. Collective."""
    msh = sides.mesh
    corners = sides.geometry.reference.sides[sides.sides]
    vertices = topology.entities_of_cells(msh, 0)[sides.cells[:, None], corners]
    index_map = topology.index_map(msh, 0)

    def work(qp: QuadraturePoints, values: np.ndarray) -> tuple:
        return values.real * np.ones(2), qp.area_normal[:, 0] / qp.measure[:, :1]

    weights, normals = sides.map(_ENDS, work, weight)
    extremes = np.full((topology.local_count(index_map), 2), -np.inf)
    np.maximum.at(extremes, vertices, np.stack([weights, -weights], axis=2))
    topology.ghosts(index_map).combine(extremes, np.maximum)
    largest = msh.comm.allreduce(abs(weights).max(initial=0), op=MPI.MAX)
    rows, ends = np.nonzero(extremes[vertices].sum(axis=2) > ROUNDING * largest)
    if msh.comm.allreduce(len(rows)) > 2 * _MOST_CORNERS:
        return []

    places = _end_points(sides)
    numbers = topology.to_global(index_map, vertices[rows, ends])
    levels = s.local[sides.cells[rows], corners[rows, ends]].real
    along = places[rows, 1 - ends] - places[rows, ends]
    own = map(_End, numbers, places[rows, ends], along, normals[rows], weights[rows, ends], levels)
    found: dict[int, list[_End]] = {}
    for end in msh.comm.allreduce(list(own)):
        found.setdefault(end.vertex, []).append(end)
    return list(found.values())


def _end_points(sides: Region) -> np.ndarray:
    """(side, end, axis) The coordinates of some sides' ends."""
    corners = sides.geometry.reference.sides[sides.sides]
    return sides.geometry.nodes(sides.cells)[np.arange(len(sides))[:, None], corners, :2]


def _constant_around(cells: Region, place: np.ndarray, diffusion: Field) -> np.ndarray | None:
    """The tensor K₀ if that is K in all cells at a vertex, and otherwise None. Collective."""
    comm = cells.mesh.comm
    around = cells[(topology.corners(cells.mesh) == place).all(axis=2).any(axis=1)]

    def extremes(_: QuadraturePoints, K: np.ndarray) -> np.ndarray:
        return np.stack([_as_tensor(K).max(axis=1), _as_tensor(-K).max(axis=1)], axis=1)

    found = around.map(with_probes(gauss(cells.reference, 8)), extremes, diffusion)
    most, negated = np.max(comm.allgather(found.max(axis=0, initial=-np.inf)), axis=0)
    return most if (most + negated).max() <= ROUNDING * most.max() else None


def _as_tensor(K: np.ndarray) -> np.ndarray:
    return K[..., None, None] * np.eye(2) if K.ndim == 2 else K


def _cut(equation: Equation, first: _End, second: _End) -> np.ndarray | None:
    """A vector from a vertex that stays outside the mesh; None if there is no room. Collective.

    It halves the outer angle. It is as long as the mesh is wide, or goes half of the way to it.
    """
    comm = equation.cells.mesh.comm
    direction = first.normal + second.normal
    if np.linalg.norm(direction) < _CRACK:
        return None
    direction /= np.linalg.norm(direction)
    sides = equation.cells.sides_where(equation.boundary.marks())
    offsets = _end_points(sides) - first.place
    is_own = ~offsets.any(axis=2).all(axis=1)
    if comm.allreduce(np.count_nonzero(is_own)) != 2:
        return None
    width = comm.allreduce(np.linalg.norm(offsets, axis=2).max(initial=0), op=MPI.MAX)
    ahead = (offsets * direction).sum(axis=2)
    aside = offsets[..., 0] * direction[1] - offsets[..., 1] * direction[0]
    crosses = ~is_own & (np.sign(aside[:, 0]) != np.sign(aside[:, 1]))
    shares = abs(aside[crosses, ::-1])
    hits = (shares * ahead[crosses]).sum(axis=1) / shares.sum(axis=1)
    length = comm.allreduce(hits[hits >= 0].min(initial=2 * width), op=MPI.MIN) / 2
    return length * direction if length else None
