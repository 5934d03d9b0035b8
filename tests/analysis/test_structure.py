import numpy as np
import pytest
from dolfinx import mesh

import rtrecover
from cases import grids
from fields import largest
from meshes import WORLD, crossed, fan, from_arrays, shuffled, tensor


def count(msh, flags):
    return WORLD.allreduce(int(flags[: msh.topology.index_map(0).size_local].sum()))


def test_the_defect_of_two_triangles():
    points = np.array([[0.0, 0], [4, 0], [0, 3], [4, -5]])  # sides 3 and 5 face 5 and √41
    msh = from_arrays(points, np.array([[0, 1, 2], [3, 0, 1]]), ranks=[0, 1])
    structure = rtrecover.mesh_structure(msh)
    assert WORLD.allreduce(len(structure.edges)) == 1
    found = [largest(each) for each in (structure.defects, structure.lengths, structure.areas)]
    assert found == pytest.approx([2, 4, 16])


@pytest.mark.parametrize("ghost_mode", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
def test_a_sheared_grid_is_all_parallelograms(ghost_mode):
    points, cells = shuffled(*tensor(range(5), range(5)))
    msh = from_arrays(points @ [[1, 0.3], [0.2, 2]], cells, ghost_mode=ghost_mode)
    structure = rtrecover.mesh_structure(msh)
    assert WORLD.allreduce(len(structure.edges)) == 40
    assert largest(structure.defects) < 1e-13
    assert count(msh, structure.good_vertices(1)) == count(msh, structure.good_vertices(2)) == 9


def test_good_vertices_follow_the_theorem():
    msh = crossed(3)  # 9 vertices in four cells and 4 in eight; 8 on the sides in four
    structure = rtrecover.mesh_structure(msh)
    assert [count(msh, structure.good_vertices(k)) for k in (1, 2)] == [4, 21]
    with pytest.raises(ValueError, match="degrees 1 and 2"):
        structure.good_vertices(3)
    for third, good in ((170, 1), (190, 0)):  # the first two angles add up to this
        angles = np.radians([0, 90, third, 240, 300])
        points = np.vstack([[0, 0], np.column_stack([np.cos(angles), np.sin(angles)])])
        msh = from_arrays(points, fan(5)[1], ranks=range(5))
        assert count(msh, rtrecover.mesh_structure(msh).good_vertices(1)) == good


def bent(level):
    points, cells = tensor(*2 * [np.linspace(0, 1, 2**level * 4 + 1)])
    return points + 0.1 * points[:, ::-1] ** 2, cells


@pytest.mark.parametrize(
    ("family", "expected"),
    [(grids.regular, (np.inf, 1)), (bent, (1, np.inf)), (grids.bisected, (0, None))],
)
def test_fitted_exponents(family, expected):
    alpha, beta = rtrecover.fit_alpha_beta(
        [grids.distribute(*family(level)) for level in (2, 3, 4)]
    )
    assert alpha == pytest.approx(expected[0], abs=0.1)
    assert expected[1] is None or beta == pytest.approx(expected[1], abs=0.1)


def test_a_generator_of_meshes_with_empty_ranks():
    squares = (tensor(*2 * [np.linspace(0, 1, n)]) for n in (2, 3, 4))
    meshes = [from_arrays(points, cells, ranks=0 * cells[:, 0]) for points, cells in squares]
    assert rtrecover.fit_alpha_beta(iter(meshes)) == (np.inf, np.inf)

    def failing():
        yield meshes[0]
        if WORLD.rank == 0:
            raise OSError("no such mesh")
        yield from meshes[1:]

    with pytest.raises(OSError, match="no such mesh"):
        rtrecover.fit_alpha_beta(failing())
