"""Refuse the meshes that rtrecover cannot work on, and warn of those that are invalid."""

from dolfinx.mesh import Mesh

from ..parallel.warning import warn
from ..reference.cell import KINDS
from . import versions
from .validity.verdict import verdict_on


def check_mesh(msh: Mesh) -> None:
    """Refuse other kinds of cells than those of `KINDS`, several kinds, and surfaces in space."""
    if not isinstance(msh, Mesh):
        raise TypeError(f"Expected a dolfinx.mesh.Mesh, not {type(msh).__name__}.")
    kinds = [kind.name for kind in versions.cell_types(msh)]
    if len(kinds) > 1 or kinds[0] not in [kind.name for kind in KINDS]:
        raise ValueError(
            f"The mesh has {' and '.join(kinds)} cells. rtrecover works on triangles, "
            "quadrilaterals, tetrahedra or hexahedra, and on one kind at a time: create the mesh "
            "with only one of those cell types."
        )
    if msh.geometry.dim != msh.topology.dim:
        raise ValueError(
            f"The mesh has {kinds[0]}s with three coordinates (gdim 3), which is gmsh's default. "
            "Pass gdim=2 to read_from_msh or model_to_mesh. Surfaces in space are not supported."
        )


def check_geometry(msh: Mesh) -> None:
    """Refuse a mesh on which nothing can be computed, and warn of an invalid one. Collective."""
    if reason := verdict_on(msh).reason:
        warn(msh.comm, "invalid mesh", f"The results may be wrong, since {reason}")
