"""A basis for fluxes on one cell, which points outwards and does not know about neighbours.

A coefficient on a side is the outward flow's moment against one of the side's orthonormal
polynomials, so the first is the flow itself. The *extended* basis is that of RT_k followed by the
*bubbles*: the fields of BDM_k whose RT_k degrees of freedom all vanish. They have no divergence.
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
        degree: k.
        element: Basix's element for the same space.
        functions: First the RT functions of each side, then those inside; then the bubbles of each
            side, and those inside.
        on_sides: (side, moment) Which function has that moment.
    """

    degree: int
    element: FiniteElement
    functions: Polynomials
    on_sides: np.ndarray

    def __len__(self) -> int:
        return len(self.functions)

    @property
    def reference(self) -> ReferenceCell:
        """The cell."""
        return self.functions.reference

    @property
    def bubbles(self) -> slice:
        """The functions beyond those of RT_k."""
        return slice(len(raviart_thomas(self.reference, self.degree)), None)

    @property
    def side_dofs(self) -> np.ndarray:
        """(side, moment) The element's degree of freedom for that moment."""
        return np.array(self.element.entity_dofs[self.reference.dim - 1])

    def from_element(self, element: FiniteElement) -> np.ndarray:
        """(function, dof) The coefficients of a Basix element's functions in this basis."""
        ours, theirs = self.functions.coefficients, of_element(element).coefficients
        ours, theirs = ours.reshape(-1, len(self)), theirs.reshape(-1, element.dim)
        # DOLFINx's Piola map divides by det J, and ours by the cell's volume.
        return chop(np.linalg.pinv(ours) @ theirs * self.reference.volume)


def side_moments(functions: Polynomials, degree: int) -> np.ndarray:
    """(side, moment, function) The moments of the outward flow, up to this degree."""
    cell = functions.reference
    rule, tests = gauss(cell.facet, functions.degree + degree), legendre(cell.facet, degree)
    flows = (
        normal @ functions(cell.on_side(rule.points, side))
        for side, normal in enumerate(cell.normals)
    )
    return chop(np.array([(tests(rule.points).T * rule.weights) @ flow for flow in flows]))


def _element(family: basix.ElementFamily, cell: ReferenceCell, degree: int) -> FiniteElement:
    return basix.create_element(family, cell.kind, degree, basix.LagrangeVariant.legendre)


@functools.cache
def raviart_thomas(cell: ReferenceCell, degree: int) -> FluxBasis:
    """Basix's functions, scaled and turned outwards."""
    element = _element(basix.ElementFamily.RT, cell, degree)
    functions, on_sides = of_element(element), np.array(element.entity_dofs[cell.dim - 1])
    moments = side_moments(functions, degree - 1).reshape(on_sides.size, -1).diagonal()
    scales = np.pad(moments, (0, len(functions) - on_sides.size), constant_values=abs(moments[0]))
    scaled = Polynomials(cell, degree, functions.coefficients / scales)
    return FluxBasis(degree, element, scaled, on_sides)


@functools.cache
def extended_basis(cell: ReferenceCell, degree: int) -> FluxBasis:
    """The RT basis, and the bubbles."""
    rt, dim = raviart_thomas(cell, degree), cell.dim
    size = dim * cell.polynomial_count(degree)
    everything = Polynomials(cell, degree, np.eye(size).reshape(-1, dim, size))
    moments, lower = side_moments(everything, degree), rt.on_sides.shape[1]
    top = moments[:, lower:].reshape(-1, size)
    inside = np.eye(size)[: dim * cell.polynomial_count(degree - 2)]
    dofs = np.vstack([top, moments[:, :lower].reshape(-1, size), inside])
    bubbles = np.hstack([np.linalg.pinv(dofs)[:, : len(top)], null_space(dofs)])
    coefficients = np.dstack(
        [rt.functions.coefficients, chop(bubbles).reshape(size // dim, dim, -1)]
    )
    on_sides = np.hstack([rt.on_sides, len(rt) + np.arange(len(top)).reshape(len(cell.sides), -1)])
    element = _element(basix.ElementFamily.BDM, cell, degree)
    return FluxBasis(degree, element, Polynomials(cell, degree, coefficients), on_sides)


def basis_for(element: FiniteElement) -> FluxBasis:
    """The basis that spans an RT or BDM element of any variant."""
    make = raviart_thomas if element.family == basix.ElementFamily.RT else extended_basis
    return make(reference_cell(element.cell_type), element.degree)
