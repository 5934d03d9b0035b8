"""The cells around each well, which every rank gets, so that all decide alike about the well."""

from typing import NamedTuple

import numpy as np

from ...algebra import tensors
from ...algebra.segments import off_segments
from ...bridge.seams import seam_sides
from ...cellwise.fields import Field
from ...cellwise.points import CellPoints, QuadraturePoints
from ...cellwise.regions import Region
from ...equation.equation import Equation
from ...equation.wells import Well
from ...reference.cell import ReferenceCell
from ...reference.rules import composite, gauss
from ..neighbours import Neighbours

# A cell is near a well if its middle lies within so many of its own radii. That leaves about a
# cell's width between the well and all others. No grid has this ratio, so rounding decides nothing.
_NEAR = 2.43
_BULGE = 1.2  # A curved cell may leave the ball that holds its corners, so that is widened.
_DIGITS = 3  # Frames that agree to so many digits are one.
_MEAN_DEGREE = 4  # The rule for a cell's mean diffusion, which need only be about right.
_SAMPLES = {2: 16, 3: 6}  # Along each edge of a side, for its point that is nearest to a well.
# What a side is. The last two are the signs of a well's image in it.
OPEN = 0
BARRIER = 1  # The boundary or a slit without Dirichlet data, a contact, or a periodic seam.
FIXED = -1


class Vicinity(NamedTuple):
    """The cells near one well, in an order that no partition changes. Places start at its centre.

    Attributes:
        numbers: (cell) Their numbers among the cells of all ranks.
        corners: (cell, corner, axis) Their corners.
        tensors: (cell, axis, axis) The diffusion's mean, made symmetric and positive.
        kinds: (cell, side) `OPEN`, `BARRIER` or `FIXED`.
        neighbours: (cell, side) The place here of the cell across that side, or −1.
        points: (cell, side, axis) The side's point that is nearest to the well.
        normals: (cell, side, axis) The outward unit normal there.
    """

    numbers: np.ndarray
    corners: np.ndarray
    tensors: np.ndarray
    kinds: np.ndarray
    neighbours: np.ndarray
    points: np.ndarray
    normals: np.ndarray


def axis_of(well: Well) -> np.ndarray:
    """(end, axis) The ends of a well's axis, seen from its centre. Those of a disc or ball meet."""
    return np.zeros((2, len(well.centre))) if well.ends is None else well.ends - well.centre


