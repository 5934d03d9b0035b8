"""The equation: −div p + reaction u = source + wells, p = diffusion (∇u − body_force) + drift u."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from ..bridge.spaces import check_geometry
from ..cellwise.fields import Field
from ..cellwise.fluxes import FluxBasis, Orientations, brezzi_douglas_marini, raviart_thomas
from ..cellwise.polynomials import Polynomials, legendre
from ..cellwise.regions import Region
from .boundary import Boundary
from .law import Law
from .wells import Spread, Well, spread_wells


@dataclass
class Equation:
    """The data of a problem, and the polynomials that it is solved in.

    Attributes:
        mesh: Triangles or tetrahedra.
        degree: k.
        dtype: The scalar type of the arithmetic, which is in double precision.
        geometry: A fingerprint of this rank's coordinates.
        orientations: Of the cells. A new object whenever the mesh has moved.
        spreads: Each well's source for a unit rate.
    """

    mesh: Mesh
    degree: int
    dtype: np.dtype
    law: Law
    reaction: Field | None
    source: Field
    wells: list[Well]
    boundary: Boundary

    def __post_init__(self) -> None:
        dim = self.mesh.topology.dim
        self.cells = Region.whole(self.mesh)
        self.rt: FluxBasis = raviart_thomas(dim, self.degree)
        self.scalars: Polynomials = legendre(dim, self.degree - 1)
        self.exactness = 2 * self.degree + 6  # of the rule for data that is no polynomial
        self.geometry = b""
        self.follow_mesh()

    @property
    def bdm(self) -> FluxBasis:
        """The RT basis, and the bubbles."""
        return brezzi_douglas_marini(self.mesh.topology.dim, self.degree)

    def follow_mesh(self) -> None:
        """Make ``orientations`` and ``spreads`` anew if the mesh has moved. Collective."""
        geometry = digest([self.mesh.geometry.x])
        if self.mesh.comm.allreduce(geometry != self.geometry, op=MPI.LOR):
            check_geometry(self.mesh)
            self.spreads: list[Spread] = spread_wells(self.mesh, self.wells, self.degree - 1)
            self.orientations, self.geometry = Orientations(self.mesh), geometry


def digest(arrays: Iterable[np.ndarray]) -> bytes:
    """A fingerprint of the arrays' values."""
    result = hashlib.sha256()
    for array in arrays:
        result.update(np.ascontiguousarray(array))
    return result.digest()
