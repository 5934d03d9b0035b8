"""The energy of the Dirichlet data's higher terms and remainder."""

import numpy as np

from ...algebra import tensors
from ...cellwise.points import QuadraturePoints
from ...equation.law import conductance
from ...reference.rules import gauss
from ...solver.discretisation import Solution
from .potential import Potential
from .remainder import PIECES_AT_A_POINT, SPACING, gradient_constant


def lifting_energy(solution: Solution, s: Potential) -> np.ndarray:
    """(cell) A bound of ‖∇z‖²_K + ½ ‖z‖²_c + ‖z‖²_α, for the sum z of the two. Collective."""
    equation, reference = solution.equation, solution.equation.reference
    hierarchy, cells, higher = s.lifting.hierarchy, s.lifting.cells, s.lifting.higher_terms
    # The first column is for the higher terms, the second for a remainder of unit amplitude.
    energies = np.zeros((len(equation.cells), 2))
    if hierarchy is None:
        return energies[:, 0]
    rule = gauss(reference, 2 * reference.derivative_degree(hierarchy.degree) + 4)
    slopes = hierarchy.gradients(rule.points).reshape(-1, higher.shape[1])
    table = hierarchy(rule.points) if equation.reaction else np.empty(0)
    to_regular = np.einsum("ia,jb->abij", *2 * [np.linalg.inv(reference.from_regular)])

    def inside(
        qp: QuadraturePoints, diffusion: np.ndarray, reaction: np.ndarray | None
    ) -> np.ndarray:
        terms = higher[qp.rows]
        gradient = qp.gradient((terms @ slopes.T).reshape(len(terms), *rule.points.shape))
        density = abs(tensors.energy(diffusion, gradient))
        regular = np.tensordot(conductance(qp, diffusion).real, to_regular)
        largest = tensors.largest_eigenvalue(regular * np.sign(regular[..., :1, :1]))
        unit = gradient_constant(reference) * largest
        if reaction is not None:
            density += abs(reaction * (terms @ table.T) ** 2) / 2
            unit = unit + PIECES_AT_A_POINT[reference] * SPACING**2 * abs(reaction * qp.volume) / 2
        return np.column_stack([qp.integral(density), unit.max(axis=1)])

    def on_side(qp: QuadraturePoints, alpha: np.ndarray) -> np.ndarray:
        z = higher[cells.searchsorted(qp.cells)] @ hierarchy(qp.points).T
        unit = SPACING * abs(alpha * qp.measure).max(axis=1)
        return np.column_stack([qp.integral(abs(alpha * z**2)), unit])

    fields = equation.law.diffusion, equation.reaction
    energies[cells] = equation.cells[cells].map(rule, inside, *fields)
    # In 2D, z vanishes on all sides but those with Dirichlet data.
    side_rule = gauss(reference.facet, 2 * hierarchy.degree + 2)
    for part in equation.boundary.of_kind("robin", "contact") if reference.dim == 3 else ():
        region = part.region[np.isin(part.region.cells, cells) & ~part.region.among(s.stiff)]
        np.add.at(energies, region.cells, region.map(side_rule, on_side, part.coefficient))
    norms, unit_norms = np.sqrt(energies).T
    norms[cells] += unit_norms[cells] * s.lifting.remainders
    return norms**2
