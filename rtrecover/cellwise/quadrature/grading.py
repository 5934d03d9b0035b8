"""Integrate the inverse of a coefficient that nearly vanishes at some corners of a cell."""

from functools import partial

import numpy as np

from ...parallel.groups import equal_rows
from ...reference.rules import Rule, graded
from ..fields import Field
from .adaptive import AdaptiveIntegrals, CheckedRule
from .products import DEEPEST, graded_product

UNSETTLED = 0.01  # the relative change of an inverse's integral that means no convergence
_STEEP = 1.5  # the rise of an inverse over the last twentieth of the way to a corner
_GAPS = (4.0, 300.0)  # ratios between two corners' values: from which to grade, and to grade deeply


def use_graded_rules(current: AdaptiveIntegrals) -> tuple[np.ndarray, np.ndarray]:
    """Try graded rules where the inverse rises steeply into a corner. Collective.

    Returns:
        Those members; and the ones that need no other rule. Where the inverse has no integral,
        as on the axis of a cylinder, the first rule's result is as good as any and stays.
    """
    region = current.region
    degree = current.degree
    inverted = current.integrand.inverted
    done = current.singular.copy()
    if not inverted:
        return np.zeros(len(region), bool), done
    at_corners, further_in = current.summaries[inverted].probes.swapaxes(0, 1)
    steep = (at_corners > _STEEP * further_in).any(axis=1) & ~done
    cell = region.reference
    classify, make_rule = (_levels, graded) if cell.is_simplex else (_depths, graded_product)
    for pattern, chosen in equal_rows(region.mesh.comm, classify(at_corners[steep])):
        rows = np.flatnonzero(steep)[chosen]
        coarse = make_rule(cell, pattern, degree, 1e-8)
        make_check = partial(make_rule, cell, pattern, degree + 6, 1e-11)
        fine = CheckedRule(make_rule(cell, pattern, degree + 4, 1e-10), make_check)
        if any(pattern) and current.affords(rows, fine.rule, budgets=10):  # no other rule would do
            done[rows] = _compare(current, inverted, rows, coarse, fine)
    return steep, done


def _compare(
    current: AdaptiveIntegrals, inverted: Field, rows: np.ndarray, coarse: Rule, fine: CheckedRule
) -> np.ndarray:
    """(row) Whether two rules agree, or show a singularity. Where they agree, keep the finer."""
    region = current.region[rows]
    _, earlier, _ = current.integrand.apply(region, coarse, is_graded=True)
    results, summaries, singular = current.integrand.apply(region, fine.rule, is_graded=True)
    before = earlier[inverted]
    after = summaries[inverted]
    agree = abs(after.integrals - before.integrals)[:, 0] < UNSETTLED * after.integrals[:, 0]
    singular |= ~agree & (after.peak > 10 * before.peak)
    agree &= ~singular
    after.size[:] = after.integrals[:, 0]  # its root mean square says nothing of its integral
    errors = {field: new.integrals - earlier[field].integrals for field, new in summaries.items()}
    current.replace(fine, rows, results, summaries, errors, kept=agree)
    current.singular[rows] = singular
    return agree | singular


def _levels(inverses: np.ndarray) -> np.ndarray:
    """(member, corner) Rank the corners by the coefficient's order of magnitude, from the least."""
    falling = np.sort(inverses, axis=1)[:, ::-1]
    steps = sum(falling[:, :-1] > ratio * falling[:, 1:] for ratio in _GAPS)
    # A single grading is cheap enough to be deep, whatever its gap.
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
    is_graded = ratios.reshape(-1, 2 * dim) > _GAPS[0]
    depths = np.ceil(np.log10(ratios.max(axis=(1, 2), initial=1)) / 2).clip(max=DEEPEST)
    depths[is_graded.sum(axis=1) == 1] = DEEPEST  # a single grading is cheap enough to be deep
    return np.where(is_graded, depths[:, None], 0).astype(int)
