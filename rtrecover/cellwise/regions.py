"""Cells or sides of cells, and the quadrature points on them."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from ..bridge import topology
from ..core import tensors
from ..core.blocks import chunks
from ..parallel.errors import together
from .geometry import Geometry
from .rules import Rule, on_side, side_normal

if TYPE_CHECKING:
    from .fields import Field


class Sites:
    """A rule's points on a few cells, or on the same side of each.

    Arrays have the axes (cell, point, ...), with one point for what is constant on a cell.

    Attributes:
        rows: The cells' places in their region.
        points: (point, axis) In the reference cell.
    """

    def __init__(
        self,
        geometry: Geometry,
        rule: Rule,
        cells: np.ndarray,
        side: int | None,
        rows: np.ndarray | slice,
    ) -> None:
        self._geometry, self.dim = geometry, geometry.dim
        self.rule, self.cells, self.side, self.rows = rule, cells, side, rows
        self.points = rule.points if side is None else on_side(rule.points, side)

    def only(self, chosen: np.ndarray) -> "Sites":
        """The sites on some of the cells."""
        return Sites(self._geometry, self.rule, self.cells[chosen], self.side, slice(0))

    @functools.cached_property
    def x(self) -> np.ndarray:
        """(3, cell, point) The coordinates."""
        return self._geometry.coordinates(self.cells, self.points)

    @functools.cached_property
    def jacobian(self) -> np.ndarray:
        """(cell, point, axis, reference axis) J."""
        return self._geometry.jacobians(self.cells, self.points)

    @functools.cached_property
    def inverse_jacobian(self) -> np.ndarray:
        """(cell, point, reference axis, axis) J⁻¹."""
        return tensors.inverse(self.jacobian)

    @functools.cached_property
    def volume(self) -> np.ndarray:
        """The density of the volume: its mean is the cell's."""
        return abs(tensors.determinant(self.jacobian)) / math.factorial(self.dim)

    @functools.cached_property
    def area_normal(self) -> np.ndarray:
        """(cell, point, axis) The outward normal of the side, times the density of its area."""
        assert self.side is not None
        return self.volume[..., None] * (side_normal(self.dim, self.side) @ self.inverse_jacobian)

    @functools.cached_property
    def measure(self) -> np.ndarray:
        """The density of the volume, or of the side's area."""
        return self.volume if self.side is None else np.linalg.norm(self.area_normal, axis=2)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """(cell) The mean of values[cell, point] over the reference cell or facet."""
        return values[:, 0] if values.shape[1] == 1 else values @ self.rule.weights

    def integral(self, values: np.ndarray) -> np.ndarray:
        """(cell) The integral of values[cell, point]."""
        return self.mean(values * self.measure)

    def flux(self, reference: np.ndarray) -> np.ndarray:
        """Piola's map, which keeps the flow through every surface and its outward sense."""
        return tensors.apply(self.jacobian / self.volume[..., None, None], reference)

    def gradient(self, reference: np.ndarray) -> np.ndarray:
        """The gradient that goes with one in reference coordinates."""
        return tensors.apply(self.inverse_jacobian.swapaxes(2, 3), reference)


@dataclass(frozen=True)
class Region:
    """Owned cells, or with ``sides`` one side of each. A cell may come more than once."""

    mesh: Mesh
    cells: np.ndarray
    sides: np.ndarray | None = None

    @classmethod
    def whole(cls, msh: Mesh) -> "Region":
        """All owned cells, in order."""
        return cls(msh, topology.owned_cells(msh))

    @classmethod
    def joined(cls, regions: list["Region"]) -> "Region":
        """The sides of some regions, one after another."""
        cells, sides = zip(*((each.cells, each.sides) for each in regions), strict=True)
        return cls(regions[0].mesh, np.concatenate(cells), np.concatenate(sides))

    def among(self, marks: np.ndarray) -> np.ndarray:
        """(member) The entries of marks[cell, side]."""
        return marks[self.cells, self.sides]

    @property
    def dim(self) -> int:
        """The dimension of its members."""
        return self.mesh.topology.dim - (self.sides is not None)

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, chosen: np.ndarray) -> "Region":
        sides = None if self.sides is None else self.sides[chosen]
        return Region(self.mesh, self.cells[chosen], sides)

    def count(self) -> int:
        """The number of members on all ranks. Collective."""
        return self.mesh.comm.allreduce(len(self))

    def map(self, rule: Rule, work: Callable, *fields: "Field | None") -> Any:
        """Join what ``work(sites, *values of the fields)`` returns for all members. Collective.

        That is an array with a row for each member, or a tuple of such. A field that is None has
        the value None.
        """
        on_sides, wholes = self.sides is not None, list[np.ndarray]()
        samplers = [field and field.sampler(rule, on_sides) for field in fields]
        with together(self.mesh.comm):
            for sites in self._sites(rule):
                result = work(sites, *(sample and sample(sites) for sample in samplers))
                for i, part in enumerate(result if isinstance(result, tuple) else [result]):
                    if i == len(wholes):
                        wholes.append(np.empty((len(self), *part.shape[1:]), part.dtype))
                    wholes[i] = written(wholes[i], sites.rows, part)
        return tuple(wholes) if isinstance(result, tuple) else wholes[0]

    def _sites(self, rule: Rule) -> Iterator[Sites]:
        geometry, floats = Geometry(self.mesh), max(64, 4 * len(rule.weights))
        if not len(self):  # the results' shapes are needed all the same
            yield Sites(geometry, rule, self.cells, None if self.sides is None else 0, slice(0))
        elif self.sides is None:
            for rows in chunks(len(self), floats):
                yield Sites(geometry, rule, self.cells[rows], None, rows)
        else:
            for side in np.unique(self.sides).tolist():
                members = np.flatnonzero(self.sides == side)
                for chunk in chunks(len(members), floats):
                    yield Sites(geometry, rule, self.cells[members[chunk]], side, members[chunk])

    def describe(self) -> str:
        """Say how many members there are, and where one is, on any partition. Collective."""
        middle = Rule(np.full((1, self.dim), 1 / (self.dim + 1)), np.ones(1))
        x = self.map(middle, lambda sites: sites.x[: sites.dim, :, 0].T)
        first = tuple(x[np.lexsort(x.T[::-1])[0]]) if len(x) else (np.inf,)
        place = ", ".join(f"{each:.6g}" for each in self.mesh.comm.allreduce(first, op=MPI.MIN))
        count, kind = self.count(), "cell" if self.sides is None else "facet"
        if count == 1:
            return f"the {kind} at ({place})"
        return f"{count} {kind}s, such as the one at ({place})"


def written(whole: np.ndarray, rows: np.ndarray | slice, part: np.ndarray) -> np.ndarray:
    """The array with some rows replaced. It turns complex if they are."""
    whole = whole.astype(np.result_type(whole, part), copy=False)
    whole[rows] = part
    return whole
