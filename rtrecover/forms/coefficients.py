"""Gather the integrals of a form into one field for each kind of term.

An integral is taken over the cells or facets over which DOLFINx takes it. Its metadata, such as a
quadrature degree, belongs to the discretisation, and so is no part of the exact problem.
"""

import functools
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import default_scalar_type
from dolfinx.mesh import MeshTags
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.core.expr import Expr

from ..bridge.tags import tag_table
from ..cellwise.fields import Field
from ..cellwise.interpreter import Input, Program, operators_for
from ..cellwise.points import QuadraturePoints
from ..cellwise.regions import Region
from ..equation.boundary import Facets
from ..equation.composite import Patchwork, Pointwise
from ..equation.data import Reader
from ..parallel.warning import warn
from .integrands import NotPolynomial, coefficients_of
from .measures import MEASURES, in_words
from .statement import Statement


class Summand(NamedTuple):
    """One kind of term in one integral.

    Attributes:
        kind: Its factors, as `coefficients_of` names them.
        measure: "dx", "ds" or "dS".
        coefficient: For "dS" it is half of the facet's, since each of the two sides counts.
        marks: (cell) or (cell, side) Where it counts.
        integral: The integral in words.
    """

    kind: str
    measure: str
    coefficient: Expr
    marks: np.ndarray
    integral: str


