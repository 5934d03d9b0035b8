"""Particles to and from wells that are far thinner than their cells."""

import contextlib

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import default_scalar_type, fem, mesh
from scipy.special import ellipk

import rtrecover
from expectations import warns
from meshes import CELLS, WORLD, irregular, tag_cells, tag_sides
from periodic import periodic
from problems import by_input, driven, random_mesh, random_tensors, with_inner
from solving import serial, slow

FAR = np.array([4e5, 6e6, 0])
ANGLES = np.radians(np.arange(5, 360, 10))
AROUND = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
INFLOW = 0.2


def grid(cell, counts, size, origin=0):
    """A box of equal cells, and the tags of its sides."""
    create = mesh.create_unit_square if len(counts) == 2 else mesh.create_unit_cube
    return placed(create(WORLD, *counts, mesh.CellType[cell]), size, origin)


def placed(msh, size, origin=0):
    tags = tag_sides(msh)
    msh.geometry.x[:, : len(size)] *= size
    msh.geometry.x[:] += origin
    return msh, tags


def fed(msh, tags, wells, degree=1, **data):
    """Water enters evenly on the left, and leaves on the right."""
    data = {"dirichlet": {2: 0}, "neumann": {1: INFLOW, None: 0}} | data
    return driven(msh, tags, degree, wells=wells, **data)


def captured(problem, low, high, count, wells=1):
    """The flow that each well captures of a box on the inlet, and the paths of an even lattice."""
    steps = np.arange(count) + 0.5
    lattice = np.column_stack([0 * steps, steps / count, steps * (5**0.5 - 1) / 2 % 1])
    span = np.subtract(high, low)
    paths = problem.trace(low + lattice[:, : len(low)] * span)
    assert set(paths.stops) <= {"sink", "boundary"}
    assert ((paths.stops == "sink") == (paths.wells >= 0)).all()
    shares = np.bincount(paths.wells + 1, minlength=wells + 1)[1:] / count
    return shares * INFLOW * span[1:].prod(), paths


@pytest.mark.parametrize(
    "case",
    [
        ("quadrilateral", 1, (1012, 1031), np.eye(2)),
        *serial(("triangle", 2, (1025, 1025), np.eye(2))),
        *serial(("triangle", 1, (1000, 1000), np.array([[3.0, 1], [1, 1]]))),
    ],
)
def test_back_from_a_bore_to_thiems_circle_and_forth_again(case):
    cell, degree, centre, K = case
    msh, _ = grid(cell, (40, 40), (2000, 2000))
    round_ = np.linalg.inv(np.linalg.cholesky(K)) * np.linalg.det(K) ** 0.25

    def distance(x):
        return np.linalg.norm((x - centre) @ round_.T, axis=1)

    def thiem(x):
        return 400 / (2 * np.pi * np.linalg.det(K) ** 0.5) * np.log(distance(x[:2].T))

    well = (centre, -400, 0.2)
    problem = rtrecover.MixedProblem(msh, degree, diffusion=K, wells=[well], dirichlet=thiem)
    back = problem.trace(centre + 0.2 * AROUND, 4, backward=True, max_time=3650)
    assert set(back.stops) == {"time"}
    assert set(back.wells) == {-1}
    radius = np.sqrt(400 * 3650 / (4 * np.pi))
    # What is left is the error of the conservative flux, from two cells outwards.
    np.testing.assert_allclose(distance(back.ends), radius, rtol=5e-3)
    directions = (back.ends - centre) / np.linalg.norm(back.ends - centre, axis=1)[:, None]
    np.testing.assert_allclose(directions, AROUND, atol=0.02)

    forth = problem.trace(back.ends, 4)
    assert set(forth.wells) == {0}
    np.testing.assert_allclose(forth.times, 3650, rtol=1e-5)
    np.testing.assert_allclose(forth.ends - centre, 0.2 * AROUND, atol=1e-4)


