"""A continuous scalar s with the Dirichlet data, whose gradient is close to the flux.

Any such s gives a bound, so nothing here need converge. Each cell's own best fit is averaged at the
nodes, and then improved by conjugate gradients on the terms of the bound that s enters most:

    ‖p_h − K (∇s − g)‖²_(1/K) + ‖p_h·n − α (ambient − s)‖²_(1/α) + ½ ‖u_h − P s‖²_c.
"""

from typing import NamedTuple

import numpy as np

from ...algebra import batched, tensors
from ...algebra.batched import CellMatrices
from ...algebra.descent import Map, descend
from ...cellwise.fields import Combination, Field
from ...cellwise.gluing import Gluing
from ...cellwise.integration import exactness, rule_for
from ...cellwise.points import QuadraturePoints
from ...cellwise.regions import Region
from ...equation.boundary import BoundaryPart
from ...equation.law import conductance
from ...reference.polynomials import Polynomials, lagrange, pairings, unit_pairings
from ...solver.discretisation import Solution
from ..operators import CellOperator
from ..scalar import gradient_load, with_mean
from .contacts import MidValues
from .dirichlet import DirichletData
from .layers import Layer, find_layer
from .lifting import Lifting, lift
from .preconditioner import assembled, two_levels

_MOST_STEPS = 150


class Potential(NamedTuple):
    """s, without the Dirichlet data's higher terms.

    Attributes:
        basis: Lagrange's.
        nodes: Numbers its nodes.
        local: (cell, node) The values.
        lifting: The Dirichlet data's expansion.
        stiff: (cell, side) Robin sides with so large a coefficient that s takes the ambient; and
            such contacts, across which s does not jump.
        biot: (side of the boundary) α over the cell's conductance; zero without a Robin condition.
        layer: What s has beyond its polynomials, where a Robin side meets other Dirichlet data.
        mid_values: Those on the contacts, if there are any.
    """

    basis: Polynomials
    nodes: Gluing
    local: np.ndarray
    lifting: Lifting
    stiff: np.ndarray
    biot: np.ndarray
    layer: Layer | None
    mid_values: MidValues | None

    @property
    def polynomial(self) -> Combination:
        """The polynomials, to be sampled."""
        return Combination(self.basis, self.local)

    def drop(self) -> Field:
        """The mid value less the polynomials, to be sampled on contacts. Collective."""
        assert self.mid_values
        return self.mid_values.drop(self.local)

    def gradient(self, qp: QuadraturePoints) -> np.ndarray:
        """(cell, point, axis) That of the polynomials. Differences keep a large level out of it."""
        local = self.local[qp.cells]
        return qp.gradient(self.basis.gradient.combine(local - local[:, :1], qp.points))


def find_potential(solution: Solution, degree: int, negligible: float) -> Potential:
    """Improve s until the steps lower the squared bound by a negligible amount. Collective."""
    equation = solution.equation
    basis = lagrange(equation.reference, degree)
    conductances, biot = _conductances(solution)
    nodes, lifting, stiff, mid_values = _fixed_values(solution, degree, conductances, biot)
    layer = find_layer(solution, nodes, degree, lifting, stiff, biot)
    is_fixed, values = (layer.fixed, layer.values) if layer else (lifting.fixed, lifting.values)

    # The start is the mean of the cells' fits, in which the better conductor counts more.
    stiffness, load, fitted = _fit_cells(solution, basis)
    weights = stiffness.diagonals()
    start = nodes.assemble(weights * fitted) / nodes.assemble(weights)
    del fitted, weights  # On a large mesh, the peak of memory is yet to come.
    local = nodes.gather(np.where(is_fixed, values, start))

    # Conjugate gradients then find a step from there, with the residual at the start as its load.
    stiffness.add_product(local - local[:, :1], load, -1.0)
    matrices = _with_reaction(solution, basis, stiffness, local, load)
    exchanges = []
    for part in equation.boundary.of_kind("robin"):
        loose = part.region[~part.region.among(stiff | layer.sides if layer else stiff)]
        exchange, flows = _exchange(solution, part, loose, basis, local)
        exchanges.append((loose.cells, exchange))
        np.add.at(load, loose.cells, flows)

    free = nodes.without(is_fixed[nodes.numbers])
    operator = CellOperator.of(matrices, *exchanges)
    if mid_values:
        apply, precondition = _with_contacts(
            solution, basis, mid_values, free, operator, local, load
        )
    else:
        apply = assembled(free, operator)
        precondition = two_levels(solution, free, operator, degree, operator.diagonals())
    step, _ = descend(apply, precondition, free.dot, free.assemble(load), _MOST_STEPS, negligible)
    local = free.gather(step, add_to=local)
    return Potential(basis, nodes, local, lifting, stiff, biot, layer, mid_values)


