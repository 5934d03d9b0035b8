"""Defect correction: move the discrete flux towards the interpolant of the exact one."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import MeshTags

from ..bridge.sharing import new_function, shared_space
from ..bridge.spaces import flux_element
from ..cellwise.exactness import exactness, rule_for
from ..cellwise.fields import Combination, Field
from ..cellwise.fluxes import FluxWriter
from ..cellwise.formulas import Expression
from ..cellwise.points import QuadraturePoints
from ..equation.equation import Equation
from ..equation.law import covariant_pullback, implied_gradient
from ..fit.methods import wide
from ..parallel.errors import collective
from ..parallel.warning import warn
from ..recovery.operator import recover_by
from ..reference.fluxes import FluxBasis
from ..solver.discretisation import Solution
from .scalar import raised_scalar


@collective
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

    Example:
        >>> q = ufl.TestFunction(flux.function_space)
        >>> load = -ufl.inner(rtrecover.flux_defect(flux), q) * ufl.dx
    """
    degree = flux_element(flux).degree
    msh = flux.function_space.mesh
    # The defect depends on the k-th derivatives alone, which wide patches get best.
    recovered, _ = recover_by(wide, flux, subdomains)
    # The interpolant is discontinuous, since with subdomains so is the recovered flux.
    interpolant = new_function(shared_space(msh, "RT", degree, discontinuous=True), flux.dtype)
    interpolant.interpolate(recovered)
    return recovered - interpolant


def corrected_flux(
    solution: Solution,
    flux: fem.Function,
    write: FluxWriter,
    rounds: int,
    subdomains: MeshTags | None,
) -> fem.Function:
    """The flux p_h + ξ, where ξ estimates Π_h p − p_h by defect correction. Collective.

    Args:
        solution: Gives the equation, its solver and the scalar.
        flux: The solution's flux p_h.
        write: Makes functions of the flux's space.
        rounds: The most rounds of correction.
        subdomains: See `recover`.
    """
    equation = solution.equation
    spaces = solution.model.spaces
    matrices = solution.model.matrices
    scalar_defect = None
    if matrices.drift is not None or matrices.reaction is not None:
        basis, raised = raised_scalar(solution)
        raised[:, : len(spaces.scalars)] = 0  # This leaves u − P_h u.
        scalar_defect = Combination(basis, raised)

    def error_of(corrected: fem.Function) -> np.ndarray:
        """Solve the error equation for ξ = Π_h p − p_h."""
        defect = Expression(flux_defect(corrected, subdomains), spaces.mesh, flux.dtype)
        load = -np.hstack(coefficient_terms(equation, spaces.rt, defect, scalar_defect))
        # ξ is a small correction, so it needs fewer digits than the solution.
        x = solution.solver.solve(load.astype(equation.dtype), accuracy=1e-9)
        return write(x[:, : len(spaces.rt)], flux.dtype, flux.name).x.array

    return correct(flux, rounds, error_of)


def coefficient_terms(
    equation: Equation, basis: FluxBasis, flux: Field | None, scalar: Field | None
) -> tuple[np.ndarray, np.ndarray]:
    """The terms (K⁻¹ (p − b u), q) and −(c u, v), which do not commute with interpolation.

    Args:
        equation: Gives the diffusion K, the drift b and the reaction c.
        basis: The test fluxes q. The test scalars v are the equation's own.
        flux: The field p; None stands for zero.
        scalar: The field u; None stands for zero.

    Returns:
        The two terms, as arrays (cell, test function).
    """
    diffusion, drift, _ = equation.law
    reaction = equation.reaction

    def work(
        qp: QuadraturePoints, p: np.ndarray, u: np.ndarray, *coefficients: np.ndarray
    ) -> tuple:
        diffusions, drifts, reactions = coefficients
        p = np.zeros((len(qp.cells), 1, qp.dim)) if p is None else p
        gradient = implied_gradient(p, u, diffusions, drifts, None)
        absorbed = qp.volume * (0 if u is None or reactions is None else reactions * u)
        on_fluxes = basis.functions.moments(covariant_pullback(qp, gradient), qp.rule)
        return on_fluxes, -equation.spaces.scalars.moments(absorbed, qp.rule)

    degrees = [2 * equation.degree, diffusion.inverse_degree]
    degrees += [field.degree for field in (drift, reaction) if field]
    degree = exactness(equation.cells, 2 * equation.degree + 1, *degrees)
    rule = rule_for(equation.cells, degree, diffusion, drift, reaction)
    return equation.cells.map(rule, work, flux, scalar, diffusion, drift, reaction)


def correct(
    flux: fem.Function, rounds: int, error_of: Callable[[fem.Function], np.ndarray]
) -> fem.Function:
    """Iterate towards the fixed point of ``corrected = flux + error_of(corrected)``.

    Args:
        flux: The discrete flux, which stays as it is.
        rounds: The most rounds to run.
        error_of: Estimates the coefficients of Π_h p − p_h from an approximation of Π_h p.
    """
    best = corrected = flux
    smallest = np.inf
    # A step that is only the rounding of a recovery and a solve need not contract.
    rounding = 1e4 * np.finfo(flux.dtype).eps * la.norm(flux.x)
    for done in range(rounds):
        step = flux.copy()
        step.x.array[:] += error_of(corrected) - corrected.x.array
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
        best = corrected
        corrected = step
        smallest = residual
    return corrected
