"""Let the cells around a vertex, an edge or a face agree, across ranks too."""

import numpy as np
from dolfinx.mesh import Mesh

from ..bridge import topology


class Entities:
    """A mesh's entities of one dimension, as its owned cells see them. Collective.

    Attributes:
        of_cells: (owned cell, i) The local numbers of each cell's entities.
        index_map: Their distribution.
    """

    def __init__(self, msh: Mesh, dim: int) -> None:
        cells = topology.owned_cells(msh)
        is_cell = dim == msh.topology.dim
        self.of_cells = cells[:, None] if is_cell else topology.entities_of_cells(msh, dim)[cells]
        self.index_map = topology.index_map(msh, dim)
        self._ghosts = topology.ghosts(self.index_map)

    def reduce(
        self, operation: np.ufunc, entities: np.ndarray, values: np.ndarray, initial: float
    ) -> np.ndarray:
        """(entity, ...) Combine the values that all ranks give for each entity. Collective.

        Args:
            operation: Such as ``np.add`` or ``np.maximum``.
            entities: Local numbers, in an array of any shape.
            values: One for each of those, which may be an array.
            initial: The result for an entity without a value, which the operation must ignore.
        """
        shape = topology.local_count(self.index_map), *values.shape[entities.ndim :]
        result = np.full(shape, initial, values.dtype)
        operation.at(result, entities, values)
        self._ghosts.combine(result, operation)
        return result

    def of_any(self, cells: np.ndarray) -> np.ndarray:
        """(owned cell, i) Whether an entity is in one of some cells, on any rank. Collective."""
        entities = self.of_cells[cells].ravel()
        return self.reduce(np.logical_or, entities, np.ones(len(entities), bool), 0)[self.of_cells]
