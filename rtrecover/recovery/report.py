"""What happened to the patches."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ..fit.remedies import Outcome


@dataclass(frozen=True)
class Report:
    """Counts of patches over all ranks. A vertex has a patch for each material that meets there.

    Attributes:
        patches: All patches.
        enlarged: Those with more cells than the vertex's star.
        borrowed: Those that are the star of a neighbouring vertex.
        reduced: Those whose region is too small to determine the whole polynomial.
        worst_conditioning: The largest factor by which a fit's coefficients amplify noise in the
            degrees of freedom, relative to a plain mean.
    """

    patches: int
    enlarged: int
    borrowed: int
    reduced: int
    worst_conditioning: float

    def __str__(self) -> str:
        return (
            f"{self.patches} patches: {self.enlarged} enlarged, {self.borrowed} borrowed, "
            f"{self.reduced} reduced; worst conditioning {self.worst_conditioning:.3g}"
        )


class Tally:
    """One rank's share of a report."""

    def __init__(self) -> None:
        self._counts = np.zeros(len(Outcome), dtype=np.int64)
        self._worst = 0.0

    def add(self, outcomes: np.ndarray, conditioning: np.ndarray) -> None:
        """Count some fitted patches."""
        self._counts += np.bincount(outcomes, minlength=len(Outcome))
        self._worst = max(self._worst, float(conditioning.max(initial=0.0)))

    def report(self, comm: MPI.Comm) -> Report:
        """Add up all ranks' counts. Collective."""
        counts = comm.allreduce(self._counts).tolist()
        kinds = (Outcome.ENLARGED, Outcome.BORROWED, Outcome.REDUCED)
        enlarged, borrowed, reduced = (counts[kind] for kind in kinds)
        return Report(
            sum(counts), enlarged, borrowed, reduced, comm.allreduce(self._worst, MPI.MAX)
        )
