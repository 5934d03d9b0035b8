"""Decide whether the adaptive loop has arrived, should go on, or gets nowhere."""

from typing import Literal

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from ..bridge import topology
from ..bridge.validity.verdict import verdict_on
from ..cellwise.regions import Region
from ..parallel.warning import warn
from ..postprocessing.results import Bound, certificate_of
from .estimator import Estimate
from .marking import mark_dorfler

_PATIENCE = 25  # Steps without progress. So many halvings reach any real well's radius.
_BASELINE = 5  # The largest of so many errors is what must fall, since a single one may dip.
_LEAST_GAIN = 0.25  # Of the marked fraction. One good step on smooth data gains more than this.
_FINEST = 1e3  # The shortest edge, in roundings of its coordinates, keeps three digits.
_NEAREST = 1e-40  # Closer to the origin, powers of a cell's size would underflow.
_MOST_SEARCH_CELLS = 250_000  # New ones for unresolved data in a step. They solve in seconds.


class Progress:
    """Remembers the errors of the adaptive loop's steps so far, and judges each new one.

    Args:
        fraction: The share of the squared error that Dörfler's marking takes.
    """

    def __init__(self, fraction: float) -> None:
        self._fraction = fraction
        self._totals: list[float] = []
        self._unresolved_steps = 0

    def judge(
        self, error: Estimate | Bound, tolerance: float, blind: np.ndarray, unresolved: bool
    ) -> tuple[Literal["tolerance", "stalled"] | None, np.ndarray]:
        """Why to stop, if at all; and the cells to refine otherwise. Collective.

        Args:
            error: The estimate or the bound of this step.
            tolerance: The error at which the loop has arrived.
            blind: The cells whose error the estimate cannot see yet.
            unresolved: Whether some data was not integrated reliably.
        """
        msh = error.indicators.function_space.mesh
        trouble: str | None
        # No error means anything on an invalid mesh, and the children of its cells are invalid too.
        if reason := verdict_on(msh).reason:
            trouble = f"no error can be measured, since {reason.removesuffix('.')}"
            return give_up(msh, trouble), np.empty(0, np.int32)
        everything = Region.whole(msh)
        # A bound's total is infinite where data is unresolved, but its indicators are finite.
        squares = error.indicators.x.array[: len(everything)].astype(float) ** 2
        seen = min(error.total, float(np.sqrt(msh.comm.allreduce(squares.sum()))))
        self._totals.append(seen)
        at_fault = everything.cells
        if isinstance(error, Bound):  # A bound knows which cells leave data unresolved.
            flaw = certificate_of(error).flaw
            unresolved = flaw is not None
            at_fault = everything.cells[flaw.cells if flaw else slice(0)]
        self._unresolved_steps = self._unresolved_steps + 1 if unresolved else 0
        if error.total > tolerance and (seen > tolerance or not unresolved):
            cells = mark_dorfler(error.indicators, self._fraction)
            trouble = self._stagnation(everything[cells]) or _rounding_limit(msh, cells)
            if isinstance(error, Bound) and self._may_resolve(everything[at_fault]):
                cells = np.union1d(cells, at_fault)
        elif unresolved:
            cells = at_fault
            trouble = _rounding_limit(msh, cells)
            if not self._may_resolve(everything[at_fault]):
                trouble = "the data is still not resolved, so the error cannot be measured"
        elif msh.comm.allreduce(len(blind)):
            cells = blind
            trouble = _rounding_limit(msh, cells)
        else:
            return "tolerance", blind
        return give_up(msh, trouble) if trouble else None, cells

    def _may_resolve(self, at_fault: Region) -> bool:
        """Whether it is worth refining these cells once more, for data that they do not resolve."""
        if not at_fault.count() or self._unresolved_steps > _PATIENCE:
            return False
        parents = at_fault if at_fault.reference.is_simplex else Region.whole(at_fault.mesh)
        return parents.count() * 2**parents.dim <= _MOST_SEARCH_CELLS

    def _stagnation(self, marked: Region) -> str | None:
        """The reason to stop if the error has hardly fallen in many steps, or None. Collective."""
        totals = self._totals[-1 - _PATIENCE :]
        target = (1 - _LEAST_GAIN * self._fraction) * max(totals[:_BASELINE])
        if len(totals) <= _PATIENCE or totals[-1] < target:
            return None
        return (
            f"the estimate does not fall, although {marked.describe()} and their like have been "
            f"refined {_PATIENCE} times. The solution may have infinite energy: give a point "
            "source as one of the wells, with its radius, and avoid jumps in Dirichlet data"
        )


def give_up(msh: Mesh, trouble: str) -> Literal["stalled"]:
    """Warn that the loop stops short because of some trouble, and name the stop. Collective."""
    warn(msh.comm, "stalled", f"The adaptive loop stops short of its tolerance: {trouble}.")
    return "stalled"


def lost_in_rounding(msh: Mesh, cells: np.ndarray) -> np.ndarray:
    """Whether each of these cells is too small to be halved, beside its coordinates."""
    corners = topology.corners(msh)[cells]
    starts, ends = topology.reference_of(msh).edges.T
    edges = np.linalg.norm(corners[:, ends] - corners[:, starts], axis=2).min(axis=1)
    extents = np.maximum(abs(corners).max(axis=(1, 2), initial=0), _NEAREST)
    return edges < _FINEST * np.finfo(corners.dtype).eps * extents


def _rounding_limit(msh: Mesh, cells: np.ndarray) -> str | None:
    """The reason to stop if some of these cells are too small to halve, or None. Collective."""
    tiny = lost_in_rounding(msh, cells)
    if not msh.comm.allreduce(tiny.any(), op=MPI.LOR):
        return None
    return (
        f"the estimate does not fall far enough before {Region.whole(msh)[cells[tiny]].describe()} "
        "would be lost in the rounding of the coordinates. Give a point source as one of the "
        "wells, with its radius, or move the origin to the singularity"
    )
