"""The connected components of a graph that is spread over the ranks.

Every node points to a parent with a lower number, or to itself. Each round hooks the roots of
linked trees together and then flattens the trees, so even a long chain takes few rounds.
"""

from mpi4py import MPI

import numpy as np

from .messages import Ownership, ask


def join_across_ranks(
    count: int, nodes: np.ndarray, places: np.ndarray, hosts: Ownership
) -> tuple[np.ndarray, int]:
    """Join the nodes of all ranks that meet at some place. Collective.

    Args:
        count: The number of this rank's nodes.
        nodes: (visit) One of them.
        places: (visit) The global number of a place where it is.
        hosts: Who owns which place.

    Returns:
        The component of each of this rank's nodes, and the number of components on all ranks.
    """
    comm, forest = hosts.comm, _Forest(hosts.comm, count)
    visits = np.column_stack([places, forest.nodes[nodes]])
    met = ask(comm, hosts.owners(places), visits, _lowest_visitor)
    links = np.column_stack([visits[:, 1], met])
    while True:
        links = np.unique(np.sort(links[links[:, 0] != links[:, 1]]), axis=0)
        if not comm.allreduce(len(links) > 0, op=MPI.LOR):
            break
        forest.hook(*links.T)
        links = forest.look_up(forest.parents, links)
    is_root = forest.parents == forest.nodes
    roots = Ownership(comm, int(is_root.sum()))
    return forest.look_up(roots.first + np.cumsum(is_root) - 1, forest.parents), roots.total


def _lowest_visitor(visits: np.ndarray) -> np.ndarray:
    order = np.lexsort((visits[:, 1], visits[:, 0]))
    places, nodes = visits[order].T
    return nodes[places.searchsorted(visits[:, 0])]


class _Forest:
    """Trees of depth one over the nodes of all ranks. Every method is collective."""

    def __init__(self, comm: MPI.Comm, count: int) -> None:
        self._comm, self._ownership = comm, Ownership(comm, count)
        self.nodes = self._ownership.first + np.arange(count)
        self.parents = self.nodes.copy()

    def look_up(self, values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """The entries for any ranks' nodes, of the array whose local part is ``values``."""
        distinct, inverse = np.unique(nodes, return_inverse=True)
        owners, first = self._ownership.owners(distinct), self._ownership.first
        found = ask(self._comm, owners, distinct, lambda asked: values[asked - first])
        return found[inverse].reshape(nodes.shape)

    def hook(self, lower: np.ndarray, higher: np.ndarray) -> None:
        """Hang each higher root from the lowest root that it is linked to."""

        def adopt(links: np.ndarray) -> np.ndarray:
            np.minimum.at(self.parents, links[:, 1] - self._ownership.first, links[:, 0])
            return links[:, 0]

        ask(self._comm, self._ownership.owners(higher), np.column_stack([lower, higher]), adopt)
        moved = True
        while moved:
            before, self.parents = self.parents, self.look_up(self.parents, self.parents)
            moved = self._comm.allreduce(bool((before != self.parents).any()), op=MPI.LOR)
