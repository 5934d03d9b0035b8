"""What `versions` promises holds in every DOLFINx."""

import subprocess
import sys
from pathlib import Path

import basix
import basix.ufl
import numpy as np
import pytest
from dolfinx import cpp, fem, mesh

from cases import grids
from fields import largest, mismatch, polynomial
from meshes import WORLD, from_arrays, shuffled, tag_cells
from rtrecover.bridge import topology, versions


@pytest.fixture(params=[2, 3])
def msh(request):
    return from_arrays(*shuffled(*grids.perturbed(2, dim=request.param)))


def test_a_collapsed_space_knows_its_dofs(msh):
    parts = [
        basix.ufl.element(*each)
        for each in (("RT", msh.basix_cell(), 2), ("DG", msh.basix_cell(), 1))
    ]
    w = fem.Function(fem.functionspace(msh, basix.ufl.mixed_element(parts)))
    w.sub(1).interpolate(lambda x: x[0])
    V, dofs = versions.collapse(w.function_space.sub(1))
    assert largest(w.x.array[dofs] - V.tabulate_dof_coordinates()[:, 0]) < 1e-14
    assert versions.interpolation_points(V).shape == (msh.topology.dim + 1, msh.topology.dim)


def test_a_space_with_its_owned_dofs_in_reverse(msh):
    dim, field = msh.topology.dim, polynomial(2, msh.topology.dim)
    V = fem.functionspace(msh, ("Lagrange", 2, (dim,)))
    old = V.dofmap.index_map
    ranges = np.array(WORLD.allgather(old.local_range))
    ghosts = ranges[old.owners].sum(axis=1) - 1 - old.ghosts
    index_map = versions.new_index_map(WORLD, old.size_local, ghosts, old.owners)
    dofs = np.where(
        V.dofmap.list < old.size_local, old.size_local - 1 - V.dofmap.list, V.dofmap.list
    )
    lists = cpp.graph.AdjacencyList_int32(dofs)
    W = versions.with_dofmap(V, cpp.fem.DofMap(V.dofmap.dof_layout, index_map, dim, lists, dim))
    u = fem.Function(W)
    u.interpolate(field)
    u.x.scatter_forward()
    assert largest(W.dofmap.list - dofs) == 0
    assert mismatch(u, field) < 1e-13


def test_tags_belong_to_one_mesh():
    one, other = (mesh.create_unit_square(WORLD, 3, 3) for _ in range(2))
    tags = tag_cells(one, lambda x: x[0] > 0.5)
    assert versions.tags_belong_to(tags, one)
    assert not versions.tags_belong_to(tags, other)


@pytest.mark.parametrize("repartition", [False, True])
@pytest.mark.parametrize("ghost_mode", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
def test_refinement_keeps_the_ghost_mode_and_lists_parents(ghost_mode, repartition):
    coarse = mesh.create_unit_square(WORLD, 4, 4, ghost_mode=ghost_mode)
    ghosted = largest(topology.index_map(coarse, 2).num_ghosts) > 0
    edges = np.arange(topology.local_count(topology.index_map(coarse, 1)), dtype=np.int32)
    fine, parents, _ = versions.refine(coarse, edges, ghosted=ghosted, repartition=repartition)
    assert (largest(topology.index_map(fine, 2).num_ghosts) > 0) == ghosted

    centres = topology.corners(fine).mean(axis=1)
    listed = np.concatenate(WORLD.allgather(topology.corners(coarse)[parents]))
    around = listed[topology.input_numbers(fine)[: len(centres)]]
    outside = (centres < around.min(axis=1)) | (centres > around.max(axis=1))
    assert largest(outside.sum()) == 0


@pytest.mark.serial
def test_warnings_are_shown():
    code = "import rtrecover, warnings; warnings.warn('a doubt', RuntimeWarning)"
    top = Path(__file__).parents[2]
    run = subprocess.run([sys.executable, "-c", code], cwd=top, capture_output=True, text=True)
    assert "RuntimeWarning: a doubt" in run.stderr
