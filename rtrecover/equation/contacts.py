"""Pair the two sides of some inner facets, such as contacts, on whichever ranks they are."""

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap

from ..bridge import topology
from ..cellwise.fluxes import all_facets
from ..cellwise.regions import Region
from ..parallel.messages import Ghosts, Ownership


class Contacts:
    """Pairs the two sides of each contact, on whichever ranks they are. Collective.

    Args:
        comm: The mesh's communicator.
        facet_map: The index map of all facets.
        facets: The local numbers of the contacts, owned and ghost, in rising order.
        of_sides: (side) The facet of each owned cell's side that is a contact.
    """

    def __init__(
        self, comm: MPI.Comm, facet_map: IndexMap, facets: np.ndarray, of_sides: np.ndarray
    ) -> None:
        self.facets = facets
        self._places = facets.searchsorted(of_sides)
        owned = int(facets.searchsorted(facet_map.size_local))
        first = Ownership(comm, owned).first
        numbers = np.zeros(topology.local_count(facet_map), int)
        numbers[facets[:owned]] = first + np.arange(owned)
        topology.ghosts(facet_map).update(numbers)
        owners = np.asarray(facet_map.owners)[facets[owned:] - facet_map.size_local]
        self._ghosts = Ghosts(comm, range(first, first + owned), numbers[facets[owned:]], owners)

    @classmethod
    def of(cls, sides: Region) -> "Contacts":
        """Pair the sides of a region that has both sides of each of its facets. Collective."""
        facets = all_facets(Region(sides.mesh, sides.geometry, sides.geometry.cells))
        of_sides = sides.among(facets.numbers)
        counts = np.bincount(of_sides, minlength=facets.size)
        counts = topology.sum_over_ranks(facets.index_map, counts)
        return cls(sides.mesh.comm, facets.index_map, np.flatnonzero(counts), of_sides)

    def on_facets(self, values: np.ndarray) -> np.ndarray:
        """(facet, ...) The sum of values[side, ...] over each contact's two sides. Collective."""
        sums = np.zeros((len(self.facets), *values.shape[1:]), values.dtype)
        np.add.at(sums, self._places, values)
        self._ghosts.combine(sums)
        return sums

    def on_both(self, values: np.ndarray) -> np.ndarray:
        """(side, ...) The sum of values[side, ...] over a side and its twin. Collective."""
        return self.on_facets(values)[self._places]