def _fixed_values(
    solution: Solution, degree: int, conductances: np.ndarray, biot: np.ndarray
) -> tuple[Gluing, Lifting, np.ndarray, MidValues | None]:
    """The nodes, the values that are given, the stiff sides, and the contacts. See `Potential`.

    No side is stiff if that would make the given values discontinuous.
    """
    boundary, comm = solution.equation.boundary, solution.equation.mesh.comm
    for may_be_stiff in (True, False):
        stiff, mid_values = _stiff_sides(solution, degree, biot) & may_be_stiff, None
        if boundary.contacts:
            mid_values = MidValues(solution, degree, biot, may_be_stiff)
            stiff |= mid_values.stiff
        joined = mid_values.joined if mid_values else ()
        nodes = Gluing.of(boundary.space("Lagrange", degree, joined))
        lifting = _boundary_values(solution, nodes, degree, stiff, conductances)
        if not (comm.allreduce(stiff.any()) and comm.allreduce(len(lifting.jumps))):
            break
    return nodes, lifting, stiff, mid_values


def _with_contacts(
    solution: Solution,
    basis: Polynomials,
    mid_values: MidValues,
    free: Gluing,
    operator: CellOperator,
    local: np.ndarray,
    load: np.ndarray,
) -> tuple[Map, Map]:
    """The product and the preconditioner with the contacts. Their residual joins the load."""
    mid_value = mid_values.field(local)
    terms = [
        _exchange(solution, part._replace(value=mid_value), part.region, basis, local)
        for part in solution.equation.boundary.of_kind("contact")
    ]
    masses, misfits = map(np.concatenate, zip(*terms, strict=True))
    mid_values.as_load(-misfits, load)
    in_cells, coupling = assembled(free, operator), mid_values.coupling(masses)

    own = operator.diagonals()
    smooth, diagonals = mid_values.continuous_smoother(free, own), own.copy()
    np.add.at(diagonals, mid_values.sides.cells, mid_values.diagonals(masses))
    cycle = two_levels(solution, free, operator, basis.degree, diagonals, mid_values)
    return (
        lambda x: in_cells(x) + free.assemble(coupling(free.gather(x))),
        lambda residual: cycle(residual) + smooth(residual),
    )


