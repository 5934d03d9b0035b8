"""Collect the cells around vertices, wherever those cells are.

A cell travels as a record with at least the fields ``cell`` and ``vertices``, in global numbers.
The owner of a vertex keeps its whole star and answers for it, so a rank hears only from ranks
whose cells are near its own.
"""

from collections.abc import Callable

import numpy as np

from .messages import Ownership, exchange


def _merge(*records: np.ndarray) -> np.ndarray:
    """The records in the order of their cells, once each."""
    joined = np.concatenate(records)
    return joined[np.unique(joined["cell"], return_index=True)[1]]


def _touching(records: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    return records[np.isin(records["vertices"], vertices).any(axis=1)]


class Halo:
    """The stars of this rank's vertices, ready for others to ask for. Collective.

    Args:
        vertices: Who owns which vertex.
        ghosts: The global numbers of this rank's vertices that others own.
        owned_cells_at: Gives the records of the owned cells at some of this rank's vertices.
    """

    def __init__(
        self,
        vertices: Ownership,
        ghosts: np.ndarray,
        owned_cells_at: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self._vertices, self._owned_cells_at = vertices, owned_cells_at
        self._none = owned_cells_at(ghosts[:0])
        by_owner = vertices.by_owner(np.sort(ghosts))
        self._foreign = self._swap({rank: owned_cells_at(at) for rank, at in by_owner.items()})

    def around(self, vertices: np.ndarray, depth: int) -> tuple[np.ndarray, np.ndarray]:
        """Fetch ``depth`` rings of cells around global vertices. Collective.

        Returns:
            The records, in the order of their cells, and the vertices whose stars are whole.
        """
        records, whole, wanted = self._none, vertices[:0], np.unique(vertices)
        for _ in range(depth):
            asked = self._vertices.request(wanted)
            ring = self._swap({rank: self._stars(at) for rank, at in asked.items()})
            records, whole = _merge(records, ring), np.union1d(whole, wanted)
            wanted = np.setdiff1d(ring["vertices"], whole)
        return records, whole

    def _stars(self, vertices: np.ndarray) -> np.ndarray:
        return np.concatenate([self._owned_cells_at(vertices), _touching(self._foreign, vertices)])

    def _swap(self, outgoing: dict[int, np.ndarray]) -> np.ndarray:
        incoming = exchange(self._vertices.comm, outgoing, self._none.dtype)
        return np.concatenate([self._none, *incoming.values()])
