"""The conservative flux: it has the raw flux's divergence, and an error that is never larger."""

from collections.abc import Callable

import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags

from ..bridge.meshes import check_geometry
from ..bridge.sharing import shared_space
from ..bridge.spaces import flux_element
from ..cellwise.fields import Combination
from ..cellwise.fluxes import FluxWriter, all_facets, facets_of, read_flux
from ..cellwise.orientations import Orientations
from ..cellwise.regions import Region
from ..cellwise.resolution import report_unresolved
from ..equation.data import SCALAR_OR_TENSOR, Data, Reader
from ..equation.matrices import flux_mass
from ..parallel.errors import collective
from ..parallel.warning import muted, warn
from ..reference.fluxes import basis_for, extended_basis
from ..solver.discretisation import Solution
from .bubbles import BubbleSolver
from .energy import root_of_sum
from .operators import CellOperator
from .projection import LOCAL_ITERATIONS, ROUNDING, Projection, extended_flux
from .uncertainty import mass_margin
from .upper.total import upper_bound, why_no_energy_norm, why_unproved


@collective
def recover_conservative(
    flux: fem.Function,
    diffusion: Data = 1.0,
    name: str | None = None,
    *,
    cell_tags: MeshTags | None = None,
) -> fem.Function:
    """Improve a flux from any solver by local work, and keep its divergence. Collective.

    If the exact flux is ±diffusion ∇u, the result's error in the energy norm is never larger. The
    normal flux on the boundary stays as it is. `MixedProblem.recover_conservative` gains more.

    Args:
        flux: A function in ``("RT", k)`` or ``("BDM", k)``, or that part of a mixed one.
        diffusion: The scalar or tensor of the solve. It may differ in every cell.
        name: The result's name; by default the flux's, with ``_conservative`` added.
        cell_tags: The tags that a diffusion of the form ``{tag: value}`` refers to.

    Returns:
        A function in ``("BDM", k)``; on quadrilaterals and hexahedra, in ``("RT", k + 1)``. A BDM
        flux on quadrilaterals counts as one of the next degree.
    """
    element, msh = flux_element(flux), flux.function_space.mesh
    check_geometry(msh)
    cells = Region.whole(msh)
    orientations = Orientations(cells)
    basis = extended_basis(cells.reference, basis_for(element).degree)
    coefficient = Reader(msh, flux.dtype, cell_tags)(diffusion, "diffusion", SCALAR_OR_TENSOR)
    bubbles = basis.functions[basis.bubbles]
    mass, _, integrals = flux_mass(cells, coefficient, bubbles, basis.functions)
    report_unresolved(integrals)
    rows, local = CellOperator.of(mass), read_flux(flux, basis, orientations)
    errors = integrals.errors(coefficient, relative=True)
    margins = mass_margin(cells, coefficient, Combination(basis.functions, local), errors)

    # The exact flux is orthogonal to all bubbles that have no flow through the boundary.
    facets = all_facets(cells)
    closed = ~facets_of(flux.function_space).shared()
    solver = BubbleSolver(
        rows.block(slice(None), basis.bubbles), basis, orientations, facets, closed
    )
    q, gain = solver.solve(-rows(local), LOCAL_ITERATIONS)
    local[:, basis.bubbles] += _safe_share(gain, root_of_sum(msh.comm, margins**2)) * q

    slits = np.flatnonzero(facets.assemble(closed.astype(float)) == 2)
    V = shared_space(msh, *basis.space, slits=slits)
    write = FluxWriter(V, basis, orientations)
    return write(local, flux.dtype, name or f"{flux.name}_conservative")


def conservative_flux(
    solution: Solution, rounds: int, is_current: Callable[[], bool]
) -> np.ndarray:
    """(cell, function) The solution's flux, improved in the extended basis. Collective.

    That is σ = p_h + d + q if it is shown to be no worse than p_h, and otherwise p_h + q. Here d
    supplies the Neumann data's moments of degree k, and q is the projection of the error.

    Args:
        solution: What to improve.
        rounds: See `MixedProblem.recover_conservative`.
        is_current: Says whether all data is still that of the solution, as a bound needs it to be.
    """
    conditions, raw = solution.loads.conditions, extended_flux(solution)
    projection = Projection(solution, conditions.neumann | conditions.fading)
    # A step leaves about a third. After three, that would hide the order on 100,000 triangles.
    steps = max(0, 2 * rounds - 1)
    d = neumann_bubbles(solution)
    if d is not None and _can_judge(solution, is_current):
        sigma = raw + d
        gain = projection.improve(sigma, steps)
        if _is_no_worse(solution, projection, sigma, projection.norm(d), gain):
            return sigma
    flux = raw.copy()
    share = _safe_share(projection.improve(flux, steps), projection.margin)
    return flux if share == 1 else raw + share * (flux - raw)


def _safe_share(gain: float, margin: float) -> float:
    """The largest θ ≤ 1 for which a step θ q with ‖q‖² = gain cannot raise the error.

    The squared error falls by at least (2 θ − θ²) ‖q‖² − 2 θ ‖q‖ times the margin of quadrature.
    """
    return 1.0 if gain >= 4 * margin**2 else max(0.0, 2 - 2 * margin / max(gain, 1e-300) ** 0.5)


def neumann_bubbles(solution: Solution) -> np.ndarray | None:
    """(cell, function) d, the bubbles with the Neumann data's moments of degree k; None if zero."""
    equation = solution.equation
    flows = solution.loads.conditions.neumann_moments(equation.extended)
    rounding = ROUNDING * np.linalg.norm(flows, axis=1, keepdims=True)
    is_present = abs(flows[:, equation.rt.on_sides.shape[1] :]) > rounding
    if not equation.mesh.comm.allreduce(np.count_nonzero(is_present)):
        return None
    d = solution.loads.neumann_flux(equation.extended)
    d[:, : len(equation.rt)] = 0
    return d


def _can_judge(solution: Solution, is_current: Callable[[], bool]) -> bool:
    """Whether `_is_no_worse` can answer. Where there is an energy norm, it needs a bound."""
    if why_no_energy_norm(solution):
        return True
    if why_unproved(solution):
        return False
    if is_current():
        return True
    warn(
        solution.equation.mesh.comm,
        "changed before recover_conservative",
        "The data has changed since the last solve, so the conservative flux meets the Neumann "
        "data only as well as the raw flux does. To gain more, call recover_conservative before "
        "changing the data.",
    )
    return False


def _is_no_worse(
    solution: Solution, projection: Projection, sigma: np.ndarray, d_norm: float, gain: float
) -> bool:
    """Whether σ = p_h + d + q, with ‖q‖² = gain, is shown to be no further from p than p_h is.

    The squared error has fallen by ‖σ − p_h‖² + 2 (p − σ, σ − p_h), and p − σ is orthogonal to q.
    So with an upper bound B of ‖p − σ‖, the second term is at least −2 B min(‖d‖, ‖σ − p_h‖).
    """
    if why_no_energy_norm(solution):
        # Nothing is promised for this problem. On a fine mesh, d is the smaller of the two steps.
        return d_norm**2 <= gain
    change = projection.norm(sigma - extended_flux(solution))
    allowed = (change**2 - 2 * projection.margin * gain**0.5) / (2 * min(d_norm, change))
    with muted():
        degree = solution.equation.degree + 1
        bound = upper_bound(solution._replace(flux=sigma), degree, 0.1 * allowed**2)
    return not bound.violation and bound.total <= allowed
