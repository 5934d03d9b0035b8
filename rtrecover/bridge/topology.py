"""Read DOLFINx's topology as arrays."""

import numpy as np
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh, MeshTags

from ..parallel.messages import Ghosts
from ..reference.cell import ReferenceCell, reference_cell
from . import versions


def reference_of(msh: Mesh) -> ReferenceCell:
    """The reference cell of the mesh's cells."""
    return reference_cell(msh.basix_cell())


def index_map(msh: Mesh, dim: int) -> IndexMap:
    """The distribution of the entities of one dimension. Collective."""
    msh.topology.create_entities(dim)
    return msh.topology.index_map(dim)


def local_count(entities: IndexMap) -> int:
    """The number of an index map's entries on this rank, owned and ghost."""
    return entities.size_local + entities.num_ghosts


def owned_cells(msh: Mesh) -> np.ndarray:
    """The local numbers of the cells that this rank owns."""
    return np.arange(msh.topology.index_map(msh.topology.dim).size_local, dtype=np.int32)


def entities_of_cells(msh: Mesh, dim: int) -> np.ndarray:
    """(cell, i) The entities of one dimension in the owned and ghost cells. Collective."""
    topology = msh.topology
    topology.create_entities(dim)
    topology.create_connectivity(topology.dim, dim)
    width = len(reference_of(msh).entities[dim])
    return topology.connectivity(topology.dim, dim).array.reshape(-1, width)


def orientations(msh: Mesh) -> np.ndarray:
    """(cell) Bits for how each edge and face is turned against its global order. Collective."""
    return versions.cell_permutations(msh)


def to_global(entities: IndexMap, local: np.ndarray) -> np.ndarray:
    """The global numbers of the entities with these local numbers, in the same shape."""
    return entities.local_to_global(np.array(local, np.int32).ravel()).reshape(local.shape)


def to_local(entities: IndexMap, numbers: np.ndarray) -> np.ndarray:
    """The local numbers of the entities with these global ones; −1 for those this rank lacks."""
    return entities.global_to_local(np.ascontiguousarray(numbers, np.int64))


def check_tags(msh: Mesh, tags: MeshTags, dim: int, name: str) -> None:
    """Refuse an argument that is not tags on this mesh's entities of one dimension. Collective."""
    kind = "cell" if dim == msh.topology.dim else "facet"
    if not isinstance(tags, MeshTags):
        raise TypeError(f"{name} must be {kind} MeshTags, not {type(tags).__name__}.")
    if not versions.tags_belong_to(tags, msh):
        raise ValueError(f"{name} belongs to another mesh. Pass the {kind} tags of this one.")
    if tags.dim != dim:
        raise ValueError(f"{name} tags entities of dimension {tags.dim}. Pass {kind} tags.")


def outer_facets(msh: Mesh) -> np.ndarray:
    """(facet) Whether each local facet has only one cell, on all ranks together. Collective."""
    dim = msh.topology.dim
    facets = index_map(msh, dim - 1)
    sides = entities_of_cells(msh, dim - 1)[owned_cells(msh)]
    return sum_over_ranks(facets, np.bincount(sides.ravel(), minlength=local_count(facets))) == 1


def corners(msh: Mesh) -> np.ndarray:
    """(cell, corner, axis) The coordinates of the owned cells' vertices."""
    count, dim = reference_of(msh).corners.shape
    return msh.geometry.x[versions.geometry_nodes(msh)[owned_cells(msh), :count], :dim]


def input_numbers(msh: Mesh) -> np.ndarray:
    """(cell) Each cell's place in the distributed list from which the mesh was made."""
    return msh.topology.original_cell_index


def ghosts(entities: IndexMap) -> Ghosts:
    """The exchange of an index map's ghosts, for as long as the map lives. Collective."""
    return Ghosts(entities.comm, range(*entities.local_range), entities.ghosts, entities.owners)


def sum_over_ranks(entities: IndexMap, values: np.ndarray) -> np.ndarray:
    """Add up values[entity, ...] over all ranks that have the entity. Collective."""
    sums = np.array(values, np.float64, order="C")
    ghosts(entities).combine(sums)
    return sums


def spreads(msh: Mesh, dim: int, values: np.ndarray) -> np.ndarray:
    """(entity) How far the values that its cells give an entity lie apart. Collective.

    Args:
        msh: The mesh.
        dim: The dimension of the entities. The result has the owned ones and the ghosts.
        values: (owned cell, i, component) Each cell's value for each of its entities. The
            component with the widest spread counts.
    """
    entities = index_map(msh, dim)
    of_cells = entities_of_cells(msh, dim)[: len(values)].ravel()
    # One maximum finds the highest value, and minus the lowest.
    extremes = np.full((values.shape[2], 2, local_count(entities)), -np.inf)
    for (highest, minus_lowest), component in zip(extremes, np.moveaxis(values, 2, 0), strict=True):
        np.maximum.at(highest, of_cells, component.ravel())
        np.maximum.at(minus_lowest, of_cells, -component.ravel())
    ghosts(entities).combine(extremes.T, np.maximum)
    return extremes.sum(axis=1).max(axis=0)


def sum_at(entities: IndexMap, numbers: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(entity, ...) Add up what all ranks give to the entities with these numbers. Collective."""
    sums = np.zeros((local_count(entities), *values.shape[numbers.ndim :]))
    np.add.at(sums, numbers, values)
    return sum_over_ranks(entities, sums)
