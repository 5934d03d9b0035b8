"""The upper bound's terms with j = g_N − p_h·n and t = α (ambient − s) − p_h·n.

In this file α, j, t and the outflow p_h·n all include the density of the side's area.
"""

import numpy as np

from ...cellwise.integration import exactness
from ...cellwise.points import QuadraturePoints
from ...cellwise.regions import Region
from ...equation.boundary import BoundaryPart
from ...equation.conditions import normal_density
from ...reference.polynomials import legendre
from ...solver.discretisation import Solution
from ..energy import integrate_square
from .inequalities import Inequalities
from .oscillation import Oscillation, integrate_oscillation, split_off_multiple
from .potential import Potential


def side_terms(
    solution: Solution, balanced: Solution, s: Potential, inequalities: Inequalities
) -> tuple[np.ndarray, ...]:
    """Add up the terms of the Neumann and Robin sides on their cells. Collective.

    Returns:
        Arrays (cell): ‖t‖²_(1/α), ‖v‖²_α where α fades, the dual norm of j, and the efficient part
        of the first. That is the part where α is so small that t hardly depends on s.
    """
    boundary, in_norm = solution.equation.boundary, solution.loads.conditions.in_norm
    sides = boundary.region
    squares, dual = np.zeros((2, len(sides)))
    for part, rows in boundary.by_part(np.arange(len(sides))):
        if part.kind == "neumann":
            dual[rows] = _j_term(balanced, part, inequalities)
        elif part.kind == "robin":
            steady, fading = rows[in_norm[rows]], rows[~in_norm[rows]]
            squares[steady] = _t_term(solution, s, part, sides[steady])
            if sides[fading].count():
                terms = _fading_terms(balanced, s, part, sides[fading], inequalities)
                dual[fading], squares[fading] = terms
        elif part.kind == "contact":
            squares[rows] = _contact_term(solution, s, part, in_norm[rows])

    def on_cells(values: np.ndarray) -> np.ndarray:
        return np.bincount(sides.cells, values, len(solution.flux))

    fades = solution.loads.conditions.fading
    t_squared, fading_squared = np.where(fades, 0, squares), np.where(fades, squares, 0)
    efficient = np.where(s.biot < 1, t_squared, 0)
    return tuple(map(on_cells, (t_squared, fading_squared, dual, efficient)))


def _drop(
    qp: QuadraturePoints, s: Potential, ambient: np.ndarray, polynomial: np.ndarray
) -> np.ndarray:
    """(side, point) The ambient less s, from its polynomial. On a stiff side, s is the ambient."""
    return np.where(s.stiff[qp.cells, qp.side, None], 0, ambient - polynomial)


def _t_term(solution: Solution, s: Potential, part: BoundaryPart, region: Region) -> np.ndarray:
    """(side) ‖t‖²_(1/α), on Robin sides that have a term in the norm."""

    def work(
        qp: QuadraturePoints, alpha: np.ndarray, ambient: np.ndarray, *values: np.ndarray
    ) -> np.ndarray:
        alpha, (potential, outflow) = alpha * qp.measure, values
        t = alpha * _drop(qp, s, ambient, potential) - outflow
        return qp.mean(abs(t) ** 2 / abs(alpha))

    def with_layer(qp: QuadraturePoints, *values: np.ndarray) -> np.ndarray:
        assert s.layer
        alpha, ambient, polynomial, outflow = values
        return work(qp, alpha, ambient, polynomial + s.layer.sample(qp)[0], outflow)

    alpha, degree = part.coefficient, exactness(region, solution.equation.exactness, None)
    fields = alpha, part.value, s.polynomial, solution.outflow()
    integrals = integrate_square(solution, region, degree, work, *fields, inverted=alpha)
    squares = integrals.values * (1 + integrals.errors(alpha, relative=True))
    if s.layer:
        layered = region.among(s.layer.sides)
        squares[layered] = s.layer.integrate(region[layered], with_layer, *fields)
    return squares


