"""The potential's boundary layer, where Dirichlet data meets a large α with another ambient.

There u passes from the one value to the other within the distance K / α, which no polynomial on a
larger cell can do. So the potential's nodes on such a Robin side take the ambient, except at the
junction, and the potential gets the further term

    z = gap · D / (D + R + ε).

The polynomial ``gap`` is the ambient less the Dirichlet value at the junction's nodes, and zero at
all others. D and R are piecewise linear, and vanish on the Dirichlet and the Robin sides. The width
ε is one over the Biot number. The energy of z grows like log α, as that of u does.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...bridge.reference import barycentric
from ...cellwise.fields import Field
from ...cellwise.gluing import Gluing
from ...cellwise.polynomials import Polynomials, lagrange, lagrange_element
from ...cellwise.regions import Region, Sites
from ...cellwise.rules import Rule, drawn_in, graded, side_corners
from ...core import tensors
from ...equation.boundary import Part
from ...solver.discretisation import Solution
from .lifting import Lifting
from .rims import inset

_STEEP = 10  # α times the gap over the cell's flow, from which a layer pays
_THINNEST = 1e-12  # of a cell: barycentric coordinates resolve no thinner layer


@dataclass(frozen=True)
class Layer:
    """The term z.

    Attributes:
        sides: (cell, side) The Robin sides that have the layer.
        fixed: (node) Whether the potential's value is given, by the Dirichlet data or these sides.
        values: (node) That value.
        basis: Lagrange's.
        gap: (cell, node) See above.
        off_dirichlet: (cell, corner) The values of D.
        off_robin: (cell, corner) The values of R.
        width: ε.
    """

    sides: np.ndarray
    fixed: np.ndarray
    values: np.ndarray
    basis: Polynomials
    gap: np.ndarray
    off_dirichlet: np.ndarray
    off_robin: np.ndarray
    width: float

    def _sample(self, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        """The values (cell, point) of z, and its gradient."""
        d, gap = self.off_dirichlet[sites.cells], self.gap[sites.cells]
        both = d + self.off_robin[sites.cells]
        hats = barycentric(sites.points).T
        slopes = np.vstack([-np.ones(sites.dim), np.eye(sites.dim)])
        denominator = both @ hats + self.width
        share = d @ hats / denominator
        slope = (d @ slopes)[:, None] - share[..., None] * (both @ slopes)[:, None]
        slope /= denominator[..., None]
        polynomial = self.basis.combine(gap, sites.points)
        gradient = share[..., None] * self.basis.gradient.combine(gap, sites.points)
        return share * polynomial, sites.gradient(gradient + polynomial[..., None] * slope)

    def _integrate(self, region: Region, work: Callable, *fields: Field | None) -> np.ndarray:
        """(member) The work's result, by rules that are graded towards the junction."""
        levels = 2 * ((self.off_dirichlet + self.off_robin)[region.cells] > 0)
        if region.sides is not None:
            levels = np.take_along_axis(levels, side_corners(region.dim + 1)[region.sides], axis=1)
        result, patterns = np.zeros(len(region)), {*map(tuple, levels.tolist())}
        for pattern in sorted(region.mesh.comm.allreduce(patterns, op=set.union)):
            chosen = (levels == pattern).all(axis=1)
            rule = graded(pattern, 2 * self.basis.degree + 8, _THINNEST / 100)
            result[chosen] = region[chosen].map(rule, work, *fields)
        return result

    def energy(self, solution: Solution) -> np.ndarray:
        """(cell) ‖∇z‖²_K + ½ ‖z‖²_c, and ‖z‖²_α on the other Robin sides. Collective."""
        equation, reached = solution.equation, self.gap.any(axis=1)

        def inside(sites: Sites, diffusion: np.ndarray, reaction: np.ndarray | None) -> np.ndarray:
            z, gradient = self._sample(sites)
            absorbed = 0 if reaction is None else abs(reaction * z**2) / 2
            return sites.integral(abs(tensors.energy(diffusion, gradient)) + absorbed)

        def on_side(sites: Sites, alpha: np.ndarray) -> np.ndarray:
            return sites.integral(abs(alpha * self._sample(sites)[0] ** 2))

        energies, fields = np.zeros(len(reached)), (equation.law.diffusion, equation.reaction)
        energies[reached] = self._integrate(equation.cells[reached], inside, *fields)
        for part in equation.boundary.of_kind("robin"):
            region = part.region[reached[part.region.cells] & ~part.region.among(self.sides)]
            np.add.at(energies, region.cells, self._integrate(region, on_side, part.coefficient))
        return energies

    def exchange(
        self, solution: Solution, part: Part, region: Region, potential: np.ndarray
    ) -> np.ndarray:
        """(side) ∫ t²/α on sides with the layer, for s = potential[cell, node] + z. Collective."""

        def work(
            sites: Sites, alpha: np.ndarray, ambient: np.ndarray, outflow: np.ndarray
        ) -> np.ndarray:
            s = self.basis.combine(potential[sites.cells], sites.points) + self._sample(sites)[0]
            weights = alpha * sites.measure
            return sites.mean(abs(weights * (ambient - s) - outflow) ** 2 / abs(weights))

        return self._integrate(region, work, part.coefficient, part.value, solution.outflow())


