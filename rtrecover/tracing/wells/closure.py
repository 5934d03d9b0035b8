"""Close the radial parts at the rims of their patches, and solve for the rest of the flux.

Let S be the flux of a part's poles. The *closure* L is a polynomial in each cell of the patch. It
cancels S·n on the rim, has no flow through the other sides, and its divergence is constant. So
Z = S + L is a flux of the whole mesh that carries the well's rate from its axis to the cells at the
rim. The rest p − Z solves the same problem with the source div L in the place of the well, and with
the further body force K⁻¹Z. The mesh represents that source exactly, so no water is lost.
"""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...algebra import tensors
from ...cellwise.points import CellPoints, QuadraturePoints
from ...cellwise.regions import Region
from ...equation.law import covariant_pullback
from ...equation.wells import Well
from ...model.mixed import Loads
from ...model.model import Model
from ...model.terms.diffusion import Diffusion
from ...model.terms.wells import Wells
from ...model.trial import Flux
from ...parallel.errors import together
from ...parallel.warning import warn
from ...postprocessing.pairs import PAIR_STEPS, PairFinder
from ...reference.cell import ReferenceCell
from ...reference.fluxes import FluxBasis, raviart_thomas
from ...reference.polynomials import legendre
from ...reference.rules import Rule, composite, gauss
from ...solver.discretisation import Solution, solve_model
from ..neighbours import Neighbours
from .parts import Part, parts_of
from .vicinity import survey

# With so many degrees more than the flux, the closure leaves about 0.1 % of S·n on a far side.
_EXTRA_DEGREES = 3
_SIDE_SPLITS = {2: 16, 3: 4}  # A rule on so many pieces along an edge sees a peak on a near side.
_CELL_DEGREE = {2: 15, 3: 9}  # This rule resolves a pole that is blurred as below.
# A rule would stumble on a pole, so that is blurred over these shares of its cell's radius. The
# difference is the gradient of a local function, which moves no water.
_BLUR_ON_SIDES = 0.05
_BLUR_IN_CELLS = 0.4
_LEAK = 0.04  # A leak counts as it leaves and as it returns, so this may misdirect 2 % of a rate.


class RadialFlux(NamedTuple):
    """The sum of the closed radial parts on the owned cells, as a part of the flux p.

    Attributes:
        wells: All of the problem's.
        parts: Those of all ranks.
        strengths: (part) The factor of its poles' formula.
        near: The owned cells that lie in some patch, in rising order.
        rows: For each part, the places in ``near`` of its patch's owned cells.
        closure: The sum of the closures, on those cells.
        is_passed: (near cell, side) Whether some part flows through that side.
        is_fixed: (near cell, side) Whether that side has Dirichlet data.
    """

    wells: list[Well]
    parts: list[Part]
    strengths: np.ndarray
    near: Region
    rows: list[np.ndarray]
    closure: Flux
    is_passed: np.ndarray
    is_fixed: np.ndarray


def split_wells(solution: Solution) -> tuple[RadialFlux | None, np.ndarray | float]:
    """Take the thin wells out of a solution's flux. Collective.

    Returns:
        Their radial parts, if there are any; and what must be added to the conservative
            flux[cell, function] to leave the rest.
    """
    equation = solution.equation
    term = solution.model.wells
    if term is None:
        return None, 0.0
    cells = equation.cells
    neighbours = Neighbours(cells.mesh)
    vicinities = survey(equation, neighbours)
    rates = np.real(term.rates)
    with together(cells.mesh.comm):
        active = {index: vicinities[index] for index in np.flatnonzero(rates).tolist()}
        parts = parts_of(equation.wells, active, cells.reference)
    if not parts:
        return None, 0.0
    degree = min(equation.degree + _EXTRA_DEGREES, cells.reference.highest_degree)
    basis = raviart_thomas(cells.reference, degree)
    radial = _close(cells, neighbours.ownership.first, equation.wells, rates, parts, basis)
    is_thin = np.isin(range(len(rates)), [part.well for part in parts])
    return radial, _correction(solution, radial, replace(term, rates=-rates * is_thin))


