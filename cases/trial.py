"""Hold all guarantees against the problem that one seed draws.

Each guarantee is a claim that one number is at most another, where one of them comes from the
exact solution. A claim fails if it misses by more than its *slack*. That is the rounding, plus
twice the difference between the last two rules for the exact solution. The rules get finer until
that difference cannot change the verdict.
"""

import functools
import time
import traceback
import warnings
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

import rtrecover

from . import quantities
from .true_error import TrueError
from .varied import Varied

ROUNDS = (3, 0, 3, 1, 3)  # The seeds take turns, and most have the default.
ROUNDING = 2e-13  # of the norms of p and u; the manual claims this share of a sum's terms
# An enclosure has the library's rounding in its width. This much of the terms is the reference's.
_SUM_ROUNDING = 32 * np.finfo(float).eps
_FINEST = 3
_CLEAR = 10  # A verdict is clear if the gap is this many differences between two rules.
_ENCLOSURES = 2


class Claim(NamedTuple):
    """A guarantee that `small` is at most `large`, up to `slack`.

    Its `certainty` is that of the result that makes it, if that has one.
    """

    name: str
    small: float
    large: float
    slack: float
    certainty: str | None = None

    @property
    def holds(self):
        """Whether it is true. It is not if a number is NaN."""
        return bool(self.small <= self.large + self.slack)


def settle(claims_at):
    """The claims that a function of the fineness gives, with the rules' error in their slack."""
    claims = claims_at(0)
    for fineness in range(1, _FINEST + 1):
        coarse = np.array([claim[1:3] for claim in claims])
        claims = claims_at(fineness)
        small, large, rounding = np.array([claim[1:4] for claim in claims]).T
        with np.errstate(invalid="ignore"):  # An infinite bound leaves no doubt.
            doubts = np.nan_to_num(abs(large - small - np.diff(coarse)[:, 0]))
        if ((_CLEAR * doubts < abs(large - small)) | (doubts <= rounding)).all():
            break
    pairs = zip(claims, doubts, strict=True)
    return [claim._replace(slack=claim.slack + 2 * doubt) for claim, doubt in pairs]


class Trial:
    """The checks of one drawn problem. Each returns its claims and the results that make them."""

    def __init__(self, drawn, seed):
        self._drawn = drawn
        self._problem = drawn.problem
        self._seed = seed
        self._measure = functools.cache(functools.partial(TrueError, drawn))

    @functools.cached_property
    def _flux(self):
        return self._problem.solve()[0]

    @functools.cached_property
    def _rounding(self):
        """What rounding may add to an energy norm."""
        measure = self._measure(0)
        return ROUNDING * (measure.size() + measure.size_of_scalar()) + measure.noise()

    def flux_bounds(self):
        """The raw flux's error lies between its bounds."""
        flux = self._flux
        bound = self._problem.error_bound()

        def claims_at(fineness):
            inside, error = self._measure(fineness)(flux)
            return [
                Claim("flux lower", bound.lower, inside, self._rounding),
                Claim("flux upper", error, bound.total, self._rounding),
            ]

        return settle(claims_at), bound

    def conservative_fluxes(self):
        """The conservative flux and the local one are no worse than the raw one."""
        raw = self._flux
        rounds = ROUNDS[self._seed % len(ROUNDS)]
        fluxes = {f"{rounds} rounds": self._problem.recover_conservative(rounds)}
        if "materials" not in self._drawn.features:  # There the body force is no gradient.
            data = self._drawn.coefficients
            fluxes["local"] = rtrecover.recover_conservative(
                raw, data["diffusion"], cell_tags=data["cell_tags"]
            )

        def claims_at(fineness):
            measure = self._measure(fineness)
            _, error = measure(raw)
            return [
                Claim(f"conservative, {name}", measure(flux)[1], error, self._rounding)
                for name, flux in fluxes.items()
            ]

        return settle(claims_at), None

    def lagrange_bounds(self):
        """The error of a Lagrange function near u lies between its bounds."""
        u_h = self._drawn.approximation(np.random.default_rng([self._seed, 13]))
        bound = self._problem.error_bound(scalar=u_h)

        def claims_at(fineness):
            error = self._measure(fineness).of_scalar(u_h)
            return [
                Claim("Lagrange lower", bound.lower, error, self._rounding),
                Claim("Lagrange upper", error, bound.total, self._rounding),
            ]

        return settle(claims_at), bound

    def enclosure(self, arguments, quantity):
        """An exact quantity is no further from the enclosure's value than the end on its side."""
        found = self._problem.enclose(**arguments)

        def claims_at(fineness):
            terms = quantity(fineness)
            miss = terms.sum() - found.value
            room = found.upper - found.value if miss > 0 else found.value - found.lower
            name = f"enclose {' and '.join(arguments)}"
            return [Claim(name, abs(miss), room, _SUM_ROUNDING * abs(terms).sum())]

        return settle(claims_at), found

    def checks(self):
        """All checks, as functions without arguments."""
        rng = np.random.default_rng([self._seed, 11])
        chosen = quantities.some(self._drawn, rng, _ENCLOSURES)
        enclosures = [functools.partial(self.enclosure, *each) for each in chosen]
        bounds = [self.flux_bounds, self.conservative_fluxes, self.lagrange_bounds]
        return self._drawn.is_its_mesh * bounds + enclosures


class Outcome(NamedTuple):
    """What one seed showed, in types that JSON can hold.

    Attributes:
        seed: Its number.
        features: Those of its problem.
        claims: Those of all checks that ended.
        errors: The tracebacks of the checks that raised an exception.
        warnings: All that were given.
        seconds: The CPU time.
    """

    seed: int
    features: list[str]
    claims: list[Claim]
    errors: list[str]
    warnings: list[str]
    seconds: float

    @property
    def failures(self):
        """The claims that are false, and the errors.

        The features of a rough problem may lie between all samples, so a sampled result may miss.
        """
        excused = ["sampled"] if "rough" in self.features else []
        missed = [claim for claim in self.claims if not claim.holds]
        return [claim for claim in missed if claim.certainty not in excused] + self.errors


def try_seed(seed, comm=MPI.COMM_WORLD, family=Varied):
    """The `Outcome` of a family's seed. An exception ends only the check that raises it."""
    start = time.process_time()
    outcome = Outcome(seed, [], [], [], [], 0.0)
    checks = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            drawn = family(seed, comm)
            outcome.features.extend(drawn.features)
            checks = (drawn if hasattr(drawn, "checks") else Trial(drawn, seed)).checks()
        except Exception:
            outcome.errors.append(traceback.format_exc())
        for check in checks:
            try:
                claims, result = check()
            except Exception:
                outcome.errors.append(traceback.format_exc())
                continue
            certainty = getattr(result, "certainty", None)
            outcome.claims.extend(
                Claim(each.name, *map(float, each[1:4]), certainty) for each in claims
            )
    outcome.warnings.extend(str(each.message) for each in caught)
    return outcome._replace(seconds=time.process_time() - start)
