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
from ..cellwise.fields import ONE, Field, PerSide
from ..cellwise.integrals import ROUNDING, Integral
from ..cellwise.points import QuadraturePoints
from ..cellwise.regions import Region
from ..equation.composite import Patchwork, Pointwise, applied, scaled
from ..equation.equation import Equation
from ..model.distortion import displacement
from ..model.model import Model
from ..model.quantities import Quantity, Weights
from ..reference.cell import INTERVAL
from ..reference.rules import drawn_in, gauss, with_probes
from .angles import Angle, cut_from, end_points
from .flows import add_normal_flux
from .functional import Functional

_MOST_CORNERS = 16  # Each costs some integrals over the whole mesh. A side has two.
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


class _Corner(NamedTuple):
    """A vertex whose jump can be taken out.

    Attributes:
        angle: Z.
        diffusion: K₀, as a tensor.
        level: u₀.
        noise: The rounding of the Dirichlet values.
    """

    angle: Angle
    diffusion: np.ndarray
    level: float
    noise: float


def remove_jumps(functional: Functional, equation: Equation) -> None:
    """Make the weight of a functional's flow continuous, where that can be done. Collective."""
    if weight := functional.weights.of_flow:
        for corner in _find_corners(weight, equation):
            _subtract_zero(functional, equation, corner)


def inflow_between_corners(model: Model, equation: Equation, asked: np.ndarray) -> Quantity | None:
    """The inflow through the sides asked[cell, side]; None if they end at no corner. Collective."""
    corners = [] if model.why_unproved() else _find_corners(PerSide(1.0 * asked), equation)
    if not corners:
        return None
    functional = Functional(model)
    add_normal_flux(functional, ONE, equation.cells.sides_where(asked), equation)
    for corner in corners:
        _subtract_zero(functional, equation, corner)
    return functional.as_quantity("inflow")


def _find_corners(weight: Field, equation: Equation) -> list[_Corner]:
    """The vertices of a polygon without wells at which a weight jumps. Collective.

    Those are left out, and so are refused later, around which K varies, at which the Dirichlet
    data jumps, or at which more than two sides with a condition end.
    """
    cells = equation.cells
    parts = [part for part in equation.boundary.parts if part.kind == "dirichlet"]
    is_straight = cells.geometry.is_affine or cells.geometry.degree == 1
    if not (parts and cells.dim == 2 and is_straight) or equation.wells or displacement(cells):
        return []
    sides = Region.joined([part.region for part in parts])
    given = Patchwork("dirichlet", [(part.fields[0], part.region.marks()) for part in parts])
    corners = []
    for first, second, *_ in _jumps(sides, weight, given):
        peaks = sides.map(gauss(INTERVAL, 2), lambda _, values: abs(values).max(axis=1), given)
        noise = ROUNDING * cells.mesh.comm.allreduce(peaks.max(initial=0), op=MPI.MAX)
        diffusion = _constant_around(cells, first.place, equation.law.diffusion)
        normals = np.array([first.normal, second.normal])
        cut = cut_from(first.place, normals, equation.boundary.region)
        if diffusion is None or cut is None or abs(first.level - second.level) > noise:
            continue
        stretch = [1, 1j] @ np.linalg.inv(np.linalg.cholesky(diffusion / diffusion[0, 0]))
        angle = Angle(first.place, cut, stretch)
        limits = angle.at(np.zeros(2), np.array([first.along, second.along]))
        factor = (first.weight - second.weight) / (limits[0] - limits[1])
        corners.append(_Corner(angle._replace(factor=factor), diffusion, first.level, noise))
    return corners


