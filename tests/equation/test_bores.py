"""The wells' parts in the cells have the volumes and the moments of discs, balls and cylinders."""

import numpy as np
import pytest
from dolfinx import mesh

from cases import grids
from meshes import CELLS, WORLD, irregular
from rtrecover.cellwise.regions import Region
from rtrecover.equation.bores import find_bores
from rtrecover.equation.wells import Well
from rtrecover.reference.rules import gauss


def well(centre, radius, half=None):
    centre = np.array(centre, float)
    ends = None if half is None else np.array([centre - half, centre + half])
    return Well(centre, None, radius, "", ends)


def totals(bores, count):
    """(well) The volumes, and their errors."""
    return (
        WORLD.allreduce(np.bincount(bores.wells, x, count)) for x in (bores.volumes, bores.errors)
    )


@pytest.mark.parametrize(("cell", "order"), [*((cell, 1) for cell in CELLS), ("triangle", 2)])
def test_many_balls_at_once_have_their_volumes(cell, order):
    cells = Region.whole(irregular(cell, order=order))
    rng = np.random.default_rng(0)
    radii = 10.0 ** rng.uniform(-5, -0.7, 8)
    wells = [well(rng.uniform(0.3, 0.7, cells.dim), radius) for radius in radii]
    volumes, errors = totals(find_bores(cells, wells, 0), len(wells))
    exact = np.pi * radii**cells.dim * (1 if cells.dim == 2 else 4 / 3)
    assert (abs(volumes - exact) < errors).all()
    assert (errors < (1e-7 if cells.dim == 2 else 1e-4) * exact).all()


@pytest.mark.serial
@pytest.mark.parametrize("cell", CELLS)
def test_a_ball_within_one_cell_has_the_moments_of_a_power(cell):
    shape = mesh.CellType[cell]
    is_plane = cell in CELLS[:2]
    msh = (
        mesh.create_unit_square(WORLD, 1, 1, shape)
        if is_plane
        else mesh.create_unit_cube(WORLD, 1, 1, 1, shape)
    )
    dim = msh.topology.dim
    msh.geometry.x[:, :dim] = msh.geometry.x[:, :dim] @ (np.eye(dim) + 0.3 * np.tri(dim))
    cells = Region.whole(msh)
    centre = cells.geometry.nodes(cells.cells[:1])[0, :, :dim].mean(axis=0)
    bores = find_bores(cells, [well(centre, 0.1)], 4)
    rule = gauss(cells.reference, 8 * dim)
    x = cells.geometry.images(bores.cells, rule.points)[0]
    power = cells.reference.orthonormal(4, rule.points)[0] @ (
        rule.weights * (x - centre).sum(axis=1) ** 4
    )
    # Over the unit ball, the mean of a coordinate's fourth power is 3 / ((dim + 2)(dim + 4)).
    exact = bores.volumes * 3 * (dim * 0.1**2) ** 2 / ((dim + 2) * (dim + 4))
    assert bores.moments @ power == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize("depth", [-0.99, -0.4, 0, 0.7])
def test_the_boundary_cuts_off_a_segment_or_a_cap(depth):
    segment = np.arccos(-depth) + depth * np.sqrt(1 - depth**2)
    cap = np.pi * (1 + depth) ** 2 * (2 - depth) / 3
    for cell, exact in (("quadrilateral", segment * 1e-2), ("tetrahedron", cap * 1e-3)):
        cells = Region.whole(irregular(cell))
        bores = find_bores(cells, [well([0.1 * depth, 0.4, 0.55][: cells.dim], 0.1)], 0)
        [volume], [error] = totals(bores, 1)
        assert abs(volume - exact) < error < 1e-4 * exact


@pytest.mark.serial
def test_a_disc_in_quadrilaterals_that_are_sheared_by_many_times_their_height():
    points, quadrilaterals = grids.bricks(4, 72, shift=0.15)
    cells = Region.whole(grids.distribute(points * [100, 0.2], quadrilaterals))
    [volume], [error] = totals(find_bores(cells, [well([47, 0.11], 0.03)], 0), 1)
    assert abs(volume - np.pi * 0.03**2) < error < 1e-9


@pytest.mark.parametrize("cell", CELLS[2:])
def test_a_cylinder_has_its_volume_and_is_open_where_it_leaves_the_mesh(cell):
    cells = Region.whole(irregular(cell, 2))
    up = np.array([0, 0, 0.5])
    wells = [
        well([0.3, 0.4, 0.5], 1e-3, np.array([0.1, -0.2, 0.2])),
        well([0.3, 0.7, 0.5], 1e-3, up),
        well([0.7, 0.3, 0.9], 1e-3, up),
    ]
    bores = find_bores(cells, wells, 0)
    volumes, errors = totals(bores, 3)
    exact = np.pi * 1e-6 * np.array([0.6, 1, 0.6])
    assert (abs(volumes - exact) < errors).all()
    assert (errors < 1e-4 * exact).all()
    assert bores.is_open.tolist() == [[False, False], [True, True], [False, True]]
