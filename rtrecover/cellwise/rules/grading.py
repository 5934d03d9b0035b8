"""Integrate the inverse of a coefficient that nearly vanishes at some corners of a cell."""

from functools import partial

import numpy as np

from ...parallel.groups import equal_rows
from ...reference.rules import Rule, graded
from ..fields import Field
from .adaptive import AdaptiveIntegrals, CheckedRule
from .products import DEEPEST, graded_product

UNSETTLED = 0.01  # An inverse's integral has not converged if a finer rule changes it by more.
_STEEP = 1.5  # An inverse is steep if it rises by more between the two probes of a corner.
_RATIOS = (4.0, 300.0)  # From these ratios of two corners' values, a rule is graded, and deeply.


def use_graded_rules(adaptive: AdaptiveIntegrals) -> tuple[np.ndarray, np.ndarray]:
    """Try graded rules where the inverse rises steeply into a corner. Collective.

    Returns:
        The steep members, and those that need no other rule. Where the inverse has no integral,
        as on the axis of a cylinder, the first rule's result is as good as any and stays.
    """
    region = adaptive.region
    degree = adaptive.degree
    inverted = adaptive.integrand.inverted
    done = adaptive.singular.copy()
    if not inverted:
        return np.zeros(len(region), bool), done
    at_corners, further_in = adaptive.summaries[inverted].probes.swapaxes(0, 1)
    steep = (at_corners > _STEEP * further_in).any(axis=1) & ~done
    cell = region.reference
    classify, make_rule = (_levels, graded) if cell.is_simplex else (_depths, graded_product)
    for pattern, chosen in equal_rows(region.mesh.comm, classify(at_corners[steep])):
        rows = np.flatnonzero(steep)[chosen]
        # Each rule has a higher degree and crowds deeper than the one that it checks.
        coarse = make_rule(cell, pattern, degree, 1e-8)
        make_check = partial(make_rule, cell, pattern, degree + 6, 1e-11)
        fine = CheckedRule(make_rule(cell, pattern, degree + 4, 1e-10), make_check)
        # No other rule would do here, so these may take ten times the usual points.
        if any(pattern) and adaptive.affords(rows, fine.rule, budgets=10):
            done[rows] = _compare(adaptive, inverted, rows, coarse, fine)
    return steep, done


def _compare(
    adaptive: AdaptiveIntegrals, inverted: Field, rows: np.ndarray, coarse: Rule, fine: CheckedRule
) -> np.ndarray:
    """Integrate on some members by two graded rules, and keep the finer where they agree.

    Returns:
        (row) Whether the rules agree, or show that the inverse has no integral.
    """
    region = adaptive.region[rows]
    _, earlier, _ = adaptive.integrand.apply(region, coarse, is_graded=True)
    results, summaries, singular = adaptive.integrand.apply(region, fine.rule, is_graded=True)
    before = earlier[inverted]
    after = summaries[inverted]
    agree = abs(after.integrals - before.integrals)[:, 0] < UNSETTLED * after.integrals[:, 0]
    # The finer rule comes closer to the corner. A bounded inverse would level off there.
    singular |= ~agree & (after.peak > 10 * before.peak)
    agree &= ~singular
    after.size[:] = after.integrals[:, 0]  # its root mean square says nothing of its integral
    errors = {field: new.integrals - earlier[field].integrals for field, new in summaries.items()}
    adaptive.replace(fine, rows, results, summaries, errors, kept=agree)
    adaptive.singular[rows] = singular
    return agree | singular


def _levels(inverses: np.ndarray) -> np.ndarray:
    """(member, corner) Rank the corners by the coefficient's order of magnitude, from the least."""
    falling = np.sort(inverses, axis=1)[:, ::-1]
    steps = sum(falling[:, :-1] > ratio * falling[:, 1:] for ratio in _RATIOS)
    # A single grading is cheap enough to be deep, whatever its ratio.
    steps = np.where(np.count_nonzero(steps, axis=1)[:, None] == 1, 2 * np.sign(steps), steps)
    return ((inverses[:, :, None] < falling[:, None, :-1]) * steps[:, None]).sum(axis=2)


def _depths(inverses: np.ndarray) -> np.ndarray:
    """(member, axis and end) How deeply to grade a quadrilateral or hexahedron towards each side.

    An axis is graded towards an end if the inverse rises that way along some edge. The steepest
    edge sets the depth, which grows by one for each factor of 100.
    """
    dim = inverses.shape[1].bit_length() - 1  # a corner's number has one bit for each axis
    corners = np.arange(2**dim)
    ratios = np.empty((len(inverses), dim, 2))
    for axis, end in np.ndindex(dim, 2):
        near = corners[corners >> axis & 1 == end]
        opposite = np.maximum(inverses[:, near ^ 1 << axis], 1e-300)
        ratios[:, axis, end] = (inverses[:, near] / opposite).max(axis=1)
    is_graded = ratios.reshape(-1, 2 * dim) > _RATIOS[0]
    depths = np.ceil(np.log10(ratios.max(axis=(1, 2), initial=1)) / 2).clip(max=DEEPEST)
    depths[is_graded.sum(axis=1) == 1] = DEEPEST  # a single grading is cheap enough to be deep
    return np.where(is_graded, depths[:, None], 0).astype(int)
