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
from .bores import find_bores
from .boundary import Boundary
from .law import Law
from .patches import Patches
from .spaces import Spaces
from .wells import Well


@dataclass
class Equation:
    """The user's data, which may change, and the degree at which it is solved.

    Attributes:
        cells: All cells that this rank owns.
        degree: The degree k of the flux's space RT_k.
        dtype: The scalar type of the arithmetic, which is in double precision.
        rough: See `Spaces`.
        fingerprint: A hash of this rank's coordinates.
        spaces: The bases on the mesh. A new object whenever the mesh has moved.
        bores: The wells' parts in each cell.
        patches: The cells around the wells.
    """

    cells: Region
    degree: int
    dtype: np.dtype
    law: Law
    reaction: Field | None
    source: Field
    wells: list[Well]
    boundary: Boundary
    rough: np.ndarray | None = None

    def __post_init__(self) -> None:
        self.fingerprint = b""
        self.follow_mesh()

    def follow_mesh(self) -> None:
        """Make all that depends on the mesh anew if the mesh has moved. Collective."""
        cells = self.cells
        fingerprint = digest([cells.mesh.geometry.x])
        if cells.mesh.comm.allreduce(fingerprint != self.fingerprint, op=MPI.LOR):
            check_geometry(cells.mesh)
            cells.geometry.follow(cells.mesh)
            self.bores = find_bores(cells, self.wells, self.degree - 1)
            self.patches = Patches(cells, self.wells, self.bores.wells, self.bores.cells)
            orientations = Orientations(cells)
            self.spaces = Spaces(
                cells, self.boundary, orientations, self.degree, self.dtype, self.rough
            )
            self.fingerprint = fingerprint


def digest(arrays: Iterable[np.ndarray]) -> bytes:
    """A fingerprint of the arrays' values."""
    result = hashlib.sha256()
    for array in arrays:
        result.update(np.ascontiguousarray(array))
    return result.digest()
