"""Project a flux's error onto fields of BDM_k that have no divergence.

Let q be free of divergence, with q·n = 0 where the flow is given. Then (K⁻¹ p, q) is known from the
data, although p is not. So the projection q of the error onto such fields can be computed, and

    ‖p − (p_h + q)‖² = ‖p − p_h‖² − ‖q‖².

Such a field is a sum of bubbles, and of their companion in RT_k.
"""

import functools

import numpy as np

from ..algebra import batched
from ..algebra.descent import Descent
from ..cellwise.fields import Combination
from ..equation.matrices import flux_mass
from ..equation.properties import Properties
from ..reference.polynomials import legendre
from ..solver.discretisation import Solution
from ..solver.solver import Solver
from .bubbles import Bubbles
from .correction import coefficient_terms
from .scalar import raise_scalar
from .uncertainty import projection_margin

SWEEPS_ALONE, _SWEEPS_IN_A_STEP = 10, 5  # of conjugate gradients on the bubbles
ROUNDING = 1e-13  # a step, relative to the flux


def extended_flux(solution: Solution) -> np.ndarray:
    """(cell, function) A new array with the solution's flux, in the basis of BDM_k."""
    return np.pad(
        solution.flux, ((0, 0), (0, len(solution.equation.extended) - solution.flux.shape[1]))
    )


def least_error(solution: Solution) -> float:
    """A lower bound of ‖p − p_h‖: the norm of its projection onto some such fields. Collective."""
    solver, given = solution.solver, solution.loads.conditions
    # With these, a step would need a second factorisation, or a whole iterative solve.
    robin = solver.system.comm.allreduce(given.robin.sum())
    steps = int(solver.route.cheap and not robin and solver.system.matrices.reaction is None)
    projection = Projection(solution, given.neumann | given.robin)
    return max(0.0, projection.improve(extended_flux(solution), steps) ** 0.5 - projection.margin)


