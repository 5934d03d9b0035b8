"""The polynomials in which a problem is solved, on a mesh as it lies at one moment."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral

from mpi4py import MPI

import numpy as np
from dolfinx import default_real_type
from dolfinx.mesh import Mesh

from ..bridge.meshes import check_mesh
from ..bridge.topology import reference_of
from ..cellwise.exactness import Degrees
from ..cellwise.fields import Field
from ..cellwise.integration import Integrals, integrate
from ..cellwise.orientations import Orientations
from ..cellwise.regions import Region
from ..reference.cell import ReferenceCell
from ..reference.fluxes import FluxBasis, extended_basis, raviart_thomas
from ..reference.polynomials import Polynomials, lagrange, legendre
from .boundary import Boundary

# Data that is no polynomial gets so many degrees of the first rule, beyond the 2k of the fluxes.
_DATA_DEGREES = 6


def check_degree(msh: Mesh, degree: int) -> None:
    """Refuse a mesh or a degree for which the mixed method's spaces cannot be made."""
    check_mesh(msh)
    if not isinstance(degree, Integral) or degree < 1:
        raise ValueError(
            f"degree must be a whole number from 1, not {degree!r}. As in DOLFINx, the lowest "
            "Raviart–Thomas element has degree 1."
        )
    if degree > (highest := reference_of(msh).highest_degree):
        raise ValueError(
            f"The degree is {degree}, but {msh.topology.cell_name()} meshes are supported up to "
            f"degree {highest}. Use a lower degree on a finer mesh."
        )
    if msh.geometry.x.dtype != default_real_type:
        raise ValueError(
            f"The mesh is {msh.geometry.x.dtype}, but this PETSc solves in "
            f"{np.dtype(default_real_type)}. Create the mesh with that dtype."
        )


def first_rule_degree(degree: int) -> int:
    """The degree of the first rule for data that is no polynomial, beside fluxes of this degree."""
    return 2 * degree + _DATA_DEGREES


@dataclass(frozen=True, eq=False)
class Spaces:
    """The cells, their boundary, and the bases of one degree.

    Attributes:
        cells: All cells that this rank owns.
        boundary: The sides that have a condition.
        orientations: How the cells are turned against their facets.
        degree: The degree k of the flux's space RT_k.
        dtype: The scalar type of the arithmetic, which is in double precision.
        rough: (cell) Where the rules of another degree have found a jump or a narrow part in the
            data, in the cell or on its sides. This degree's own points might miss it.
    """

    cells: Region
    boundary: Boundary
    orientations: Orientations
    degree: int
    dtype: np.dtype
    rough: np.ndarray | None = None

    @property
    def mesh(self) -> Mesh:
        """The mesh that the cells belong to."""
        return self.cells.mesh

    @property
    def comm(self) -> MPI.Comm:
        """The mesh's communicator."""
        return self.cells.mesh.comm

    @property
    def reference(self) -> ReferenceCell:
        """The reference cell of the mesh."""
        return self.cells.reference

    @property
    def rt(self) -> FluxBasis:
        """The basis of RT_k, in which the mixed method seeks the flux."""
        return raviart_thomas(self.reference, self.degree)

    @property
    def extended(self) -> FluxBasis:
        """The RT basis and the bubbles, in which the conservative flux lies."""
        return extended_basis(self.reference, self.degree)

    @property
    def scalars(self) -> Polynomials:
        """The orthonormal basis of degree k − 1, in which the mixed method seeks u."""
        return legendre(self.reference, self.degree - 1)

    @property
    def potentials(self) -> Polynomials:
        """Lagrange's basis of degree k + 1, in which a pair's potential lies."""
        return lagrange(self.reference, self.degree + 1)

    @property
    def rule_degree(self) -> int:
        """The degree of the first quadrature rule for data that is no polynomial."""
        return first_rule_degree(self.degree)

    def no_sides(self) -> np.ndarray:
        """(cell, side) A new mask that marks none of the owned cells' sides."""
        return np.zeros((len(self.cells), len(self.reference.sides)), bool)

    def integrate(
        self,
        region: Region,
        degrees: Degrees,
        work: Callable,
        *fields: Field,
        inverted: Field | None = None,
    ) -> Integrals:
        """Integrate data on a region for the first time, which chooses its rules. Collective.

        This is `cellwise.integration.integrate`, with this degree's first rule and the cells that
        are known to be rough.
        """
        rough = None if self.rough is None else self.rough[region.cells]
        most = self.rule_degree
        return integrate(region, most, degrees, work, *fields, inverted=inverted, rough=rough)
