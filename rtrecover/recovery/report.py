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


def report_on(comm: MPI.Comm, outcomes: np.ndarray, conditioning: np.ndarray) -> Report:
    """Count the patches of all ranks. Collective."""
    kinds = (Outcome.ENLARGED, Outcome.BORROWED, Outcome.REDUCED)
    counts = [len(outcomes), *(np.count_nonzero(outcomes == kind.value) for kind in kinds)]
    patches, enlarged, borrowed, reduced = comm.allreduce(np.array(counts)).tolist()
    worst = comm.allreduce(float(conditioning.max(initial=0.0)), MPI.MAX)
    return Report(patches, enlarged, borrowed, reduced, worst)
