"""The terms of the upper bound on Neumann and Robin sides."""

import numpy as np

from ...cellwise.fields import Combination
from ...cellwise.integration import exactness
from ...cellwise.points import QuadraturePoints
from ...cellwise.regions import Region
from ...equation.boundary import BoundaryPart
from ...equation.conditions import normal_density
from ...reference.polynomials import legendre
from ...solver.discretisation import Solution
from ..energy import integrate_square
from .inequalities import Oscillation, Resistances
from .oscillation import split_level, with_oscillation
from .potential import Potential


def side_terms(
    solution: Solution, balanced: Solution, s: Potential, resistances: Resistances
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Add up the sides' terms on their cells. Collective.

    Returns:
        Arrays (cell): the squares with the weight α or 1/α; the factor of ‖∇w‖_K; and the part of
        the squares that hardly depends on s, so that the error has it too.
    """
    boundary, in_norm = solution.equation.boundary, solution.loads.conditions.in_norm
    squares, carried = np.zeros((2, len(boundary.region)))
    for part, rows in boundary.by_part(np.arange(len(boundary.region))):
        if part.kind == "neumann":
            oscillation = _neumann_oscillation(balanced, part, resistances)
            carried[rows] = resistances.trace(part.region, oscillation)
        if part.kind != "robin":
            continue
        steady, fading = rows[in_norm[rows]], rows[~in_norm[rows]]
        squares[steady] = _exchange_terms(solution, s, part, boundary.region[steady])
        if s.layer:
            layered = rows[part.region.among(s.layer.sides)]
            squares[layered] = s.layer.exchange(solution, part, boundary.region[layered], s.local)
        if boundary.region[fading].count():
            carried[fading], squares[fading] = _fading_terms(balanced, s, part, fading, resistances)

    def on_cells(values: np.ndarray) -> np.ndarray:
        return np.bincount(boundary.region.cells, values, len(solution.flux))

    return on_cells(squares), on_cells(carried), on_cells(squares * in_norm * (s.biot < 1))


def _exchange_terms(
    solution: Solution, s: Potential, part: BoundaryPart, region: Region
) -> np.ndarray:
    """(side) ∫ t²/α for t = α (ambient − s) − p_h·n, on Robin sides with a term in the norm."""

    def work(
        qp: QuadraturePoints, alpha: np.ndarray, ambient: np.ndarray, *values: np.ndarray
    ) -> np.ndarray:
        weights, (potential, outflow) = alpha * qp.measure, values
        given = weights * (ambient - potential) * ~s.stiff[qp.cells, qp.side, None]
        return qp.mean(abs(given - outflow) ** 2 / abs(weights))

    alpha, degree = part.coefficient, exactness(region, solution.equation.exactness, None)
    fields = alpha, part.value, Combination(s.basis, s.local), solution.outflow()
    integrals = integrate_square(solution, region, degree, work, *fields, inverted=alpha)
    return integrals.values * (1 + integrals.errors(alpha, relative=True))


def _neumann_oscillation(
    balanced: Solution, part: BoundaryPart, resistances: Resistances
) -> Oscillation:
    """That of j = g_N − p_h·n."""

    def work(qp: QuadraturePoints, given: np.ndarray, outflow: np.ndarray) -> Oscillation:
        return Oscillation.of(qp, normal_density(qp, given) - outflow)

    equation, fields = balanced.equation, (part.value, balanced.outflow())
    highest = None if part.value.degree is None else max(part.value.degree, equation.degree)
    degree = exactness(part.region, equation.exactness, highest, highest)
    return with_oscillation(balanced, part.region, degree, work, fields, resistances)[0]


def _fading_terms(
    balanced: Solution, s: Potential, part: BoundaryPart, rows: np.ndarray, resistances: Resistances
) -> tuple[np.ndarray, np.ndarray]:
    """On these Robin sides of the boundary, which have no term in the norm: split t = α z + j.

    Any z will do that leaves a j of mean zero. Where α is large, it is best to leave in j only what
    the polynomial drop from the ambient to u misses. Elsewhere a constant z may be better.

    Returns:
        The factor of ‖∇w‖_K for j, and ½ ∫ α z².
    """
    equation, given, basis = balanced.equation, balanced.loads.conditions, balanced.equation.rt
    region = given.region[rows]
    drops = np.zeros((*s.stiff.shape, basis.on_sides.shape[1]), equation.dtype)
    robin, flows = given.region[given.robin], balanced.flux[given.dofs_on(basis, given.robin)]
    drops[robin.cells, robin.sides] = np.einsum("sij,sj->si", given.resistances(basis), flows)
    on_side = legendre(region.reference, equation.degree - 1)

    def terms(by_polynomial: bool) -> np.ndarray:
        def work(
            qp: QuadraturePoints, alpha: np.ndarray, ambient: np.ndarray, *values: np.ndarray
        ) -> tuple:
            weights, (potential, outflow) = alpha * qp.measure, values
            drop = gap = (ambient - potential) * ~s.stiff[qp.cells, qp.side, None]
            if by_polynomial:
                drop = on_side.combine(drops[qp.cells, qp.side], qp.rule.points)
            misfit = weights * drop - outflow
            oscillation, level = split_level(qp, misfit, weights, misfit)
            return *oscillation, qp.mean(abs(weights * (gap - drop + level[:, None]) ** 2)) / 2

        fields = part.coefficient, part.value, Combination(s.basis, s.local), balanced.outflow()
        degree = exactness(region, equation.exactness, None)
        oscillation, square = with_oscillation(balanced, region, degree, work, fields, resistances)
        return np.array([resistances.trace(region, oscillation), square])

    first, second = terms(True), terms(False)
    carried, squares = np.where(
        first[0] ** 2 + first[1] < second[0] ** 2 + second[1], first, second
    )
    return carried, squares
