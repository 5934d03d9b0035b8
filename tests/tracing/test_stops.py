"""Where particles stop, and where they must not."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import rtrecover
from expectations import warns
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


def test_only_a_point_of_rest_is_stagnant():
    msh = irregular("triangle")
    saddle = function(msh, ("BDM", 1), lambda x: [0.45 - x[0], x[1] - 0.45])
    assert list(rtrecover.trace(saddle, [[0.45, 0.45], [0.2, 0.5]]).stops) == [
        "stagnant",
        "boundary",
    ]
    whirl = function(msh, ("BDM", 1), lambda x: [0.5 - x[1], x[0] - 0.5])
    assert list(rtrecover.trace(whirl, [[0.8, 0.5]]).stops) == ["closed"]
    [end] = rtrecover.trace(whirl, [[0.8, 0.5]], max_time=20.5 * np.pi).ends
    np.testing.assert_allclose(end, [0.5, 0.8], atol=1e-6)
    still = rtrecover.trace(fem.Function(whirl.function_space), [0.3, 0.3])
    assert (still.stops[0], still.times[0]) == ("stagnant", 0)


def test_a_spiral_is_followed_out_and_a_limit_is_named():
    msh, _ = square(16)

    def spiral(growth):
        turn = np.array([[growth, -1], [1, growth]])
        return function(msh, ("BDM", 1), lambda x: turn @ (x[:2] - 0.5))

    paths = rtrecover.trace(spiral(1e-3), [0.7, 0.5])
    assert list(paths.stops) == ["boundary"]
    # It leaves within a quarter of a turn after its radius has grown to ½.
    assert 0 < paths.times[0] - 1e3 * np.log(0.5 / 0.2) < np.pi / 2
    with warns("1 of 1 paths were still going round"):
        paths = rtrecover.trace(spiral(1e-5), [0.7, 0.5])
    assert list(paths.stops) == ["limit"]
    radius = np.linalg.norm(paths.ends[0] - 0.5)
    assert radius == pytest.approx(0.2 * np.exp(1e-5 * paths.times[0]), rel=1e-5)


@pytest.mark.parametrize("end", [1000, 400])
def test_a_path_under_areal_recharge_is_not_cut_short(end):
    msh = mesh.create_unit_square(WORLD, 10, 1, mesh.CellType.quadrilateral)
    tags = tag_sides(msh)
    msh.geometry.x[:, :2] *= [1000, 100]
    recharge = ufl.conditional(ufl.SpatialCoordinate(msh)[0] < end, 1e-3, 0)
    problem = driven(msh, tags, source=recharge, dirichlet={2: 0})
    seed = [end - 50, 50]
    for paths in (
        rtrecover.trace(problem.solve()[0], seed, 5, max_time=11_000),
        problem.trace(seed, 5, backward=True, max_time=11_000),
    ):
        assert list(paths.stops) == ["time"]
        assert paths.ends[0, 0] == pytest.approx(seed[0] * np.exp(-1e-3 * 11_000 / 5), rel=1e-7)
    for_ever = problem.trace(seed, 5, backward=True)
    assert list(for_ever.stops) == ["sink"]
    assert for_ever.ends[0, 0] < 1e-6  # It has come to rest at the water divide.


def test_a_velocity_with_a_well_warns_and_names_the_other_call():
    msh, tags = square(10)
    weak, strong = ((0.23, 0.52), -0.002, 1e-3), ((0.73, 0.52), -0.4, 1e-3)
    flux = driven(msh, tags, wells=[weak, strong]).solve()[0]
    with warns(r"1 of 2 paths cross a weak sink.*problem\.trace"):
        paths = rtrecover.trace(-flux, [[0, 0.52], [0, 0.05]])
    assert list(paths.stops) == ["sink", "boundary"]
    assert list(paths.wells) == [-1, -1]
    with warns(r"1 of 2 paths start inside a spread source.*problem\.trace"):
        rtrecover.trace(flux, [[0.731, 0.52], [1, 0.05]], max_time=0.01)
    assert list(rtrecover.trace(-flux, [[0.5, 0.52]]).stops) == ["sink"]  # without a warning


def test_a_polynomial_of_a_high_degree_is_approximated():
    msh, tags = square(2, cell_type=mesh.CellType.quadrilateral)
    flux = driven(msh, tags).solve()[0]
    steep = ufl.SpatialCoordinate(msh)[0] ** 100
    # Each cell keeps its pore volume, up to the error of a rule of degree 27.
    [time] = rtrecover.trace(-flux, [0, 0.3], steep).times
    assert time == pytest.approx(1 / 101, rel=1e-4)
    [end] = rtrecover.trace(ufl.as_vector([-flux[0], steep]), [0, 0.3]).ends
    assert end[1] - 0.3 == pytest.approx(1 / 101, rel=0.2)  # It is interpolated at degree 7.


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
