"""Turn the estimated errors of quadrature into margins in the energy norm.

The margins matter where the discretisation is nearly exact, or where contrasts are high. A small
error in a source's integral can then outweigh all others.
"""

from collections.abc import Callable

import numpy as np

from ..algebra import tensors
from ..cellwise.fields import Field
from ..cellwise.points import QuadraturePoints
from ..cellwise.regions import Region
from ..parallel.warning import warn
from ..reference.rules import gauss
from ..solver.discretisation import Solution
from .energy import root_of_sum

_NEGLIGIBLE = 1e-4  # A margin below this share of the bound is not worth a solve.
_DOUBTFUL = 1e-5  # From this relative error in the integrals of K⁻¹, a flow rate may show it.


def mass_margin(cells: Region, diffusion: Field, flux: Field, errors: np.ndarray) -> np.ndarray:
    """(cell) How far (K⁻¹ flux, q) may be off for ‖q‖ = 1, if K⁻¹ has these relative errors."""

    def work(qp: QuadraturePoints, diffusions: np.ndarray, fluxes: np.ndarray) -> np.ndarray:
        return np.sqrt(abs(qp.integral(tensors.energy(tensors.inverse(diffusions), fluxes))))

    margins, inexact = errors.copy(), errors > 0
    if cells[inexact].count():
        rule = gauss(cells.reference, 2 * (flux.degree or 0) + 6)
        margins[inexact] *= cells[inexact].map(rule, work, diffusion, flux)
    return margins


def projection_margin(solution: Solution, closed: np.ndarray) -> float:
    """How far the computed (p − p_h, q) may be off. Collective.

    Here q has the norm 1, no divergence, and no flow through the ``closed`` sides of the boundary.
    """
    equation, loads, matrices = solution.equation, solution.loads, solution.solver.system.matrices
    cells, conditions, diffusion = equation.cells, loads.conditions, equation.law.diffusion
    if diffusion.own_rule:
        return 0.0  # It has no other values than those at its own points.
    margins = mass_margin(cells, diffusion, solution.fields()[0], abs(matrices.diffusion_errors))

    def flow_inside(qp: QuadraturePoints, diffusions: np.ndarray) -> np.ndarray:
        """The largest mean of |q| on the cell."""
        return np.sqrt(qp.mean(tensors.size(diffusions) / qp.volume))

    def flow_across(qp: QuadraturePoints, diffusions: np.ndarray) -> np.ndarray:
        """The largest integral of |q·n| on the side, by an inverse inequality."""
        across = abs(tensors.energy(diffusions, qp.area_normal))
        return (equation.extended.functions.degree + 1) * np.sqrt(qp.mean(across / qp.volume))

    def add(region: Region, errors: np.ndarray, flow: Callable, most: np.ndarray) -> None:
        inexact = errors > 0
        if region[inexact].count():
            flows = region[inexact].map(gauss(region.reference, 2), flow, diffusion)
            terms = errors[inexact] * flows.clip(0, most[inexact])
            np.add.at(margins, region.cells[inexact], terms)

    # On an open side, u is off by the error of the data, and by that of the drop p·n / α.
    outflows = conditions.region.among(solution.flux[:, equation.rt.on_sides[:, 0]])
    drops = abs(conditions.resistance[:, 0, 0] * outflows)
    errors = np.where(closed, 0, conditions.errors + conditions.coefficient_errors * drops)
    by_robin_term = np.where(conditions.robin, np.sqrt(abs(conditions.transfer[:, 0, 0])), np.inf)
    add(conditions.region, errors, flow_across, by_robin_term)
    add(cells, loads.force_errors, flow_inside, np.full(len(cells), np.inf))
    return root_of_sum(equation.mesh.comm, margins**2)


def warn_if_quadrature_dominates(solution: Solution, lower: float) -> None:
    """Warn if a flow rate owes more of its error to the integrals of K⁻¹ than to the method."""
    system = solution.solver.system
    if not system.comm.allreduce(abs(system.matrices.diffusion_errors).max(initial=0) > _DOUBTFUL):
        return
    energies = system.cell_energies(solution.flux[:, : system.fluxes])
    errors = system.matrices.diffusion_errors * energies
    sums = np.array([errors.sum(), errors @ errors, energies.sum()])
    signed, squares, energy = system.comm.allreduce(sums)
    error = max(abs(signed), np.sqrt(squares))
    if error > max(lower**2, _DOUBTFUL * energy):
        worst = abs(errors) > system.comm.allreduce(abs(errors).max(initial=0), op=max) / 10
        warn(
            system.comm,
            "quadrature",
            f"The inverse of the diffusion is integrated only to about {error / energy:.0e}, worst "
            f"in {solution.equation.cells[worst].describe()}. The bounds allow for that, but flow "
            "rates may be off by as much. Let the mesh follow the diffusion's jumps.",
        )


def balance_margin(solution: Solution, bound: float) -> np.ndarray:
    """(cell) The energy of the flux that carries the errors of the sources' integrals away.

    All errors are given one sign, which is the worst case.
    """
    system, conditions, rt = solution.solver.system, solution.loads.conditions, solution.equation.rt
    by_reaction = system.matrices.reaction_errors * abs(solution.scalar[:, 0])
    errors = solution.loads.source_errors + by_reaction
    outflows = conditions.region.among(solution.flux[:, rt.on_sides[:, 0]])
    by_exchange = conditions.coefficient_errors * abs(outflows)
    by_exchange += conditions.errors * abs(conditions.transfer[:, 0, 0])
    on_sides = np.select([conditions.neumann, conditions.fading], [conditions.errors, by_exchange])
    np.add.at(errors, conditions.region.cells, on_sides)
    total = system.comm.allreduce(errors.sum())
    if not total:
        return errors

    # No facet need carry more than all errors together. That usually saves the solve.
    inside = len(rt.on_sides) * abs(system.matrices.mass.diagonals()[:, rt.on_sides[:, 0]]).sum()
    resistance = system.comm.allreduce(inside + abs(conditions.resistances(rt)[:, 0, 0]).sum())
    if resistance * total**2 <= (_NEGLIGIBLE * bound) ** 2:
        return resistance * total * errors
    load = system.zeros()
    load[:, system.fluxes] = -errors
    return errors * abs(solution.solver.solve(load, accuracy=1e-3)[:, system.fluxes])