def _contact_term(
    solution: Solution, s: Potential, part: BoundaryPart, is_open: np.ndarray
) -> np.ndarray:
    """(side) ‖t‖²_(1/α), with the mid value for the ambient. On a wall that is ‖drop‖²_α."""

    def across(
        qp: QuadraturePoints, alpha: np.ndarray, drop: np.ndarray, outflow: np.ndarray
    ) -> np.ndarray:
        alpha = alpha * qp.measure
        return qp.mean(abs(alpha * drop - outflow) ** 2 / abs(alpha))

    def on_wall(qp: QuadraturePoints, alpha: np.ndarray, drop: np.ndarray) -> np.ndarray:
        return qp.integral(abs(alpha * drop**2))

    region, alpha, drop = part.region, part.coefficient, s.drop()
    degree, squares = exactness(region, solution.equation.exactness, None), np.zeros(len(region))
    fields = alpha, drop, solution.outflow()
    of_open = integrate_square(solution, region[is_open], degree, across, *fields, inverted=alpha)
    of_walls = integrate_square(solution, region[~is_open], degree, on_wall, alpha, drop)
    for chosen, integrals in ((is_open, of_open), (~is_open, of_walls)):
        squares[chosen] = integrals.values * (1 + integrals.errors(alpha, relative=True))
    return squares


def _j_term(balanced: Solution, part: BoundaryPart, inequalities: Inequalities) -> np.ndarray:
    """(side) The dual norm of j, on Neumann sides."""

    def work(qp: QuadraturePoints, neumann: np.ndarray, outflow: np.ndarray) -> Oscillation:
        return Oscillation.of(qp, normal_density(qp, neumann) - outflow)

    equation, region, fields = balanced.equation, part.region, (part.value, balanced.outflow())
    highest = None if part.value.degree is None else max(part.value.degree, equation.degree)
    degree = exactness(region, equation.exactness, highest, highest)
    [j] = integrate_oscillation(balanced, region, degree, work, fields, inequalities.is_peaked)
    return inequalities.trace(region, j)


def _fading_terms(
    balanced: Solution, s: Potential, part: BoundaryPart, region: Region, inequalities: Inequalities
) -> np.ndarray:
    """On Robin sides that have no term in the norm, split t = α v + j, with a j of mean zero.

    Where α is large, it is best to leave in j only what the solve's own polynomial drop from the
    ambient to u misses. Elsewhere a constant v may be better. Each side takes the better split.

    Returns:
        Arrays (side): the dual norm of j, and ‖v‖²_α.
    """
    equation, conditions, rt = balanced.equation, balanced.loads.conditions, balanced.equation.rt
    robin, on_side = conditions.region[conditions.robin], legendre(region.reference, rt.degree - 1)
    flows = balanced.flux[conditions.dofs_on(rt, conditions.robin)]
    drops = np.zeros((*s.stiff.shape, len(on_side)), equation.dtype)
    drops[robin.cells, robin.sides] = np.einsum("sij,sj->si", conditions.resistances(rt), flows)
    fields = part.coefficient, part.value, s.polynomial, balanced.outflow()
    degree, peaked = exactness(region, equation.exactness, None), inequalities.is_peaked

    def split(by_polynomial: bool) -> np.ndarray:
        def work(
            qp: QuadraturePoints, alpha: np.ndarray, ambient: np.ndarray, *values: np.ndarray
        ) -> tuple:
            alpha, (potential, outflow) = alpha * qp.measure, values
            drop = kept = _drop(qp, s, ambient, potential)
            if by_polynomial:
                kept = on_side.combine(drops[qp.cells, qp.side], qp.rule.points)
            misfit = alpha * kept - outflow
            j, kappa = split_off_multiple(qp, misfit, alpha, qp.mean(misfit))
            v = drop - kept + kappa[:, None]
            return *j, qp.mean(abs(alpha * v**2))

        j, square = integrate_oscillation(balanced, region, degree, work, fields, peaked)
        return np.array([inequalities.trace(region, j), square])

    first, second = split(by_polynomial=True), split(by_polynomial=False)
    return np.where(first[0] ** 2 + first[1] / 2 < second[0] ** 2 + second[1] / 2, first, second)
