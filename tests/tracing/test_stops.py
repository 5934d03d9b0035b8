"""Where particles stop, and where they must not."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import rtrecover
from meshes import CELLS, WORLD, irregular, tag_sides
from problems import by_input, driven, random_mesh, square, with_inner
from shapes import function


def lattice(n, dim):
    return np.indices(dim * [n + 1]).reshape(dim, -1).T / n


@pytest.mark.parametrize("cell", CELLS)
def test_no_particle_sticks_on_vertices_edges_or_walls(cell):
    dim = 2 + CELLS.index(cell) // 2
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    msh = create(WORLD, *dim * [4], mesh.CellType[cell])
    seeds = lattice(8, dim)
    along_edges = rtrecover.trace(-driven(msh, tag_sides(msh)).solve()[0], seeds)
    np.testing.assert_allclose(along_edges.times, 1 - seeds[:, 0], atol=1e-10)
    np.testing.assert_allclose(along_edges.ends[:, 1:], seeds[:, 1:], atol=1e-10)
    diagonal = function(msh, ("RT", 1), lambda x: np.ones_like(x[:dim]))
    through_vertices = rtrecover.trace(diagonal, seeds)
    np.testing.assert_allclose(through_vertices.times, 1 - seeds.max(axis=1), atol=1e-10)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.filterwarnings("ignore:The hexahedra are twisted")
def test_in_rough_rock_no_particle_passes_a_wall_and_no_partition_matters(seed):
    dim = 2 + seed // 2
    found = []
    for comm in (WORLD, MPI.COMM_SELF):
        msh = random_mesh(dim, 16 - 4 * dim, seed, comm, bricks=seed % 2)
        count = msh.topology.index_map(dim).size_global
        K = by_input(msh, 1e-12 * 10 ** np.random.default_rng(seed).uniform(-3, 3, count))
        problem = driven(msh, tag_sides(msh), diffusion=K, solver="direct")
        found.append(rtrecover.trace(-problem.solve()[0], lattice(6, dim) * 0.98 + 0.01))
    paths, alone = found
    assert (paths.stops == "boundary").mean() > 0.95
    assert (abs(abs(paths.ends[paths.stops == "boundary", 0] - 0.5) - 0.5) < 1e-12).all()
    assert (paths.stops == alone.stops).all()
    left = paths.stops == "boundary"
    np.testing.assert_allclose(paths.times[left], alone.times[left], rtol=1e-5)


@pytest.mark.parametrize("kind", ["neumann", "dirichlet"])
def test_a_sheet_is_passed_around_and_a_drain_is_the_end(kind):
    msh, tags = square(8)
    tags = with_inner(msh, tags, lambda x: np.isclose(x[0], 0.5) & (x[1] < 0.76), 5)
    data = {"neumann": {None: 0, 5: 0}} if kind == "neumann" else {"dirichlet": {1: 1, 2: 0, 5: 0}}
    flux = driven(msh, tags, 2, **data).recover_conservative()
    paths = rtrecover.trace(-flux, np.outer(np.linspace(0.05, 0.6, 12), [0, 1]))
    assert set(paths.stops) == {"boundary"}
    np.testing.assert_allclose(paths.ends[:, 0], 1 if kind == "neumann" else 0.5, atol=1e-12)
    if kind == "neumann":
        assert min(x[abs(x[:, 0] - 0.5).argmin(), 1] for x in paths.lines) >= 0.75


def test_a_point_of_rest_and_a_closed_path_are_stagnant():
    msh = irregular("triangle")
    saddle = function(msh, ("BDM", 1), lambda x: [0.45 - x[0], x[1] - 0.45])
    assert list(rtrecover.trace(saddle, [[0.45, 0.45], [0.2, 0.5]]).stops) == [
        "stagnant",
        "boundary",
    ]
    whirl = function(msh, ("BDM", 1), lambda x: [0.5 - x[1], x[0] - 0.5])
    assert list(rtrecover.trace(whirl, [[0.8, 0.5]]).stops) == ["stagnant"]
    [end] = rtrecover.trace(whirl, [[0.8, 0.5]], max_time=20.5 * np.pi).ends
    np.testing.assert_allclose(end, [0.5, 0.8], atol=1e-6)
    still = rtrecover.trace(fem.Function(whirl.function_space), [0.3, 0.3])
    assert (still.stops[0], still.times[0]) == ("stagnant", 0)


def test_the_paths_are_written_as_lines(tmp_path):
    meshio = pytest.importorskip("meshio")
    path = WORLD.bcast(tmp_path) / "paths.vtu"
    flux = driven(*square(4)).solve()[0]
    seeds = np.array([[0, 0.1], [0.5, 0.7], [1, 0.4]])
    rtrecover.write(path, paths := rtrecover.trace(-flux, seeds, 0.5))
    file = meshio.read(path)
    [lines] = file.cells
    [particles] = file.cell_data["particle"]
    assert lines.type == "line"
    assert set(particles) == {0, 1, 2}
    times = file.point_data["travel_time"][lines.data]
    expected = seeds[particles, None] + times[..., None] * [2, 0]
    np.testing.assert_allclose(file.points[lines.data, :2], expected, atol=1e-12)
    np.testing.assert_allclose(
        np.bincount(particles, np.ptp(times, axis=1)), paths.times, atol=1e-12
    )
    with pytest.raises(TypeError, match="a file of their own"):
        rtrecover.write(path, flux, paths)


def test_bad_input_is_refused():
    msh, tags = square(4)
    flux, scalar = driven(msh, tags).solve()
    with pytest.raises(ValueError, match=r"Point 1, \(1\.5, 0\.5\), lies outside the mesh"):
        rtrecover.trace(flux, [[0.5, 0.5], [1.5, 0.5]])
    with pytest.raises(ValueError, match="Pass a vector with 2 components"):
        rtrecover.trace(scalar, [0.5, 0.5])
    with pytest.raises(TypeError, match="Interpolate a formula"):
        rtrecover.trace(ufl.SpatialCoordinate(msh), [0.5, 0.5])
    with pytest.raises(ValueError, match="porosity is -"):
        rtrecover.trace(flux, [0.5, 0.5], lambda x: x[0] - 0.1)
    with pytest.raises(ValueError, match="turn the velocity's sign"):
        rtrecover.trace(flux, [0.5, 0.5], max_time=-1)
    assert rtrecover.trace(flux, np.empty((0, 2))).ends.shape == (0, 2)
    flux.x.array[: WORLD.rank == 0] = np.nan
    with pytest.raises(ValueError, match="NaN or infinity"):
        rtrecover.trace(flux, [0.5, 0.5])
