"""Turn what a goal of `adapt` gives into one error to mark and to stop by."""

from collections.abc import Sequence

import numpy as np
from dolfinx.mesh import Mesh

from ..bridge import topology
from ..bridge.spaces import same_mesh
from ..certificate.certificate import Certificate, Flaw
from ..equation.wells import Well
from ..parallel.errors import refuse_if_unlike
from ..postprocessing.indicators import as_indicators
from ..postprocessing.results import Bound, Enclosure, certificate_of

Goal = Bound | Enclosure | Sequence[Enclosure]


def enclosures_in(goal: Goal, msh: Mesh) -> list[Enclosure]:
    """Check what a goal gave, and list its enclosures; none for a bound. Collective."""
    parts: list = list(goal) if isinstance(goal, list | tuple) else [goal]
    refuse_if_unlike(msh.comm, [type(part).__name__ for part in parts], "what goal returns")
    if not (isinstance(goal, Bound) or (parts and all(isinstance(p, Enclosure) for p in parts))):
        raise TypeError(
            f"goal must return an error bound, an enclosure or a list of enclosures, not {goal!r}. "
            "For instance, pass goal=lambda problem: problem.enclose(inflow=1)."
        )
    if not all(same_mesh(part.indicators.function_space.mesh, msh) for part in parts):
        raise ValueError(
            "goal returned a result on another mesh. Use the problem that it is given."
        )
    return [] if isinstance(goal, Bound) else parts


def widest(enclosures: list[Enclosure], tolerance: float) -> Bound:
    """The largest half width of some enclosures, as one bound to steer the loop by. Collective.

    Args:
        enclosures: At least one, all on the same mesh.
        tolerance: The half width to reach. The indicators join those of all wider enclosures.
    """
    msh = enclosures[0].indicators.function_space.mesh
    half_widths = [(each.upper - each.lower) / 2 for each in enclosures]
    wide = [each for each, half in zip(enclosures, half_widths, strict=True) if half > tolerance]
    cells = topology.owned_cells(msh)
    shares = np.array([each.indicators.x.array[cells] for each in wide or enclosures], float) ** 2

    # These sums are the half widths, but are finite where an assumption of the proof fails.
    sums = msh.comm.allreduce(shares.sum(axis=1))
    squares = shares.sum(axis=0) * sums.max() ** 2 / (sums.sum() or 1)
    flaws = [flaw.cells for each in enclosures if (flaw := certificate_of(each).flaw)]
    joint_flaw = Flaw(np.any(flaws, axis=0), None) if flaws else None
    joint = Certificate(0.0, max(half_widths), 0.0, squares, False, joint_flaw)
    return Bound(as_indicators(msh, squares)[0], joint.upper, 0.0, joint.certainty, joint)


def only_rounding_is_left(enclosures: list[Enclosure], tolerance: float) -> bool:
    """Whether some enclosures are too wide, and all of those mostly because of rounding."""
    wide = [each for each in enclosures if each.upper - each.lower > 2 * tolerance]
    # Rounding widens both ends, so below 4 roundings it makes up over half of the width.
    return bool(wide) and all(
        each.upper - each.lower < 4 * certificate_of(each).rounding for each in wide
    )


def sensors_of(enclosures: list[Enclosure]) -> list[Well]:
    """The discs or balls of the quantities, which are the wells of their dual problems."""
    return [sensor for each in enclosures for sensor in certificate_of(each).foci]
