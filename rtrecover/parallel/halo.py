"""Collect the cells around vertices, wherever those cells are.

A cell travels as a record with at least the fields ``cell`` and ``vertices``, in global numbers.
The owner of a vertex keeps its whole star and answers for it, so a rank hears only from ranks
whose cells are near its own.
"""

from collections.abc import Callable

import numpy as np

from .messages import Ownership, exchange


def _join(*records: np.ndarray) -> np.ndarray:
    """Concatenate as bytes: NumPy would go field by field."""
    return np.concatenate([part.view(np.uint8) for part in records]).view(records[0].dtype)


def _distinct(records: np.ndarray) -> np.ndarray:
    """The records in the order of their cells, once each."""
    return records.take(np.unique(records["cell"], return_index=True)[1])


def _is_among(numbers: np.ndarray, rising: np.ndarray) -> np.ndarray:
    """Like ``np.isin`` for a sorted second argument, which makes it several times faster."""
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
        self._vertices, self._owned_cells_at = vertices, owned_cells_at
        self._none = owned_cells_at(ghosts[:0])
        by_owner = vertices.by_owner(np.sort(ghosts))
        self._foreign = self._swap({rank: owned_cells_at(at) for rank, at in by_owner.items()})

    def around(self, vertices: np.ndarray, depth: int) -> tuple[np.ndarray, np.ndarray]:
        """Fetch ``depth`` rings of cells around global vertices. Collective.

        Returns:
            The records, in the order of their cells, and whether each may have more neighbours.
        """
        rings, whole, found = [], vertices[:0], vertices
        for _ in range(depth):
            wanted = np.unique(found[~_is_among(found, whole)])
            asked = self._vertices.request(wanted)
            rings.append(self._swap({rank: self._stars(at) for rank, at in asked.items()}))
            whole, found = np.sort(np.concatenate([whole, wanted])), rings[-1]["vertices"]
        records = _distinct(_join(*rings))
        return records, ~_is_among(records["vertices"], whole).all(axis=1)

    def _stars(self, vertices: np.ndarray) -> np.ndarray:
        touching = _is_among(self._foreign["vertices"], vertices).any(axis=1)
        return _join(self._owned_cells_at(vertices), self._foreign.compress(touching))

    def _swap(self, outgoing: dict[int, np.ndarray]) -> np.ndarray:
        incoming = exchange(self._vertices.comm, outgoing, self._none.dtype)
        return _join(self._none, *incoming.values())
