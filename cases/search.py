"""Hold the guarantees against one drawn problem."""

import warnings
from typing import NamedTuple

from mpi4py import MPI

import rtrecover

from .drawn import Drawn
from .true_error import TrueError

ROUNDS = (0, 1, 3)
# The true error's own quadrature is good to about a tenth of this.
TOLERANCE = 1e-4


class Findings(NamedTuple):
    """Ratios to the raw flux's error, of which the guarantees say that none is above 1.

    Attributes:
        lower: The lower bound, over the error in the norm's first integral.
        upper: The error over the upper bound; zero if that is infinite.
        conservative: The conservative flux's error, for each of `ROUNDS`.
        local: That of `rtrecover.recover_conservative`; zero where its assumptions fail.
        features: Those of the problem.
        warnings: All that were given.
    """

    lower: float
    upper: float
    conservative: list[float]
    local: float
    features: list[str]
    warnings: list[str]

    @property
    def hold(self):
        """Whether the problem is no counterexample."""
        return max(self.lower, self.upper, *self.conservative, self.local) <= 1 + TOLERANCE


def examine(seed, comm=MPI.COMM_WORLD, bricks=False):
    """Solve, bound and improve the problem with this seed, on simplices or on bricks."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        drawn = Drawn(seed, comm, bricks)
        problem, measure, data = drawn.problem, TrueError(drawn), drawn.coefficients
        flux, bound = problem.solve()[0], problem.error_bound()
        inside, error = measure(flux)
        conservative = [measure(problem.recover_conservative(each))[1] / error for each in ROUNDS]
        local = 0.0
        if "materials" not in drawn.features:  # there the body force is no gradient
            better = rtrecover.recover_conservative(
                flux, data["diffusion"], cell_tags=data["cell_tags"]
            )
            local = measure(better)[1] / error
    messages = [str(each.message) for each in caught]
    return Findings(
        bound.lower / inside, error / bound.total, conservative, local, drawn.features, messages
    )
