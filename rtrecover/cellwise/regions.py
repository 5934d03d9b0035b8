"""Cells or sides of cells, and the loop that does some work on each."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from ..algebra.batched import chunks
from ..bridge.nodes import MapKind
from ..bridge.places import describe
from ..parallel.errors import together
from ..reference.cell import ReferenceCell
from ..reference.rules import Rule, gauss
from .fields import Field
from .geometry import Geometry
from .pieces import Pieces
from .points import QuadraturePoints

# About what the work on a member touches: a vector and a scalar at each point, or a small matrix.
_FLOATS_AT_A_POINT = 4
_LEAST_FLOATS = 64


@dataclass(frozen=True)
class Region:
    """A list of owned cells, of their sides, or of pieces of either. These are its *members*.

    Attributes:
        mesh: The mesh.
        geometry: The maps of all its cells.
        cells: (member) The cell, which may repeat.
        sides: (member) The number of a side of that cell; None if the members are cells.
        corners: (member, corner, axis) Those of a piece of that cell or side, as in `Pieces`; None
            if the members are whole.
    """

    mesh: Mesh
    geometry: Geometry
    cells: np.ndarray
    sides: np.ndarray | None = None
    corners: np.ndarray | None = None

    @classmethod
    def whole(cls, msh: Mesh) -> "Region":
        """All owned cells, in order."""
        geometry = Geometry(msh)
        return cls(msh, geometry, geometry.cells)

    @classmethod
    def joined(cls, regions: list["Region"]) -> "Region":
        """One region with the sides of several, in their order."""
        cells, sides = zip(*((each.cells, each.sides) for each in regions), strict=True)
        return replace(regions[0], cells=np.concatenate(cells), sides=np.concatenate(sides))

    def sides_where(self, marks: np.ndarray) -> "Region":
        """The sides of these cells that have ``marks[member, side]``."""
        members, sides = np.nonzero(marks)
        return replace(self, cells=self.cells[members], sides=sides)

    def marks(self) -> np.ndarray:
        """(cell, side) Whether that side of an owned cell is a member."""
        marks = np.zeros((len(self.geometry.cells), len(self.geometry.reference.sides)), bool)
        marks[self.cells, self.sides] = True
        return marks

    def among(self, marks: np.ndarray) -> np.ndarray:
        """(member) The entries of marks[cell, side]."""
        return marks[self.cells, self.sides]

    @property
    def reference(self) -> ReferenceCell:
        """The reference cell of its members."""
        return self.geometry.reference if self.sides is None else self.geometry.reference.facet

    @property
    def dim(self) -> int:
        """The dimension of its members."""
        return self.reference.dim

    @property
    def kinds(self) -> np.ndarray:
        """(member) The `MapKind` of its cell."""
        return self.geometry.kinds.take(self.cells)

    @property
    def affine(self) -> np.ndarray:
        """(member) Whether its cell's map is affine."""
        return self.kinds == MapKind.AFFINE

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Region":
        sides = None if self.sides is None else self.sides[chosen]
        corners = None if self.corners is None else self.corners[chosen]
        return Region(self.mesh, self.geometry, self.cells[chosen], sides, corners)

    def count(self) -> int:
        """The number of members on all ranks. Collective."""
        return self.mesh.comm.allreduce(len(self))

    def map(self, rule: Rule, work: Callable, *fields: Field | None) -> Any:
        """Join what ``work(qp, *values of the fields)`` returns for all members. Collective.

        That is an array with a row for each member, or a tuple of such. A field that is None has
        the value None. Each call gets cells with one kind of map, so that the simple ones stay
        cheap. The shape of a row must not depend on that kind.
        """
        samplers = [field and field.sampler(rule, self.sides is not None) for field in fields]
        with together(self.mesh.comm):
            return join_rows(
                len(self),
                (
                    (qp.rows, work(qp, *(sample and sample(qp) for sample in samplers)))
                    for qp in self._chunks(rule)
                ),
            )

    def pieces(self, order: int) -> Iterator[tuple[np.ndarray, Pieces]]:
        """The members in batches, for ranges of this order: the rows of each, and its pieces."""
        # A range takes many short steps on rows of single floats, so its batches are long.
        floats = 2 * order
        if self.corners is not None and self.geometry.degree > 1:
            floats += self.geometry.element.dim**2  # Each cut piece tabulates the map anew.
        for side, rows in self._batches(floats):
            corners = None if self.corners is None else self.corners[rows]
            yield rows, Pieces(self.geometry, self.cells[rows], side, corners, order)

    def _chunks(self, rule: Rule) -> Iterator[QuadraturePoints]:
        """The rule's points on all members, in batches that fit into the processor's cache."""
        points_on = partial(QuadraturePoints, self.geometry, rule)
        floats = max(_LEAST_FLOATS, _FLOATS_AT_A_POINT * len(rule.weights))
        if not len(self):  # the results' shapes are needed all the same
            yield points_on(self.cells, None if self.sides is None else 0, slice(0))
        elif self.corners is not None:
            hats = self.reference.hats(rule.points)
            for side, rows in self._batches(4 * floats):  # Each has its own tables too.
                own = replace(rule, points=hats @ self.corners[rows])
                yield QuadraturePoints(self.geometry, own, self.cells[rows], side, rows)
        elif self.sides is None and self.geometry.is_affine:
            for chunk in chunks(len(self), floats):
                yield points_on(self.cells[chunk], None, chunk)
        else:
            for side, rows in self._batches(floats):
                yield points_on(self.cells[rows], side, rows)

    def _batches(self, floats: int) -> Iterator[tuple[int | None, np.ndarray]]:
        """The groups of `alike`, split for work that touches so many floats on each member."""
        for side, members in self.alike():
            for chunk in chunks(len(members), floats):
                yield side, members[chunk]

    def alike(self) -> Iterator[tuple[int | None, np.ndarray]]:
        """The groups of members that have one side and one kind of map: that side, and the rows."""
        kinds = self.kinds
        for side in [None] if self.sides is None else np.unique(self.sides).tolist():
            is_on_side = side is None or self.sides == side
            for kind in range(kinds.max(initial=0) + 1):
                yield side, np.flatnonzero((kinds == kind) & is_on_side)

    def describe(self) -> str:
        """Say how many members there are, and where one is, on any partition. Collective."""
        x = self.map(gauss(self.reference, 0), lambda qp: qp.x[: qp.dim, :, 0].T)
        return describe(self.mesh.comm, x, "cell" if self.sides is None else "facet")


def join_rows(count: int, batches: Iterable[tuple[np.ndarray | slice, Any]]) -> Any:
    """An array with so many rows, or a tuple of such, from batches that each fill some rows.

    Args:
        count: The number of rows.
        batches: At least one pair of rows and their values: an array, or a tuple of arrays.
    """
    wholes: list[np.ndarray] = []
    for rows, values in batches:
        for i, part in enumerate(values if isinstance(values, tuple) else [values]):
            if i == len(wholes):
                wholes.append(np.empty((count, *part.shape[1:]), part.dtype))
            wholes[i] = with_rows(wholes[i], rows, part)
    return tuple(wholes) if isinstance(values, tuple) else wholes[0]


def with_rows(whole: np.ndarray, rows: np.ndarray | slice, part: np.ndarray) -> np.ndarray:
    """The array with some rows replaced. It turns complex if they are."""
    whole = whole.astype(np.result_type(whole, part), copy=False)
    whole[rows] = part
    return whole
