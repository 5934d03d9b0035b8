"""Hold one guarantee against the `Drawn` problem with a seed, for tests that name their seeds.

The search itself is in `trial.py`, which measures its slack. Here the slack is fixed.
"""

import warnings
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

import rtrecover

from . import quantities
from .drawn import Drawn
from .true_error import TrueError

ROUNDS = (0, 1, 3)
# The true error's own quadrature is good to about a tenth of this.
TOLERANCE = 1e-4
# Of a quantity's terms. Far from the origin, rounding moves a thin domain by a tenth of this.
ROUNDING = 1e-10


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


def examine(seed, comm=MPI.COMM_WORLD, bricks=False, contact=False):
    """Solve, bound and improve the problem with this seed, on simplices or on bricks."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        drawn = Drawn(seed, comm, bricks, contact)
        problem = drawn.problem
        measure = TrueError(drawn)
        data = drawn.coefficients
        flux, _ = problem.solve()
        bound = problem.error_bound()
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


def bound_a_scalar(seed, comm=MPI.COMM_WORLD, bricks=False, contact=False):
    """Both bounds of a Lagrange function's error over that error, and the problem's features."""
    with warnings.catch_warnings(action="ignore"):
        drawn = Drawn(seed, comm, bricks, contact)
        u_h = drawn.approximation(np.random.default_rng([seed, 13]))
        bound = drawn.problem.error_bound(scalar=u_h)
        error = TrueError(drawn).of_scalar(u_h)
    return bound.lower / error, bound.total / error, drawn.features


class Enclosed(NamedTuple):
    """How one quantity of a problem was enclosed.

    Attributes:
        name: The argument of `enclose`.
        miss: The value's error over the half width, of which the guarantee says it is at most 1.
        width: The half width, over the sum of the magnitudes that the quantity is made of.
        features: Those of the problem.
    """

    name: str
    miss: float
    width: float
    features: list[str]


def enclose_some(seed, comm=MPI.COMM_WORLD, bricks=False, count=2, contact=False):
    """Enclose a few quantities of the problem with this seed."""
    with warnings.catch_warnings(action="ignore"):
        drawn = Drawn(seed, comm, bricks, contact)
        rng = np.random.default_rng([seed, 11])
        found = []
        for arguments, quantity in quantities.some(drawn, rng, count):
            enclosure = drawn.problem.enclose(**arguments)
            terms = quantity(fineness=2)
            value = terms.sum()
            size = abs(terms).sum()
            half = (enclosure.upper - enclosure.lower) / 2
            miss = abs(enclosure.value - value) / (half + ROUNDING * size)
            found.append(Enclosed(next(iter(arguments)), miss, half / size, drawn.features))
    return found
