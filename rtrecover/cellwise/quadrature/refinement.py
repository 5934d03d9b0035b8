"""Find where the first rule is not enough, and choose the finer rule that suits the reason.

- Graded rules serve where a coefficient nearly vanishes at some corners and its inverse is wanted.
- A Gauss rule of twice the degree serves where a field is smooth but varies fast.
- Composite rules serve where it has a jump or a kink, or where the others have not been enough.
"""

from functools import partial

from mpi4py import MPI

import numpy as np

from ...bridge import topology
from ...reference.cell import ReferenceCell
from ...reference.rules import Rule, gauss, with_probes
from ..fields import Field
from ..points import QuadraturePoints
from ..regions import Region
from .adaptive import FEW_POINTS, MANY_POINTS, SMOOTH, AdaptiveIntegrals, CheckedRule, Tolerances
from .grading import UNSETTLED, use_graded_rules
from .noise import is_noise
from .products import scattered_composite

_ROUGH = Tolerances(1e-4, 1e-4)  # beyond these, even the last rule has met a jump
_POINTS_ON_A_CELL = 5000
_MOST_SPLITS = 256


def refine_rules(current: AdaptiveIntegrals, rough: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Improve the integrals where that is needed and can be afforded. Collective.

    Args:
        current: The integrals by the first rule.
        rough: (member) Where other rules have already found a jump or a narrow part.

    Returns:
        The members that are rough, with those given; and those where an inverse is unsettled.
    """
    doubled = CheckedRule.gauss(current.region.reference, 2 * current.degree + 2)
    jumps, smooth = _classify_inaccurate(current)
    steep, done = use_graded_rules(current)
    # A jump may clip a neighbour between two of its points.
    suspect = (_largest_nearby(current.region, jumps) > 0) | steep
    rough = rough | _search_between_points(current, ~suspect & ~done)
    smooth |= _cheap_to_perfect(current, doubled.rule)
    suspect = (suspect | rough) & ~done

    smooth &= ~suspect & ~done
    if current.refine(smooth, doubled):
        suspect |= smooth & current.inaccurate()
    unsettled = _use_composite_rules(current, suspect, jumps, steep & ~done)
    current.tolerances = _ROUGH
    return rough | (suspect & current.inaccurate()), unsettled


def composite_rules(rule: Rule) -> list[Rule]:
    """Two composites of a rule. The second has about four times the resolution of the first."""
    dim = rule.reference.dim
    most = int(np.clip((_POINTS_ON_A_CELL / len(rule.weights)) ** (1 / dim), 3, _MOST_SPLITS))
    return [scattered_composite(rule, splits) for splits in (max(2, most // 4), most)]


def _composite_check(cell: ReferenceCell, degree: int, level: int) -> Rule:
    """One of the `composite_rules` of the next Gauss rule, which has other points."""
    return composite_rules(gauss(cell, degree + 2))[level]


def _classify_inaccurate(current: AdaptiveIntegrals) -> tuple[np.ndarray, np.ndarray]:
    """(member) Where the first rule fails on a field with a jump, and where it fails at all."""
    jumps, failed = np.zeros((2, len(current.region)), bool)
    for field, summary in current.summaries.items():
        inaccurate = current.inaccurate(field)
        slow = inaccurate & (summary.decay > SMOOTH)
        members = current.region[slow]
        if field.degree is not None and field is not current.integrand.inverted:
            failed[:] = True  # the first rule's points may be this polynomial's very roots
        elif members.count() < current.count / 10 or not is_noise(members, field, current.rule):
            jumps |= slow
            failed |= inaccurate
    return jumps, failed


def _search_between_points(current: AdaptiveIntegrals, chosen: np.ndarray) -> np.ndarray:
    """(member) Where a composite rule finds what the first has missed, if the mesh is small."""
    rule = composite_rules(current.rule)[0]
    integrand = current.integrand
    found = np.zeros(len(chosen), bool)
    for field, first in current.summaries.items():
        is_zero_so_far = not current.floors[field]
        affordable = MANY_POINTS / 10 if is_zero_so_far else FEW_POINTS
        if not (is_zero_so_far or field.switches) or current.count * len(rule.weights) > affordable:
            continue

        def work(qp: QuadraturePoints, values: np.ndarray, field: Field = field) -> np.ndarray:
            return integrand.summarise(field, qp, values).integrals

        points = with_probes(rule) if field is integrand.inverted else rule
        changes = current.region[chosen].map(points, work, field) - first.integrals[chosen]
        expected = 10 * first.error + current.allowed_error(field)
        found[chosen] |= np.linalg.norm(changes, axis=1) > expected[chosen]
    return found


def _cheap_to_perfect(current: AdaptiveIntegrals, rule: Rule) -> np.ndarray:
    """(member) Where an inverse has digits to gain from this rule, if the mesh is small.

    Where the flux is nearly exact, those digits are all that a flow rate lacks.
    """
    inverted = current.integrand.inverted
    if not inverted or current.count * len(rule.weights) > FEW_POINTS:
        return np.zeros(len(current.region), bool)
    summary = current.summaries[inverted]
    return summary.error > 1e-13 * summary.size


def _use_composite_rules(
    current: AdaptiveIntegrals, chosen: np.ndarray, jumps: np.ndarray, steep: np.ndarray
) -> np.ndarray:
    """Refine the chosen members. Return those where the inverse has a peak that all rules miss."""
    region = current.region
    inverted = current.integrand.inverted
    # Data has no peaks, so without an inverse any field's summary gives zeros.
    summary = current.summaries[inverted or current.integrand.watched[0]]
    earlier_peak = summary.probes.max(axis=(1, 2), initial=0)
    for level, rule in enumerate(composite_rules(current.rule)):
        peak = summary.peak.copy()
        make_check = partial(_composite_check, region.reference, current.degree, level)
        if not current.refine(chosen, CheckedRule(rule, make_check)):
            break
        earlier_peak = np.maximum(earlier_peak, peak)
        # The coarser rule may miss a thin layer that the first rule has seen.
        chosen = chosen & (current.inaccurate() | jumps | steep)
    if not inverted:
        return np.zeros(len(region), bool)
    uncertain = abs(current.errors[inverted][:, 0]) > UNSETTLED * summary.integrals[:, 0]
    doubtful = (steep | uncertain) & ~current.singular
    if not region[doubtful].count():
        return doubtful
    # Beyond a jump the inverse is level, so that all rules find the same peak nearby.
    earlier = _largest_nearby(region, earlier_peak)
    last = _largest_nearby(region, summary.peak)
    is_level = abs(last - earlier) < 0.1 * last
    return doubtful & ~is_level


def _largest_nearby(region: Region, values: np.ndarray) -> np.ndarray:
    """For values[member] ≥ 0, the largest among the members that share a vertex with each."""
    msh = region.mesh
    if not msh.comm.allreduce(values.any(), op=MPI.LOR):
        return values
    vertices = topology.entities_of_cells(msh, 0)[region.cells]
    index_map = topology.index_map(msh, 0)
    largest = np.zeros(topology.local_count(index_map))
    np.maximum.at(largest, vertices[values > 0], values[values > 0, None])
    topology.ghosts(index_map).combine(largest, np.maximum)
    return largest[vertices].max(axis=1)