class Projection:
    """The projection for a solution's data. Collective.

    Args:
        solution: Gives the data and the solver.
        closed: (side of the boundary) Where the fields have q·n = 0.

    Attributes:
        margin: How far quadrature may have put (p − p_h, q) off, for ‖q‖ = 1.
    """

    def __init__(self, solution: Solution, closed: np.ndarray) -> None:
        equation, boundary = solution.equation, solution.equation.boundary
        self._solution, self._equation, self._n = solution, equation, len(equation.rt)
        self._rows, self._load = _bubble_rows(solution), _known_load(solution)
        mass, marks = self._rows[:, :, self._n :], boundary.marks(closed)
        self._bubbles = Bubbles(
            mass, equation.extended, equation.orientations, boundary.facets, marks
        )
        self.margin = projection_margin(solution, closed)

    def improve(self, flux: np.ndarray, steps: int) -> float:
        """Add the projection of p − flux to flux[cell, function], and return its energy.

        These are conjugate gradients for the bubbles. In each step, one solve gives their
        companion. With no step, the bubbles go alone.
        """
        n, comm = self._n, self._equation.mesh.comm
        if not steps:
            step, gain = self._bubbles(self._residual(flux), SWEEPS_ALONE)
            flux[:, n:] += step
            return gain

        gain = self._settle(flux)
        whole = self._solver.system.energy(flux[:, :n])
        # A companion is orthogonal to RT_k's fields, so only the bubbles' rows count.
        descent = Descent(
            lambda field: batched.multiply(self._rows, field),
            lambda field, image: comm.allreduce(np.einsum("ci,ci", field[:, n:].conj(), image)),
            self._residual(flux),
        )
        for count in range(steps):
            bubbles, energy = self._bubbles(descent.residual, _SWEEPS_IN_A_STEP)
            load = self._solver.system.zeros()
            batched.add_product(self._columns, bubbles, load, -1.0)
            # The divergence need be small only beside the flux's own rounding.
            goal = self._solver.route.goal
            accuracy = min(1e-8, goal * np.sqrt(whole / energy) / 30) if energy else 0.0
            solve = self._solver.solve_alike if count else self._solver.solve
            companion = solve(load, accuracy=accuracy)[:, :n]
            if not descent.step(np.hstack([companion, bubbles]), converged=ROUNDING**2 * whole):
                break
        step, more = descent.result()
        self._remove_divergence(step[:, :n], flux[:, :n])
        flux += step
        return gain + more

    def norm(self, field: np.ndarray) -> float:
        """The energy norm of field[cell, function], for a symmetric diffusion."""
        given, n = self._solution.loads.conditions, self._n
        image = np.zeros_like(field)
        self._solution.solver.system.matrices.mass.add_product(field, image)
        batched.add_product(self._columns, field[:, n:], image)
        on_sides = given.dofs_on(self._equation.rt, given.robin)
        image[on_sides] += np.einsum(
            "sij,sj->si", given.resistances(self._equation.rt), field[on_sides]
        )
        image[:, n:] = batched.multiply(self._rows, field)
        return abs(self._equation.mesh.comm.allreduce(np.vdot(field, image))) ** 0.5

    @property
    def _solver(self) -> Solver:
        return self._solution.solver.for_diffusion or self._solution.solver

    @functools.cached_property
    def _columns(self) -> np.ndarray:
        """(cell, function of RT_k, bubble) The bubbles' columns of the mass matrix."""
        equation, columns = self._equation, self._rows[:, :, : self._n].swapaxes(1, 2).copy()
        if self._solution.solver.system.matrices.diffusion_properties & Properties.NONSYMMETRIC:
            rt, bubbles = equation.rt.functions, equation.extended.functions[self._n :]
            upper, lower = (
                flux_mass(equation.cells, equation.law.diffusion, *pair).matrices[:]
                for pair in ((rt, bubbles), (bubbles, rt))
            )
            columns += upper - lower.swapaxes(1, 2)
        return columns

    def _residual(self, flux: np.ndarray) -> np.ndarray:
        """(cell, bubble) The energy products of p − flux with the bubbles."""
        return self._load[:, self._n :] - batched.multiply(self._rows, flux)

    def _settle(self, flux: np.ndarray) -> float:
        """Make a flux's part in RT_k the best of its divergence, and return the energy gained."""
        solver, n, scalar = self._solver, self._n, self._solution.scalar
        x, load = np.hstack([flux[:, :n], scalar]), np.hstack([self._load[:, :n], 0 * scalar])
        batched.add_product(self._columns, flux[:, n:], load, -1.0)
        residual = solver.system.residual(load, x)
        residual[:, n:] = 0
        if solver.system.error(load, x, residual) <= max(10 * solver.route.goal, 1e-10):
            return 0.0
        step = solver.solve(residual)[:, :n]
        flux[:, :n] += step
        return abs(solver.system.comm.allreduce(np.vdot(step, residual[:, :n])))

    def _remove_divergence(self, step: np.ndarray, flux: np.ndarray) -> None:
        """Take out of a step the divergence that unchecked solves leave at high contrast."""
        solver, scalar = self._solver, self._solution.scalar
        nothing, residual = solver.system.zeros(), solver.system.zeros()
        residual[:, self._n :] = -step @ self._equation.rt.functions.divergence.T
        error = solver.system.error(
            nothing, np.hstack([abs(flux) + abs(step), 0 * scalar]), residual
        )
        if error > max(solver.route.goal, ROUNDING):
            step += solver.solve(residual, accuracy=1e-3)[:, : self._n]


def _known_load(solution: Solution) -> np.ndarray:
    """(cell, function) (K⁻¹ p, c) for c without divergence. A drift needs a guess of u."""
    equation = solution.equation
    load = solution.loads.flux_load(equation.extended)
    load[:, : len(equation.rt)] = solution.loads.flux_load(equation.rt)
    if solution.solver.system.matrices.drift is not None:
        raised = raise_scalar(equation.cells, equation.law, *solution.fields(), equation.degree)
        scalar = Combination(legendre(equation.reference, equation.degree), raised)
        load -= coefficient_terms(equation, equation.extended, None, scalar)[0]
    return load


def _bubble_rows(solution: Solution) -> np.ndarray:
    """(cell, bubble, function) Their rows of BDM_k's mass matrix, with the Robin sides' term."""
    equation, given, bdm = solution.equation, solution.loads.conditions, solution.equation.extended
    bubbles, diffusion = bdm.functions[bdm.bubbles], equation.law.diffusion
    mass = flux_mass(equation.cells, diffusion, bubbles, bdm.functions).matrices
    (cells, functions), top = given.dofs_on(bdm, given.robin), equation.rt.on_sides.shape[1]
    resistances = given.resistances(bdm)[:, top:]
    rows = mass[:].astype(np.result_type(mass.factors, resistances), copy=False)
    on_sides = functions[:, top:, None] - len(equation.rt)
    rows[cells[:, None], on_sides, functions[:, None]] += resistances
    return rows
