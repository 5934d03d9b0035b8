"""Project a flux's error onto the fields of the extended basis that have no divergence.

Let q be free of divergence, with q·n = 0 where the flow is given. Then the energy product (p, q) is
known from the data, although p is not. So the projection q of p − p_h onto such fields can be
computed, and

    ‖p − (p_h + q)‖² = ‖p − p_h‖² − ‖q‖².

Each such field is a sum of bubbles and of their *companion*: the field of RT_k without divergence
that makes the sum orthogonal to all others of its kind.
"""

import functools

import numpy as np

from ..algebra.flexible_cg import FlexibleCG
from ..algebra.matrices import CellMatrices
from ..cellwise.fields import Combination
from ..model.mixed import side_dofs
from ..model.properties import Properties
from ..solver.discretisation import Solution
from ..solver.solver import Solver
from .bubbles import BubbleSolver
from .correction import coefficient_terms
from .scalar import raised_scalar

# Each iteration on the bubbles' mass matrix gains about a factor 2, on any mesh.
LOCAL_ITERATIONS = 10  # So many are taken where that is all the work.
_INNER_ITERATIONS = 5  # As a preconditioner, they need only match what an outer step gains.
_ROUGH_ITERATIONS = 3  # Beside rough companions, fewer do.
_ROUGH_REDUCTION = 1e-2  # Multigrid reduces a rough companion's residual by this factor.
_MANY_UNKNOWNS = 30_000  # Below, the time saved is not worth a result that depends on the ranks.
_KEPT = 0.95  # Rough companions do if the result has this share of the gain that was expected.
_COMPANION_ERROR = 1e-8  # A companion is at least so accurate, which leaves half of the digits.
_STEPS_ADD_UP = 30  # The divergences of all steps' companions stay below this multiple of one.
_GALERKIN = 1e-10  # A flux whose residual is smaller needs no projection within RT_k.
FLUX_ROUNDING = 1e-13  # A step of this size, relative to the flux, changes nothing.