@pytest.mark.parametrize("rate", [5, *serial(60, 1e-3)])
@pytest.mark.parametrize("cell", ["quadrilateral", *serial("triangle")])
def test_a_well_captures_its_rate_however_weak_it_is(cell, rate):
    centre = np.add(FAR[:2], (1062, 531))
    problem = fed(*grid(cell, (21, 11), (2100, 1100), FAR), [(centre, -rate, 0.1)])
    [inlet] = problem.trace(centre, backward=True).ends
    width = np.array([0, 1.1 * rate / INFLOW])
    [flow], paths = captured(problem, inlet - width, inlet + width, 440)
    assert flow == pytest.approx(rate, rel=0.01)  # One seed stands for 0.5 %.
    on_bore = np.linalg.norm(paths.ends[paths.wells == 0] - centre, axis=1)
    np.testing.assert_allclose(on_bore, 0.1, rtol=1e-6)


def test_a_well_captures_its_rate_in_a_narrow_periodic_strip():
    """The well's patch reaches the seam from both sides."""
    msh = periodic(2, 3, ranks=WORLD.size, bricks=True)
    wells = [((0.5, 0.55), -0.05, 1e-4)]
    problem = rtrecover.MixedProblem(
        msh, 1, wells=wells, dirichlet={4: 0}, neumann={3: INFLOW}, facet_tags=tag_sides(msh)
    )
    paths = problem.trace(np.linspace((0, 0), (1, 0), 400, endpoint=False))
    assert INFLOW * (paths.wells == 0).mean() == pytest.approx(0.05, rel=0.02)


@pytest.mark.parametrize("seed", [1, *serial(2)])
def test_wells_in_rough_rock_beside_walls_and_each_other(seed):
    centres = [(420, 0.5), (300, 700), (610, 330), (612, 331), (950, 699)]
    rates = np.array([12, 15, 20, 10, 8])
    wells = [(centre, -rate, 0.1) for centre, rate in zip(centres, rates, strict=True)]
    found = []
    for comm in (WORLD, MPI.COMM_SELF)[: WORLD.size]:
        msh = random_mesh(2, 8, seed, comm, bricks=seed % 2)
        count = msh.topology.index_map(2).size_global
        K = 1e-5 * by_input(msh, random_tensors(np.random.default_rng(seed), count, 2, 100))
        problem = fed(*placed(msh, (1100, 700)), wells, diffusion=K, solver="direct")
        flows, paths = captured(problem, (0, 0), (0, 700), 1400, len(wells))
        np.testing.assert_allclose(flows, rates, rtol=0.02)
        np.testing.assert_allclose(paths.ends[paths.wells < 0, 0], 1100)
        found.append(paths)
    assert (found[0].wells == found[-1].wells).all()
    np.testing.assert_allclose(found[0].times, found[-1].times, rtol=1e-4)


@pytest.mark.parametrize("barrier", ["sheet pile", *serial("contact", "tight rock")])
def test_a_well_draws_nothing_through_a_barrier_beside_it(barrier):
    msh, tags = grid("quadrilateral", (10, 8), (1000, 800))
    tags = with_inner(msh, tags, lambda x: np.isclose(x[0], 500) & (x[1] < 501), 7)
    is_tight = tag_cells(msh, lambda x: (abs(x[0] - 450) < 1) & (x[1] < 500))
    data = {
        "sheet pile": {"neumann": {1: INFLOW, 7: 0, None: 0}},
        "contact": {"contact": {7: 1e-12}},
        "tight rock": {"diffusion": {0: 1, 1: 1e-9}, "cell_tags": is_tight},
    }
    problem = fed(msh, tags, [((502, 230), -30, 0.1)], **data[barrier])
    [flow], paths = captured(problem, (0, 0), (0, 800), 500)
    assert flow == pytest.approx(30, rel=0.02)
    back = problem.trace((502, 230) + 0.1 * AROUND, backward=True)
    np.testing.assert_allclose(back.ends[:, 0], 0, atol=1e-9)
    assert all(line[line[:, 0] > 500][0, 1] > 499 for line in paths.lines)
    assert all(line[line[:, 0] < 500][0, 1] > 499 for line in back.lines)


