"""Find where the first rule is not enough, and choose the finer rule that suits the reason.

- Graded rules serve where a coefficient nearly vanishes at some corners and its inverse is wanted.
- A Gauss rule of a few more degrees serves most curved cells, whose maps vary slowly.
- A Gauss rule of twice the degree serves where a field is smooth but varies fast.
- Composite rules serve where it has a jump or a kink, or where the others have not been enough.
"""

import itertools
import math
from functools import partial

from mpi4py import MPI

import numpy as np

from ...bridge import topology
from ...bridge.nodes import MapKind
from ...reference.cell import ReferenceCell
from ...reference.rules import Rule, gauss, with_probes
from ..fields import Field
from ..points import QuadraturePoints
from ..regions import Region
from .adaptive import (
    ESTIMATE_SLACK,
    FEW_POINTS,
    MANY_POINTS,
    NOISE,
    SMOOTH,
    AdaptiveIntegrals,
    CheckedRule,
    Tolerances,
)
from .grading import UNSETTLED, use_graded_rules
from .noise import is_noise
from .products import scattered_composite

_ROUGH = Tolerances(1e-4, 1e-4)  # If the last rule still errs by more, it has met a jump.
# The finer composite rule has about so many points, and at most so many pieces along an axis.
_POINTS_ON_A_CELL = 5000
_MOST_SPLITS = 256
# So many more degrees gain two or three digits on a slightly bent cell. In 3D they take a third to
# a tenth of the doubled rule's points.
_FEW_DEGREES = 4


