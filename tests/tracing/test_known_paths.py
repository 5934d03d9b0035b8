"""Paths and travel times that are known."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.special import ellipk

import rtrecover
from cases import media
from meshes import CELLS, WORLD, irregular, tag_cells, tag_sides
from problems import driven, square
from shapes import bent_bricks, bent_square, function
from solving import serial, slow


def straining(x):
    """In the plane, its stream function is 2 (x + 1) (y − ½)."""
    return np.array([2 * (x[0] + 1), 1 - 2 * x[1], 0 * x[0] + 0.1])


def strained(seeds, times):
    growth = np.exp(2 * times)
    x = (seeds[:, 0] + 1) * growth - 1
    y = 0.5 + (seeds[:, 1] - 0.5) / growth
    return np.column_stack([x, y, seeds[:, -1] + 0.1 * times])[:, : seeds.shape[1]]


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("order", [1, *slow(2)])
def test_a_linear_velocity_on_any_cells(cell, order):
    msh = irregular(cell, order=order)
    dim = msh.geometry.dim
    velocity = function(msh, ("Lagrange", order, (dim,)), lambda x: straining(x)[:dim])
    seeds = np.random.default_rng(0).uniform(0.1, 0.6, (40, dim))
    paths = rtrecover.trace(velocity, seeds, porosity=0.25)
    assert set(paths.stops) == {"boundary"}
    # The series of a step ends with terms of 1e-8.
    np.testing.assert_allclose(paths.ends, strained(seeds, 4 * paths.times), atol=1e-7)
    np.testing.assert_allclose(paths.ends[:, 0], 1, atol=1e-12 if order == 1 else 0.04)

    early = rtrecover.trace(velocity, seeds, max_time=0.05)
    assert set(early.stops) == {"time"}
    assert set(early.times) == {0.05}
    back = rtrecover.trace(-velocity, early.ends, max_time=0.05)
    np.testing.assert_allclose(early.ends, strained(seeds, 0.05), atol=1e-7)
    np.testing.assert_allclose(back.ends, seeds, atol=1e-7)


@pytest.mark.parametrize("bent", [bent_square, bent_bricks])
def test_lines_follow_a_curved_channel_between_its_walls(bent):
    msh, bend = bent(4)

    def along(x):  # the image of a unit flow in x
        return np.array([1 + 0 * x[0], 0.72 - 1.8 * x[0]])

    flux = rtrecover.canonical_interpolant(along, fem.functionspace(msh, ("RT", 1)))
    starts = np.column_stack([np.zeros(9), np.linspace(0, 1, 9)])  # on walls and vertices too
    paths = rtrecover.trace(flux, bend(starts))
    np.testing.assert_allclose(paths.times, 1, rtol=1e-12)
    for (_, level), line in zip(starts, paths.lines, strict=True):
        np.testing.assert_allclose(line, bend(line * [1, 0] + [0, level]), atol=1e-12)


def test_layers_in_si_units_with_a_porosity_for_each():
    msh, tags = square(6)
    layers = tag_cells(msh, lambda x: 1 + (x[1] > 0.5))
    msh.geometry.x[:, :2] = [4e5, 6e6] + msh.geometry.x[:, :2] * [300, 12]
    flux, _ = driven(msh, tags, diffusion={1: 1e-11, 2: 1e-3}, cell_tags=layers).solve()
    seeds = np.array([[4e5, 6e6 + 1], [4e5, 6e6 + 11]])
    paths = rtrecover.trace(-flux, seeds, {1: 0.45, 2: 0.2}, cell_tags=layers)
    np.testing.assert_allclose(paths.times, 300**2 * np.array([0.45e11, 0.2e3]), rtol=1e-6)
    np.testing.assert_allclose(paths.ends, seeds + np.array([300, 0]), rtol=0, atol=1e-4)


def test_a_porosity_that_varies_and_a_scaled_velocity():
    msh, tags = square(5)
    flux = driven(msh, tags).solve()[0]
    x = ufl.SpatialCoordinate(msh)[0]
    for velocity, porosity in [(-flux, lambda x: np.exp(x[0])), (-flux / ufl.exp(x), 1)]:
        [time] = rtrecover.trace(velocity, [[0, 0.3]], porosity).times
        assert time == pytest.approx(np.e - 1, rel=1e-6)


@pytest.mark.parametrize("cell", ["triangle", *serial("quadrilateral")])
def test_the_quarter_five_spot_breaks_through_on_time(cell):
    msh = mesh.create_unit_square(WORLD, 32, 32, mesh.CellType[cell])
    wells = [((0, 0), 1.0, 1e-3), ((1, 1), -1.0, 1e-3)]
    flux = rtrecover.MixedProblem(msh, 2, wells=wells, neumann=0).recover_conservative()
    # Near a well the flow is radial, and sweeps a quarter disc in a time equal to its area.
    [path] = rtrecover.trace(-flux, [[0.1, 0.1]]).lines
    there = rtrecover.trace(-flux, [[0.1, 0.1], [0.9, 0.9]])
    assert set(there.stops) == {"sink"}
    assert np.linalg.norm(path[-1] - 1) < 1.5 / 32
    time = there.times[0] - there.times[1] + 2 * np.pi / 4 * 0.02
    assert time == pytest.approx(np.pi**2 / (4 * ellipk(0.5) ** 2), abs=1e-4)  # the flux's error
    assert there.times[0] + np.pi / 4 * 0.02 == pytest.approx(0.71777, abs=2e-3)


def test_the_conservative_flux_gives_far_better_times():
    msh = irregular("triangle", 16)
    x, y = ufl.SpatialCoordinate(msh)
    problem = rtrecover.MixedProblem(msh, 1, dirichlet=(y - 0.5) ** 2 - (x + 1) ** 2)
    seeds = np.column_stack([np.zeros(20), np.linspace(0.02, 0.98, 20)])
    raw, better = (
        abs(rtrecover.trace(-flux, seeds).times - np.log(2) / 2).max()
        for flux in (problem.solve()[0], problem.recover_conservative(10))
    )
    assert better < raw / 100


@pytest.mark.parametrize("cell", ["triangle", *serial("quadrilateral")])
def test_the_mean_time_on_spe10_is_the_pore_volume_over_the_flow(cell):
    blocks = media.spe10(1)
    blocks = media.log_normal((60, 60), 1e5) if blocks is None else blocks[:, :60]
    msh, K, tags = media.reservoir(blocks, cell_type=mesh.CellType[cell])
    problem = media.driven(msh, K, tags, 1)
    flux = problem.recover_conservative()
    seeds = np.outer(np.arange(6000) + 0.5, [0.2, 0])
    paths = rtrecover.trace(-flux, seeds, 0.2)
    flows = -0.2 * rtrecover.probe(flux, seeds)[:, 1].real
    assert set(paths.stops[flows > 0]) == {"boundary"}
    # The seeds are too few for the narrow tubes that feed the slowest pockets.
    assert flows.clip(min=0) @ paths.times == pytest.approx(0.2 * 1200 * 600, rel=0.02)


@pytest.mark.parametrize("cell", CELLS[2:])
def test_the_mean_time_in_3d(cell):
    msh = (
        irregular(cell, 4)
        if cell == "tetrahedron"
        else mesh.create_unit_cube(WORLD, 4, 4, 4, mesh.CellType[cell])
    )
    problem = driven(
        msh, tag_sides(msh), diffusion=lambda x: np.exp(np.sin(5 * x[0] + 3 * x[1] * x[2]))
    )
    flux = problem.recover_conservative()
    across = (np.indices((60, 60)).reshape(2, -1).T + np.array([0.4, 0.6])) / 60
    seeds = np.pad(across, ((0, 0), (1, 0)))
    paths = rtrecover.trace(-flux, seeds)
    flows = -rtrecover.probe(flux, seeds)[:, 0].real
    np.testing.assert_allclose(paths.ends[:, 0], 1, atol=1e-12)
    assert flows @ paths.times / len(seeds) == pytest.approx(1, rel=2e-3)
