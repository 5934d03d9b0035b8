"""The connected components of a graph that is spread over the ranks.

Every node points to a parent with a lower number, or to itself. Each round hooks the roots of
linked trees together and then flattens the trees, so even a long chain takes few rounds.
"""

from mpi4py import MPI

import numpy as np

from .messages import Ghosts, Ownership, ask


def join_across_ranks(
    count: int, nodes: np.ndarray, entities: np.ndarray, ownership: Ownership
) -> tuple[np.ndarray, int]:
    """Find the connected components, where nodes that touch one entity are linked. Collective.

    Args:
        count: The number of this rank's nodes.
        nodes: (incidence) The local number of a node.
        entities: (incidence) The global number of an entity that it touches, such as a facet.
        ownership: Which rank owns which entity.

    Returns:
        The component of each of this rank's nodes, and the number of components on all ranks.
    """
    comm = ownership.comm
    forest = _Forest(comm, count)
    incidences = np.column_stack([entities, forest.nodes[nodes]])
    lowest = ask(comm, ownership.owners(entities), incidences, _lowest_node)
    links = np.column_stack([incidences[:, 1], lowest])
    while True:
        links = np.unique(np.sort(links[links[:, 0] != links[:, 1]]), axis=0)
        if not comm.allreduce(len(links) > 0, op=MPI.LOR):
            break
        forest.hook(*links.T)
        links = forest.look_up(forest.parents, links)
    is_root = forest.parents == forest.nodes
    roots = Ownership(comm, int(is_root.sum()))
    return forest.look_up(roots.first + np.cumsum(is_root) - 1, forest.parents), roots.total


class ComponentSums:
    """Sums up values over the components that `join_across_ranks` has found. Collective.

    Args:
        comm: The ranks.
        components: (node) The component of each of this rank's nodes.
        count: The number of components on all ranks.
    """

    def __init__(self, comm: MPI.Comm, components: np.ndarray, count: int) -> None:
        own = len(range(comm.rank, count, comm.size))
        hosts = Ownership(comm, own)
        places = components - hosts.first
        is_ghost = (places < 0) | (places >= own)
        ghosts, among_ghosts = np.unique(components[is_ghost], return_inverse=True)
        places[is_ghost] = own + among_ghosts
        self._places = places
        self._size = own + len(ghosts)
        owned = range(hosts.first, hosts.first + own)
        self._ghosts = Ghosts(comm, owned, ghosts, hosts.owners(ghosts))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """(node, ...) The sum of values[node, ...] over the node's component."""
        sums = np.zeros((self._size, *values.shape[1:]))
        np.add.at(sums, self._places, values)
        self._ghosts.combine(sums)
        return sums[self._places]


def _lowest_node(incidences: np.ndarray) -> np.ndarray:
    """For each row (entity, node), the lowest node that any row has with the same entity."""
    order = np.lexsort((incidences[:, 1], incidences[:, 0]))
    entities, nodes = incidences[order].T
    return nodes[entities.searchsorted(incidences[:, 0])]


class _Forest:
    """A union-find structure over the nodes of all ranks. Every method is collective.

    Attributes:
        nodes: The global numbers of this rank's nodes.
        parents: (node) The global number of the root of its tree.
    """

    def __init__(self, comm: MPI.Comm, count: int) -> None:
        self._comm = comm
        self._ownership = Ownership(comm, count)
        self.nodes = self._ownership.first + np.arange(count)
        self.parents = self.nodes.copy()

    def look_up(self, values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Read a distributed array, whose local part is ``values``, at global node numbers."""
        distinct, inverse = np.unique(nodes, return_inverse=True)
        owners = self._ownership.owners(distinct)
        first = self._ownership.first
        found = ask(self._comm, owners, distinct, lambda asked: values[asked - first])
        return found[inverse].reshape(nodes.shape)

    def hook(self, lower: np.ndarray, higher: np.ndarray) -> None:
        """Hang each higher root from the lowest root that it is linked to, and flatten."""

        def adopt(links: np.ndarray) -> np.ndarray:
            np.minimum.at(self.parents, links[:, 1] - self._ownership.first, links[:, 0])
            return links[:, 0]

        ask(self._comm, self._ownership.owners(higher), np.column_stack([lower, higher]), adopt)
        moved = True
        while moved:
            before = self.parents
            self.parents = self.look_up(before, before)
            moved = self._comm.allreduce(bool((before != self.parents).any()), op=MPI.LOR)
