"""The potential's boundary layer, where Dirichlet data meets a large α with another ambient.

There u passes from the one value to the other within the distance K / α, which no polynomial on a
larger cell can do. So the potential's nodes on such a Robin side take the ambient, except at the
junction, and the potential gets the further term

    z = gap · D / (D + R + ε).

The polynomial ``gap`` is the ambient less the Dirichlet value at the junction's nodes, and zero at
all others. D and R have degree 1, and vanish on the Dirichlet and the Robin sides. The width
ε is one over the Biot number. The energy of z grows like log α, as that of u does.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...algebra import tensors
from ...cellwise.fields import Field
from ...cellwise.gluing import Gluing
from ...cellwise.points import QuadraturePoints
from ...cellwise.regions import Region
from ...parallel.groups import equal_rows
from ...reference.cell import INTERVAL, ReferenceCell
from ...reference.polynomials import Polynomials, lagrange
from ...reference.rules import Rule, drawn_in, gauss, graded
from ...solver.discretisation import Solution
from .dirichlet import inset
from .lifting import Lifting

_STEEP = 10  # A layer pays where α times the gap exceeds this multiple of the cell's flow.
_THINNEST = 1e-12  # Reference coordinates resolve no layer that is a smaller share of a cell.
_FINEST = _THINNEST / 100  # Quadrature points crowd down to this distance from the junction.


@dataclass(frozen=True)
class Layer:
    """The term z.

    Attributes:
        sides: (cell, side) The Robin sides that have the layer.
        fixed: (node) Whether the potential's value is given, by the Dirichlet data or these sides.
        values: (node) That value.
        basis: Lagrange's.
        gap: (cell, node) The values of that polynomial.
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

    def sample(self, qp: QuadraturePoints) -> tuple[np.ndarray, np.ndarray]:
        """The values (cell, point) of z, and its gradient."""
        d, gap = self.off_dirichlet[qp.cells], self.gap[qp.cells]
        both = d + self.off_robin[qp.cells]
        hats, slopes = qp.reference.hats(qp.points).T, qp.reference.hat_gradients(qp.points).T
        denominator = both @ hats + self.width
        share = d @ hats / denominator
        slope = np.tensordot(d, slopes, 1) - share[..., None] * np.tensordot(both, slopes, 1)
        slope /= denominator[..., None]
        polynomial = self.basis.combine(gap, qp.points)
        gradient = share[..., None] * self.basis.gradient.combine(gap, qp.points)
        return share * polynomial, qp.gradient(gradient + polynomial[..., None] * slope)

    def integrate(self, region: Region, work: Callable, *fields: Field | None) -> np.ndarray:
        """(member) The work's result, by rules that are graded towards the junction."""
        levels = np.where((self.off_dirichlet + self.off_robin)[region.cells] > 0, 2, 0)
        if region.sides is not None:
            levels = np.take_along_axis(levels, self.basis.reference.sides[region.sides], axis=1)
        result = np.zeros(len(region))
        for pattern, chosen in equal_rows(region.mesh.comm, levels):
            rule = _towards_junction(region.reference, pattern, 2 * self.basis.degree + 8)
            result[chosen] = region[chosen].map(rule, work, *fields)
        return result

    def energy(self, solution: Solution, stiff: np.ndarray) -> np.ndarray:
        """(cell) ‖∇z‖²_K + ½ ‖z‖²_c, and ‖z‖²_α on other Robin sides and contacts. Collective."""
        equation, reached = solution.equation, self.gap.any(axis=1)

        def inside(
            qp: QuadraturePoints, diffusion: np.ndarray, reaction: np.ndarray | None
        ) -> np.ndarray:
            z, gradient = self.sample(qp)
            absorbed = 0 if reaction is None else abs(reaction * z**2) / 2
            return qp.integral(abs(tensors.energy(diffusion, gradient)) + absorbed)

        def on_side(qp: QuadraturePoints, alpha: np.ndarray) -> np.ndarray:
            return qp.integral(abs(alpha * self.sample(qp)[0] ** 2))

        energies, fields = np.zeros(len(reached)), (equation.law.diffusion, equation.reaction)
        energies[reached] = self.integrate(equation.cells[reached], inside, *fields)
        for part in equation.boundary.of_kind("robin", "contact"):
            without = self.sides if part.kind == "robin" else stiff
            region = part.region[reached[part.region.cells] & ~part.region.among(without)]
            np.add.at(energies, region.cells, self.integrate(region, on_side, part.coefficient))
        return energies