class Projection:
    """The projection for a solution's model, onto fields that leave the given flows. Collective.

    Its iteration sets the peak of a bound's memory, so no array outlives its use.
    """

    def __init__(self, solution: Solution) -> None:
        spaces = solution.model.spaces
        matrices = solution.model.matrices
        bubbles = spaces.extended.bubbles
        self._solution = solution
        self._spaces = spaces
        self._rt_size = len(spaces.rt)
        self._rows = _energy_products(solution, bubbles, slice(None))
        self._bubbles = BubbleSolver(
            self._rows.block(slice(None), bubbles),
            spaces.extended,
            spaces.orientations,
            spaces.boundary.facets,
            matrices.closed | matrices.unmeasured,
        )

    def improve(self, flux: np.ndarray, steps: int) -> float:
        """Add the projection q of p − flux to flux[cell, function], and return ‖q‖².

        The steps are those of conjugate gradients, and each takes one solve for a companion. With
        no step, the projection is onto the bubbles alone.
        """
        n = self._rt_size
        known = _known_products(self._solution)
        gain_in_rt = self._project_in_rt(flux, known) if steps else 0.0
        residual = known[:, n:] - self._rows(flux)  # The products of p − flux with the bubbles.
        del known
        if not steps:
            bubbles, gain = self._bubbles.solve(residual, LOCAL_ITERATIONS)
            flux[:, n:] += bubbles
            return gain

        is_large = self._solver.system.unknowns >= _MANY_UNKNOWNS
        roughly = is_large and self._solver.route.name == "iterative"
        q, gain, expected = self._project(flux, residual, steps, roughly)
        if gain < _KEPT * expected:
            del q
            q, gain, _ = self._project(flux, residual, steps, roughly=False)
        flux += q
        return gain_in_rt + gain

    def _project(
        self, flux: np.ndarray, residual: np.ndarray, steps: int, roughly: bool
    ) -> tuple[np.ndarray, float, float]:
        """Project p − flux, which has the residual[cell, bubble], by rough or accurate companions.

        Returns:
            The projection q, its ‖q‖², and what that would be if the companions were exact.
        """
        n = self._rt_size
        flux_energy = self._solver.system.energy(flux[:, :n])
        # The error is orthogonal to RT_k's fields, so only the bubbles' rows count.
        iteration = FlexibleCG(self._rows, self._dot_bubbles, residual)
        for step in range(steps):
            direction = self._direction(iteration.residual, flux_energy, roughly, step == 0)
            if not iteration.step(direction, FLUX_ROUNDING**2 * flux_energy):
                break
        q, expected = iteration.result()
        del iteration, direction
        self._remove_divergence(q[:, :n], flux[:, :n])
        if not (roughly and expected):
            return q, expected, expected
        slope = self._dot_bubbles(q, residual)
        square = self._energy(q)
        return slope / square * q, abs(slope**2 / square), expected

    def _direction(
        self, residual: np.ndarray, flux_energy: float, roughly: bool, is_first: bool
    ) -> np.ndarray:
        """(cell, function) The bubbles that about match a residual, with their companion."""
        iterations = _ROUGH_ITERATIONS if roughly else _INNER_ITERATIONS
        bubbles, energy = self._bubbles.solve(residual, iterations)
        load = self._solver.system.zeros()
        self._columns.add_product(bubbles, load, -1.0)
        if roughly:
            companion = self._solver.solve_roughly(load, _ROUGH_REDUCTION)
        else:
            companion = self._companion(load, flux_energy / (energy or np.inf), is_first)
        return np.hstack([companion[:, : self._rt_size], bubbles])

    def norm(self, field: np.ndarray) -> float:
        """The energy norm of field[cell, function], for a symmetric diffusion."""
        return abs(self._energy(field)) ** 0.5

    def _energy(self, field: np.ndarray) -> complex:
        """The energy product of field[cell, function] with itself, films included. Collective."""
        n = self._rt_size
        film = self._solution.model.matrices.film(self._spaces.rt)
        image = np.zeros_like(field)
        self._solution.solver.system.matrices.mass.add_product(field, image)
        self._columns.add_product(field[:, n:], image)
        on_film = side_dofs(self._spaces.rt, film.sides)
        image[on_film] += np.einsum("sij,sj->si", film.resistances, field[on_film])
        image[:, n:] = self._rows(field)
        return self._spaces.comm.allreduce(np.vdot(field, image))

    def _dot_bubbles(self, field: np.ndarray, products: np.ndarray) -> complex:
        """The sum of a field's conjugated bubbles times products[cell, bubble]. Collective."""
        local = np.einsum("ci,ci", field[:, self._rt_size :].conj(), products)
        return self._spaces.comm.allreduce(local.item())

    def _companion(self, load: np.ndarray, ratio: float, is_first: bool) -> np.ndarray:
        """Solve accurately for the companion of some bubbles.

        Args:
            load: The bubbles' energy products with the functions of RT_k, negated.
            ratio: The energy of the whole flux over that of the bubbles.
            is_first: Whether this is the iteration's first solve.
        """
        solver = self._solver
        # Its divergence need be small only beside the rounding of the whole flux.
        accuracy = max(solver.route.goal, FLUX_ROUNDING) * np.sqrt(ratio) / _STEPS_ADD_UP
        accuracy = min(accuracy, _COMPANION_ERROR)
        # The first solve shows whether the later ones need checking.
        return (solver.solve if is_first else solver.solve_alike)(load, accuracy=accuracy)

    def _project_in_rt(self, flux: np.ndarray, known: np.ndarray) -> float:
        """Add the projection q of p − flux onto RT_k's fields alone, and return ‖q‖².

        It takes the `_known_products`. A Galerkin solution has q = 0, and costs no solve.
        """
        solver = self._solver
        system = self._solver.system
        n = self._rt_size
        x = np.hstack([flux[:, :n], self._solution.scalar])
        load = system.zeros()
        load[:, :n] = known[:, :n]
        self._columns.add_product(flux[:, n:], load, -1.0)
        residual = system.residual(load, x)
        residual[:, n:] = 0
        if system.error(load, x, residual) <= max(10 * solver.route.goal, _GALERKIN):
            return 0.0
        q = solver.solve(residual)[:, :n]
        flux[:, :n] += q
        return abs(system.comm.allreduce(np.vdot(q, residual[:, :n])))

    def _remove_divergence(self, q: np.ndarray, flux: np.ndarray) -> None:
        """Take out of q the divergence that rough or unchecked solves leave."""
        solver = self._solver
        system = self._solver.system
        n = self._rt_size
        flows = system.zeros()
        residual = system.zeros()
        flows[:, :n] = abs(flux) + abs(q)
        residual[:, n:] = -q @ self._spaces.rt.functions.divergence.T
        error = system.error(system.zeros(), flows, residual)
        goal = max(solver.route.goal, FLUX_ROUNDING)
        if error > goal:
            q += solver.solve(residual, accuracy=min(1e-3, goal / error))[:, :n]

    @property
    def _solver(self) -> Solver:
        return self._solution.solver.for_diffusion or self._solution.solver

    @functools.cached_property
    def _columns(self) -> CellMatrices:
        """The energy products of the functions of RT_k with the bubbles."""
        matrices = self._solution.solver.system.matrices
        rt = slice(self._rt_size)
        if matrices.diffusion_properties & Properties.NONSYMMETRIC:
            return _energy_products(self._solution, rt, self._spaces.extended.bubbles)
        return self._rows.block(slice(None), rt, transposed=True).contiguous()


def _known_products(solution: Solution) -> np.ndarray:
    """(cell, function) ⟨u or the ambient, q·n⟩ − (g, q), which is (p, q) if div q = 0.

    A drift adds a term with u inside the cells. The postprocessed scalar stands in for it.
    """
    loads = solution.model.loads(solution.model.spaces.extended)
    if solution.model.matrices.drift is None:
        return loads.law
    scalar = Combination(*raised_scalar(solution))
    return loads.law - coefficient_terms(solution.equation, loads.basis, None, scalar)[0]


def _energy_products(solution: Solution, tests: slice, trials: slice) -> CellMatrices:
    """The energy products of some functions of the extended basis with some others. Collective."""
    model = solution.model
    basis = model.spaces.extended
    inside = model.diffusion.conductivity.mass_for(basis.functions[tests], basis.functions[trials])
    sides, resistances, _ = model.matrices.film(basis)
    moments = np.eye(len(basis))[basis.on_sides[sides.sides]]  # (side, moment, function)
    drops = resistances @ moments[..., trials]
    return inside.dense_if_small().plus(sides.cells, moments[..., tests].swapaxes(1, 2) @ drops)
