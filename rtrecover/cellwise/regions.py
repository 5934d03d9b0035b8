"""Cells or sides of cells, and the loop that does some work on each."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from ..algebra.batched import chunks
from ..bridge.places import describe
from ..parallel.errors import together
from ..reference.cell import ReferenceCell
from ..reference.rules import Rule, gauss
from .fields import Field
from .geometry import Geometry
from .points import QuadraturePoints


@dataclass(frozen=True)
class Region:
    """Its *members* are owned cells, or with ``sides`` one side of each. Cells may repeat."""

    mesh: Mesh
    geometry: Geometry
    cells: np.ndarray
    sides: np.ndarray | None = None

    @classmethod
    def whole(cls, msh: Mesh) -> "Region":
        """All owned cells, in order."""
        geometry = Geometry(msh)
        return cls(msh, geometry, geometry.cells)

    @classmethod
    def joined(cls, regions: list["Region"]) -> "Region":
        """The sides of some regions, one after another."""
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

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Region":
        sides = None if self.sides is None else self.sides[chosen]
        return Region(self.mesh, self.geometry, self.cells[chosen], sides)

    def count(self) -> int:
        """The number of members on all ranks. Collective."""
        return self.mesh.comm.allreduce(len(self))

    def map(self, rule: Rule, work: Callable, *fields: Field | None) -> Any:
        """Join what ``work(qp, *values of the fields)`` returns for all members. Collective.

        That is an array with a row for each member, or a tuple of such. A field that is None has
        the value None.
        """
        samplers = [field and field.sampler(rule, self.sides is not None) for field in fields]
        wholes: list[np.ndarray] = []
        with together(self.mesh.comm):
            for qp in self._chunks(rule):
                result = work(qp, *(sample and sample(qp) for sample in samplers))
                for i, part in enumerate(result if isinstance(result, tuple) else [result]):
                    if i == len(wholes):
                        wholes.append(np.empty((len(self), *part.shape[1:]), part.dtype))
                    wholes[i] = with_rows(wholes[i], qp.rows, part)
        return tuple(wholes) if isinstance(result, tuple) else wholes[0]

    def _chunks(self, rule: Rule) -> Iterator[QuadraturePoints]:
        points_on = partial(QuadraturePoints, self.geometry, rule)
        floats = max(64, 4 * len(rule.weights))
        if not len(self):  # the results' shapes are needed all the same
            yield points_on(self.cells, None if self.sides is None else 0, slice(0))
        elif self.sides is None:
            for rows in chunks(len(self), floats):
                yield points_on(self.cells[rows], None, rows)
        else:
            for side in np.unique(self.sides).tolist():
                members = np.flatnonzero(self.sides == side)
                for chunk in chunks(len(members), floats):
                    yield points_on(self.cells[members[chunk]], side, members[chunk])

    def describe(self) -> str:
        """Say how many members there are, and where one is, on any partition. Collective."""
        x = self.map(gauss(self.reference, 0), lambda qp: qp.x[: qp.dim, :, 0].T)
        return describe(self.mesh.comm, x, "cell" if self.sides is None else "facet")


def with_rows(whole: np.ndarray, rows: np.ndarray | slice, part: np.ndarray) -> np.ndarray:
    """The array with some rows replaced. It turns complex if they are."""
    whole = whole.astype(np.result_type(whole, part), copy=False)
    whole[rows] = part
    return whole
