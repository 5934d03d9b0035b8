"""Find a good patch for every vertex: its star if that will do, or else the paper's remedies."""

from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike

from . import patches
from .fitter import Fitter, Trial

# A region that needs more is thin, and a longer patch in it would only be less accurate.
_MOST_RETRIES = 3


class Outcome(IntEnum):
    """How a vertex got its polynomial."""

    NOT_FITTED = 0
    STAR = 1
    ENLARGED = 2
    BORROWED = 3
    REDUCED = 4


class Sweep:
    """Fits a polynomial around vertices. One whose patch reaches the frontier stays unfitted.

    Attributes:
        outcomes: (vertex) An `Outcome`.
        amplification: (vertex) How much its fit amplifies noise.
    """

    def __init__(self, fitter: Fitter) -> None:
        self._fitter, self._mesh, method = fitter, fitter.mesh, fitter.scheme.method
        self._fewest = (method.interior_cells, method.boundary_cells)
        self.outcomes = np.zeros(self._mesh.vertex_count, dtype=np.int8)
        self.amplification = np.zeros(self._mesh.vertex_count)

    def run(self, centres: np.ndarray, borrow: bool) -> None:
        """Fit around these vertices."""
        if borrow:
            centres = self._borrow(centres)
        layers = np.zeros(len(centres), dtype=np.int32)
        for _ in range(1 + _MOST_RETRIES):
            if not len(centres):
                return
            trial = self._fitter.fit(patches.around(centres, layers, self._fewest))
            outcomes = np.where(trial.layers > 0, Outcome.ENLARGED, Outcome.STAR)
            self._record(centres, trial.accepted, outcomes, trial.amplification)
            bad = trial.rejected()
            centres, layers = centres[bad], trial.layers[bad] + 1
        self._reduce(centres)

    def _borrow(self, centres: np.ndarray) -> np.ndarray:
        """Fit good stars, and lend them to bad vertices; return the vertices still to fit."""
        good, unknown = np.zeros((2, self._mesh.vertex_count), dtype=bool)

        def try_stars(vertices: np.ndarray, keep: bool) -> Trial:
            stars = patches.around(vertices, np.zeros_like(vertices), self._fewest)
            trial = self._fitter.fit(stars, stars_only=True, keep=keep)
            good[vertices], unknown[vertices] = trial.accepted, trial.layers < 0
            return trial

        trial = try_stars(centres, keep=True)
        self._record(centres, trial.accepted, Outcome.STAR, trial.amplification)
        bad = centres[~trial.accepted]
        neighbours = self._mesh.neighbours(bad)
        try_stars(np.setdiff1d(neighbours.indices, centres), keep=False)
        undecided = neighbours @ unknown
        neighbours.data = good[neighbours.indices]
        lenders = patches.nearest(self._mesh, bad, neighbours)
        rows = np.flatnonzero((np.diff(lenders.indptr) > 0) & ~undecided)
        trial = self._fitter.fit(patches.stars_of(bad[rows], lenders[rows]))
        self._record(bad[rows], trial.accepted, Outcome.BORROWED, trial.amplification)
        return np.setdiff1d(bad, np.union1d(bad[undecided], bad[rows][trial.accepted]))

    def _reduce(self, centres: np.ndarray) -> None:
        """Solve the rank-deficient problem, on the stars of the vertex and its neighbours."""
        if len(centres):
            mesh = self._mesh
            neighbours = mesh.neighbours(centres)
            ring = np.unique(neighbours.indices)
            near_interior = np.zeros(mesh.vertex_count, dtype=bool)
            near_interior[ring] = mesh.neighbours(ring) @ ~mesh.on_boundary()
            thin = ~(neighbours @ near_interior)
            trial = self._fitter.fit_graded(patches.stars_of(centres, neighbours), thin)
            outcomes = np.where(trial.accepted, Outcome.ENLARGED, Outcome.REDUCED)
            self._record(centres, trial.layers >= 0, outcomes, trial.amplification)

    def _record(
        self,
        centres: np.ndarray,
        fitted: np.ndarray,
        outcomes: ArrayLike,
        amplification: np.ndarray,
    ) -> None:
        self.outcomes[centres] = fitted * outcomes
        self.amplification[centres] = amplification
