"""Contacts: inner facets across which the flow is a conductance times the jump in u.

The conductance is that of two halves in series. So each side of a contact has a Robin condition
with twice the conductance, whose ambient is the *mid value*: an unknown that the two sides share.
"""

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap

from ..bridge import topology
from ..cellwise.fields import Field, Sampler, Switch
from ..parallel.messages import Ghosts, Ownership
from ..reference.rules import Rule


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

    def on_facets(self, values: np.ndarray) -> np.ndarray:
        """(facet, ...) The sum of values[side, ...] over each contact's two sides. Collective."""
        sums = np.zeros((len(self.facets), *values.shape[1:]), values.dtype)
        np.add.at(sums, self._places, values)
        self._ghosts.combine(sums)
        return sums

    def on_both(self, values: np.ndarray) -> np.ndarray:
        """(side, ...) The sum of values[side, ...] over a side and its twin. Collective."""
        return self.on_facets(values)[self._places]


class HalfContact(Field):
    """The conductance of one side's half of a contact, which is twice that of the whole."""

    def __init__(self, conductance: Field) -> None:
        self._whole = conductance
        self.name = conductance.name
        self.degree = conductance.degree
        self.switches = conductance.switches
        self.own_rule = conductance.own_rule

    def _sampler(self, rule: Rule, on_sides: bool) -> Sampler:
        whole = self._whole.sampler(rule, on_sides)
        return lambda qp: 2 * whole(qp)

    @property
    def conditions(self) -> list[Switch]:
        """The conditions in the formula of the whole conductance."""
        return self._whole.conditions
