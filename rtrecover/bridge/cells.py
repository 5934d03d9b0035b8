"""A space as the fit's arrays, and its cells as records to send to other ranks."""

import numpy as np
from dolfinx import fem

from ..fit.cells import Cells
from ..fit.kernels.incidence import CellArrays
from . import topology
from .nodes import map_nodes


def local_cells(dofs: np.ndarray, lagrange: fem.FunctionSpace, with_edges: bool) -> Cells:
    """This rank's owned and ghost cells, with the nodes of ``lagrange`` as targets. Collective."""
    msh = lagrange.mesh
    nodes = map_nodes(msh)
    arrays = CellArrays(
        points=nodes.points,
        nodes=nodes.of_cells,
        vertices=topology.entities_of_cells(msh, 0),
        facets=topology.entities_of_cells(msh, msh.topology.dim - 1),
        edges=topology.entities_of_cells(msh, 1) if with_edges else dofs[:, :0],
        orientations=topology.orientations(msh),
        dofs=dofs,
        targets=lagrange.dofmap.list,
    )
    return Cells(arrays, msh.topology.dim)


def owned_records_at(
    V: fem.FunctionSpace, cells: Cells, materials: np.ndarray | None, at: np.ndarray
) -> np.ndarray:
    """Describe the owned cells at some vertices. All numbers, given and returned, are global."""
    arrays = cells.arrays
    index_map = V.mesh.topology.index_map
    _, touching, _ = cells.corners_at(topology.to_local(index_map(0), at))
    which = np.unique(touching[touching < index_map(cells.dim).size_local])
    vertices, facets, edges, dofs, nodes = (
        table.take(which, axis=0)
        for table in (arrays.vertices, arrays.facets, arrays.edges, arrays.dofs, arrays.nodes)
    )
    fields = {
        "cell": topology.to_global(index_map(cells.dim), which),
        "vertices": topology.to_global(index_map(0), vertices),
        "facets": topology.to_global(index_map(cells.dim - 1), facets),
        "edges": topology.to_global(index_map(1), edges) if cells.edges else edges,
        "dofs": topology.to_global(V.dofmap.index_map, dofs),
        "x": arrays.points.take(nodes, axis=0)[..., : cells.dim],
        "material": np.zeros(len(which)) if materials is None else materials[which],
        "orientations": arrays.orientations[which],
    }
    dtype = [(name, field.dtype, field.shape[1:]) for name, field in fields.items()]
    records = np.empty(len(which), np.dtype(dtype, align=True))
    for name, field in fields.items():
        records[name] = field
    return records


def from_records(records: np.ndarray, targets: np.ndarray) -> tuple[Cells, np.ndarray]:
    """Number the records' cells afresh; return them, and the global number of each new dof."""
    count, nodes, dim = records["x"].shape
    dofs, local_dofs = _renumber(records["dofs"])
    arrays = CellArrays(
        points=records["x"].reshape(-1, dim),
        nodes=np.arange(count * nodes).reshape(count, nodes),
        vertices=_renumber(records["vertices"])[1],
        facets=_renumber(records["facets"])[1],
        edges=_renumber(records["edges"])[1],
        orientations=records["orientations"],
        dofs=local_dofs,
        targets=targets,
    )
    return Cells(arrays, dim), dofs


def _renumber(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distinct, inverse = np.unique(numbers, return_inverse=True)
    return distinct, inverse.reshape(numbers.shape)
