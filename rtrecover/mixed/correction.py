"""Defect correction: move the discrete flux towards the interpolant of the exact one."""

from collections.abc import Callable

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import MeshTags

from ..core.methods import wide
from ..parallel.doubts import warn
from ..recovery.operator import recover_by


def flux_defect(flux: fem.Function, subdomains: MeshTags | None = None) -> ufl.core.expr.Expr:
    """Estimate p − Π_h p, the part of the exact flux that its RT interpolant misses. Collective.

    If your form has the term ``inner(a * p, q) * dx``, solve your system again with the load
    ``-inner(a * flux_defect(flux), q) * dx`` and zero boundary data. Add the flux of that solution
    to your original flux, and recover the sum. For another round, take the defect of the sum.

    Args:
        flux: A function in ``("RT", k)``, or that part of a mixed one.
        subdomains: See `recover`.

    Returns:
        A vector expression. It does not follow later changes of the flux.
    """
    # The defect depends on the k-th derivatives alone, which wide patches get best.
    recovered = recover_by(wide, flux, subdomains)
    msh, degree = flux.function_space.mesh, flux.ufl_element().degree
    # Cell by cell, since with subdomains the recovered flux has two values at interfaces.
    broken = basix.ufl.element(
        "RT", msh.basix_cell(), degree, discontinuous=True, dtype=msh.geometry.x.dtype
    )
    interpolant = fem.Function(fem.functionspace(msh, broken), dtype=flux.dtype)
    interpolant.interpolate(recovered)
    return recovered - interpolant


def correct(
    flux: fem.Function, rounds: int, gap: Callable[[fem.Function], np.ndarray]
) -> fem.Function:
    """Iterate towards the fixed point of ``corrected = flux + gap(corrected)``.

    Args:
        flux: The discrete flux, which stays as it is.
        rounds: The most rounds to run.
        gap: Estimates the coefficients of Π_h p − p_h from an approximation of Π_h p.
    """
    best = corrected = flux
    smallest, rounding = np.inf, 1e4 * np.finfo(flux.dtype).eps * la.norm(flux.x)
    for done in range(rounds):
        step = flux.copy()
        step.x.array[:] += gap(corrected) - corrected.x.array
        residual = la.norm(step.x)  # how far `corrected` is from the fixed point
        if residual <= rounding:
            break
        if residual >= smallest:
            warn(
                flux.function_space.mesh.comm,
                "corrections",
                f"The defect correction stopped contracting in round {done + 1}; returning the "
                f"best result, from {done - 1} rounds. The mesh may be too coarse or distorted, "
                "or a material interface may be missing from subdomains.",
            )
            return best
        step.x.array[:] += corrected.x.array
        best, corrected, smallest = corrected, step, residual
    return corrected