@pytest.mark.serial
@pytest.mark.parametrize("data", [{"drift": [1e-3, 0]}, {"diffusion": -2.0}])
def test_a_well_captures_its_rate_where_no_bound_is_proved(data):
    problem = fed(*grid("quadrilateral", (11, 7), (1100, 700)), [((497, 330), -30, 0.1)], **data)
    [flow], _ = captured(problem, (0, 200), (0, 500), 300)
    assert flow == pytest.approx(30, rel=0.01)


@pytest.mark.serial
@pytest.mark.parametrize("skew", [1.2, -1.2], ids=["134 degrees", "46 degrees"])
def test_a_well_in_an_oblique_corner_captures_its_rate(skew):
    K = np.array([[3, skew], [skew, 1]])
    problem = fed(*grid("quadrilateral", (11, 7), (1100, 700)), [((3, 4), -30, 0.1)], diffusion=K)
    # In an obtuse corner, some flow leaves through a wall and returns beside it.
    expected = warns(r"does not resolve the flow between wells\[0\] at \(3, 4\)")
    with expected if skew > 0 else contextlib.nullcontext():
        [flow], paths = captured(problem, (0, 0), (0, 200), 400)
    assert flow == pytest.approx(30, rel=0.005)  # One seed stands for 0.3 %.
    np.testing.assert_allclose(paths.ends[paths.wells < 0, 0], 1100)


@pytest.mark.serial
def test_a_well_beside_a_river_draws_the_share_that_theory_gives():
    # In a flow q towards a river at the distance d, a well of the rate Q draws from the river the
    # share 2/π (arctan a − a / (1 + a²)), where a² = Q / (π d q) − 1.
    problem = fed(*grid("quadrilateral", (11, 21), (1100, 2100)), [((1090, 1030), -30, 0.1)])
    a = np.sqrt(30 / (np.pi * 10 * INFLOW) - 1)
    from_river = 2 / np.pi * (np.arctan(a) - a / (1 + a**2))
    [flow], _ = captured(problem, (0, 930), (0, 1130), 400)
    assert flow == pytest.approx(30 * (1 - from_river), rel=0.02)


@pytest.mark.serial
def test_the_quarter_five_spot_breaks_through_on_time_on_a_coarse_mesh():
    msh, _ = grid("triangle", (8, 8), (1, 1))
    rate = fem.Constant(msh, default_scalar_type(1))
    wells = [((0, 0), rate, 1e-4), ((1, 1), -1.0, 1e-4), ((0.3, 0.6), 0.0, 1e-4)]
    paths = rtrecover.MixedProblem(msh, 2, wells=wells, neumann=0).trace([[1e-4, 1e-4], [1, 1]])
    assert list(paths.wells) == [1, 1]
    assert paths.times == pytest.approx([np.pi**2 / (4 * ellipk(0.5) ** 2), 0], abs=5e-4)


