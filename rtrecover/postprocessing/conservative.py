"""A flux in BDM_k with the raw flux's divergence, and a smaller error.

Let c be free of divergence, with c·n = 0 where the flow is given. Then (K⁻¹ p, c) is known from the
data, although p is not. So the projection c of the error onto such fields can be computed, and

    ‖p − (p_h + c)‖² = ‖p − p_h‖² − ‖c‖².
"""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags

from ..bridge import topology
from ..bridge.sharing import shared_space
from ..bridge.spaces import check_geometry, flux_element
from ..cellwise.fields import Combination
from ..cellwise.fluxes import (
    FluxWriter,
    Orientations,
    brezzi_douglas_marini,
    facets_of,
    read_flux,
)
from ..cellwise.gluing import Gluing
from ..cellwise.polynomials import legendre
from ..cellwise.regions import Region
from ..core import blocks
from ..core.descent import descend
from ..equation.data import SCALAR_OR_TENSOR, Data, Reader
from ..equation.matrices import flux_mass, with_resistances
from ..parallel.errors import collective, refuse_if_any
from ..solver.discretisation import Solution
from .bubbles import Bubbles
from .correction import coefficient_terms
from .scalar import raise_scalar

_STEPS_ALONE, _STEPS_IN_A_ROUND = 10, 6
_MEMORY = 10
_CONVERGED = 1e-13  # a round's step, relative to the flux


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
    dim, cells, orientations = msh.topology.dim, Region.whole(msh), Orientations(msh)
    basis = brezzi_douglas_marini(dim, element.degree)
    coefficient = Reader(msh, flux.dtype, cell_tags)(diffusion, "diffusion", SCALAR_OR_TENSOR)
    mass, _ = flux_mass(cells, coefficient, basis)
    local = read_flux(flux, basis, orientations)

    sides = topology.entities_of_cells(msh, dim - 1)[cells.cells]
    facets = Gluing(topology.index_map(msh, dim - 1), 1, sides)
    closed = ~facets_of(flux.function_space).shared()
    bubbles = Bubbles(mass, basis, orientations, facets, closed)
    local += bubbles(-blocks.multiply(mass, local), _STEPS_ALONE)[0]

    slits = np.flatnonzero(facets.assemble(closed.astype(float)) == 2)
    V = shared_space(msh, "BDM", element.degree, slits=slits)
    return FluxWriter(V, basis, orientations)(
        local, flux.dtype, name or f"{flux.name}_conservative"
    )


def conservative_flux(solution: Solution, rounds: int) -> np.ndarray:
    """(cell, function) The solution's flux, improved in BDM_k. Collective."""
    given, bdm = solution.loads.conditions, solution.equation.bdm
    start = _in_bdm(solution)
    start[given.places(bdm, given.closed)] = given.flows(bdm)
    return start + _project_error(solution, start, rounds, given.closed)[0]


def least_error(solution: Solution, rounds: int) -> float:
    """A lower bound of ‖p − p_h‖: the norm of its projection onto some such fields. Collective."""
    solver, given = solution.solver, solution.loads.conditions
    # Rounds would need a second factorisation here, or whole iterative solves.
    leaky = solver.system.comm.allreduce(given.leaky.sum())
    if leaky or solver.system.matrices.reaction is not None or not solver.route.cheap:
        rounds = 0
    return _project_error(solution, _in_bdm(solution), rounds, given.closed | given.leaky)[1] ** 0.5


def _in_bdm(solution: Solution) -> np.ndarray:
    return np.pad(solution.flux, ((0, 0), (0, len(solution.equation.bdm) - solution.flux.shape[1])))


def _project_error(
    solution: Solution, flux: np.ndarray, rounds: int, closed: np.ndarray
) -> tuple[np.ndarray, float]:
    """The projection of p − flux, with no flow through the closed sides; and its energy."""
    equation, system = solution.equation, solution.solver.system
    bdm, boundary, n = equation.bdm, equation.boundary, system.fluxes
    mass = _mass(solution)
    image = blocks.multiply(mass, flux)
    residual = solution.loads.driving(bdm)
    system.subtract_gradient(residual, solution.scalar)  # no term for c, but it saves digits
    residual -= image
    if system.matrices.drift is not None:
        raised = raise_scalar(equation.cells, equation.law, *solution.fields(), equation.degree)
        scalar = Combination(legendre(equation.cells.dim, equation.degree), raised)
        residual -= coefficient_terms(equation, bdm, None, scalar)[0]

    bubbles = Bubbles(mass, bdm, system.orientations, boundary.facets, boundary.marks(closed))
    if not rounds:
        return bubbles(residual, _STEPS_ALONE)
    solver = solution.solver.for_diffusion or solution.solver

    def dot(a: np.ndarray, b: np.ndarray) -> complex:
        return system.comm.allreduce(np.vdot(a, b))

    whole = abs(dot(flux, image))

    def precondition(residual: np.ndarray) -> np.ndarray:
        """First the bubbles, then the fields of RT_k without divergence."""
        direction, energy = bubbles(residual, _STEPS_IN_A_ROUND)
        load = system.zeros()
        load[:, :n] = (residual - blocks.multiply(mass, direction))[:, :n]
        # The divergence need be small only beside the flux's own rounding.
        accuracy = min(1e-6, solver.route.goal * np.sqrt(whole / energy)) if energy else 0.0
        x = solver.solve(load, accuracy=accuracy)
        system.subtract_gradient(residual, x[:, n:])
        direction[:, :n] += x[:, :n]
        return direction

    def apply(direction: np.ndarray) -> np.ndarray:
        return blocks.multiply(mass, direction)

    least = _CONVERGED**2 * whole
    return descend(apply, precondition, dot, residual, rounds, memory=_MEMORY, converged=least)


def _mass(solution: Solution) -> np.ndarray:
    """The mass matrix of BDM_k, which must be that of the solve where they overlap."""
    equation, old = solution.equation, blocks.diagonals(solution.solver.system.matrices.mass)
    mass, _ = flux_mass(equation.cells, equation.law.diffusion, equation.bdm)
    given = solution.loads.conditions
    inside = ~equation.boundary.marks(given.leaky).any(axis=1)
    change = abs(blocks.diagonals(mass)[:, : old.shape[1]] - old) > 1e-9 * abs(old)
    refuse_if_any(
        equation.mesh.comm,
        change[inside].any(),
        "The diffusion or the mesh has changed since the last solve. Solve again first.",
    )
    return with_resistances(mass, given, equation.bdm)
