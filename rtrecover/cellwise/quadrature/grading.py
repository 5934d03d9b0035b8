"""Integrate the inverse of a coefficient that nearly vanishes at some corners of a cell."""

import numpy as np

from ...parallel.groups import equal_rows
from ...reference.rules import Rule, graded
from ..fields import Field
from .approximation import Approximation

UNSETTLED = 0.01  # the relative change of an inverse's integral that means no convergence
_STEEP = 1.5  # the rise of an inverse over the last twentieth of the way to a corner
_GAPS = (4.0, 300.0)  # ratios between two corners' values: from which to grade, and to grade deeply


def use_graded_rules(current: Approximation) -> tuple[np.ndarray, np.ndarray]:
    """Try graded rules where the inverse rises steeply into a corner. Collective.

    Returns:
        Those members; and the ones that need no other rule. Where the inverse has no integral,
        as on the axis of a cylinder, the first rule's result is as good as any and stays.
    """
    region, degree, inverted = current.region, current.degree, current.integrand.inverted
    done = current.singular.copy()
    if not inverted:
        return np.zeros(len(region), bool), done
    at_corners, further_in = current.summaries[inverted].probes.swapaxes(0, 1)
    steep = (at_corners > _STEEP * further_in).any(axis=1) & ~done
    for levels, chosen in equal_rows(region.mesh.comm, _levels(at_corners[steep])):
        rows = np.flatnonzero(steep)[chosen]
        coarse = graded(region.reference, levels, degree, finest=1e-8)
        fine = graded(region.reference, levels, degree + 4, finest=1e-10)
        if any(levels) and current.affords(rows, fine, budgets=10):  # no other rule would do
            done[rows] = _compare(current, inverted, rows, coarse, fine)
    return steep, done


def _compare(
    current: Approximation, inverted: Field, rows: np.ndarray, coarse: Rule, fine: Rule
) -> np.ndarray:
    """(row) Whether two rules agree, or show a singularity. Where they agree, keep the finer."""
    region = current.region[rows]
    _, earlier, _ = current.integrand.apply(region, coarse, is_graded=True)
    results, summaries, singular = current.integrand.apply(region, fine, is_graded=True)
    before, after = earlier[inverted], summaries[inverted]
    agree = abs(after.integrals - before.integrals)[:, 0] < UNSETTLED * after.integrals[:, 0]
    singular |= ~agree & (after.peak > 10 * before.peak)
    agree &= ~singular
    after.size[:] = after.integrals[:, 0]  # its root mean square says nothing of its integral
    errors = {field: new.integrals - earlier[field].integrals for field, new in summaries.items()}
    current.replace(rows, results, summaries, errors, kept=agree)
    current.singular[rows] = singular
    return agree | singular


def _levels(inverses: np.ndarray) -> np.ndarray:
    """(member, corner) Rank the corners by the coefficient's order of magnitude, from the least."""
    falling = np.sort(inverses, axis=1)[:, ::-1]
    steps = sum(falling[:, :-1] > ratio * falling[:, 1:] for ratio in _GAPS)
    # A single grading is cheap enough to be deep, whatever its gap.
    steps = np.where(np.count_nonzero(steps, axis=1)[:, None] == 1, 2 * np.sign(steps), steps)
    return ((inverses[:, :, None] < falling[:, None, :-1]) * steps[:, None]).sum(axis=2)
