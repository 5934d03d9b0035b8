import numpy as np
import pytest
from dolfinx import mesh

import rtrecover
from cases.exact import cell_count
from meshes import WORLD, from_arrays, tag_cells, tag_sides, tensor


def measures(msh, tags):
    """The total length, area or volume of each tag, and its first moment in x."""
    owned = tags.indices < msh.topology.index_map(tags.dim).size_local
    msh.topology.create_connectivity(tags.dim, msh.topology.dim)
    x = msh.geometry.x[mesh.entities_to_geometry(msh, tags.dim, tags.indices[owned])]
    edges = x[:, 1:] - x[:, :1]
    sizes = np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2)))
    sums = [np.bincount(tags.values[owned], w, 10) for w in (sizes, sizes * x[..., 0].mean(axis=1))]
    return WORLD.allreduce(np.array(sums, dtype=float))


def with_interface(msh):
    """The sides' tags, and 9 on the plane x = ½, known to each facet's owner only."""
    sides = tag_sides(msh)
    dim = msh.topology.dim - 1
    inner = mesh.locate_entities(msh, dim, lambda x: np.isclose(x[0], 0.5))
    inner = inner[inner < msh.topology.index_map(dim).size_local]
    facets = np.append(sides.indices, inner)
    values = np.append(sides.values, 0 * inner + 9)
    return mesh.meshtags(msh, dim, np.sort(facets), values[np.argsort(facets)])


@pytest.mark.parametrize("ghost_mode", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
@pytest.mark.parametrize("dim", [2, 3])
def test_tags_and_balance_survive_five_steps(dim, ghost_mode):
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    msh = create(WORLD, *dim * [4], ghost_mode=ghost_mode)
    tags = tag_cells(msh, lambda x: 1 + (x[0] > 0.5) + 2 * (x[1] > 0.25)), with_interface(msh)
    tags[0].name = "materials"
    before = [measures(msh, each) for each in tags]
    for step in range(5):
        middles = mesh.compute_midpoints(msh, dim, tag_cells(msh, lambda x: x[0]).indices)
        cells = np.flatnonzero(np.linalg.norm(middles - [0.5, 0, 0], axis=1) < 0.4 * 0.6**step)
        least = cell_count(msh) + (2**dim - 1) * WORLD.allreduce(len(cells))
        refined = rtrecover.refine(msh, cells, *tags)
        assert cell_count(refined.mesh) >= least > cell_count(msh)
        msh = refined.mesh
        tags = (refined.cell_tags, refined.facet_tags)
        local = msh.topology.index_map(dim)
        assert max(WORLD.allgather(local.size_local)) <= 1.2 * local.size_global / WORLD.size
        assert bool(WORLD.allreduce(local.num_ghosts)) == (
            WORLD.size > 1 and ghost_mode != mesh.GhostMode.none
        )
    for each, expected in zip(tags, before, strict=True):
        np.testing.assert_allclose(measures(msh, each), expected, atol=1e-12)
    assert tags[0].name == "materials"


@pytest.mark.parametrize("ghost_mode", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
def test_empty_ranks_and_empty_marks(ghost_mode):
    msh = from_arrays(*tensor([0, 1], [0, 1]), ghost_mode=ghost_mode, ranks=[0, 1])
    same = rtrecover.refine(msh, [], facet_tags=tag_sides(msh))
    assert (cell_count(same.mesh), same.cell_tags) == (2, None)
    cells = np.arange(same.mesh.topology.index_map(2).size_local)
    fine = rtrecover.refine(same.mesh, cells, facet_tags=same.facet_tags)
    assert cell_count(fine.mesh) == 8
    np.testing.assert_allclose(measures(fine.mesh, fine.facet_tags)[0, 1:5], 1)


def test_bad_cells_and_tags():
    msh = mesh.create_unit_square(WORLD, 3, 3)
    for cells in ([99 * (WORLD.rank == 0)], [-1], [0.5], [True]):
        with pytest.raises(ValueError, match="local cell numbers"):
            rtrecover.refine(msh, cells)
    with pytest.raises(ValueError, match="Pass cell tags"):
        rtrecover.refine(msh, [0], tag_sides(msh))
