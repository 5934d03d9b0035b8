"""Find a good patch for every vertex: its star if that will do, or else the paper's remedies."""

from dataclasses import replace
from enum import IntEnum

import numpy as np

from . import patches as rules
from .cells import sizes
from .fitter import Fitter
from .patches import Patches

# A region that needs more is thin, and a longer patch in it would only be less accurate.
_MOST_ENLARGEMENTS = 4
# Singular values to ignore: in a thin region all that magnify noise, elsewhere only rounding.
_THIN_CUTOFF, _THICK_CUTOFF = 1e-2, 1e-6


class Outcome(IntEnum):
    """How a vertex got its polynomial."""

    NOT_FITTED = 0
    STAR = 1
    ENLARGED = 2
    BORROWED = 3
    REDUCED = 4


class Sweep:
    """Fits a polynomial around vertices, and records how.

    Args:
        fitter: Receives the fits.
        frontier: (cell) Whether the cell may have neighbours that are not among these cells. A
            vertex whose patch reaches such a cell is left `NOT_FITTED`.

    Attributes:
        outcomes: (vertex) An `Outcome`.
        amplification: (vertex) How much the fit amplifies noise.
    """

    def __init__(self, fitter: Fitter, frontier: np.ndarray) -> None:
        self._fitter, self._mesh, self._frontier = fitter, fitter.mesh, frontier
        method = fitter.scheme.method
        self._fewest = np.where(
            self._mesh.on_boundary, method.boundary_cells, method.interior_cells
        )
        self.outcomes = np.zeros(len(self._fewest), dtype=np.int8)
        self.amplification = np.zeros(len(self._fewest))

    def run(self, centres: np.ndarray, borrow: bool) -> None:
        """Fit around these vertices."""
        mesh = self._mesh
        stars = self._known(rules.stars(mesh, centres))
        large = self._large_enough(stars.centres)
        bad = rules.join(stars.where(~large), self._attempt(stars.where(large), Outcome.STAR))
        if borrow:
            bad = self._borrow(bad)
        for _ in range(_MOST_ENLARGEMENTS):
            if not len(bad.centres):
                return
            enlarged = self._known(rules.enlarge(mesh, bad, self._fewest))
            bad = self._attempt(enlarged, Outcome.ENLARGED)
        self._reduce(bad.centres)

    def _large_enough(self, centres: np.ndarray) -> np.ndarray:
        return (sizes(self._mesh.stars) >= self._fewest)[centres]

    def _known(self, patches: Patches) -> Patches:
        """The patches that more cells beyond the frontier could not change."""
        return patches.where(~(patches.cells @ self._frontier)) if self._frontier.any() else patches

    def _attempt(self, patches: Patches, outcome: Outcome) -> Patches:
        """Fit, and return the patches that were singular or nearly so."""
        amplification = self._fitter.fit(patches)
        failed = np.isnan(amplification)
        self.outcomes[patches.centres[~failed]] = outcome
        self.amplification[patches.centres] = amplification
        return patches.where(failed)

    def _borrow(self, bad: Patches) -> Patches:
        """Fit on the stars of good neighbours; return the stars of the vertices with none."""
        mesh = self._mesh
        neighbours = bad.cells @ mesh.cell_vertices
        candidates = np.unique(neighbours.indices)
        candidates = candidates[self._large_enough(candidates)]
        trial = replace(self._fitter, results=[]).fit(rules.stars(mesh, candidates))
        neighbours.data = np.isin(neighbours.indices, candidates[~np.isnan(trial)])
        loans = rules.borrow(mesh, bad.centres, neighbours)
        lent = sizes(loans.cells) > 0
        failed = self._attempt(loans.where(lent), Outcome.BORROWED)
        return rules.join(bad.where(~lent), rules.stars(mesh, failed.centres))

    def _reduce(self, centres: np.ndarray) -> None:
        """Solve the rank-deficient problem, on a patch that stays near the vertex."""
        mesh = self._mesh
        patches = self._known(rules.add_ring(mesh, rules.stars(mesh, centres)))
        thick = patches.cells @ mesh.cell_vertices @ ~mesh.on_boundary
        cutoff = np.where(thick, _THICK_CUTOFF, _THIN_CUTOFF)
        amplification, complete = self._fitter.fit_graded(patches, cutoff)
        self.outcomes[patches.centres] = np.where(complete, Outcome.ENLARGED, Outcome.REDUCED)
        self.amplification[patches.centres] = amplification
