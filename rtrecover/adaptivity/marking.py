"""Dörfler's marking, without gathering the indicators."""

from numbers import Real

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..bridge import topology
from ..parallel.errors import collective, refuse_if_any
from ..parallel.quantiles import weighted_quantile

# Indicators and sums this close count as equal: their last digits depend on the partition.
_TIE = 1e-8
_SUM_ROUNDING = 1e-12


@collective
def mark_dorfler(indicators: fem.Function, fraction: float) -> np.ndarray:
    """Mark the fewest cells that hold a share of the squared error, by Dörfler's rule. Collective.

    Cells that tie with the last of those, to 1e-8, are marked too.

    Args:
        indicators: Each cell's error η_T, not squared, in ``("DG", 0)``.
        fraction: The share of Σ η_T², in (0, 1].

    Returns:
        The local numbers of the marked cells that this rank owns, in rising order.

    Example:
        >>> marked = rtrecover.mark_dorfler(problem.error_bound().indicators, 0.5)
        >>> finer = rtrecover.refine(msh, marked)
    """
    check_fraction(fraction)
    values = _cell_values(indicators)
    return dorfler_cells(indicators.function_space.mesh.comm, values, fraction)


def dorfler_cells(comm: MPI.Comm, values: np.ndarray, fraction: float) -> np.ndarray:
    """`mark_dorfler` for the indicators values[owned cell]. Collective."""
    largest = comm.allreduce(float(values.max(initial=0.0)), op=MPI.MAX)
    if largest == 0:
        return np.empty(0, dtype=np.int32)
    relative = values / largest
    unmarked = (1 - fraction) * (1 + _SUM_ROUNDING)
    threshold = weighted_quantile(comm, relative, relative**2, unmarked) if unmarked else 0.0
    return np.flatnonzero((relative >= (1 - _TIE) * threshold) & (values > 0)).astype(np.int32)


def check_fraction(fraction: float) -> None:
    """Refuse a fraction for Dörfler's marking that is not a number in (0, 1]."""
    if not isinstance(np.asarray(fraction).tolist(), Real):
        raise TypeError(f"fraction is {fraction!r}. Pass a number, such as 0.3 for 30 %.")
    if not 0 < fraction <= 1:
        raise ValueError(f"fraction must lie in (0, 1], not {fraction}. For 30 %, pass 0.3.")


def _cell_values(indicators: fem.Function) -> np.ndarray:
    """(owned cell) The indicators as doubles, if all ranks' are valid norms. Collective."""
    is_function = isinstance(indicators, fem.Function)
    if not is_function or indicators.ufl_shape or indicators.ufl_element().dim != 1:
        raise TypeError('indicators must be a Function in ("DG", 0), such as estimate.indicators.')
    V = indicators.function_space
    values = indicators.x.array[V.dofmap.list[topology.owned_cells(V.mesh), 0]]
    refuse_if_any(
        V.mesh.comm,
        not (np.isfinite(values) & (values.real >= 0) & (values.imag == 0)).all(),
        "Some indicators are NaN, infinite, negative or complex. Pass the norms η_T of a "
        "converged solution.",
    )
    return values.real.astype(np.float64)
