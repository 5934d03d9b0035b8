"""What identifies the flux's element and the mesh's."""

from typing import NamedTuple

import basix
from basix import ElementFamily, LagrangeVariant
from basix.finite_element import FiniteElement

from ..reference.cell import ReferenceCell


class Elements(NamedTuple):
    """The arguments from which Basix makes the two elements. They can key a cache."""

    cell: ReferenceCell
    degree: int
    variant: LagrangeVariant
    geometry_degree: int
    geometry_variant: LagrangeVariant
    family: ElementFamily = ElementFamily.RT

    @property
    def dim(self) -> int:
        """That of the mesh."""
        return self.cell.dim

    def flux(self) -> FiniteElement:
        """The flux's element, in double precision whatever the mesh's."""
        return basix.create_element(self.family, self.cell.kind, self.degree, self.variant)

    def raviart_thomas(self) -> "Elements":
        """These elements, with the Raviart–Thomas one of its degree in the place of BDM."""
        if self.family == ElementFamily.RT:
            return self
        return self._replace(family=ElementFamily.RT, variant=LagrangeVariant.legendre)

    def geometry(self, dim: int) -> FiniteElement:
        """The coordinate element of the cell's entities of one dimension."""
        return self.cell.entity(dim).lagrange(self.geometry_degree, self.geometry_variant)
