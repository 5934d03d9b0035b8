"""Fields that are made of other fields: by material, as a patchwork, or point by point."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..algebra import tensors
from ..cellwise.exactness import degree_of_product, highest
from ..cellwise.fields import Field, Ranger, Sampler, Uniform, first_without_ranges
from ..cellwise.pieces import Pieces
from ..cellwise.points import QuadraturePoints
from ..ranges import tensors as of_ranges
from ..ranges.tensors import Ranges
from ..reference.rules import Rule

# Gives the degree of a field from those of its parts. None stands for no polynomial.
DegreeRule = Callable[..., int | None]


def degree_of_quotient(denominator: int | None, *factors: int | None) -> int | None:
    """The degree of a product over a denominator, which must be constant to leave a polynomial."""
    return degree_of_product(*factors) if denominator == 0 else None


class _Composite(Field):
    """A field that follows its parts, and is as rough as they are."""

    def __init__(self, name: str, parts: Sequence[Field], degree: DegreeRule) -> None:
        self.parts = parts
        self._degree_rule = degree
        self.name = name
        self.degree = degree(*(part.degree for part in parts))
        self.switches = any(part.switches for part in parts)
        self.own_rule = next((part.own_rule for part in parts if part.own_rule), None)

    @property
    def affine_degree(self) -> int | None:
        """The degree if all cells are affine; None if it is no polynomial even then."""
        return self._degree_rule(*(part.affine_degree for part in self.parts))

    @property
    def without_ranges(self) -> str | None:
        """Why some part has no ranges, if one has none."""
        return first_without_ranges(self.parts)

    def state(self) -> list[np.ndarray] | None:
        """The arrays that determine all parts; None if one of those has none."""
        states: list = [part.state() for part in self.parts]
        return None if None in states else [array for state in states for array in state]


class ByMaterial(_Composite):
    """A field that is given material by material.

    Args:
        name: What the user calls it.
        parts: The field of each material. If some are tensors, a scalar is an isotropic one.
        materials: (cell) The place of the cell's material in ``parts``.
    """

    def __init__(self, name: str, parts: Sequence[Field], materials: np.ndarray) -> None:
        super().__init__(name, parts, highest)
        self._materials = materials

    def _sampler(self, rule: Rule, on_sides: bool) -> Sampler:
        uniform = [part for part in self.parts if isinstance(part, Uniform)]
        if len(uniform) == len(self.parts):  # One table serves any number of materials.
            values = _in_one_shape([part.value()[None, None] for part in uniform], self.name)
            table = np.concatenate(values)
            return lambda qp: table[self._materials[qp.cells]]
        samplers = [part.sampler(rule, on_sides) for part in self.parts]

        def sample(qp: QuadraturePoints) -> np.ndarray:
            rows = self._rows_by_material(qp.cells)
            parts = _in_one_shape([samplers[each](qp.only(rows[each])) for each in rows], self.name)
            shape = np.broadcast_shapes(*(part.shape[1:] for part in parts))
            values = np.empty((len(qp.cells), *shape), np.result_type(*parts))
            for chosen, part in zip(rows.values(), parts, strict=True):
                values[chosen] = part
            return values

        return sample

    def ranger(self, on_sides: bool) -> Ranger:
        """Make a function that gives the field's ranges on pieces."""
        rangers = [part.ranger(on_sides) for part in self.parts]

        def ranges(pieces: Pieces) -> Ranges:
            rows = self._rows_by_material(pieces.cells)
            if len(rows) == 1:
                return rangers[next(iter(rows))](pieces)
            parts = [rangers[each](pieces.only(rows[each])) for each in rows]
            if any(np.ndim(part) == 2 for part in parts):
                identity = of_ranges.constant(np.eye(pieces.dim)[None])
                parts = [part if np.ndim(part) else part * identity for part in parts]
            return _side_by_side(parts, list(rows.values()))

        return ranges

    def _rows_by_material(self, cells: np.ndarray) -> dict[int, np.ndarray]:
        """A mask of these cells for each material among them. Without cells, the first has one."""
        materials = self._materials[cells]
        return {each: materials == each for each in np.unique(materials).tolist() or [0]}


def _in_one_shape(parts: list[np.ndarray], name: str) -> list[np.ndarray]:
    """Give parts[i][cell, point, ...] one shape. Beside tensors, scalars become isotropic."""
    shape = max((part.shape[2:] for part in parts), key=len)
    if len(shape) == 2:
        parts = [np.multiply.outer(p, np.eye(shape[0])) if p.ndim == 2 else p for p in parts]
    if any(part.shape[2:] != shape for part in parts):
        raise ValueError(
            f"{name} is a scalar in some materials and a vector in others. Give all as vectors."
        )
    return parts


def _side_by_side(parts: list[Ranges], masks: list[np.ndarray]) -> Ranges:
    """The ranges on all pieces, from those of each part on the pieces where its mask holds.

    Tensors that are each a function times constants stay so. A sum would forget that, and a cell's
    bounds would depend on the materials in its batch.
    """
    shapes = [of_ranges.proportions(part) if np.ndim(part) == 2 else None for part in parts]
    if any(shape is None for shape in shapes):
        return functools.reduce(operator.add, map(of_ranges.scattered, parts, masks))
    whole = np.empty((len(masks[0]), *np.shape(parts[0])))
    for shape, mask in zip(shapes, masks, strict=True):
        whole[mask] = shape
    return _side_by_side([part[0, 0] for part in parts], masks) * of_ranges.constant(whole)


def _on_rows(ranger: Ranger, pieces: Pieces, rows: np.ndarray) -> Ranges:
    """A field's ranges on the pieces where rows[piece], and zero on the others."""
    return ranger(pieces) if rows.all() else of_ranges.scattered(ranger(pieces.only(rows)), rows)


