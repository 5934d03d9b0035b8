"""A flux in BDM_k with the raw flux's divergence, and a smaller error.

Let c be free of divergence, with c·n = 0 where the flow is given. Then (K⁻¹ p, c) is known from the
data, although p is not. So the projection c of the error onto such fields can be computed, and

    ‖p − (p_h + c)‖² = ‖p − p_h‖² − ‖c‖².
"""

import itertools
from collections.abc import Callable, Iterator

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
from ..equation.matrices import flux_mass
from ..parallel.errors import collective
from ..solver.discretisation import Solution
from ..solver.solver import Solver
from .bubbles import Bubbles
from .correction import coefficient_terms
from .scalar import raise_scalar

_SWEEPS_ALONE, _SWEEPS_IN_A_STEP = 10, 5  # of conjugate gradients on the bubbles
_CONVERGED = 1e-13  # a step, relative to the flux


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
    rows = flux_mass(cells, coefficient, basis.functions[basis.bubbles], basis.functions)[0][:]
    local = read_flux(flux, basis, orientations)

    sides = topology.entities_of_cells(msh, dim - 1)[cells.cells]
    facets = Gluing(topology.index_map(msh, dim - 1), 1, sides)
    closed = ~facets_of(flux.function_space).shared()
    bubbles = Bubbles(rows[:, :, basis.bubbles], basis, orientations, facets, closed)
    local[:, basis.bubbles] += bubbles(-blocks.multiply(rows, local), _SWEEPS_ALONE)[0]

    slits = np.flatnonzero(facets.assemble(closed.astype(float)) == 2)
    V = shared_space(msh, "BDM", element.degree, slits=slits)
    return FluxWriter(V, basis, orientations)(
        local, flux.dtype, name or f"{flux.name}_conservative"
    )


def conservative_flux(solution: Solution, rounds: int) -> np.ndarray:
    """(cell, function) The solution's flux, improved in BDM_k. Collective."""
    given, bdm, flux = solution.loads.conditions, solution.equation.bdm, _in_bdm(solution)
    flux[given.places(bdm, given.closed)] = given.flows(bdm)
    # A step leaves about a third. After three, that would hide the order on 100,000 triangles.
    _improve(solution, flux, max(0, 2 * rounds - 1), given.closed)
    return flux


def least_error(solution: Solution) -> float:
    """A lower bound of ‖p − p_h‖: the norm of its projection onto some such fields. Collective."""
    solver, given = solution.solver, solution.loads.conditions
    # With these, a step would need a second factorisation, or a whole iterative solve.
    leaky = solver.system.comm.allreduce(given.leaky.sum())
    steps = int(solver.route.cheap and not leaky and solver.system.matrices.reaction is None)
    return _improve(solution, _in_bdm(solution), steps, given.closed | given.leaky) ** 0.5


def _in_bdm(solution: Solution) -> np.ndarray:
    return np.pad(solution.flux, ((0, 0), (0, len(solution.equation.bdm) - solution.flux.shape[1])))


def _improve(solution: Solution, flux: np.ndarray, steps: int, closed: np.ndarray) -> float:
    """Add the projection of p − flux, with no flow through the closed sides; return its energy.

    These are conjugate gradients for the bubbles. In each step, one solve gives the field of RT_k
    that goes with them. With no step, the bubbles go alone.
    """
    equation, solver = solution.equation, solution.solver
    bdm, boundary, n = equation.bdm, equation.boundary, len(equation.rt)
    rows, load = _bubble_rows(solution), _known_load(solution)
    orientations, marks = equation.orientations, boundary.marks(closed)
    bubbles = Bubbles(rows[:, :, n:], bdm, orientations, boundary.facets, marks)
    if not steps:
        step, gain = bubbles(load[:, n:] - blocks.multiply(rows, flux), _SWEEPS_ALONE)
        flux[:, n:] += step
        return gain

    solver = solver.for_diffusion or solver
    comm = equation.mesh.comm
    diffusion = equation.law.diffusion
    columns, _ = flux_mass(equation.cells, diffusion, equation.rt.functions, bdm.functions[n:])
    columns.add_product(flux[:, n:], load, -1.0)
    gain = _settle(solver, load[:, :n], flux[:, :n], solution.scalar)
    whole = solver.system.energy(flux[:, :n])
    solves: Iterator[Callable] = itertools.chain(
        [solver.solve], itertools.repeat(solver.solve_alike)
    )
    size, newest = flux[:, n:].size, np.empty_like(flux)

    def precondition(residual: np.ndarray) -> np.ndarray:
        """The bubbles, and after them their companion in RT_k."""
        step, energy = bubbles(residual, _SWEEPS_IN_A_STEP)
        push = solver.system.zeros()
        columns.add_product(step, push, -1.0)
        # The divergence need be small only beside the flux's own rounding.
        accuracy = min(1e-8, solver.route.goal * np.sqrt(whole / energy) / 30) if energy else 0.0
        newest[:, :n], newest[:, n:] = next(solves)(push, accuracy=accuracy)[:, :n], step
        return np.concatenate([step, newest[:, :n]], axis=None)

    step, more = descend(
        lambda _: blocks.multiply(rows, newest),
        precondition,
        lambda direction, image: comm.allreduce(np.vdot(direction[:size], image)),
        load[:, n:] - blocks.multiply(rows, flux),
        steps,
        converged=_CONVERGED**2 * whole,
    )
    flux[:, n:] += step[:size].reshape(len(flux), len(bdm) - n)
    flux[:, :n] += step[size:].reshape(len(flux), n)
    return gain + more


def _known_load(solution: Solution) -> np.ndarray:
    """(cell, function) (K⁻¹ p, c) for c without divergence. A drift needs a guess of u."""
    equation = solution.equation
    load = solution.loads.driving(equation.bdm)
    load[:, : len(equation.rt)] = solution.loads.driving(equation.rt)
    if solution.solver.system.matrices.drift is not None:
        raised = raise_scalar(equation.cells, equation.law, *solution.fields(), equation.degree)
        scalar = Combination(legendre(equation.cells.dim, equation.degree), raised)
        load -= coefficient_terms(equation, equation.bdm, None, scalar)[0]
    return load


def _settle(solver: Solver, load: np.ndarray, flux: np.ndarray, scalar: np.ndarray) -> float:
    """Make a flux in RT_k the best of its divergence, unless it is; return the energy gained."""
    system, n = solver.system, flux.shape[1]
    x, load = np.hstack([flux, scalar]), np.hstack([load, 0 * scalar])
    residual = system.residual(load, x)
    residual[:, n:] = 0
    if system.error(load, x, residual) <= max(10 * solver.route.goal, 1e-10):
        return 0.0
    step = solver.solve(residual)[:, :n]
    flux += step
    return abs(system.comm.allreduce(np.vdot(step, residual[:, :n])))


def _bubble_rows(solution: Solution) -> np.ndarray:
    """(cell, bubble, function) Their rows of BDM_k's mass matrix, with the leaky sides' term."""
    equation, given, bdm = solution.equation, solution.loads.conditions, solution.equation.bdm
    mass, _ = flux_mass(
        equation.cells, equation.law.diffusion, bdm.functions[bdm.bubbles], bdm.functions
    )
    (cells, functions), top = given.places(bdm, given.leaky), equation.rt.on_sides.shape[1]
    resistances = given.resistances(bdm)[:, top:]
    rows = mass[:].astype(np.result_type(mass.factors, resistances), copy=False)
    bubbles = functions[:, top:, None] - len(equation.rt)
    rows[cells[:, None], bubbles, functions[:, None]] += resistances
    return rows
