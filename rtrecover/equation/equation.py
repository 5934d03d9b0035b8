"""The equation: −div p + reaction u = source + wells, p = diffusion (∇u − body_force) + drift u."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ..bridge.meshes import check_geometry
from ..cellwise.fields import Field
from ..cellwise.orientations import Orientations
from ..cellwise.regions import Region
from ..reference.fluxes import FluxBasis, extended_basis, raviart_thomas
from ..reference.polynomials import Polynomials, legendre
from .boundary import Boundary
from .law import Law
from .wells import Well, WellSource, for_unit_rates, well_sources


@dataclass
class Equation:
    """The data of a problem, and the polynomials that it is solved in.

    Attributes:
        cells: All that this rank owns.
        degree: k.
        dtype: The scalar type of the arithmetic, which is in double precision.
        fingerprint: A hash of this rank's coordinates.
        orientations: Of the cells. A new object whenever the mesh has moved.
        well_sources: Each well's source, as far as it depends on the mesh alone.
    """

    cells: Region
    degree: int
    dtype: np.dtype
    law: Law
    reaction: Field | None
    source: Field
    wells: list[Well]
    boundary: Boundary

    def __post_init__(self) -> None:
        self.mesh, self.reference = self.cells.mesh, self.cells.reference
        self.rt: FluxBasis = raviart_thomas(self.reference, self.degree)
        self.scalars: Polynomials = legendre(self.reference, self.degree - 1)
        self.exactness = 2 * self.degree + 6  # of the rule for data that is no polynomial
        self.fingerprint = b""
        self.follow_mesh()

    @property
    def extended(self) -> FluxBasis:
        """The RT basis, and the bubbles."""
        return extended_basis(self.reference, self.degree)

    def unit_sources(self) -> list[WellSource]:
        """Each well's source for a unit rate and the present diffusion. Collective."""
        return for_unit_rates(self.well_sources, self.cells, self.law.diffusion)

    def follow_mesh(self) -> None:
        """Make ``orientations`` and ``well_sources`` anew if the mesh has moved. Collective."""
        fingerprint = digest([self.mesh.geometry.x])
        if self.mesh.comm.allreduce(fingerprint != self.fingerprint, op=MPI.LOR):
            check_geometry(self.mesh)
            self.cells.geometry.follow(self.mesh)
            self.well_sources = well_sources(self.cells, self.wells, self.degree - 1)
            self.orientations = Orientations(self.cells)
            self.fingerprint = fingerprint


def digest(arrays: Iterable[np.ndarray]) -> bytes:
    """A fingerprint of the arrays' values."""
    result = hashlib.sha256()
    for array in arrays:
        result.update(np.ascontiguousarray(array))
    return result.digest()
