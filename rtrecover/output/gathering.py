"""Copy a plane mesh, and what lives on it, to rank 0, which alone draws."""

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from ..algebra.batched import chunks
from ..bridge import topology
from ..bridge.tags import tag_table
from ..cellwise.functions import FunctionField
from ..cellwise.geometry import Geometry
from ..cellwise.location import Locator
from ..cellwise.points import CellPoints


class Gathered:
    """All cells of a mesh on rank 0, and none on the other ranks. Collective, as are its methods.

    Attributes:
        geometry: The maps from the reference cell to the gathered cells.
        points: (node, axis) The nodes of those cells, one cell after another.
    """

    def __init__(self, msh: Mesh) -> None:
        self._mesh = msh
        self._local = Geometry(msh)
        nodes = self._gather(self._local.nodes(self._local.cells))
        self.geometry = self._local.with_nodes(nodes)
        self.points = nodes.reshape(-1, 3)[:, :2]

    def _gather(self, rows: np.ndarray) -> np.ndarray:
        """The rows of all ranks on rank 0, in the order of the ranks; no rows on the others."""
        return np.concatenate(self._mesh.comm.gather(rows) or [rows[:0]])

    def tags(self, tags: MeshTags) -> np.ndarray:
        """(cell, entity, layer) The tags of each cell, or of its edges."""
        entities = topology.entities_of_cells(self._mesh, tags.dim)[self._local.cells]
        return self._gather(tag_table(self._mesh, tags, tags.dim, "field")[entities])

    def values(self, field: FunctionField, at: np.ndarray) -> np.ndarray:
        """(cell, point, *shape) A field's real part. A cell where it is not finite has only NaN."""
        cells = self._local.cells
        values = np.empty((len(cells), len(at), *field.shape))
        with np.errstate(invalid="ignore"):
            for rows in chunks(len(cells), 8 * len(at)):
                values[rows] = field(CellPoints(self._local, cells[rows], at)).real
        values[~np.isfinite(values).all(axis=tuple(range(1, values.ndim)))] = np.nan
        return self._gather(values)

    def locate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Find points x[point, axis] in the gathered cells. Not collective.

        Returns:
            The indices of those that lie in the mesh, a cell for each, and its reference point.
        """
        return Locator(self.geometry, self._mesh.geometry.x.dtype).first(x)
