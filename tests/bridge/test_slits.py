"""Slit spaces and connected parts, against SciPy on the whole mesh."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from dolfinx.mesh import GhostMode
from scipy.sparse.csgraph import connected_components

from cases.grids import perturbed
from fields import largest, polynomial
from meshes import WORLD, from_arrays, shuffled, tensor
from rtrecover.bridge.parts import connected_parts
from rtrecover.bridge.slits import count_slits, slit_space
from slitting import PARTITIONS, facets_where, middles

GHOSTS = [GhostMode.none, GhostMode.shared_facet]


def at_random(x):
    """Picks 40 % of all facets by their midpoints, alike on every rank."""
    return np.sin(np.array([1234.5, 2345.6, 3456.7])[: len(x)] @ x) > 0.3


def joined(points, cells, is_cut):
    """(cell, cell) Whether two cells share a facet that is not cut."""
    common = (cells[:, None, :, None] == cells[None, :, None, :]).any(axis=3)
    dim = points.shape[1]
    middle = np.einsum("abi,aix->xab", common, points[cells]) / dim
    return (common.sum(axis=2) == dim) & ~is_cut(middle.reshape(dim, -1)).reshape(len(cells), -1)


def by_input_cell(msh, rows):
    """All ranks' rows, one for each of the first local cells; and the cells' input numbers."""
    inputs = msh.topology.original_cell_index[: len(rows)]
    return (np.concatenate(WORLD.allgather(part)) for part in (rows, inputs))


def same_classes(a, b):
    return len(set(a)) == len(set(b)) == len(set(zip(a, b, strict=True)))


def global_dofs(V):
    dofs = V.dofmap.list
    return V.dofmap.index_map.local_to_global(dofs.ravel().copy()).reshape(dofs.shape)


@pytest.mark.parametrize("ghost_mode", GHOSTS)
@pytest.mark.parametrize("partition", PARTITIONS)
@pytest.mark.parametrize("dim", [2, 3])
def test_cells_share_a_dof_only_if_a_chain_around_it_joins_them(dim, partition, ghost_mode):
    points, cells = shuffled(*perturbed(4 if dim == 2 else 2, dim=dim))
    ranks = PARTITIONS[partition](points[cells].mean(axis=1).T)
    msh = from_arrays(points, cells, WORLD, ghost_mode, ranks)
    links, owned = joined(points, cells, at_random), msh.topology.index_map(dim).size_local
    for element in [("RT", 2), ("BDM", 1), ("Lagrange", 1), ("Lagrange", 4)]:
        V = fem.functionspace(msh, element)
        slit = slit_space(V, facets_where(msh, at_random))
        (old, inputs), (new, _) = (by_input_cell(msh, global_dofs(W)) for W in (V, slit))
        for dof in np.unique(old):
            rows, columns = np.nonzero(old == dof)
            around, which = np.unique(inputs[rows], return_inverse=True)
            groups = connected_components(links[np.ix_(around, around)])[1]
            assert same_classes(groups[which], new[rows, columns])
        index_map = slit.dofmap.index_map
        assert len(set(zip(old.flat, new.flat, strict=True))) == index_map.size_global
        assert np.array_equal(np.unique(new), np.arange(index_map.size_global))
        assert not largest(~np.isin(np.arange(index_map.size_local), slit.dofmap.list[:owned]))
        numbers = la.vector(index_map)
        numbers.array[: index_map.size_local] = np.arange(*index_map.local_range)
        numbers.scatter_forward()
        assert not largest(numbers.array[slit.dofmap.list] - global_dofs(slit))


@pytest.mark.parametrize("element", [("RT", 3), ("BDM", 2), ("Lagrange", 3)])
def test_a_slit_space_holds_a_field_that_jumps(element):
    msh = from_arrays(*shuffled(*tensor(np.linspace(0, 1, 5), np.linspace(0, 1, 4))))
    V = slit_space(fem.functionspace(msh, element), facets_where(msh, lambda x: x[0] == 0.5))
    u, part = fem.Function(V, dtype=float), 0 if element[0] == "Lagrange" else slice(None)
    for sign in (-1, 1):
        side = np.flatnonzero(sign * (middles(msh, 2)[0] - 0.5) > 0).astype(np.int32)
        u.interpolate(lambda x, sign=sign: sign * polynomial(2, 2)(x)[part], side)
    u.x.scatter_forward()
    whole = fem.Function(fem.functionspace(msh, element), dtype=float)
    whole.interpolate(lambda x: polynomial(2, 2)(x)[part])
    error = u - ufl.sign(ufl.SpatialCoordinate(msh)[0] - 0.5) * whole
    square = fem.assemble_scalar(fem.form(ufl.inner(error, error) * ufl.dx, dtype=float))
    assert WORLD.allreduce(square) < 1e-24


def test_slits_are_counted_from_the_dofmap():
    msh = from_arrays(*tensor(np.arange(5), np.arange(4)))
    V = fem.functionspace(msh, ("RT", 2))
    assert count_slits(V) == count_slits(slit_space(V, [])) == 0
    assert count_slits(slit_space(V, facets_where(msh, lambda x: x[0] == 2))) == 3


@pytest.mark.parametrize("ghost_mode", GHOSTS)
@pytest.mark.parametrize("partition", PARTITIONS)
@pytest.mark.parametrize(
    ("arrays", "is_cut"),
    [
        (perturbed(8), at_random),
        (perturbed(3, dim=3), lambda x: ~at_random(x)),
        (tensor(np.linspace(0, 1, 100), [0, 1]), lambda x: x[0] < 0),
    ],
)
def test_connected_parts(arrays, is_cut, partition, ghost_mode):
    points, cells = shuffled(*arrays)
    ranks = PARTITIONS[partition](points[cells].mean(axis=1).T)
    msh = from_arrays(points, cells, WORLD, ghost_mode, ranks)
    parts, count = connected_parts(msh, facets_where(msh, is_cut))
    parts, inputs = by_input_cell(msh, parts)
    expected_count, expected = connected_components(joined(points, cells, is_cut))
    assert len(parts) == len(cells)
    assert count == expected_count == parts.max() + 1
    assert same_classes(parts, expected[inputs])