class Coefficients:
    """The summands of a residual or of a goal. All methods are collective.

    Args:
        form: The residual or one of the goals.
        statement: It names u, v and the exact formulas.
        facets: The mesh's facets.

    Attributes:
        summands: They add up to the form.

    Raises:
        ValueError: If an integral is no polynomial of degree two in u and v, or has a measure that
            cannot be read.
    """

    def __init__(self, form: ufl.Form, statement: Statement, facets: Facets) -> None:
        self._facets = facets
        self._exact = statement.exact
        msh = statement.mesh
        names = {statement.u: "u", statement.test_function: "v"}
        formulas = {key: each for key, each in self._exact.items() if isinstance(each, Expr)}
        self._table = functools.cache(lambda tags, dim: tag_table(msh, tags, dim, "subdomain_data"))
        self.summands: list[Summand] = []
        for integral in form.integrals():
            words = in_words(integral)
            measure = MEASURES.get(integral.integral_type())
            if measure is None:
                raise ValueError(f"{words} is taken over neither cells nor facets.")
            integrand = ufl.replace(integral.integrand(), formulas)
            try:
                coefficients = coefficients_of(integrand, names, msh.geometry.dim)
            except NotPolynomial:
                raise ValueError(f"{words} is not linear in u.") from None
            for marks in self._domains(integral, measure, words):
                for kind, coefficient in coefficients.items():
                    share = coefficient / 2 if measure == "dS" else coefficient
                    self.summands.append(Summand(kind, measure, share, marks, words))

    def refuse_other_than(self, kinds: Mapping[str, Collection[str]], reason: str) -> None:
        """Raise a ``ValueError`` for any summand whose kind is not listed under its measure."""
        for summand in self.summands:
            if summand.kind not in kinds[summand.measure] and self.region(summand.marks).count():
                factors = " and ".join(summand.kind.split()[::-1])
                raise ValueError(f"{summand.integral} has a term in {factors}, {reason}.")

    def field(self, kind: str, *measures: str) -> Field | None:
        """The sum of the coefficients of one kind under some measures; None if there is none."""
        summands = self._chosen(kind, measures)
        if not summands:
            return None
        shape = max((summand.coefficient.ufl_shape for summand in summands), key=len)
        fields = [(self._summand_field(summand, shape), summand.marks) for summand in summands]
        if len(fields) == 1 and not self.region(~summands[0].marks).count():
            return fields[0][0]
        factors = " and ".join(kind.split()[::-1]) or "1"
        return Patchwork(f"the coefficient of {factors} in {measures[0]}", fields, shape)

    def marks(self, kind: str, *measures: str) -> np.ndarray:
        """(cell, side) Where a summand of one kind counts, under some of the facets' measures."""
        nowhere = np.zeros(self._facets.of_sides.shape, bool)
        return functools.reduce(
            np.logical_or, (summand.marks for summand in self._chosen(kind, measures)), nowhere
        )

    def region(self, marks: np.ndarray) -> Region:
        """The cells with marks[cell], or the sides with marks[cell, side]."""
        cells = self._facets.cells
        return cells[marks] if marks.ndim == 1 else cells.sides_where(marks)

    def _chosen(self, kind: str, measures: tuple[str, ...]) -> list[Summand]:
        return [
            summand
            for summand in self.summands
            if summand.kind == kind and summand.measure in measures
        ]

    def _summand_field(self, summand: Summand, shape: tuple[int, ...]) -> Field:
        """A summand's coefficient as a field. Beside tensors, a scalar becomes isotropic."""
        coefficient = summand.coefficient
        if coefficient.ufl_shape != shape:
            coefficient = coefficient * ufl.Identity(shape[0])
        read = Reader(self._facets.cells.mesh, default_scalar_type)
        if summand.measure == "dS":
            read = read.on_sides(self.region(summand.marks), is_shared=True)
        name = f"the data of {summand.integral[0].lower()}{summand.integral[1:]}"
        if not any(each in self._exact for each in extract_coefficients(coefficient)):
            return read(coefficient, name, (len(shape),))

        # The formulas in UFL have been put in, so these are Python functions.
        program = Program(expand_derivatives(coefficient))
        operators = operators_for(default_scalar_type)

        def combine(qp: QuadraturePoints, *values: np.ndarray) -> np.ndarray:
            inputs = dict(zip(program.inputs, values, strict=True))
            return program(operators, inputs, (len(qp.cells), len(qp.points)))

        inputs = (self._input_field(each, read, name) for each in program.inputs)
        return Pointwise(name, combine, *inputs)

    def _input_field(self, source: Input, read: Reader, name: str) -> Field:
        """The field of a terminal or its derivative, or else of its Python function."""
        node, side = source
        ranks = (len(node.ufl_shape),)
        if node in self._exact:
            return read(self._exact[node], name, ranks)
        if any(each in self._exact for each in extract_coefficients(node)):
            raise ValueError(
                f"A Python function in exact has no derivatives, but {name} needs {node}. Give "
                "that formula in UFL."
            )
        return read(node(side) if side else node, name, ranks)

    def _domains(self, integral: ufl.Integral, measure: str, words: str) -> Iterator[np.ndarray]:
        """The marks of where an integral is taken, once for each of its tags."""
        facets = self._facets
        cells = facets.cells
        if measure == "dx":
            entities = cells.cells
            is_within = np.ones(len(cells), bool)
        else:
            entities = facets.of_sides
            is_within = facets.outer[entities] == (measure == "ds")
        named = integral.subdomain_id()
        for tag in named if isinstance(named, tuple) else [named]:
            marks = is_within
            if tag != "everywhere":
                tags = integral.subdomain_data()
                if not isinstance(tags, MeshTags):
                    raise ValueError(
                        f"{words} names a tag, but its subdomain_data is no MeshTags. Make those "
                        "with dolfinx.mesh.meshtags."
                    )
                table = self._table(tags, cells.dim - (measure != "dx"))
                marks = is_within & (table == tag).any(axis=1)[entities]
            if self.region(marks).count():
                yield marks
            else:
                what = {"dx": "cell", "ds": "outer facet", "dS": "inner facet"}[measure]
                warn(
                    cells.mesh.comm,
                    f"empty {measure}({tag})",
                    f"{words} counts for nothing, as in DOLFINx, since no {what} has the tag "
                    f"{tag}. Check the tag. The measure ds is for outer facets, dS for inner ones.",
                )