def find_layer(
    solution: Solution,
    nodes: Gluing,
    degree: int,
    lifting: Lifting,
    stiff: np.ndarray,
    biot: np.ndarray,
) -> Layer | None:
    """The layer, if any side needs one. Collective. See `Potential` for the arguments."""
    equation, conditions = solution.equation, solution.loads.conditions
    cell, region = equation.reference, conditions.region
    on_side = np.array(cell.lagrange(degree).entity_closure_dofs[region.dim])[region.sides]
    numbers = nodes.numbers[region.cells[:, None], on_side]
    at_junction = lifting.fixed[numbers]
    chosen = conditions.in_norm & ~region.among(stiff) & (biot > _STEEP) & at_junction.any(axis=1)
    chosen &= ~equation.boundary.is_contact
    if not region[chosen].count():
        return None

    ambients = _ambients_at_nodes(solution, chosen, degree)
    gaps = np.where(at_junction, abs(ambients - lifting.values[numbers]), 0).max(axis=1)
    flows = abs(solution.flux[region.cells][:, equation.rt.on_sides[:, 0]]).max(axis=1)
    least, largest = np.sort(abs(conditions.extremes), axis=1).T  # The gap may be at the least α.
    chosen &= abs(conditions.transfer[:, 0, 0]) * least * gaps > _STEEP * flows * largest
    if not region[chosen].count():
        return None

    sides = Gluing(nodes.index_map, 1, numbers[chosen])
    uses = sides.assemble(np.ones(sides.numbers.shape))
    ambient = sides.assemble(ambients[chosen]) / np.maximum(uses, 1)
    gap = np.where(lifting.fixed & (uses > 0), ambient - lifting.values, 0)
    corners, steepest = nodes.numbers[:, : len(cell.corners)], biot[chosen].max(initial=0)
    return Layer(
        equation.boundary.marks(chosen),
        lifting.fixed | (uses > 0),
        np.where(lifting.fixed, lifting.values, ambient),
        lagrange(cell, degree),
        gap[nodes.numbers],
        np.where(lifting.fixed[corners], 0.0, 1.0),
        np.where(uses[corners] > 0, 0.0, 1.0),
        max(_THINNEST, 1 / equation.mesh.comm.allreduce(steepest, op=max)),
    )


def _ambients_at_nodes(solution: Solution, chosen: np.ndarray, degree: int) -> np.ndarray:
    """(side of the boundary, node) The ambient just inside the chosen sides; zero on the others."""
    boundary = solution.equation.boundary
    rule = _at_nodes(boundary.region.reference, degree, inset(boundary.region))
    ones = np.ones(len(rule.weights))
    ambients = np.zeros((len(chosen), len(ones)), solution.equation.dtype)
    for part, rows in boundary.by_part(np.arange(len(chosen))):
        if part.kind == "robin":
            rows = rows[chosen[rows]]
            ambients[rows] = boundary.region[rows].map(rule, lambda _, g: g * ones, part.value)
    return ambients


@functools.cache
def _at_nodes(side: ReferenceCell, degree: int, inset: float) -> Rule:
    """A side's Lagrange nodes, drawn in a little. They come in the order of the cell's closure."""
    return drawn_in(side, side.lagrange(degree).points, inset)


@functools.cache
def _towards_junction(cell: ReferenceCell, levels: tuple[int, ...], exactness: int) -> Rule:
    """A rule whose points crowd towards the corners of level zero, and the edges between them."""
    if cell.is_simplex:
        return graded(cell, levels, exactness, _FINEST)
    # Where the junction turns a corner, D + R vanishes there to the second order. Only points that
    # crowd along each axis on its own resolve that.
    by_axes, lines = np.reshape(levels, cell.dim * [2], order="F"), []
    for axis in range(cell.dim):
        rises = np.diff(by_axes, axis=axis)
        lines.append(_crowded_line(rises.max() > 0, rises.min() < 0, exactness))
    points, weights = zip(*lines, strict=True)
    grid = np.stack(np.meshgrid(*points, indexing="ij"), axis=-1).reshape(-1, cell.dim)
    return Rule(cell, grid, functools.reduce(np.multiply.outer, weights).ravel())


def _crowded_line(at_start: bool, at_end: bool, exactness: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights on [0, 1]. Towards a chosen end they are Gauss's in the logarithm."""
    if not at_start and not at_end:
        rule = gauss(INTERVAL, exactness)
        return rule.points[:, 0], rule.weights
    rule = gauss(INTERVAL, 50 + exactness)
    points = _FINEST ** rule.points[:, 0]
    weights = -np.log(_FINEST) * points * rule.weights
    if at_start and at_end:
        return np.concatenate([points / 2, 1 - points / 2]), np.tile(weights / 2, 2)
    return points if at_start else 1 - points, weights
