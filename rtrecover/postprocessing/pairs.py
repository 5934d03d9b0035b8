"""Turn a mixed solution into a good pair: the conservative flux, and a potential that fits it."""

from typing import NamedTuple

import numpy as np

from ..certificate.pair import Pair, make_pair, refuse_if_unproved
from ..model.mixed import side_dofs
from ..model.model import Model
from ..model.radial.loads import KeptLoads
from ..model.radial.split import Split
from ..model.trial import Flux
from ..reference.cell import ReferenceCell
from ..reference.fluxes import raviart_thomas
from ..solver.discretisation import Solution, solve_model
from ..solver.stages import stage
from .potential import find_potential
from .projection import FLUX_ROUNDING, Projection

PAIR_STEPS = 5  # The conservative flux takes as many by default, and so is the pair's flux.
_NEGLIGIBLE = 1e-2  # A better potential is not worth this share of the expected squared gap.
_BALANCED = 3e-12  # Up to this share of the flow, the cells' imbalance is rounding.
_MOST_SOLVES = 8  # One equilibrates the cells, unless the user has chosen a loose solver.
_MOST_ENTRIES = 5e7  # With so many entries in all cells' matrices, a pair needs several gigabytes.


def entries_of(cell: ReferenceCell, degree: int) -> int:
    """The entries of one cell's matrix at a degree, with which a pair's work and memory go."""
    return len(raviart_thomas(cell, degree)) ** 2


def most_cells(cell: ReferenceCell, degree: int) -> int:
    """For how many cells of a kind a pair of this degree fits into a few gigabytes."""
    return int(_MOST_ENTRIES) // entries_of(cell, degree)


class Improvement(NamedTuple):
    """The flux σ = p_h + q_N + q, where q_N meets Neumann data of degree k and q is a projection.

    Attributes:
        flux: σ, in the extended basis.
        gain: ‖q‖².
        top_norm: ‖q_N‖.
        distance: ‖σ − p_h‖.
        doubt: How far the errors of the loads and of the films may put (p − p_h, σ − p_h) off.
    """

    flux: Flux
    gain: float
    top_norm: float
    distance: float
    doubt: float


class PairFinder:
    """Finds a solution's conservative flux and its pair, each once. All methods are collective.

    Args:
        solution: The mixed method's, which the pair improves on.
        kept: What wells have left in earlier models of the problem.
    """

    def __init__(self, solution: Solution, kept: KeptLoads | None = None) -> None:
        self._kept = kept or KeptLoads()
        self.solution = solution
        self.has_top_moments = _has_top_moments(solution.model)
        self._improvement: Improvement | None = None
        self._pair: Pair | None = None

    def improved(self, steps: int, with_top_moments: bool) -> Improvement:
        """The flux after so many steps of the projection, with or without the bubbles q_N."""
        with_top_moments &= self.has_top_moments
        is_pairs = steps == PAIR_STEPS and with_top_moments == self.has_top_moments
        if not is_pairs:
            return _improve(self.solution, steps, with_top_moments)
        self._improvement = self._improvement or _improve(self.solution, steps, with_top_moments)
        return self._improvement

    @property
    def pair(self) -> Pair:
        """The pair. The model's data must be as it was when the model was made."""
        if self._pair is None:
            model = self.solution.model
            system = self.solution.solver.system
            refuse_if_unproved(model)
            if model.wells:
                self._pair = solved_pair(self.solution, model, self._kept)
                return self._pair
            with stage(system.comm, system.unknowns, "improving the flux"):
                better = self.improved(PAIR_STEPS, with_top_moments=True)
                flux, scalar = _equilibrated(self.solution, better.flux)
            with stage(system.comm, system.unknowns, "fitting a potential"):
                # The raw flux's relative error is about h^k, and the gap is smaller by another h.
                energy = system.energy(self.solution.flux)
                h_squared = min(1, better.gain / (energy or 1)) ** (1 / model.spaces.degree)
                negligible = _NEGLIGIBLE * better.gain * h_squared
                negligible += _NEGLIGIBLE * FLUX_ROUNDING**2 * energy
                potential = find_potential(model, flux, scalar, negligible)
                self._pair = make_pair(model, potential, flux)
        return self._pair


def solved_pair(like: Solution, model: Model, kept: KeptLoads) -> Pair:
    """The pair of a model, by the solver of a solution with the same coefficients. Collective."""
    split = model.wells and Split(model, model.wells, kept)
    rest = split.rest if split else model
    solution = solve_model(like.equation, rest, like.solver, rest.loads(rest.spaces.rt))
    pair = PairFinder(solution).pair
    return pair.with_split(split) if split else pair


def _has_top_moments(model: Model) -> bool:
    """Whether the given flows have moments of degree k, beyond rounding, on any rank."""
    spaces = model.spaces
    flows = model.loads(spaces.extended).imposed[side_dofs(spaces.extended, spaces.boundary.region)]
    rounding = FLUX_ROUNDING * np.linalg.norm(flows, axis=1, keepdims=True)
    is_present = abs(flows[:, spaces.rt.on_sides.shape[1] :]) > rounding
    return bool(spaces.comm.allreduce(np.count_nonzero(is_present)))


def _improve(solution: Solution, steps: int, with_top_moments: bool) -> Improvement:
    """Add the bubbles q_N to the raw flux if asked, and then the projection of the error."""
    spaces = solution.model.spaces
    projection = Projection(solution)
    flux = solution.raw.in_basis(spaces.extended)
    top_norm = 0.0
    if with_top_moments:
        top = solution.model.loads(spaces.extended).imposed
        top[:, : len(spaces.rt)] = 0
        flux.local[:] += top
        top_norm = projection.norm(top)
        del top
    gain = projection.improve(flux.local, steps)

    step = (flux - solution.raw).local
    distance = projection.norm(step) if with_top_moments else gain**0.5
    sides, resistances, errors = solution.model.matrices.film(spaces.extended)
    dofs = side_dofs(spaces.extended, sides)
    flows = abs(flux.local[dofs]) + abs(step[dofs])
    on_films = np.einsum("s,si,sij,sj", errors, flows, abs(resistances), abs(step[dofs]))
    of_loads = solution.model.loads(spaces.extended).uncertainty(step)
    doubt = spaces.comm.allreduce(of_loads + on_films)
    return Improvement(flux, gain, top_norm, distance, doubt)


def _equilibrated(solution: Solution, flux: Flux) -> tuple[Flux, np.ndarray]:
    """The flux and the solution's scalar, with what the solver has left of the cells' imbalance.

    Further solves carry that away. The gap would bound it too, but only crudely.
    """
    system = solution.solver.system
    fluxes = system.fluxes
    loads = solution.model.loads(system.spaces.rt)
    load = system.zeros()
    load[:, fluxes:] = -system.floating.balanced(loads.source, loads.inflows)
    x = first = np.hstack([flux.local[:, :fluxes], solution.scalar])
    residual = system.zeros()
    for _ in range(_MOST_SOLVES):
        residual[:, fluxes:] = system.imbalance(load, x)
        imbalance = system.error(load, x, residual)
        if imbalance <= _BALANCED:
            break
        # Three digits at least, and one more than is needed.
        x = x + solution.solver.solve(residual, accuracy=min(1e-3, 0.1 * _BALANCED / imbalance))
    if x is first:
        return flux, solution.scalar
    return Flux(flux.basis, np.hstack([x[:, :fluxes], flux.local[:, fluxes:]])), x[:, fluxes:]
