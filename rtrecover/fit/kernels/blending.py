"""Blend: add up the patches' contributions λ_z q_z at the targets."""

from numpy import ndarray

from ...jit.compiler import kernel
from ...jit.lanes import LANES, as_lanes, everywhere, gather, prefetch

_AHEAD = 64  # The cache lines to prefetch: a page, since the speed of memory limits this work.


@kernel(
    stencils="bundle, output, row, lane",
    dofs="bundle, row, lane -> dof",
    values="dof, part",
    room="row, lane",
    out="bundle, part, output, lane",
)
def apply_stencils(
    stencils: ndarray, dofs: ndarray, values: ndarray, room: ndarray, out: ndarray
) -> None:
    """Apply a batch's stencils to the coefficients of a field.

    Args:
        stencils: (bundle, output, row, lane) The weights.
        dofs: (bundle, row, lane) The degree of freedom that each weight multiplies.
        values: (dof, part) The field's coefficients.
        room: (row, lane) Room for one bundle's values, which may not fit on the stack.
        out: (bundle, part, output, lane) Receives the results.
    """
    local = as_lanes(room)
    for bundle in range(len(dofs)):
        for part in range(values.shape[1]):
            for row in range(len(local)):
                local[row] = gather(values, dofs[bundle, row], part)
            for output in range(stencils.shape[1]):
                stencil = as_lanes(stencils[bundle, output])
                total = everywhere(0.0)
                for row in range(len(local)):
                    prefetch(stencil, row + _AHEAD)
                    total += stencil[row] * local[row]
                as_lanes(out[bundle, part])[output] = total


@kernel(
    values="bundle, part, _ == dim * slot, lane",
    targets="bundle, slot, lane -> target",
    out="target, dim, part",
)
def add_contributions(values: ndarray, targets: ndarray, out: ndarray) -> None:
    """Add values[bundle, part, dim · slot + axis, lane] to out[target, axis, part]."""
    _, dim, parts = out.shape
    for bundle in range(len(targets)):
        for part in range(parts):
            for slot in range(targets.shape[1]):
                for lane in range(LANES):
                    target = targets[bundle, slot, lane]
                    if target >= 0:
                        for axis in range(dim):
                            out[target, axis, part] += values[bundle, part, dim * slot + axis, lane]