@pytest.mark.parametrize("cell", ["hexahedron", *slow("tetrahedron")])
def test_a_screen_through_layers_has_thiems_circle_in_each(cell):
    msh, tags = grid(cell, (9, 9, 3), (900, 900, 15))
    centre = np.array([462, 431])
    K = np.array([1, 10, 3.0])
    layers = tag_cells(msh, lambda x: x[2] // 5)

    def thiem(x):
        return 400 / (2 * np.pi * 5 * K.sum()) * np.log(np.linalg.norm(x[:2].T - centre, axis=1))

    screen = ((*centre, 15), (*centre, 0)), -400, 0.2
    data = {"diffusion": dict(enumerate(K)), "dirichlet": {(1, 2, 3, 4): thiem}}
    problem = driven(msh, tags, wells=[screen], cell_tags=layers, **data)
    depths = np.resize([1, 7, 14.5], len(AROUND))
    seeds = np.column_stack([centre + 0.2 * AROUND, depths])
    paths = problem.trace(seeds, 0.2, backward=True, max_time=500)
    radii = np.sqrt(400 * np.resize(K, len(AROUND)) / (5 * K.sum()) * 500 / (0.2 * np.pi))
    np.testing.assert_allclose(np.linalg.norm(paths.ends[:, :2] - centre, axis=1), radii, rtol=0.03)
    assert (paths.ends[:, 2] // 5 == depths // 5).all()


@pytest.mark.parametrize("cell", slow(*CELLS[2:]))
@pytest.mark.filterwarnings("ignore:The hexahedra are twisted")
def test_a_ball_and_a_slanted_screen_capture_their_rates(cell):
    msh, tags = placed(irregular(cell, 4), (600, 400, 60))
    wells = [((380, 110, 2), -900, 0.3), (((250, 300, 70), (330, 260, 22)), -1200, 0.1)]
    problem = fed(msh, tags, wells, diffusion=np.diag([1, 1, 0.1]))
    flows, paths = captured(problem, (0, 0, 0), (0, 400, 60), 1597, 2)
    np.testing.assert_allclose(flows, [900, 1200], rtol=0.02)
    np.testing.assert_allclose(paths.ends[paths.wells < 0, 0], 600)
    on_ball = np.linalg.norm(paths.ends[paths.wells == 0] - wells[0][0], axis=1)
    np.testing.assert_allclose(on_ball, 0.3)


@pytest.mark.parametrize("ends", slow([17, 7], [30, -10]))
@pytest.mark.filterwarnings("ignore:The hexahedra are twisted")
def test_a_screen_in_thin_warped_layers_captures_its_rate(ends):
    msh, tags = grid("hexahedron", (7, 5, 4), (700, 500, 20))
    layers = tag_cells(msh, lambda x: x[2] // 5)
    x, y, z = msh.geometry.x.T
    z += 0.3 * np.minimum(x / 100, 1) * np.sin(x / 130 + y / 90) * np.cos(z / 15)
    screen = [(362, 231, end) for end in ends], -700, 0.1
    problem = fed(msh, tags, [screen], diffusion=dict(enumerate([1, 10, 3, 0.2])), cell_tags=layers)
    [flow], _ = captured(problem, (0, 0, 0), (0, 500, 20), 610)
    assert flow == pytest.approx(700, rel=0.02)


@pytest.mark.serial
def test_a_wide_well_stays_spread_and_still_names_its_paths():
    problem = fed(*grid("quadrilateral", (21, 11), (2100, 1100)), [((1050, 550), -200, 110)])
    paths = problem.trace([[0, 540]])
    assert list(paths.wells) == [0]
    assert np.linalg.norm(paths.ends[0] - (1050, 550)) == pytest.approx(110)
    weak = fed(*grid("quadrilateral", (21, 11), (2100, 1100)), [((1050, 550), -5, 110)])
    with warns("cross a weak sink.*thinner than its cells"):
        weak.trace([[0, 500]])


def test_paths_are_those_of_the_last_solve():
    msh, tags = grid("quadrilateral", (5, 3), (500, 300))
    rate, K = (fem.Constant(msh, default_scalar_type(value)) for value in (-20, 1))
    problem = fed(msh, tags, [((250, 150), rate, 0.1)], diffusion=K)
    seeds = [[0, 110], [0, 90]]
    assert list(problem.trace(seeds).wells) == [0, -1]
    rate.value = -30
    assert list(problem.trace(seeds).wells) == [0, -1]
    problem.solve()
    assert list(problem.trace(seeds).wells) == [0, 0]
    assert problem.trace(np.empty((0, 2))).wells.shape == (0,)
    with pytest.raises(ValueError, match="backward=True"):
        problem.trace(seeds, max_time=-1)
    K.value = 2
    with pytest.raises(ValueError, match="diffusion has changed since the last solve, and trace"):
        problem.trace(seeds)
