"""Formulas that use both sides of an inner facet, as ``ufl.avg`` and ``ufl.jump`` do.

Each side of such a facet has its own condition. There "+" is that side itself, and "-" is its
*twin*, the other side. So no result depends on how the cells are numbered or partitioned.

The twin's cell may be on another rank. Its nodes and coefficients are fetched, and the formula is
evaluated on that copy. The messages are then small, however many points a rule has.
"""

from collections.abc import Callable, Iterable

import numpy as np
from ufl import classes

from ..bridge import topology
from ..cellwise.fields import Ranger, Sampler
from ..cellwise.formulas import Expression
from ..cellwise.interpreter import Input
from ..cellwise.points import CellPoints, QuadraturePoints
from ..cellwise.regions import Region
from ..parallel.errors import meet
from ..parallel.messages import Ownership
from ..reference.rules import Rule
from .contacts import Contacts

# These terminals have the same value on both sides of a facet.
_COMMON = (classes.Constant, classes.SpatialCoordinate, classes.FacetArea)
# Two cells' values of a continuous function differ by up to this share, some hundred roundings.
_ROUNDING = 1e-13
# A formula may magnify that. A conductance counts as symmetric if half of its digits agree.
_ASYMMETRY = 1e-8


class Twins:
    """Gives each side of some inner facets what the other side holds. Collective.

    Args:
        sides: Both sides of each facet.
        name: The data that needs the twins, for the error if a side has none.
    """

    def __init__(self, sides: Region, name: str) -> None:
        self._sides = sides
        comm = sides.mesh.comm
        self._pairs = Contacts(sides)
        if (outer := sides[self._pairs.on_both(np.ones(len(sides))) == 1]).count():
            raise ValueError(
                f'{name} has a restriction, such as ufl.avg, ufl.jump or T("+"), but is needed on '
                f"the outer boundary, which has one side: on {outer.describe()}. Give those "
                "facets a tag of their own, and data without restrictions."
            )

        numbers = Ownership(comm, len(sides)).first + np.arange(len(sides))
        self._slots = (2 * numbers > self._pairs.on_both(numbers)).astype(int)
        self._rows = np.zeros(sides.marks().shape, np.int32)
        self._rows[sides.cells, sides.sides] = np.arange(len(sides))
        self._corners = self._matching_corners()

    def fetch(self, values: np.ndarray) -> np.ndarray:
        """(side, ...) The twin's row of values[side, ...], to the last bit. Collective."""
        rows = np.arange(len(values))
        slotted = np.zeros((len(values), 2, *values.shape[1:]), values.dtype)
        slotted[rows, self._slots] = values
        return self._pairs.on_both(slotted)[rows, 1 - self._slots]

    def locate(self, qp: QuadraturePoints) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the sides in qp, and (side, point, axis) its points in the twins' cells."""
        rows = self._rows[qp.cells, qp.side]
        return rows, qp.reference.facet.hats(qp.rule.points) @ self._corners[rows]

    def _matching_corners(self) -> np.ndarray:
        """(side, corner, axis) Where each corner of a side lies in its twin's reference cell."""
        sides = self._sides
        cell = sides.geometry.reference
        corners = cell.sides[sides.sides]
        vertices = topology.entities_of_cells(sides.mesh, 0)[sides.cells[:, None], corners]
        vertices = topology.to_global(topology.index_map(sides.mesh, 0), vertices)
        matches = (vertices[:, :, None] == self.fetch(vertices)[:, None, :]).argmax(axis=2)
        return cell.corners[np.take_along_axis(self.fetch(corners), matches, axis=1)]


