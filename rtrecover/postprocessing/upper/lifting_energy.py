"""The energy of what the Dirichlet data has beyond the potential's degree."""

import numpy as np

from ...algebra import tensors
from ...cellwise.points import QuadraturePoints
from ...equation.law import conductance
from ...reference.rules import gauss
from ...solver.discretisation import Solution
from .potential import Potential
from .remainder import SPACING, gradient_constant, hats_at_a_point


def lifting_energy(solution: Solution, s: Potential) -> np.ndarray:
    """(cell) What the rest z of the Dirichlet data adds: ‖∇z‖²_K + ½ ‖z‖²_c + ‖z‖²_α."""
    equation, (_, _, hierarchy, cells, higher, remainders, _) = solution.equation, s.lifting
    energies, reference = np.zeros((len(equation.cells), 2)), equation.reference
    if hierarchy is None:
        return energies[:, 0]
    rule = gauss(reference, 2 * hierarchy.degree + 2)
    slopes = hierarchy.gradients(rule.points).reshape(-1, higher.shape[1])
    table = hierarchy(rule.points) if equation.reaction else np.empty(0)
    to_regular = np.einsum("ia,jb->abij", *2 * [np.linalg.inv(reference.from_regular)])

    # The second column is the energy of a remainder of unit amplitude.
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
            unit = unit + hats_at_a_point(reference) * SPACING**2 * abs(reaction * qp.volume) / 2
        return np.column_stack([qp.integral(density), unit.max(axis=1)])

    def on_side(qp: QuadraturePoints, alpha: np.ndarray) -> np.ndarray:
        z = higher[cells.searchsorted(qp.cells)] @ hierarchy(qp.points).T
        unit = SPACING * abs(alpha * qp.measure).max(axis=1)
        return np.column_stack([qp.integral(abs(alpha * z**2)), unit])

    energies[cells] = equation.cells[cells].map(
        rule, inside, equation.law.diffusion, equation.reaction
    )
    for part in equation.boundary.of_kind("robin") if reference.dim == 3 else ():
        region = part.region[np.isin(part.region.cells, cells) & ~part.region.among(s.stiff)]
        on_sides = region.map(
            gauss(region.reference, 2 * hierarchy.degree + 2), on_side, part.coefficient
        )
        np.add.at(energies, region.cells, on_sides)
    by_terms, by_unit = np.sqrt(energies).T
    by_terms[cells] += by_unit[cells] * remainders
    return by_terms**2
