"""A basis for fluxes on one cell, which points outwards and does not know about neighbours.

A coefficient on a side is the outward flow's moment against one of the side's orthonormal
polynomials, so the first is the flow itself. The *extended* basis is that of RT_k followed by the
*bubbles*: fields without divergence whose RT_k degrees of freedom all vanish. On simplices the
bubbles complete RT_k to BDM_k. On the other cells BDM_k does not contain RT_k, and is less
accurate, so the bubbles are those of RT_(k+1).
"""

import functools
from dataclasses import dataclass

import basix
import numpy as np
from basix.finite_element import FiniteElement
from scipy.linalg import null_space

from .cell import ReferenceCell, reference_cell
from .polynomials import Polynomials, chop, legendre, of_element
from .rules import gauss


@dataclass(frozen=True, eq=False)
class FluxBasis:
    """The basis of RT_k on the reference cell, or the extended one.

    Attributes:
        degree: The k of RT_k.
        element: Basix's smallest element that contains it.
        functions: First the RT functions of each side, then those inside; then the bubbles of each
            side, and those inside.
        on_sides: (side, moment) Which function has that moment.
        complement: (orthonormal function, axis, field) Fields that complete it to the element's
            space. They have no flow through the sides, and a divergence of degree k.
    """

    degree: int
    element: FiniteElement
    functions: Polynomials
    on_sides: np.ndarray
    complement: np.ndarray

    def __len__(self) -> int:
        return len(self.functions)

    @property
    def reference(self) -> ReferenceCell:
        """The reference cell on which the basis lives."""
        return self.functions.reference

    @property
    def bubbles(self) -> slice:
        """The functions beyond those of RT_k."""
        return slice(len(raviart_thomas(self.reference, self.degree)), None)

    @property
    def side_dofs(self) -> np.ndarray:
        """(side, moment) The degree of freedom of ``element`` for each moment of a side."""
        return _side_dofs(self.element)

    @property
    def space(self) -> tuple[str, int]:
        """The element's family and degree, as DOLFINx names them."""
        return self.element.family.name, self.element.degree

    def _change_of_basis(self, element: FiniteElement) -> np.ndarray:
        """(function, dof) A Basix element's functions in this basis and then the complement."""
        ours = np.dstack([self.functions.coefficients, self.complement])
        theirs = of_element(element).coefficients
        theirs = np.pad(theirs, [(0, len(ours) - len(theirs)), (0, 0), (0, 0)])
        ours, theirs = (each.reshape(-1, each.shape[2]) for each in (ours, theirs))
        # DOLFINx's Piola map divides by det J, and ours by the cell's volume.
        return np.linalg.pinv(ours) @ theirs * self.reference.volume

    def from_element(self, element: FiniteElement) -> np.ndarray:
        """(function, dof) The coefficients of a Basix element's functions in this basis."""
        return chop(self._change_of_basis(element)[: len(self)])

    def to_element(self) -> np.ndarray:
        """(dof, function) The degrees of freedom of these functions in their own element."""
        return chop(np.linalg.inv(self._change_of_basis(self.element))[:, : len(self)])


def side_moments(functions: Polynomials, degree: int) -> np.ndarray:
    """(side, moment, function) The moments of each field's outward flow, up to a degree."""
    cell = functions.reference
    rule = gauss(cell.facet, functions.degree + degree)
    tests = legendre(cell.facet, degree)
    flows = (
        normal @ functions(cell.on_side(rule.points, side))
        for side, normal in enumerate(cell.normals)
    )
    return chop(np.array([(tests(rule.points).T * rule.weights) @ flow for flow in flows]))


def _element(family: basix.ElementFamily, cell: ReferenceCell, degree: int) -> FiniteElement:
    return basix.create_element(family, cell.kind, degree, basix.LagrangeVariant.legendre)


def _side_dofs(element: FiniteElement) -> np.ndarray:
    """(side, moment) The degrees of freedom on the sides, by rising degree."""
    cell = reference_cell(element.cell_type)
    degree = element.degree - 1 if element.family == basix.ElementFamily.RT else element.degree
    return np.array(element.entity_dofs[cell.dim - 1])[:, cell.facet.polynomial_order(degree)]


