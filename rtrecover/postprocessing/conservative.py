"""A flux in BDM_k with the raw flux's divergence, and an error that is never larger."""

from collections.abc import Callable

import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags

from ..algebra import batched
from ..bridge import topology
from ..bridge.meshes import check_geometry
from ..bridge.sharing import shared_space
from ..bridge.spaces import flux_element
from ..cellwise.fields import Combination
from ..cellwise.fluxes import FluxWriter, facets_of, read_flux
from ..cellwise.gluing import Gluing
from ..cellwise.orientations import Orientations
from ..cellwise.regions import Region
from ..cellwise.resolution import report_unresolved
from ..equation.data import SCALAR_OR_TENSOR, Data, Reader
from ..equation.matrices import flux_mass
from ..parallel.errors import collective
from ..parallel.warning import muted, warn
from ..reference.fluxes import extended_basis
from ..solver.discretisation import Solution
from .bubbles import Bubbles
from .projection import ROUNDING, SWEEPS_ALONE, Projection, extended_flux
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
        A function in ``("BDM", k)``.
    """
    element, msh = flux_element(flux), flux.function_space.mesh
    check_geometry(msh)
    dim, cells = msh.topology.dim, Region.whole(msh)
    orientations, basis = Orientations(cells), extended_basis(cells.reference, element.degree)
    coefficient = Reader(msh, flux.dtype, cell_tags)(diffusion, "diffusion", SCALAR_OR_TENSOR)
    mass, _, integrals = flux_mass(
        cells, coefficient, basis.functions[basis.bubbles], basis.functions
    )
    report_unresolved(integrals)
    rows, local = mass[:], read_flux(flux, basis, orientations)
    errors = integrals.errors(coefficient, relative=True)
    margins = mass_margin(cells, coefficient, Combination(basis.functions, local), errors)

    sides = topology.entities_of_cells(msh, dim - 1)[cells.cells]
    facets = Gluing(topology.index_map(msh, dim - 1), 1, sides)
    closed = ~facets_of(flux.function_space).shared()
    bubbles = Bubbles(rows[:, :, basis.bubbles], basis, orientations, facets, closed)
    step, gain = bubbles(-batched.multiply(rows, local), SWEEPS_ALONE)
    margin = np.sqrt(msh.comm.allreduce(margins @ margins))
    local[:, basis.bubbles] += _safe_share(gain, margin) * step

    slits = np.flatnonzero(facets.assemble(closed.astype(float)) == 2)
    V = shared_space(msh, "BDM", element.degree, slits=slits)
    return FluxWriter(V, basis, orientations)(
        local, flux.dtype, name or f"{flux.name}_conservative"
    )


def conservative_flux(
    solution: Solution, rounds: int, is_current: Callable[[], bool]
) -> np.ndarray:
    """(cell, function) The solution's flux, improved in BDM_k. Collective.

    Args:
        solution: What to improve.
        rounds: See `MixedProblem.recover_conservative`.
        is_current: Says whether all data is still that of the solution, as a bound needs it to be.
    """
    given, raw, top = solution.loads.conditions, extended_flux(solution), _top_moments(solution)
    projection = Projection(solution, given.neumann | given.fading)
    # A step leaves about a third. After three, that would hide the order on 100,000 triangles.
    steps = max(0, 2 * rounds - 1)
    if top is not None:
        flux = raw + top
        gain = projection.improve(flux, steps)
        if _is_no_worse(solution, projection, flux, top, gain, is_current):
            return flux
    flux = raw.copy()
    share = _safe_share(projection.improve(flux, steps), projection.margin)
    return flux if share == 1 else raw + share * (flux - raw)


def _safe_share(gain: float, margin: float) -> float:
    """The share of a step q that cannot raise the error, if quadrature has this margin."""
    return 1.0 if gain >= 4 * margin**2 else max(0.0, 2 - 2 * margin / max(gain, 1e-300) ** 0.5)


def _top_moments(solution: Solution) -> np.ndarray | None:
    """(cell, function) The bubbles with the Neumann data's moments of degree k; None if zero."""
    given, equation = solution.loads.conditions, solution.equation
    flows, lower = given.neumann_moments(equation.extended), equation.rt.on_sides.shape[1]
    is_present = abs(flows[:, lower:]) > ROUNDING * np.linalg.norm(flows, axis=1, keepdims=True)
    if not equation.mesh.comm.allreduce(np.count_nonzero(is_present)):
        return None
    top = solution.loads.neumann_flux(equation.extended)
    top[:, : len(equation.rt)] = 0
    return top


def _is_no_worse(
    solution: Solution,
    projection: Projection,
    flux: np.ndarray,
    top: np.ndarray,
    gain: float,
    is_current: Callable[[], bool],
) -> bool:
    """Whether σ = p_h + top + q is shown to be no further from p than p_h is.

    The squared error has fallen by ‖σ − p_h‖² + 2 (p − σ, σ − p_h). The error of σ is orthogonal
    to q. So with an upper bound B of that error, the second term is at least −2 B ‖top‖.
    """
    size, change = projection.norm(top), projection.norm(flux - extended_flux(solution))
    if why_no_energy_norm(solution):
        # Nothing is promised for this problem. On a fine mesh, the boundary has the smaller share.
        return size**2 <= gain
    if why_unproved(solution):
        return False
    if not is_current():
        warn(
            solution.equation.mesh.comm,
            "changed before recover_conservative",
            "The data has changed since the last solve, so the conservative flux meets the "
            "Neumann data only as well as the raw flux does. To gain more, call "
            "recover_conservative before changing the data.",
        )
        return False
    allowed = (change**2 - 2 * projection.margin * gain**0.5) / (2 * min(size, change))
    with muted():
        better, degree = solution._replace(flux=flux), solution.equation.degree + 1
        upper = upper_bound(better, degree, 0.1 * allowed**2)
    return not upper.obstacle and upper.total <= allowed
