"""How close a triangulation is to the paper's assumptions."""

from dataclasses import dataclass

import numpy as np
from dolfinx.mesh import Mesh

from ..bridge import topology
from ..bridge.meshes import check_mesh
from ..parallel.errors import collective
from ..reference.cell import TRIANGLE

_ROUNDING = 1e-6  # In single precision, a straight angle may exceed π by so much.


@dataclass(frozen=True)
class MeshStructure:
    """The geometry of a triangulation, on this rank.

    Attributes:
        mesh: The mesh.
        edges: The local numbers of the owned interior edges.
        defects: (edge) The distance of the edge's two triangles from a parallelogram: the largest
            difference in length between opposite sides.
        lengths: (edge) The edge's length.
        areas: (edge) The area of its two triangles.
        valences: (vertex) The number of triangles at each owned and ghost vertex.
        reflex: (vertex) Whether two adjacent angles at the vertex add up to more than π.
    """

    mesh: Mesh
    edges: np.ndarray
    defects: np.ndarray
    lengths: np.ndarray
    areas: np.ndarray
    valences: np.ndarray
    reflex: np.ndarray

    def good_vertices(self, degree: int) -> np.ndarray:
        """(vertex) Whether the paper proves the fit on the vertex's star unique, for RT degree k.

        The condition is sufficient, not necessary: the fit at a bad vertex may be unique too.
        """
        if degree not in (1, 2):
            raise ValueError(f"The uniqueness theorem covers the degrees 1 and 2, not {degree}.")
        return (self.valences >= 5) & ~self.reflex if degree == 1 else self.valences >= 4


@collective
def mesh_structure(mesh: Mesh) -> MeshStructure:
    """Measure the parallelogram defects and the vertex stars of triangles. Collective.

    Curved triangles are measured by their corners. Other cells are refused, since the paper's
    conditions are about triangles.

    Returns:
        A `MeshStructure`.

    Example:
        >>> structure = rtrecover.mesh_structure(msh)
        >>> print(structure.defects.max(initial=0) < 1e-12)  # all pairs are parallelograms
        True
    """
    check_mesh(mesh)
    if topology.reference_of(mesh) is not TRIANGLE:
        raise ValueError(
            "The paper's mesh conditions are about triangles, and this mesh has "
            f"{mesh.topology.cell_name()} cells. Pass a 2D mesh of triangles."
        )
    edge_map = topology.index_map(mesh, 1)
    vertex_map = topology.index_map(mesh, 0)
    owned = topology.owned_cells(mesh)
    edges, vertices = (topology.entities_of_cells(mesh, dim)[owned] for dim in (1, 0))

    # Edge i lies opposite corner i. Its ends are taken in global order, as its other cell does.
    rows = owned[:, None, None]
    order = topology.to_global(vertex_map, vertices)[rows, TRIANGLE.sides].argsort()
    ends = np.take_along_axis(TRIANGLE.sides[None], order, axis=2)

    # With points as complex numbers, `turn` has the angle from the edge to the apex, at either end.
    z = topology.corners(mesh).astype(np.float64) @ np.array([1, 1j])
    to_apex = z[:, :, None] - z[rows, ends]
    along = z[rows, ends[..., ::-1]] - z[rows, ends]
    turn = to_apex * along.conj()
    # On a parallelogram the first end's distance from one apex is the second's from the other.
    distances = np.where(turn[..., :1].imag > 0, abs(to_apex), -abs(to_apex[..., ::-1]))
    defects = abs(topology.sum_at(edge_map, edges, distances)).max(axis=1)
    lengths = topology.sum_at(edge_map, edges, abs(along[..., 0])) / 2
    areas = topology.sum_at(edge_map, edges, abs(turn[..., 0].imag)) / 2
    is_reflex = topology.sum_at(edge_map, edges, abs(np.angle(turn)))[edges] > np.pi + _ROUNDING

    reflex = topology.sum_at(vertex_map, vertices[rows, ends], is_reflex) > 0
    valences = topology.sum_at(vertex_map, vertices, np.ones(vertices.shape)).astype(np.int32)
    inner = np.flatnonzero(~topology.outer_facets(mesh)[: edge_map.size_local]).astype(np.int32)
    return MeshStructure(
        mesh, inner, defects[inner], lengths[inner], areas[inner], valences, reflex
    )