def interior_tests(cell: ReferenceCell, degree: int, up_to: int) -> np.ndarray:
    """(orthonormal function up to a degree, axis) Whether RT_k has that moment inside the cell.

    A component is tested up to the degree k − 2 in its own factor, and k − 1 in the others.
    """
    degrees = cell.polynomial_degrees(up_to)
    in_own_factor = degrees.repeat(cell.factors.shape[1], axis=1)
    return (in_own_factor <= degree - 2) & (degrees.max(axis=1, keepdims=True) <= degree - 1)


@functools.cache
def raviart_thomas(cell: ReferenceCell, degree: int) -> FluxBasis:
    """The basis of RT_k: Basix's functions, scaled to unit moments of the outward flow."""
    element = _element(basix.ElementFamily.RT, cell, degree)
    side_dofs = _side_dofs(element)
    order = np.concatenate([side_dofs.ravel(), np.arange(side_dofs.size, element.dim)])
    functions = Polynomials(cell, degree, of_element(element).coefficients[..., order])
    moments = side_moments(functions, degree - 1).reshape(side_dofs.size, -1).diagonal()
    scales = np.pad(moments, (0, len(functions) - len(moments)), constant_values=abs(moments[0]))
    scaled = Polynomials(cell, degree, functions.coefficients / scales)
    on_sides = np.arange(side_dofs.size).reshape(side_dofs.shape)
    return FluxBasis(degree, element, scaled, on_sides, scaled.coefficients[..., :0])


@functools.cache
def extended_basis(cell: ReferenceCell, degree: int) -> FluxBasis:
    """The basis of RT_k followed by its bubbles, which have no divergence and no RT_k moments."""
    rt = raviart_thomas(cell, degree)
    if cell.is_simplex:
        element = _element(basix.ElementFamily.BDM, cell, degree)
    else:
        element = _element(basix.ElementFamily.RT, cell, degree + 1)

    # The element's space is spanned by orthonormal polynomials times unit vectors.
    is_used = of_element(element).coefficients.any(axis=2)
    units = np.eye(is_used.size)[:, is_used.ravel()].reshape(*is_used.shape, -1)
    space = Polynomials(cell, element.degree, units)

    # These rows are functionals on that space.
    moments = side_moments(space, degree)
    lower = rt.on_sides.shape[1]
    top_moments = moments[:, lower:].reshape(-1, len(space))
    rt_dofs = [*moments[:, :lower], units[interior_tests(cell, degree, element.degree)]]
    top_divergence = space.divergence[cell.polynomial_count(degree - 1) :]
    functionals = np.vstack([top_moments, *rt_dofs, top_divergence])

    # A bubble has one top moment on one side, or is annulled by all these functionals.
    duals = np.linalg.pinv(functionals)
    bubbles = chop(units @ np.hstack([duals[:, : len(top_moments)], null_space(functionals)]))
    complement = units @ duals[:, len(functionals) - len(top_divergence) :]

    padding = [(0, len(bubbles) - len(rt.functions.coefficients)), (0, 0), (0, 0)]
    coefficients = np.dstack([np.pad(rt.functions.coefficients, padding), bubbles])
    on_top = len(rt) + np.arange(len(top_moments)).reshape(len(cell.sides), -1)
    functions = Polynomials(cell, element.degree, coefficients)
    return FluxBasis(degree, element, functions, np.hstack([rt.on_sides, on_top]), complement)


def basis_for(element: FiniteElement) -> FluxBasis:
    """The basis that spans an RT or BDM element of any variant."""
    cell = reference_cell(element.cell_type)
    degree = element.degree
    if element.family == basix.ElementFamily.RT:
        return raviart_thomas(cell, degree)
    # Basix's BDM_k on quadrilaterals has a divergence of degree k, which the extended basis lacks.
    if of_element(element).divergence[cell.polynomial_count(degree - 1) :].any():
        return raviart_thomas(cell, degree + 1)
    return extended_basis(cell, degree)
