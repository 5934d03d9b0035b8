"""How close a triangulation is to the paper's assumptions."""

from dataclasses import dataclass

import numpy as np
from dolfinx.mesh import Mesh

from ..bridge import topology
from ..bridge.meshes import check_mesh
from ..parallel.errors import collective

_ROUNDING = 1e-6  # of an angle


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

    Curved triangles are measured by their corners.
    """
    check_mesh(mesh)
    if mesh.topology.dim != 2:
        raise ValueError("The paper's mesh conditions are for triangles. Pass a 2D mesh.")
    edge_map, vertex_map = topology.index_map(mesh, 1), topology.index_map(mesh, 0)
    owned = topology.owned_cells(mesh)
    edges, vertices = (topology.entities_of_cells(mesh, dim)[owned] for dim in (1, 0))

    # Edge i lies opposite corner i. Its ends are taken in global order, as its other cell does.
    ends = np.broadcast_to([[1, 2], [0, 2], [0, 1]], (len(owned), 3, 2))
    rows = owned[:, None, None]
    ends = np.take_along_axis(
        ends, topology.to_global(vertex_map, vertices)[rows, ends].argsort(), 2
    )
    z = topology.corners(mesh).astype(np.float64) @ np.array([1, 1j])
    to_apex, along = z[:, :, None] - z[rows, ends], z[rows, ends[..., ::-1]] - z[rows, ends]
    turn = to_apex * along.conj()
    side = np.sign(turn[..., :1].imag)
    # On a parallelogram the first end's distance from one apex is the second's from the other.
    mismatch = np.where(side > 0, abs(to_apex), -abs(to_apex[..., ::-1]))
    shares = [
        mismatch,
        abs(np.angle(turn)),
        abs(along[..., :1]) / 2,
        abs(turn[..., :1].imag) / 2,
        abs(side),
    ]
    sums = np.zeros((topology.local_count(edge_map), 7))
    np.add.at(sums, edges, np.concatenate(shares, axis=2))
    sums = topology.sum_over_ranks(edge_map, sums)
    mismatches, angles, (lengths, areas, cells) = sums[:, :2], sums[:, 2:4], sums[:, 4:].T

    at_vertices = np.zeros((topology.local_count(vertex_map), 2))
    np.add.at(at_vertices[:, 0], vertices, 1)
    np.add.at(at_vertices[:, 1], vertices[rows, ends], angles[edges] > np.pi + _ROUNDING)
    valences, reflex = topology.sum_over_ranks(vertex_map, at_vertices).T

    inner = np.flatnonzero(cells[: edge_map.size_local] == 2).astype(np.int32)
    defects = abs(mismatches[inner]).max(axis=1)
    return MeshStructure(
        mesh, inner, defects, lengths[inner], areas[inner], valences.astype(np.int32), reflex > 0
    )
