"""Find the outer sides that lie on other outer sides: cracks, hanging nodes and unmerged nodes.

The middle of each outer side is a *probe*. It goes to the ranks whose boundary may pass through
it, and they look for a side of theirs that holds it and faces it.
"""

from typing import NamedTuple

import numpy as np
from dolfinx.mesh import Mesh

from ...algebra import tensors
from ...algebra.batched import chunks
from ...algebra.boxes import BoxTree
from ...parallel.errors import together
from ...parallel.messages import ask
from ...reference.bernstein import bernstein
from ...reference.cell import ReferenceCell
from ...reference.polynomials import chop
from ...reference.tables import tabulate
from .. import topology
from ..nodes import kept_until_moved, map_element, map_nodes
from .verdict import verdict_on

# A gap below this share of a cell's least height is closed. That covers nodes which were written
# with seven digits, and is far below any slot that such cells can be meant to have between them.
_CLOSED = 1e-5
_ROUNDINGS = 4  # Each of the two sides' coordinates may be off by two units in the last place.
_NEWTON_STEPS = 6  # Each doubles the digits, on a side that is bent as far as a valid cell allows.


class _Probes(NamedTuple):
    """The middles of outer sides.

    Attributes:
        middles: (probe, axis) Where they lie.
        normals: (probe, axis) The outward normals there, of any length.
        reaches: (probe) The distance within which another side counts as touching.
    """

    middles: np.ndarray
    normals: np.ndarray
    reaches: np.ndarray


def cracks_of(msh: Mesh) -> np.ndarray:
    """(owned cell, side) Whether it is an outer side whose middle lies on another. Collective."""
    return kept_until_moved(msh, _find_cracks)


def _find_cracks(msh: Mesh) -> np.ndarray:
    comm = msh.comm
    is_outer = verdict_on(msh).is_outer
    with together(comm):
        surface = _Surface(msh, is_outer)
    extents = comm.allgather(surface.extent)
    ranks = np.array([rank for rank, each in enumerate(extents) if each is not None], int)
    is_crack = np.zeros_like(is_outer)
    if len(ranks):
        lows, highs = np.array([extents[rank] for rank in ranks]).swapaxes(0, 1)
        rows, boxes = BoxTree(lows, highs).holding(surface.probes.middles)
        # Questions travel as integers, so the probes go as their bits.
        questions = np.column_stack(surface.probes).view(np.int64)[rows]
        answers = ask(comm, ranks[boxes], questions, surface.answer)
        is_crack.flat[surface.sides[rows[answers > 0]]] = True
    return is_crack


class _Surface:
    """The outer sides of a rank's cells, each as a map from the reference facet.

    Attributes:
        sides: Their places in the flattened table (cell, side).
        probes: Their middles.
        extent: The lowest and highest coordinates that they reach; None if there are no sides.
    """

    def __init__(self, msh: Mesh, is_outer: np.ndarray) -> None:
        cell = topology.reference_of(msh)
        element = map_element(msh)
        points, of_cells = map_nodes(msh)
        self._facet = cell.facet
        self._element = cell.facet.lagrange(element.degree)
        rounding = _ROUNDINGS * np.finfo(msh.geometry.x.dtype).eps

        parts = []
        for side in range(len(cell.sides)):
            cells = np.flatnonzero(is_outer[:, side])
            nodes = points.take(of_cells[cells], axis=0)[..., : cell.dim].astype(np.float64)
            origins = nodes[:, 0]
            offsets = nodes - origins[:, None]
            to_side = tabulate(element, 0, cell.on_side(self._element.points, side))[0, ..., 0]
            middle = tabulate(element, 1, cell.on_side(cell.facet.centroid[None], side))[:, 0, :, 0]
            at_middle = np.tensordot(offsets, middle, (1, 1))
            normals, heights = _normals_and_heights(cell, side, at_middle[..., 1:])
            parts.append(
                (
                    cells * len(cell.sides) + side,
                    origins[:, None] + chop(to_side) @ offsets,
                    origins + at_middle[..., 0],
                    normals,
                    _CLOSED * heights + rounding * np.linalg.norm(origins, axis=1),
                )
            )
        self.sides, self._nodes, *probes = map(np.concatenate, zip(*parts, strict=True))
        self.probes = _Probes(*probes)

        # A side lies within the box of its Bernstein coefficients.
        basis = bernstein(cell.facet, len(cell.facet.factors) * (element.degree,))
        offsets = self._nodes - self.probes.middles[:, None]
        hulls = np.tensordot(basis.from_values(self._element.points), offsets, (1, 1))
        lows = self.probes.middles + hulls.min(axis=0) - self.probes.reaches[:, None]
        highs = self.probes.middles + hulls.max(axis=0) + self.probes.reaches[:, None]
        self._tree = BoxTree(lows, highs)
        self.extent = (lows.min(axis=0), highs.max(axis=0)) if len(lows) else None

    def answer(self, questions: np.ndarray) -> np.ndarray:
        """(probe) 1 if it lies on one of these sides, else 0, for probes packed as integers."""
        middles, normals, reaches = np.hsplit(
            questions.view(np.float64), [self._facet.dim + 1, 2 * self._facet.dim + 2]
        )
        found = np.zeros(len(questions), np.int64)
        for chunk in chunks(len(questions), 32):
            rows, sides = self._tree.holding(middles[chunk])
            rows += chunk.start
            # This leaves out each probe's own side, and its neighbours on the same wall.
            are_facing = tensors.dot(normals[rows], self.probes.normals[sides]) < 0
            rows = rows[are_facing]
            sides = sides[are_facing]
            gaps = self._distances(middles[rows], sides)
            found[rows[gaps <= np.minimum(reaches[rows, 0], self.probes.reaches[sides])]] = 1
        return found

    def _distances(self, x: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """(point) How far each x[point, axis] is from its side, by Gauss and Newton's method.

        It is the distance from some point of the side, and the least one if that is small.
        """
        offsets = self._nodes[sides] - x[:, None]
        at = np.tile(self._facet.centroid, (len(x), 1))
        is_flat = self._element.degree == 1 and self._facet.is_simplex
        for _ in range(1 if is_flat else _NEWTON_STEPS):
            table = tabulate(self._element, 1, at)[..., 0]
            images = np.einsum("dpn,pna->pad", table, offsets)
            steps = np.linalg.pinv(images[..., 1:]) @ images[..., :1]
            at = self._facet.clipped(at - steps[..., 0])
        table = tabulate(self._element, 0, at)[0, ..., 0]
        return np.linalg.norm(np.einsum("pn,pna->pa", table, offsets), axis=1)


def _normals_and_heights(
    cell: ReferenceCell, side: int, jacobians: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One side's outward normals and the cells' least heights, from jacobians[cell, axis, axis].

    Both are zero where J is singular, so that a collapsed side faces nothing.
    """
    inverses = tensors.inverse(jacobians[:, None])[:, 0]
    is_regular = np.isfinite(inverses).all(axis=(1, 2))
    inverses[~is_regular] = 0
    gradients = np.tensordot(cell.height_gradients, inverses, (1, 1))
    steepest = np.sqrt(tensors.dot(gradients, gradients).max(axis=0))
    return -gradients[side], np.divide(1, steepest, out=np.zeros_like(steepest), where=is_regular)
