"""Find a good patch for every vertex: its star if that will do, or else the paper's remedies."""

from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike

from . import patches
from .fitter import Fitter, Trial

# Each retry adds a layer. A region that needs more is thin, where a longer patch is less accurate.
_MOST_RETRIES = 3


class Outcome(IntEnum):
    """How a vertex got its polynomial."""

    NOT_FITTED = 0
    STAR = 1
    ENLARGED = 2
    BORROWED = 3
    REDUCED = 4


class PatchSearch:
    """Finds a patch for each vertex that determines its polynomial, and has it fitted.

    Vertices whose patches reach the frontier are left out.

    Attributes:
        outcomes: (vertex) An `Outcome`.
        conditioning: (vertex) The factor by which its fit amplifies noise.
    """

    def __init__(self, fitter: Fitter) -> None:
        self._fitter = fitter
        self._mesh = fitter.mesh
        self._method = fitter.scheme.method
        self.outcomes = np.zeros(self._mesh.vertex_count, dtype=np.int8)
        self.conditioning = np.zeros(self._mesh.vertex_count)

    def run(self, centres: np.ndarray, borrow: bool) -> None:
        """Fit around some vertices. Where a star will not do, enlarge it, and at last reduce.

        Args:
            centres: The vertices.
            borrow: Whether a bad vertex first tries the star of its nearest good neighbour.
        """
        if borrow:
            centres = self._borrow(centres)
        layers = np.zeros(len(centres), dtype=np.int32)
        for _ in range(1 + _MOST_RETRIES):
            if not len(centres):
                return
            trial = self._fitter.fit(patches.around(centres, layers, self._method))
            outcomes = np.where(trial.layers > 0, Outcome.ENLARGED, Outcome.STAR)
            self._record(centres, trial.accepted, outcomes, trial.conditioning)
            bad = ~trial.accepted & (trial.layers >= 0)
            centres = centres[bad]
            layers = trial.layers[bad] + 1
        self._reduce(centres)

    def _borrow(self, centres: np.ndarray) -> np.ndarray:
        """Fit good stars, and lend them to bad vertices; return the vertices still to fit."""
        good, at_frontier = np.zeros((2, self._mesh.vertex_count), dtype=bool)

        def try_stars(vertices: np.ndarray, keep: bool) -> Trial:
            stars = patches.around(vertices, np.zeros_like(vertices), self._method)
            trial = self._fitter.fit(stars, stars_only=True, keep=keep)
            good[vertices] = trial.accepted
            at_frontier[vertices] = trial.layers < 0
            return trial

        trial = try_stars(centres, keep=True)
        self._record(centres, trial.accepted, Outcome.STAR, trial.conditioning)
        bad = centres[~trial.accepted]
        neighbours = self._mesh.neighbours(bad)
        try_stars(np.setdiff1d(neighbours.indices, centres), keep=False)
        undecided = neighbours @ at_frontier  # the nearest good star may lie on another rank
        neighbours.data = good[neighbours.indices]
        lenders = patches.nearest(self._mesh, bad, neighbours)
        rows = np.flatnonzero((np.diff(lenders.indptr) > 0) & ~undecided)
        trial = self._fitter.fit(patches.stars_of(bad[rows], lenders[rows]))
        self._record(bad[rows], trial.accepted, Outcome.BORROWED, trial.conditioning)
        return np.setdiff1d(bad, np.union1d(bad[undecided], bad[rows][trial.accepted]))

    def _reduce(self, centres: np.ndarray) -> None:
        """Give the remaining vertices the reduced fit, on their own and neighbours' stars."""
        if len(centres):
            mesh = self._mesh
            neighbours = mesh.neighbours(centres)
            ring = np.unique(neighbours.indices)
            # A region is thin if no vertex within two rings is an interior one.
            near_interior = np.zeros(mesh.vertex_count, dtype=bool)
            is_interior = ~mesh.on_boundary(self._fitter.scheme.cell.sides_at)
            near_interior[ring] = mesh.neighbours(ring) @ is_interior
            thin = ~(neighbours @ near_interior)
            trial = self._fitter.fit_graded(patches.stars_of(centres, neighbours), thin)
            outcomes = np.where(trial.accepted, Outcome.ENLARGED, Outcome.REDUCED)
            self._record(centres, trial.layers >= 0, outcomes, trial.conditioning)

    def _record(
        self,
        centres: np.ndarray,
        fitted: np.ndarray,
        outcomes: ArrayLike,
        conditioning: np.ndarray,
    ) -> None:
        """Note how some vertices fared: their ``outcomes`` hold where they were ``fitted``."""
        self.outcomes[centres] = np.where(fitted, outcomes, Outcome.NOT_FITTED)
        self.conditioning[centres] = conditioning