def _conductances(solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's conductance, and the Biot number of each side of the boundary."""
    conditions, on_sides = solution.loads.conditions, solution.equation.rt.on_sides[:, 0]
    resistances = abs(solution.solver.system.matrices.mass.diagonals()[:, on_sides])
    biot = conditions.region.among(resistances) * abs(conditions.transfer[:, 0, 0])
    return 1 / resistances.min(axis=1), biot


def _stiff_sides(solution: Solution, degree: int, biot: np.ndarray) -> np.ndarray:
    """Beyond these Biot numbers, the ambient's rounding or oscillation would spoil the bound."""
    boundary, limits = solution.equation.boundary, np.full(len(biot), 1e14)
    for part, own in boundary.by_part(limits):
        polynomial = exactness(part.region, degree, part.value.degree)
        if not polynomial.exact or polynomial.degree > degree:
            own[:] = min(1e14, 100.0**degree)
    return boundary.marks((biot > limits) & ~boundary.is_contact)


def _boundary_values(
    solution: Solution, nodes: Gluing, degree: int, stiff: np.ndarray, conductances: np.ndarray
) -> Lifting:
    """The expansion of the Dirichlet data, and of the ambient on stiff sides."""
    conditions, given, ambients = solution.loads.conditions, [], []
    for part, own in solution.equation.boundary.by_part(conditions.rough):
        chosen = part.region.among(stiff)
        if part.kind == "dirichlet":
            given.append(DirichletData(part.region, part.value, own))
        elif part.kind == "robin" and part.region[chosen].count():
            ambients.append(DirichletData(part.region[chosen], part.value, own[chosen]))
    return lift(given + ambients, nodes, degree, solution.scalar, conductances)


def _fit_cells(
    solution: Solution, basis: Polynomials
) -> tuple[CellMatrices, np.ndarray, np.ndarray]:
    """Each cell's stiffness matrix and load, and its best fit with the scalar's mean."""
    equation, sign = solution.equation, solution.solver.system.matrices.sign
    (diffusion, _, force), cells = equation.law, equation.cells
    coefficients = filter(None, (diffusion, equation.reaction))
    is_factored = cells.geometry.is_affine and all(each.degree == 0 for each in coefficients)
    degrees = 2 * basis.gradient.degree, diffusion.degree, force.degree if force else 0
    rule = rule_for(cells, exactness(cells, equation.exactness, *degrees))
    slopes = basis.gradient(rule.points)
    tables = unit_pairings(rule, slopes, slopes)

    def work(qp: QuadraturePoints, *values: np.ndarray) -> tuple:
        diffusions, forces, fluxes, scalars = values
        driven = fluxes if forces is None else fluxes + tensors.apply(diffusions, forces)
        load = sign * gradient_load(qp, basis, driven)
        weights = sign * conductance(qp, diffusions)
        if is_factored:
            kept = weights[:, 0]
            stiffness = np.tensordot(kept, tables, 2)
        else:
            kept = stiffness = pairings(weights, rule, slopes, slopes)
        return kept, load, with_mean(qp, basis, stiffness, load, scalars)

    factors, *vectors = cells.map(rule, work, diffusion, force, *solution.fields())
    load, fitted = (each.astype(equation.dtype, copy=False) for each in vectors)
    stiffness = CellMatrices.of_tensors(factors, tables) if is_factored else CellMatrices(factors)
    return stiffness, load, fitted


def _with_reaction(
    solution: Solution,
    basis: Polynomials,
    stiffness: CellMatrices,
    local: np.ndarray,
    load: np.ndarray,
) -> CellMatrices:
    """The matrices with the term ½ ‖u_h − P s‖²_c. Its residual at s = local joins the load."""
    matrices = solution.solver.system.matrices
    if matrices.reaction is None:
        return stiffness
    project = basis.coefficients[: solution.scalar.shape[1]]
    halves = matrices.sign / 2 * matrices.reaction
    load += batched.multiply(halves, solution.scalar - local @ project.T) @ project
    if stiffness.tables is None:
        stiffness.factors += project.T @ halves @ project
        return stiffness
    # Here c is constant on each cell, so its matrix is a multiple of the identity.
    factors = np.column_stack([stiffness.factors, halves[:, 0, 0]])
    return CellMatrices(factors, np.concatenate([stiffness.tables, [project.T @ project]]))


def _exchange(
    solution: Solution, part: BoundaryPart, region: Region, basis: Polynomials, local: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """On Robin sides: the matrix of α, and the load α (ambient − s) − p_h·n."""
    sign = solution.solver.system.matrices.sign

    def work(
        qp: QuadraturePoints, alpha: np.ndarray, ambient: np.ndarray, flux: np.ndarray
    ) -> tuple:
        weights, table = sign * alpha * qp.measure, basis(qp.points)
        misfit = weights * (ambient - local[qp.cells] @ table.T)
        misfit = misfit - sign * tensors.dot(flux, qp.area_normal) * (alpha != 0)
        matrix = pairings(weights[..., None, None], qp.rule, table[:, None], table[:, None])
        return matrix, (misfit * qp.rule.weights) @ table

    fields = part.coefficient, part.value, solution.fields()[0]
    rule = rule_for(region, exactness(region, solution.equation.exactness, None))
    return region.map(rule, work, *fields)