class Patchwork(_Composite):
    """A sum of fields, each of which counts only on some cells or sides. It is zero elsewhere.

    Args:
        name: What the user calls it.
        patches: Each field, with the marks[cell] or marks[cell, side] of where it counts.
        shape: The shape of the fields' values.
    """

    def __init__(
        self, name: str, patches: Sequence[tuple[Field, np.ndarray]], shape: tuple[int, ...] = ()
    ) -> None:
        super().__init__(name, [field for field, _ in patches], highest)
        self._marks = [marks for _, marks in patches]
        self._shape = shape

    def _sampler(self, rule: Rule, on_sides: bool) -> Sampler:
        samplers = [part.sampler(rule, on_sides) for part in self.parts]

        def sample(qp: QuadraturePoints) -> np.ndarray:
            sampled = []
            for marks, sampler in zip(self._marks, samplers, strict=True):
                rows = marks[qp.cells] if marks.ndim == 1 else marks[qp.cells, qp.side]
                if rows.any():
                    sampled.append((rows, sampler(qp if rows.all() else qp.only(rows))))
            points = max((values.shape[1] for _, values in sampled), default=1)
            dtype = np.result_type(np.float64, *(values for _, values in sampled))
            total = np.zeros((len(qp.cells), points, *self._shape), dtype)
            for rows, values in sampled:
                total[rows] += values
            return total

        return sample

    def ranger(self, on_sides: bool) -> Ranger:
        """Make a function that gives the field's ranges on pieces."""
        rangers = [part.ranger(on_sides) for part in self.parts]

        def ranges(pieces: Pieces) -> Ranges:
            total = of_ranges.constant(np.zeros((len(pieces), *self._shape)))
            for marks, ranger in zip(self._marks, rangers, strict=True):
                rows = marks[pieces.cells] if marks.ndim == 1 else marks[pieces.cells, pieces.side]
                if rows.any():
                    total = total + _on_rows(ranger, pieces, rows)
            return total

        return ranges


class Pointwise(_Composite):
    """A function of some fields' values, at each point.

    Args:
        name: What the user calls it.
        function: Takes the `QuadraturePoints`, and the values of each part there.
        parts: The fields.
        degree: Gives its degree from theirs.
        on_ranges: The same function, of the `Pieces` and of each part's ranges there.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., np.ndarray],
        *parts: Field,
        degree: DegreeRule = degree_of_product,
        on_ranges: Callable[..., Ranges] | None = None,
    ) -> None:
        super().__init__(name, parts, degree)
        self._function = function
        self._on_ranges = on_ranges

    @property
    def without_ranges(self) -> str | None:
        """Why some part or the function has no ranges, if one has none."""
        own = None if self._on_ranges else f"{self.name} is known by its samples only"
        return super().without_ranges or own

    def ranger(self, on_sides: bool) -> Ranger:
        """Make a function that gives the field's ranges on pieces."""
        rangers = [part.ranger(on_sides) for part in self.parts]

        def ranges(pieces: Pieces) -> Ranges:
            assert self._on_ranges
            return self._on_ranges(pieces, *(ranger(pieces) for ranger in rangers))

        return lambda pieces: pieces.by_cases(ranges)

    def _sampler(self, rule: Rule, on_sides: bool) -> Sampler:
        samplers = [part.sampler(rule, on_sides) for part in self.parts]

        def sample(qp: QuadraturePoints) -> np.ndarray:
            values = [sampler(qp) for sampler in samplers]
            with np.errstate(all="ignore"):  # What is not finite gets an error with its name.
                return self._function(qp, *values)

        return sample


def sum_of(*fields: Field | None) -> Field | None:
    """The sum of those fields that are not None; None if all are."""
    present = [field for field in fields if field]
    if len(present) < 2:
        return next(iter(present), None)

    def add(_: object, *values: Any) -> Any:
        return functools.reduce(operator.add, values)

    return Pointwise(present[0].name, add, *present, degree=highest, on_ranges=add)


def scaled(factor: float, field: Field) -> Field:
    """A field times a number."""

    def scale(_: object, values: Any) -> Any:
        return factor * values

    return field if factor == 1 else Pointwise(field.name, scale, field, on_ranges=scale)


def applied(coefficient: Field, field: Field) -> Field:
    """A scalar or a tensor times a scalar or a vector."""
    if isinstance(field, _Resisted) and field.parts[0] is coefficient:
        return field.parts[1]

    def multiply(_: QuadraturePoints, factors: np.ndarray, values: np.ndarray) -> np.ndarray:
        return factors * values if values.ndim == 2 else tensors.apply(factors, values)

    def on_ranges(_: Pieces, factors: Ranges, values: Ranges) -> Ranges:
        return of_ranges.apply(factors, values)

    return Pointwise(field.name, multiply, coefficient, field, on_ranges=on_ranges)


class _Resisted(Pointwise):
    """K⁻¹ times a flux. `applied` takes it back to that flux, which may be a polynomial."""


def resisted(diffusion: Field, flux: Field) -> Field:
    """K⁻¹ times a vector."""

    def divide(_: QuadraturePoints, K: np.ndarray, values: np.ndarray) -> np.ndarray:
        return tensors.apply(tensors.inverse(K), values)

    def on_ranges(_: Pieces, K: Ranges, values: Ranges) -> Ranges:
        return of_ranges.apply(of_ranges.inverse(K), values)

    parts = diffusion, flux
    return _Resisted(flux.name, divide, *parts, degree=degree_of_quotient, on_ranges=on_ranges)
