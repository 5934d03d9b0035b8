"""What identifies the flux's element and the mesh's."""

import functools
from typing import NamedTuple

import basix
from basix import DPCVariant, ElementFamily, LagrangeVariant
from basix.finite_element import FiniteElement

from ..reference.cell import ReferenceCell


class Elements(NamedTuple):
    """The arguments from which Basix makes the field's element and the mesh's. They key caches.

    With ``is_gradient`` the field lies in Nédélec's space, but is given by the coefficients of the
    Lagrange function whose gradient it is.
    """

    cell: ReferenceCell
    degree: int
    variant: LagrangeVariant
    geometry_degree: int
    geometry_variant: LagrangeVariant
    family: ElementFamily = ElementFamily.RT
    dpc_variant: DPCVariant = DPCVariant.unset
    is_gradient: bool = False

    @property
    def dim(self) -> int:
        """The dimension of the mesh."""
        return self.cell.dim

    @property
    def is_covariant(self) -> bool:
        """Whether the field's tangential components are continuous, rather than its normal one."""
        return self.family == ElementFamily.N1E

    @functools.cache  # noqa: B019  (few elements are ever in use)
    def flux(self) -> FiniteElement:
        """The flux's element, in double precision whatever the mesh's."""
        variants = (self.variant, self.dpc_variant)
        return basix.create_element(self.family, self.cell.kind, self.degree, *variants)

    def fitted(self) -> "Elements":
        """These elements, with the one whose moments the fit reads.

        That is RT_k in the place of BDM_k on simplices. On other cells BDM_k does not contain
        RT_k, and its RT interpolant would lose polynomials on distorted cells.
        """
        if self.family == ElementFamily.BDM and self.cell.is_simplex:
            return self._replace(family=ElementFamily.RT, variant=LagrangeVariant.legendre)
        return self

    def geometry(self, dim: int) -> FiniteElement:
        """The coordinate element of the cell's entities of one dimension."""
        return self.cell.entity(dim).lagrange(self.geometry_degree, self.geometry_variant)