def _close(
    cells: Region,
    first: int,
    wells: list[Well],
    rates: np.ndarray,
    parts: list[Part],
    basis: FluxBasis,
) -> RadialFlux:
    """Scale the parts to their rates, and find their closures. Collective.

    A part's flow through its rim is measured, since a well on the boundary emits into a sector.
    """
    comm = cells.mesh.comm
    owned = [(part.cells >= first) & (part.cells < first + len(cells)) for part in parts]
    patches = [part.cells[mask] - first for part, mask in zip(parts, owned, strict=True)]
    near = cells[np.unique(np.concatenate(patches))]
    rows = [near.cells.searchsorted(patch) for patch in patches]
    with together(comm):
        found = [
            _through_rim(cells[patch], wells[part.well], part, mask, basis)
            for part, mask, patch in zip(parts, owned, patches, strict=True)
        ]
    outflows, leaks = comm.allreduce(np.array([sums for _, sums in found])).T
    shares = np.array([part.share for part in parts])
    indices = [part.well for part in parts]
    _warn_of_leaks(cells, wells, np.bincount(indices, shares * leaks / outflows))

    strengths = -rates[indices] * shares / outflows
    moments = np.zeros((len(near), *basis.on_sides.shape))
    is_passed = np.zeros(moments.shape[:2], bool)
    is_fixed = np.zeros_like(is_passed)
    for part, mask, places, strength, (flows, _) in zip(
        parts, owned, rows, strengths, found, strict=True
    ):
        moments[places] -= strength * flows
        is_passed[places] |= ~part.is_rim[mask] | part.is_fixed[mask]
        is_fixed[places] = part.is_fixed[mask]
    closure = Flux(basis, np.tensordot(moments, _extension(basis), 2))
    return RadialFlux(wells, parts, strengths, near, rows, closure, is_passed, is_fixed)


def _through_rim(
    patch: Region, well: Well, part: Part, owned: np.ndarray, basis: FluxBasis
) -> tuple[np.ndarray, tuple[float, float]]:
    """Integrate the flow of a part of unit strength through the rim of its patch's owned cells.

    Returns:
        The moments[cell, side, moment] that the closure must cancel. Then the whole outflow, and
            the integral of the magnitude of what those moments leave.
    """
    cell = patch.reference
    rule = composite(gauss(cell.facet, 2 * basis.degree - 1), _SIDE_SPLITS[cell.dim])
    tests = _tests(cell, basis.degree, rule)
    moments = np.zeros((len(patch), *basis.on_sides.shape))
    outflow = 0.0
    leak = 0.0
    for side, is_rim in enumerate(part.is_rim[owned].T):
        if not is_rim.any():
            continue
        qp = QuadraturePoints(patch.geometry, rule, patch.cells[is_rim], side, slice(0))
        fluxes = _pole_fluxes(qp, well, part, _BLUR_ON_SIDES)
        flows, with_walls = (fluxes * qp.area_normal).sum(axis=3)
        # The images do not change what the piece emits. With walls, no peak need be integrated.
        outflow += (with_walls @ rule.weights).sum()
        flows[part.is_fixed[owned][is_rim, side]] = 0
        moments[is_rim, side] = (flows * rule.weights) @ tests
        leak += (abs(flows - moments[is_rim, side] @ tests.T) @ rule.weights).sum()
    return moments, (outflow, leak)


@functools.cache
def _tests(cell: ReferenceCell, degree: int, rule: Rule) -> np.ndarray:
    """(point, moment) The polynomials against which RT of this degree takes a side's moments."""
    return legendre(cell.facet, degree - 1)(rule.points)


def _pole_fluxes(at: CellPoints, well: Well, part: Part, blur: float) -> np.ndarray:
    """(2, cell, point, axis) The sum of the formulas of a part's poles; see `kernels.radial`.

    The second sum takes all mirrors for walls. The poles are blurred over a share of their cell.
    """
    y = (at.geometry.images(at.cells, at.points) - well.centre) @ part.frame
    sums = np.zeros((2, *y.shape))
    for ends, sign in zip(part.ends, part.signs, strict=True):
        offsets = y - ends[:, None, None]
        lengths = np.linalg.norm(offsets, axis=3, keepdims=True).clip(min=np.finfo(float).tiny)
        total = lengths.sum(axis=0)
        squares = total**2 - ((ends[1] - ends[0]) ** 2).sum()
        depths = (1 - squares / (2 * blur * part.size) ** 2).clip(0, 1)
        divisor = total if at.dim == 2 else squares.clip(min=np.finfo(float).tiny)
        flux = (offsets / lengths).sum(axis=0) * ((1 - depths**3) / divisor)
        sums[0] += sign * flux
        sums[1] += abs(sign) * flux
    return sums @ np.linalg.inv(part.frame)


