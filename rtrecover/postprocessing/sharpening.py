"""Narrow loose bounds by a better pair, from a solution of a higher degree.

The inequalities behind the gap work cell by cell. On thin cells, at high contrast or under a strong
reaction, they can overstate by orders of magnitude what the data's oscillation does. That
oscillation falls fast with the degree, and every pair gives true bounds.
"""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from ..cellwise.integrals import root_of_sum
from ..certificate.certificate import Certificate, Flaw
from ..certificate.pair import Pair
from ..parallel.warning import muted
from ..solver.discretisation import Discretisation, Solution
from ..solver.options import Settings
from ..solver.stages import stage
from .pairs import PairFinder, entries_of, most_cells

# The gap measures whatever these solves leave undone, so none of them can fail.
_BEST_EFFORT = Settings("auto", {}, {}, accepts_any=True)
_LOOSE = 2.5  # Bounds further apart than this factor are worth further solves.
_SHARP = 0.3  # With a slack of this share of the error, the bounds are within a factor 2.
_PROGRESS = 0.7  # If the slack does not fall by this factor, a singularity holds it up.
_ROUNDING = 1e-10  # Below this share of the flux, an error is lost in the solves' own.
_CROSSING = 1.01  # No rounding of two true bounds makes the lower exceed the upper by this factor.
_EXTRA_DEGREES = {2: (1, 2, 4, 6), 3: (1, 2, 3)}  # Each about doubles the work of the last.
_FEW_ENTRIES = 1e6  # Up to so many entries in all cells' matrices, a solve takes about a second.


def sharpened(finder: PairFinder, certify: Callable[[Pair], Certificate]) -> Certificate:
    """What a finder's pair certifies; or if that is loose, the best of better pairs. Collective."""
    solution = finder.solution
    best = latest = certify(finder.pair)
    rounding = _ROUNDING * np.sqrt(solution.solver.system.energy(solution.flux))
    singular = root_of_sum(solution.model.spaces.comm, _singular(finder.pair) ** 2)
    within_reach = np.hypot(max(best.lower, best.value - best.slack), singular)
    if not best.flaw and best.upper > _LOOSE * within_reach + rounding:
        for pair, entries in _better_pairs(solution):
            if pair.flaw:
                continue
            earlier_slack = latest.slack
            latest = certify(pair)
            best = _intersection(best, latest)
            stalls = latest.slack > _PROGRESS * earlier_slack and entries > _FEW_ENTRIES
            if latest.slack <= _SHARP * latest.value + rounding or stalls:
                break
    if not best.flaw and best.lower > _CROSSING * best.upper + rounding:
        cause = "the two bounds cross, so quadrature misses a part of the data. Refine the mesh."
        return dataclasses.replace(best, flaw=Flaw(np.ones(len(best.shares), bool), cause))
    return best


def _singular(pair: Pair) -> np.ndarray:
    """(cell) Roughly the part of the gap that is not worth a higher degree.

    In 3D that is all of it in the wells' cores. It falls slowly there, while each degree doubles
    the cost of the wells' integrals.
    """
    singular = pair.gap.singular.copy()
    if pair.split and pair.model.spaces.cells.dim == 3:
        cutoffs = pair.split.parts.wells.patches.cutoffs
        cores = cutoffs.cells[(cutoffs.values == 1).all(axis=1)]
        singular[cores] = pair.gap.local[cores]
    return singular


def _intersection(first: Certificate, second: Certificate) -> Certificate:
    """The certificate with the better of two's bounds on either side."""
    return dataclasses.replace(
        second if second.upper < first.upper else first,
        lower=max(first.lower, second.lower),
        sampled=first.sampled | second.sampled,
    )


def _better_pairs(solution: Solution) -> Iterator[tuple[Pair, int]]:
    """Pairs of rising degree, while they can be afforded, each with its matrices' entries.

    A model of a higher degree samples the data at other points. So it is told where the earlier
    ones have found the data rough. Its warnings would only repeat those of the first.
    """
    spaces = solution.model.spaces
    cell = spaces.reference
    count = spaces.cells.count()
    rough = solution.model.rough_cells()
    for degree in (spaces.degree + extra for extra in _EXTRA_DEGREES[cell.dim]):
        if degree > cell.highest_degree or count > most_cells(cell, degree):
            return
        entries = count * entries_of(cell, degree)
        with muted(), stage(spaces.comm, entries // 10, f"narrowing the bounds at degree {degree}"):
            equation = dataclasses.replace(solution.equation, degree=degree, rough=rough)
            finer = Discretisation(equation, _BEST_EFFORT).present_solution(degree)
            pair = PairFinder(finer).pair
        rough = rough | finer.model.rough_cells()
        del finer  # Its factorisation is not needed any more.
        yield pair, entries
