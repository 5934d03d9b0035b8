"""Turn what the goals of an adaptive loop give into one error to mark and to stop by."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dolfinx.mesh import Mesh

from ..bridge import topology
from ..bridge.spaces import same_mesh
from ..certificate.certificate import Certificate, Flaw
from ..parallel.errors import refuse_if_unlike
from ..postprocessing.indicators import as_indicators
from ..postprocessing.results import Bound, Enclosure, certificate_of

Goal = Bound | Enclosure | Sequence[Enclosure] | np.ndarray


class Tolerance(NamedTuple):
    """The error to reach. An enclosure has to meet only one of the two.

    Attributes:
        atol: The largest error, or the largest half width.
        rtol: The largest share that a half width may be of any number in its enclosure.
    """

    atol: float
    rtol: float

    def allowed(self, value: complex, half_width: float) -> float:
        """The half width that would do for an enclosure about this value."""
        # While the value is lost in the width, the width is the only scale that the quantity has.
        size = float(np.fmax(abs(value), half_width))
        return max(self.atol, size * self.rtol / (1 + self.rtol)) if self.rtol else self.atol


def check_goal(goal: Goal, msh: Mesh) -> None:
    """Refuse what a goal gave, unless it is a bound or enclosures on this mesh. Collective."""
    parts = _parts_of(goal)
    refuse_if_unlike(msh.comm, [type(part).__name__ for part in parts], "what goal returns")
    if not (isinstance(goal, Bound) or (parts and all(isinstance(p, Enclosure) for p in parts))):
        raise TypeError(
            f"goal must return an error bound, an enclosure or a list of enclosures, not {goal!r}. "
            "For instance, pass goal=lambda problem: problem.enclose(inflow=1)."
        )
    found = [part.indicators for part in parts]
    if not all(each is not None and same_mesh(each.function_space.mesh, msh) for each in found):
        raise ValueError(
            "goal returned a result on another mesh. Use the problem that it is given."
        )


def enclosures_in(found: object) -> list[Enclosure]:
    """The enclosures in what a step has measured; none for an estimate or a bound."""
    return [part for part in _parts_of(found) if isinstance(part, Enclosure)]


def _parts_of(found: object) -> list:
    """The entries of a list or an array; or else what is given, as the only one."""
    if isinstance(found, np.ndarray):
        return list(found.flat)
    return list(found) if isinstance(found, list | tuple) else [found]


def widest(enclosures: list[Enclosure], tolerance: Tolerance) -> tuple[Bound, float]:
    """Some enclosures as one bound to steer the loop by, and the limit for that. Collective.

    Each half width is scaled so that it is allowed the same limit, and the bound is the largest.
    Its indicators join those of all enclosures that are too wide.
    """
    msh = enclosures[0].indicators.function_space.mesh
    cells = topology.owned_cells(msh)
    shares = np.array([each.indicators.x.array[cells] for each in enclosures], float) ** 2
    half_widths = np.array([each.half_width for each in enclosures])
    # These sums are the half widths, but are finite where an assumption of the proof fails.
    sums = msh.comm.allreduce(shares.sum(axis=1))
    allowed = np.array(list(map(tolerance.allowed, [each.value for each in enclosures], sums)))
    limit = float(allowed.max())
    scales = np.divide(limit, allowed, out=np.ones(len(allowed)), where=allowed > 0)
    largest = float((scales * half_widths).max())

    is_wide = scales * half_widths > limit
    weights = scales * is_wide if is_wide.any() else scales
    squares = weights @ shares / (weights @ sums or 1) * (weights * sums).max() ** 2
    flaws = [flaw.cells for each in enclosures if (flaw := certificate_of(each).flaw)]
    joint_flaw = Flaw(np.any(flaws, axis=0), None) if flaws else None
    sampled = frozenset().union(*(certificate_of(each).sampled for each in enclosures))
    joint = Certificate(0.0, largest, 0.0, squares, sampled, joint_flaw)
    return Bound(as_indicators(msh, squares)[0], largest, 0.0, joint.certainty, joint), limit


def excess(enclosures: list[Enclosure], tolerance: Tolerance) -> float:
    """How many times too wide the worst of the finite enclosures is. Zero is never reached."""
    finite = [each for each in enclosures if 0 < each.half_width < math.inf]
    shares = [tolerance.allowed(each.value, each.half_width) / each.half_width for each in finite]
    return 1 / max(min(shares, default=1), np.finfo(float).eps)


def only_rounding_is_left(enclosures: list[Enclosure], tolerance: Tolerance) -> bool:
    """Whether some enclosures are too wide, and all of those mostly because of rounding."""
    wide = [
        each
        for each in enclosures
        if np.isinf(each.half_width)
        or each.half_width > tolerance.allowed(each.value, each.half_width)
    ]
    return bool(wide) and all(each.half_width < 2 * certificate_of(each).rounding for each in wide)
