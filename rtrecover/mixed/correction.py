"""Defect correction: move the discrete flux towards the interpolant of the exact one."""

import warnings
from collections.abc import Callable

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la

from ..bridge.spaces import check_mesh


def flux_defect(recovered: fem.Function) -> ufl.core.expr.Expr:
    """Estimate p − Π_h p, the part of the exact flux that its RT interpolant misses. Collective.

    If your form has the term ``inner(a * p, q) * dx``, solve your system again with the load
    ``-inner(a * flux_defect(recovered), q) * dx`` and zero boundary data. Add the flux of that
    solution to your original flux, and recover the sum.

    Args:
        recovered: A result of `recover`.

    Returns:
        A vector expression, which refers to ``recovered``: call again after changing that.
    """
    element = recovered.ufl_element() if isinstance(recovered, fem.Function) else None
    if (
        element is None
        or element.element_family != basix.ElementFamily.P
        or not recovered.ufl_shape
    ):
        raise TypeError("flux_defect takes the recovered flux. Call recover(flux) first.")
    msh = recovered.function_space.mesh
    check_mesh(msh)
    # Cell by cell, since a flux that was recovered with subdomains has two values at interfaces.
    broken = basix.ufl.element(
        "RT", msh.basix_cell(), element.degree, discontinuous=True, dtype=msh.geometry.x.dtype
    )
    interpolant = fem.Function(fem.functionspace(msh, broken), dtype=recovered.dtype)
    interpolant.interpolate(recovered)
    return recovered - interpolant


def correct(
    flux: fem.Function,
    rounds: int,
    recover: Callable[[fem.Function], fem.Function],
    gap: Callable[[ufl.core.expr.Expr], np.ndarray],
) -> fem.Function:
    """Iterate towards the fixed point of ``recovered = recover(flux + gap(defect))``.

    Args:
        flux: The discrete flux, which stays as it is.
        rounds: The most rounds to run.
        recover: The recovery operator.
        gap: Solves for the coefficients of Π_h p − p_h, given p − Π_h p.
    """
    corrected, step = flux.copy(), flux.copy()
    rounding = 1e4 * np.finfo(flux.dtype).eps * la.norm(flux.x)
    best = recovered = recover(flux)
    smallest = np.inf
    for done in range(rounds):
        step.x.array[:] = flux.x.array + gap(flux_defect(recovered)) - corrected.x.array
        residual = la.norm(step.x)  # how far `recovered` is from the fixed point
        if residual <= rounding:
            break
        if residual >= smallest:
            warnings.warn(
                f"The defect correction stopped contracting in round {done + 1}; returning the "
                f"best result, from {done - 1} rounds. The mesh may be too coarse or distorted, "
                "or a material interface may be missing from subdomains.",
                RuntimeWarning,
                stacklevel=3,
            )
            return best
        best, smallest = recovered, residual
        corrected.x.array[:] += step.x.array
        recovered = recover(corrected)
    return recovered