def find_layer(
    solution: Solution,
    nodes: Gluing,
    degree: int,
    lifting: Lifting,
    tight: np.ndarray,
    biot: np.ndarray,
) -> Layer | None:
    """The layer, if any side needs one. Collective. See `Potential` for the arguments."""
    equation, given, dim = solution.equation, solution.loads.conditions, solution.equation.cells.dim
    region = given.region
    on_side = np.array(lagrange_element(dim, degree).entity_closure_dofs[dim - 1])[region.sides]
    numbers = nodes.numbers[region.cells[:, None], on_side]
    at_junction = lifting.fixed[numbers]
    chosen = given.in_norm & ~region.among(tight) & (biot > _STEEP) & at_junction.any(axis=1)
    if not region[chosen].count():
        return None

    ambients = _ambients_at_nodes(solution, chosen, degree)
    gaps = abs(ambients - lifting.values[numbers]) * at_junction
    flows = abs(solution.flux[region.cells][:, equation.rt.on_sides[:, 0]]).max(axis=1)
    least, largest = np.sort(abs(given.extremes), axis=1).T  # the gap may lie where α is least
    chosen &= abs(given.transfer[:, 0, 0]) * least * gaps.max(axis=1) > _STEEP * flows * largest
    if not region[chosen].count():
        return None

    sides = Gluing(nodes.index_map, 1, numbers[chosen])
    uses = sides.assemble(np.ones(sides.numbers.shape))
    ambient = sides.assemble(ambients[chosen]) / np.maximum(uses, 1)
    gap = np.where(lifting.fixed & (uses > 0), ambient - lifting.values, 0)
    corners, steepest = nodes.numbers[:, : dim + 1], biot[chosen].max(initial=0)
    return Layer(
        equation.boundary.marks(chosen),
        lifting.fixed | (uses > 0),
        np.where(lifting.fixed, lifting.values, ambient),
        lagrange(dim, degree),
        gap[nodes.numbers],
        1.0 * ~lifting.fixed[corners],
        1.0 * (uses[corners] == 0),
        max(_THINNEST, 1 / equation.mesh.comm.allreduce(steepest, op=max)),
    )


def _ambients_at_nodes(solution: Solution, chosen: np.ndarray, degree: int) -> np.ndarray:
    """(side of the boundary, node) The ambient just inside the chosen sides; zero on the others."""
    boundary, dim = solution.equation.boundary, solution.equation.cells.dim
    rule = _at_nodes(dim - 1, degree, inset(boundary.region))
    ones = np.ones(len(rule.weights))
    ambients = np.zeros((len(chosen), len(ones)), solution.equation.dtype)
    for part, rows in boundary.by_part(np.arange(len(chosen))):
        if part.kind == "robin":
            rows = rows[chosen[rows]]
            ambients[rows] = boundary.region[rows].map(rule, lambda _, g: g * ones, part.value)
    return ambients


@functools.cache
def _at_nodes(dim: int, degree: int, inset: float) -> Rule:
    """A side's Lagrange nodes, drawn in a little. They come in the order of the cell's closure."""
    return drawn_in(lagrange_element(dim, degree).points, inset)