def _subtract_zero(functional: Functional, equation: Equation, corner: _Corner) -> None:
    """Subtract Green's formula for one corner. Collective."""
    angle, constant, level, noise = corner

    def extra_flux(qp: QuadraturePoints, K: np.ndarray) -> np.ndarray:
        return tensors.apply(tensors.as_tensor(K, 2) - constant, angle.gradients(qp))

    def outflow(qp: QuadraturePoints) -> np.ndarray:
        return tensors.dot(angle.gradients(qp) @ constant, qp.area_normal) / qp.measure

    def driven(qp: QuadraturePoints, values: np.ndarray) -> np.ndarray:
        return np.where(abs(values - level) > noise, values - level, 0) * outflow(qp)

    diffusion, _, force = equation.law
    cells = equation.cells
    z = _field(angle.values)
    add_normal_flux(functional, scaled(-1, z), equation.boundary.region, equation)
    functional.add_known(scaled(-1, applied(z, equation.source)), cells)
    functional.add(Weights(equation.reaction and applied(z, equation.reaction)))
    functional.add(Weights(of_gradient=_field(extra_flux, diffusion)))
    if force:
        _subtract_work(functional, equation, angle, applied(diffusion, force))
    for kind, sides, fields in equation.boundary.parts:
        if kind == "dirichlet":
            functional.add_known(_field(driven, *fields), sides)
        elif kind != "sheet":
            functional.add_on_sides(_field(outflow), sides)
            functional.add_known(scaled(-level, _field(outflow)), sides)
    # The noise of u − u₀ meets the flow of τ, which is about K₀ times a full turn of Z.
    rounding = noise * 2 * np.pi * abs(angle.factor * np.trace(constant)) / cells.count()
    functional.known += Integral(0.0, 0.0, np.full(len(cells), rounding))


def _subtract_work(functional: Functional, equation: Equation, angle: Angle, stress: Field) -> None:
    """Subtract (G, ∇Z). Its part G₀ near the vertex goes by parts, since ∇Z is unbounded there."""
    cells = equation.cells
    around = _cells_at(cells, angle.place)
    means = around.map(gauss(cells.reference, 0), lambda _, values: values[:, 0], stress)
    constant = cells.mesh.comm.allreduce(means.sum(axis=0)) / around.count()

    def work(qp: QuadraturePoints, values: np.ndarray) -> np.ndarray:
        rest = values - constant
        rest[abs(rest) <= ROUNDING * abs(constant).max()] = 0
        return -tensors.dot(rest, angle.gradients(qp))

    functional.add_known(_field(work, stress), cells)
    flow = _field(lambda qp: -angle.values(qp)[..., None] * constant)
    functional.add_known(flow, cells.sides_where(equation.boundary.marks()))


def _field(function: Callable[..., np.ndarray], *parts: Field) -> Field:
    """A function of some fields and of the angle, which is no polynomial."""
    return Pointwise("the flow at a corner", function, *parts, degree=lambda *_: None)


def _cells_at(cells: Region, place: np.ndarray) -> Region:
    """The cells that have a vertex at a place."""
    return cells[(topology.corners(cells.mesh) == place).all(axis=2).any(axis=1)]


def _jumps(sides: Region, weight: Field, given: Field) -> list[list[_End]]:
    """The sides' ends, with the given values, at each vertex where a weight jumps. Collective."""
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
    if not 0 < msh.comm.allreduce(len(rows)) <= 2 * _MOST_CORNERS:
        return []

    places = end_points(sides)
    numbers = topology.to_global(index_map, vertices[rows, ends])
    at_ends = sides[rows].map(_ENDS, lambda _, values: values.real * np.ones(2), given)
    levels = at_ends[np.arange(len(rows)), ends]
    along = places[rows, 1 - ends] - places[rows, ends]
    own = map(_End, numbers, places[rows, ends], along, normals[rows], weights[rows, ends], levels)
    found: dict[int, list[_End]] = {}
    for end in msh.comm.allreduce(list(own)):
        found.setdefault(end.vertex, []).append(end)
    return list(found.values())


def _constant_around(cells: Region, place: np.ndarray, diffusion: Field) -> np.ndarray | None:
    """The tensor K₀ if that is K in all cells at a vertex, and otherwise None. Collective."""
    comm = cells.mesh.comm
    around = _cells_at(cells, place)

    def extremes(_: QuadraturePoints, K: np.ndarray) -> np.ndarray:
        K = tensors.as_tensor(K, 2)
        return np.stack([K.max(axis=1), -K.min(axis=1)], axis=1)

    found = around.map(with_probes(gauss(cells.reference, 8)), extremes, diffusion)
    most, negated = np.max(comm.allgather(found.max(axis=0, initial=-np.inf)), axis=0)
    return most if (most + negated).max() <= ROUNDING * abs(most).max() else None