def refine_rules(adaptive: AdaptiveIntegrals, rough: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Improve the integrals where that is needed and can be afforded. Collective.

    Args:
        adaptive: The integrals by the first rule.
        rough: (member) Where other rules have already found a jump or a narrow part.

    Returns:
        The members that are rough, with those given; and those where an inverse is unsettled.
    """
    doubled = CheckedRule.gauss(adaptive.region.reference, 2 * adaptive.degree + 2)
    jumps, smooth = _classify_inaccurate(adaptive)
    steep, done = use_graded_rules(adaptive)
    # A jump may clip a neighbour between two of its points.
    suspect = (_largest_nearby(adaptive.region, jumps) > 0) | steep
    rough = rough | _search_between_points(adaptive, ~suspect & ~done)
    smooth |= _cheap_to_improve(adaptive, doubled.rule)
    suspect = (suspect | rough) & ~done

    smooth &= ~suspect & ~done
    curved = adaptive.region.kinds == MapKind.CURVED
    raised = CheckedRule.gauss(adaptive.region.reference, adaptive.degree + _FEW_DEGREES)
    if adaptive.refine(smooth & curved, raised, _FEW_DEGREES):
        smooth &= ~curved | adaptive.inaccurate()
    if adaptive.refine(smooth, doubled):
        suspect |= smooth & adaptive.inaccurate()
    unsettled = _use_composite_rules(adaptive, suspect, jumps, steep & ~done)
    adaptive.tolerances = _ROUGH
    return rough | (suspect & adaptive.inaccurate()), unsettled


def composite_rules(rule: Rule) -> list[Rule]:
    """Two composites of a rule. The second has about four times the resolution of the first."""
    return [scattered_composite(rule, splits) for splits in _splits(rule)]


def _splits(rule: Rule) -> tuple[int, int]:
    """The pieces along an axis of the `composite_rules`.

    They have no common divisor. A jump just beside a shared cut would look the same to both.
    """
    dim = rule.reference.dim
    fine = int(np.clip((_POINTS_ON_A_CELL / len(rule.weights)) ** (1 / dim), 3, _MOST_SPLITS))
    return next(n for n in itertools.count(max(2, fine // 4)) if math.gcd(n, fine) == 1), fine


def _composite_check(cell: ReferenceCell, degree: int, level: int) -> Rule:
    """A check of one of the `composite_rules`, with the next Gauss rule and with other cuts."""
    return scattered_composite(gauss(cell, degree + 2), _splits(gauss(cell, degree))[level] + 1)


def _classify_inaccurate(adaptive: AdaptiveIntegrals) -> tuple[np.ndarray, np.ndarray]:
    """(member) Where the first rule fails on a field with a jump, and where it fails at all."""
    jumps, failed = np.zeros((2, len(adaptive.region)), bool)
    for field, summary in adaptive.summaries.items():
        inaccurate = adaptive.inaccurate(field)
        slow = inaccurate & (summary.decay > SMOOTH)
        if field.degree == 0:  # Only the map varies, and no bend is a jump.
            slow &= adaptive.region.kinds != MapKind.CURVED
        members = adaptive.region[slow]
        if field.degree is not None and field is not adaptive.integrand.inverted:
            failed[:] = True  # the first rule's points may be this polynomial's very roots
        elif members.count() < adaptive.count / 10 or not is_noise(members, field, adaptive.rule):
            jumps |= slow
            failed |= inaccurate
    return jumps, failed


def _search_between_points(adaptive: AdaptiveIntegrals, chosen: np.ndarray) -> np.ndarray:
    """(member) Where a composite rule finds what the first has missed, if few need a look.

    A formula's ranges show where to look. A Python function may switch anywhere.
    """
    rule = composite_rules(adaptive.rule)[0]
    integrand = adaptive.integrand
    found = np.zeros(len(chosen), bool)
    for field, first in adaptive.summaries.items():
        is_zero_so_far = not adaptive.floors[field]
        if not (is_zero_so_far or field.switches):
            continue
        searched = chosen
        if field in adaptive.switches and not is_zero_so_far:
            searched = chosen & adaptive.switches[field].members
        members = adaptive.region[searched]
        affordable = MANY_POINTS / 10 if is_zero_so_far else FEW_POINTS
        if not 0 < members.count() * len(rule.weights) <= affordable:
            continue

        def work(qp: QuadraturePoints, values: np.ndarray, field: Field = field) -> np.ndarray:
            return integrand.summarise(field, qp, values).integrals

        points = with_probes(rule) if field is integrand.inverted else rule
        changes = members.map(points, work, field) - first.integrals[searched]
        expected = ESTIMATE_SLACK * first.error + adaptive.allowed_error(field)
        found[searched] |= np.linalg.norm(changes, axis=1) > expected[searched]
    return found


def _cheap_to_improve(adaptive: AdaptiveIntegrals, rule: Rule) -> np.ndarray:
    """(member) Where an inverse has digits to gain from this rule, if the mesh is small.

    Where the flux is nearly exact, those digits are all that a flow rate lacks.
    """
    inverted = adaptive.integrand.inverted
    if not inverted or adaptive.count * len(rule.weights) > FEW_POINTS:
        return np.zeros(len(adaptive.region), bool)
    summary = adaptive.summaries[inverted]
    return summary.error > NOISE * summary.size


def _use_composite_rules(
    adaptive: AdaptiveIntegrals, chosen: np.ndarray, jumps: np.ndarray, steep: np.ndarray
) -> np.ndarray:
    """Refine the chosen members by the two composite rules in turn.

    Args:
        adaptive: The integrals so far.
        chosen: (member) Where to refine.
        jumps: (member) Where the first rule has seen a jump. These get both rules.
        steep: (member) Where the inverse is steep and no graded rule has served. So do these.

    Returns:
        (member) Whether the inverse has a peak that all rules miss.
    """
    region = adaptive.region
    inverted = adaptive.integrand.inverted
    # Data has no peaks, so without an inverse any field's summary gives zeros.
    summary = adaptive.summaries[inverted or adaptive.integrand.watched[0]]
    earlier_peak = summary.probes.max(axis=(1, 2), initial=0)
    for level, rule in enumerate(composite_rules(adaptive.rule)):
        peak = summary.peak.copy()
        make_check = partial(_composite_check, region.reference, adaptive.degree, level)
        if not adaptive.refine(chosen, CheckedRule(rule, make_check)):
            break
        earlier_peak = np.maximum(earlier_peak, peak)
        # The coarser rule may miss a thin layer that the first rule has seen.
        chosen = chosen & (adaptive.inaccurate() | jumps | steep)
    if not inverted:
        return np.zeros(len(region), bool)
    uncertain = abs(adaptive.errors[inverted][:, 0]) > UNSETTLED * summary.integrals[:, 0]
    doubtful = (steep | uncertain) & ~adaptive.singular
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
