"""Collect the cells around vertices, wherever those cells are.

A cell travels as a record with at least the fields ``cell`` and ``vertices``, in global numbers.
The owner of a vertex keeps its whole star and answers for it, so a rank hears only from ranks
whose cells are near its own.
"""

from collections.abc import Callable

import numpy as np

from .messages import Ownership, exchange


def _join(*records: np.ndarray) -> np.ndarray:
    """Concatenate arrays of records as bytes, which is faster than NumPy's way, field by field."""
    return np.concatenate([part.view(np.uint8) for part in records]).view(records[0].dtype)


def _distinct(records: np.ndarray) -> np.ndarray:
    """One record for each cell among these, in the order of the cells' global numbers."""
    return records.take(np.unique(records["cell"], return_index=True)[1])


def _is_among(numbers: np.ndarray, rising: np.ndarray) -> np.ndarray:
    """Whether each number is in a sorted array. This is several times faster than ``np.isin``."""
    return rising.searchsorted(numbers, "left") < rising.searchsorted(numbers, "right")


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
        self._vertices = vertices
        self._owned_cells_at = owned_cells_at
        self._no_records = owned_cells_at(ghosts[:0])
        by_owner = vertices.by_owner(np.sort(ghosts))
        self._foreign = self._swap({rank: owned_cells_at(at) for rank, at in by_owner.items()})

    def around(self, vertices: np.ndarray, depth: int) -> tuple[np.ndarray, np.ndarray]:
        """Fetch ``depth`` rings of cells around global vertices. Collective.

        Returns:
            The records, in the order of their cells, and whether each may have more neighbours.
        """
        rings = []
        whole = vertices[:0]  # The stars of these vertices have been fetched.
        found = vertices
        for _ in range(depth):
            wanted = np.unique(found[~_is_among(found, whole)])
            asked = self._vertices.request(wanted)
            rings.append(self._swap({rank: self._stars(at) for rank, at in asked.items()}))
            whole = np.sort(np.concatenate([whole, wanted]))
            found = rings[-1]["vertices"]
        records = _distinct(_join(*rings))
        return records, ~_is_among(records["vertices"], whole).all(axis=1)

    def _stars(self, vertices: np.ndarray) -> np.ndarray:
        """The records of all ranks' cells at a sorted list of this rank's own vertices."""
        touching = _is_among(self._foreign["vertices"], vertices).any(axis=1)
        return _join(self._owned_cells_at(vertices), self._foreign.compress(touching))

    def _swap(self, outgoing: dict[int, np.ndarray]) -> np.ndarray:
        """Send records to some ranks, and return all that were sent here. Collective."""
        incoming = exchange(self._vertices.comm, outgoing, self._no_records.dtype)
        return _join(self._no_records, *incoming.values())
