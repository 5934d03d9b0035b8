"""Pair the two sides of some inner facets, such as contacts, on whichever ranks they are."""

import numpy as np

from ..bridge import topology
from ..cellwise.regions import Region
from ..parallel.messages import Ghosts, Ownership


class Contacts:
    """Pairs the two sides of each contact, on whichever ranks they are. Collective.

    Args:
        sides: The owned cells' sides on some facets. The ranks together have both sides of each.

    Attributes:
        facets: The local numbers of those facets, owned and ghost, in rising order.
    """

    def __init__(self, sides: Region) -> None:
        msh = sides.mesh
        facet_map = topology.index_map(msh, sides.dim)
        count = topology.local_count(facet_map)
        of_sides = sides.among(topology.entities_of_cells(msh, sides.dim))
        sides_at = topology.sum_over_ranks(facet_map, np.bincount(of_sides, minlength=count))
        self.facets = np.flatnonzero(sides_at)
        self._places = self.facets.searchsorted(of_sides)

        # These facets get a numbering of their own, so that no message carries any other.
        owned, ghosts = np.split(self.facets, [self.facets.searchsorted(facet_map.size_local)])
        first = Ownership(msh.comm, len(owned)).first
        own_numbers = range(first, first + len(owned))
        numbers = np.zeros(count, int)
        numbers[owned] = first + np.arange(len(owned))
        topology.ghosts(facet_map).update(numbers)
        owners = np.asarray(facet_map.owners)[ghosts - facet_map.size_local]
        self._ghosts = Ghosts(msh.comm, own_numbers, numbers[ghosts], owners)

    def on_facets(self, values: np.ndarray) -> np.ndarray:
        """(facet, ...) The sum of values[side, ...] over each contact's two sides. Collective."""
        sums = np.zeros((len(self.facets), *values.shape[1:]), values.dtype)
        np.add.at(sums, self._places, values)
        self._ghosts.combine(sums)
        return sums

    def on_both(self, values: np.ndarray) -> np.ndarray:
        """(side, ...) The sum of values[side, ...] over a side and its twin. Collective."""
        return self.on_facets(values)[self._places]