class TwoSidedExpression(Expression):
    """A UFL expression with restrictions, as a field on the sides of inner facets. Collective.

    A part without a restriction is taken from the side itself, as is a part with "+".

    Args:
        formula: The expression.
        sides: Where it may be sampled.
        dtype: The problem's scalar type.
        name: What the user calls it.
        is_shared: Whether it is one value for both sides, as a contact's conductance is. It must
            then stay the same when "+" and "-" change places.
    """

    def __init__(
        self, formula: classes.Expr, sides: Region, dtype: np.dtype, name: str, is_shared: bool
    ) -> None:
        super().__init__(formula, sides.mesh, dtype, name)
        self._sides = sides
        self._twins = Twins(sides, name)
        self._is_shared = is_shared

    @property
    def affine_degree(self) -> int | None:
        """The degree on the side of an affine cell, across which the cell may be of any kind."""
        return super().affine_degree if self._sides.geometry.is_affine else self.degree

    def _sampler(self, rule: Rule, on_sides: bool) -> Sampler:
        self._formula.check_rule(rule, on_sides)
        read = self._reader()
        nodes = dict.fromkeys(each.node for each in self._formula.inputs)

        def sample(qp: QuadraturePoints) -> np.ndarray:
            own, twin = read(nodes, qp)
            values = self._combine({"": own, "+": own, "-": twin}, qp)
            if self._is_shared:
                self._check_symmetry(values, self._combine({"": own, "+": twin, "-": own}, qp), qp)
            return values

        return sample

    def ranger(self, on_sides: bool) -> Ranger:
        """Make a function that gives the formula's ranges on pieces of its sides. Collective."""
        read = self._reader()

        def read_input(source: Input, qp: QuadraturePoints) -> np.ndarray:
            own, twin = read([source.node], qp)
            return (twin if source.restriction == "-" else own)[source.node]

        return lambda pieces: self._formula.ranges(pieces, read_input)

    def _reader(self) -> Callable[[Iterable, QuadraturePoints], tuple[dict, dict]]:
        """Make a function that gives some nodes' values on sides and on their twins. Collective."""
        formula = self._formula
        meet(self._sides.mesh.comm)  # A rank that has failed would send nothing.
        cells = self._sides.cells
        fetch = self._twins.fetch
        geometry = self._sides.geometry.with_nodes(fetch(self._sides.geometry.nodes(cells)))
        copies = {
            function: [part.with_coefficients(fetch(part.coefficients(cells))) for part in parts]
            for function, parts in formula.parts.items()
        }

        def read(nodes: Iterable, qp: QuadraturePoints) -> tuple[dict, dict]:
            across = CellPoints(geometry, *self._twins.locate(qp))
            own = {node: formula.read(node, qp, formula.parts) for node in nodes}
            twin = {}
            for node, values in own.items():
                if isinstance(node, classes.FacetNormal):
                    twin[node] = -values
                elif isinstance(node, _COMMON):
                    twin[node] = values
                else:
                    twin[node] = _without_rounding(formula.read(node, across, copies), values)
            return own, twin

        return read

    def _combine(self, by_restriction: dict[str, dict], qp: QuadraturePoints) -> np.ndarray:
        """Evaluate the formula from its terminals' values for each of "", "+" and "-"."""
        inputs = {
            each: by_restriction[each.restriction][each.node] for each in self._formula.inputs
        }
        return self._formula.combine(inputs, qp)

    def _check_symmetry(
        self, values: np.ndarray, swapped: np.ndarray, qp: QuadraturePoints
    ) -> None:
        """Refuse values[side, point] that change when "+" and "-" are swapped."""
        with np.errstate(invalid="ignore"):  # Values that are not finite get their own error.
            differs = abs(values - swapped) > _ASYMMETRY * abs(values).max(axis=1, keepdims=True)
        if differs.any():
            side, point = np.argwhere(differs)[0]
            place = qp.place(side, point)
            raise ValueError(
                f"{self.name} is {values[side, point]:.9g} or {swapped[side, point]:.9g} near "
                f'{place}, depending on which side is "+", but a facet has one value of it. Use '
                "ufl.avg(T) or abs(ufl.jump(T)); or for one side's T, 2 * ufl.avg(m * T), where "
                'the ("DG", 0) Function m is 1 on that side and 0 on the other.'
            )


def _without_rounding(twin: np.ndarray, own: np.ndarray) -> np.ndarray:
    """The twin's values[side, point, ...], or the side's own where they differ by rounding only.

    A continuous function then has no jump at all, which a root or a condition would magnify.
    """
    size = abs(own).max(axis=tuple(range(1, own.ndim)), keepdims=True, initial=0)
    return np.where(abs(twin - own) <= _ROUNDING * size, own, twin)