def distances(points: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """(...) The distances of points[..., axis] from the segments with ends[..., end, axis]."""
    halves = (ends[..., 1, :] - ends[..., 0, :]) / 2
    return np.linalg.norm(off_segments(points - ends.mean(axis=-2), halves), axis=-1)


def radii(corners: np.ndarray) -> np.ndarray:
    """(...) The greatest distance of corners[..., corner, axis] from their middle."""
    return np.linalg.norm(corners - corners.mean(axis=-2, keepdims=True), axis=-1).max(axis=-1)


def unit_vectors(vectors: np.ndarray) -> np.ndarray:
    """The vectors[..., axis] over their lengths. Those without a length stay zero."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(min=np.finfo(float).tiny)


def lie_near(corners: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """(cell) Whether the cells with corners[cell, corner, axis] lie near a segment."""
    return distances(corners.mean(axis=1), ends) < _NEAR * radii(corners)


def round_frames(diffusion: np.ndarray) -> np.ndarray:
    """(..., axis, axis) The symmetric maps that keep volumes, and make these tensors round."""
    values, vectors = np.linalg.eigh(diffusion)
    stretches = np.exp((np.log(values).mean(axis=-1, keepdims=True) - np.log(values)) / 2)
    return (vectors * stretches[..., None, :]) @ vectors.swapaxes(-1, -2)


def survey(equation: Equation, neighbours: Neighbours) -> list[Vicinity]:
    """The vicinity of each of an equation's wells, on all ranks. Collective."""
    cells = equation.cells
    geometry = cells.geometry
    diffusion = _mean_tensors(cells, equation.law.diffusion)
    # A pole's flux has two values on a seam, so only the rest of the flux may cross that.
    kinds = np.where(equation.boundary.marks() | seam_sides(cells.mesh), BARRIER, OPEN)
    for part in equation.boundary.parts:
        if part.kind in ("dirichlet", "contact"):
            kinds[part.region.marks()] = FIXED if part.kind == "dirichlet" else BARRIER

    comm = cells.mesh.comm
    corners = geometry.nodes(cells.cells)[:, : len(cells.reference.corners), : cells.dim]
    middles = corners.mean(axis=1)
    sizes = radii(corners)

    def within(well: Well, ratio: float) -> np.ndarray:
        """The cells whose middles lie within so many of their radii from a well."""
        offsets = middles - well.centre
        reaches = ratio * sizes + well.radius
        rows = np.flatnonzero(np.einsum("ca,ca->c", offsets, offsets) < (reaches + well.reach) ** 2)
        return rows[distances(offsets[rows], axis_of(well)) < reaches[rows]]

    # What is near depends on the diffusion at the well, so the ranks tell each other that first.
    at_wells = [round_frames(diffusion[within(well, _BULGE)]) for well in equation.wells]
    own = []
    for well, *shares in zip(equation.wells, *comm.allgather(at_wells), strict=True):
        frames = np.unique(np.concatenate(shares).round(_DIGITS), axis=0)
        near = within(well, _NEAR * max(map(np.linalg.cond, frames), default=1))
        offsets = corners[near] - well.centre
        is_near = np.zeros(len(near), bool)
        for frame in frames:
            is_near |= lie_near(offsets @ frame, axis_of(well) @ frame)
        near = near[is_near]
        own.append(
            Vicinity(
                neighbours.ownership.first + near,
                offsets[is_near],
                diffusion[near],
                kinds[near],
                neighbours.cells[near],
                *_tangent_planes(cells[near], well),
            )
        )
    return [_joined(shares) for shares in zip(*comm.allgather(own), strict=True)]


def _mean_tensors(cells: Region, diffusion: Field) -> np.ndarray:
    """(cell, axis, axis) The tensors that shape the radial parts. Any others would serve too."""
    unit = np.eye(cells.dim)

    def mean(qp: QuadraturePoints, values: np.ndarray) -> np.ndarray:
        values = (
            values[:, 0] if values.shape[1] == 1 else np.tensordot(qp.rule.weights, values, (0, 1))
        )
        return values[:, None, None] * unit if values.ndim == 1 else values

    found = cells.map(diffusion.own_rule or gauss(cells.reference, _MEAN_DEGREE), mean, diffusion)
    sizes = tensors.magnitude(found[:, None])[..., None].clip(min=np.finfo(float).tiny)
    symmetric = (found + found.swapaxes(1, 2)).real / 2 * np.sign(found[:, :1, :1].real)
    is_definite = np.linalg.eigvalsh(symmetric)[:, :1, None] > 0
    return np.where(is_definite, symmetric, sizes * unit)


def _tangent_planes(near: Region, well: Well) -> tuple[np.ndarray, np.ndarray]:
    """(cell, side, axis) The sides' points that are nearest to a well, and the normals there."""
    cell = near.reference
    if not len(near):
        return (np.empty((0, len(cell.sides), cell.dim)),) * 2
    nodes = near.geometry.nodes(near.cells) - np.pad(well.centre, (0, 3 - cell.dim))
    geometry = near.geometry.with_nodes(nodes)
    samples = _samples(cell, 1 if geometry.is_affine else _SAMPLES[cell.dim])
    x = geometry.images(geometry.cells, samples.reshape(-1, cell.dim)).reshape(-1, *samples.shape)
    nearest = distances(x, axis_of(well)).argmin(axis=2)
    at = CellPoints(geometry, geometry.cells, samples[np.arange(len(samples)), nearest])
    with np.errstate(all="ignore"):  # A collapsed side has no J⁻¹, and no normal.
        normals = (cell.normals[:, None] @ at.inverse_jacobian)[:, :, 0]
    points = np.take_along_axis(x, nearest[..., None, None], axis=2)[:, :, 0]
    return points, unit_vectors(np.where(np.isfinite(normals), normals, 0))


def _samples(cell: ReferenceCell, splits: int) -> np.ndarray:
    """(side, point, axis) The middles of the pieces into which the sides are cut."""
    middles = composite(gauss(cell.facet, 0), splits).points
    return np.array([cell.on_side(middles, side) for side in range(len(cell.sides))])


def _joined(shares: tuple[Vicinity, ...]) -> Vicinity:
    """One vicinity from the ranks' shares, in which the neighbours still have their numbers."""
    whole = Vicinity(*map(np.concatenate, zip(*shares, strict=True)))
    order = np.lexsort(np.sort(whole.corners, axis=1).sum(axis=1).T)
    whole = Vicinity(*(each[order] for each in whole))
    rising = whole.numbers.argsort()
    found = whole.numbers.searchsorted(whole.neighbours, sorter=rising)
    places = np.append(rising, -1)[found]
    is_here = np.append(whole.numbers, -1)[places] == whole.neighbours
    return whole._replace(neighbours=np.where(is_here, places, -1))
