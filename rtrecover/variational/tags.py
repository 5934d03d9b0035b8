"""Carry any number of MeshTags through refinement as one, which may tag an entity several times."""

from collections.abc import Sequence

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from ..bridge import topology
from ..bridge.tags import NO_TAG, background, distinct, tag_table
from ..forms.measures import sorted_tags


class TagStack:
    """Several MeshTags of one dimension, with a code for each value of each. Collective.

    Args:
        msh: Their mesh.
        layers: The MeshTags.

    Attributes:
        stacked: The codes as one MeshTags, to be refined; None if there are no layers.
    """

    def __init__(self, msh: Mesh, layers: Sequence[MeshTags]) -> None:
        self._layers = list(layers)
        self._values: list[np.ndarray] = []
        self._fills: list[float] = []
        entities = []
        codes = []
        for tags in layers:
            table = tag_table(msh, tags, tags.dim, "subdomain_data")
            # A tag that fills the array also belongs to the facets that refinement makes inside.
            fill = background(msh, table) if tags.dim < msh.topology.dim else NO_TAG
            values = np.array(sorted(distinct(msh, table)))
            rows, columns = np.nonzero(table < NO_TAG)
            entities.append(rows)
            codes.append(
                self._first_code(len(self._values)) + values.searchsorted(table[rows, columns])
            )
            self._values.append(values)
            self._fills.append(fill)
        self.stacked = None
        if layers:
            self.stacked = sorted_tags(
                msh, layers[0].dim, np.concatenate(entities), np.concatenate(codes)
            )

    def unstack(self, msh: Mesh, stacked: MeshTags) -> dict[MeshTags, MeshTags]:
        """For each of the layers, its like on a mesh that has inherited the codes. Collective."""
        carried = {}
        for i, tags in enumerate(self._layers):
            numbers = stacked.values - self._first_code(i)
            is_its = (numbers >= 0) & (numbers < len(self._values[i]))
            entities = stacked.indices[is_its]
            values = self._values[i][numbers[is_its]]
            if self._fills[i] < NO_TAG:
                count = topology.local_count(topology.index_map(msh, tags.dim))
                untagged = np.setdiff1d(np.arange(count), entities)
                entities = np.append(entities, untagged)
                values = np.append(values, np.full(len(untagged), self._fills[i]))
            carried[tags] = sorted_tags(msh, tags.dim, entities, values, tags.values.dtype)
            carried[tags].name = tags.name
        return carried

    def _first_code(self, layer: int) -> int:
        return sum(map(len, self._values[:layer]))