@functools.cache
def _extension(basis: FluxBasis) -> np.ndarray:
    """(side, moment, function) The least fluxes with one moment, and a constant divergence."""
    count = basis.on_sides.size
    values = basis.functions.coefficients.reshape(-1, len(basis))
    constraints = np.vstack([np.eye(count, len(basis)), basis.functions.divergence[1:]])
    zeros = np.zeros(2 * [len(constraints)])
    system = np.block([[values.T @ values, constraints.T], [constraints, zeros]])
    fluxes = np.linalg.inv(system)[: len(basis), len(basis) : len(basis) + count]
    return fluxes.T.reshape(*basis.on_sides.shape, -1)


def _warn_of_leaks(cells: Region, wells: list[Well], leaks: np.ndarray) -> None:
    """Warn if the closures leave much of some well's rate, of which they leave leaks[well]."""
    if leaks.max() > _LEAK:
        warn(
            cells.mesh.comm,
            "leaking radial part",
            f"The mesh does not resolve the flow between {wells[leaks.argmax()].place} and the "
            f"bent or oblique sides beside it. Up to {leaks.max() / 2:.0%} of its rate may take "
            "a wrong path. Refine the mesh there.",
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class _Correction(Model):
    """A model with its origin's matrices, and with sources[cell] and a force[cell, function]."""

    sources: np.ndarray
    force: np.ndarray

    def loads(self, basis: FluxBasis) -> Loads:
        """The right-hand sides of the mixed method, with those two."""
        loads = super().loads(basis)
        loads.source[:, 0] += self.sources
        loads.add_force(self.force, np.zeros(len(self.force)))
        return loads


def _correction(solution: Solution, radial: RadialFlux, removed: Wells) -> np.ndarray:
    """(cell, function) The rest less the solution's conservative flux. Collective.

    Args:
        solution: The problem's.
        radial: The closed parts.
        removed: The wells that those stand for, with the opposite rates.
    """
    spaces = solution.model.spaces
    near = radial.near
    basis, closure = radial.closure
    force = np.zeros((len(spaces.cells), len(spaces.extended)), spaces.dtype)
    force[near.cells] = _force_moments(solution, radial)
    sources = np.zeros(len(spaces.cells))
    sources[near.cells] = closure[:, basis.on_sides[:, 0]].sum(axis=1)

    diffusion = Diffusion(solution.model.diffusion.conductivity)
    model = _Correction(
        spaces, diffusion, (removed,), origin=solution.model, sources=sources, force=force
    )
    found = solve_model(solution.equation, model, solution.solver, model.loads(spaces.rt))
    if model.matrices.drift is not None:  # The bubbles would need a better u than this solve has.
        return found.raw.in_basis(spaces.extended).local
    return PairFinder(found).improved(PAIR_STEPS, with_top_moments=False).flux.local


def _force_moments(solution: Solution, radial: RadialFlux) -> np.ndarray:
    """(near cell, function) The integrals of K⁻¹Z times the extended basis. Collective."""
    near = radial.near
    fluxes = solution.model.spaces.extended.functions
    diffusion = solution.equation.law.diffusion
    basis, closure = radial.closure
    degree = max(_CELL_DEGREE[near.dim], basis.degree + fluxes.degree)
    rule = diffusion.own_rule or gauss(near.reference, degree)
    poles = np.zeros((len(near), len(rule.weights), near.dim))
    with together(near.mesh.comm):
        for part, rows, strength in zip(radial.parts, radial.rows, radial.strengths, strict=True):
            if len(rows):
                at = CellPoints(near.geometry, near.cells[rows], rule.points)
                well = radial.wells[part.well]
                poles[rows] += strength * _pole_fluxes(at, well, part, _BLUR_IN_CELLS)[0]

    def work(qp: QuadraturePoints, K: np.ndarray) -> np.ndarray:
        closed = poles[qp.rows] + qp.flux(basis.functions.combine(closure[qp.rows], qp.points))
        force = tensors.apply(tensors.inverse(K), closed)
        return fluxes.moments(covariant_pullback(qp, force), qp.rule)

    return near.map(rule, work, diffusion)
