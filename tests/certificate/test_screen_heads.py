"""The mean head in a screen's bore, on grids that are a thousand times coarser than it."""

import numpy as np
import pytest
from dolfinx import mesh
from scipy.special import ive, k0, kve

import rtrecover
from cases import aquifers
from meshes import WORLD


def assert_encloses(enclosure, exact, share):
    assert exact in enclosure
    assert enclosure.half_width < share * exact


def test_a_screen_through_layered_bricks():
    case = aquifers.layered(degree=1, conductivities=(30.0, 0.1))
    assert_encloses(case.problem(case.mesh).enclose(well=0), case.head, 0.01)


@pytest.mark.slow
def test_a_screen_on_the_edge_of_graded_bricks_and_a_sensor_in_it():
    case = aquifers.graded()
    problem = case.problem(case.mesh)
    assert_encloses(problem.enclose(well=0), case.head, 0.01)
    # The head is a parabola in the bore, whose mean there lies halfway between its ends.
    fall = aquifers.RATE / (4 * np.pi * 10 * aquifers.THICKNESS)
    sensed = problem.enclose(point=(0, 0, 9), radius=aquifers.RADIUS / 2)
    assert_encloses(sensed, case.head + fall * (1 / 2 - 1 / 10), 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("make", [aquifers.partial, aquifers.slanted])
def test_partial_and_slanted_screens_reach_one_per_cent(make):
    case = make()
    steps = rtrecover.adapt(
        case.problem, case.mesh, goal=lambda problem: problem.enclose(well=0), rtol=0.01
    )
    enclosures = [step.estimate for step in steps]
    assert all(case.head in each and np.isfinite(each.half_width) for each in enclosures)
    assert_encloses(enclosures[-1], case.head, 0.01)


@pytest.mark.slow
def test_a_screen_that_passes_through_two_faces_with_given_values():
    """The head is a series of sines along the screen, with images in the other four faces."""
    centre, radius = np.array([0.45, 0.55]), 0.002
    waves = np.pi * np.arange(1, 40_000, 2)
    modes = (1 - 2 * ive(1, waves * radius) * kve(1, waves * radius)) / (waves * radius) ** 2
    for *shifts, flip_x, flip_y in np.ndindex(7, 7, 2, 2):
        signs = 1 - 2 * np.array([flip_x, flip_y])
        if distance := np.linalg.norm(signs * centre + 2 * (np.array(shifts) - 3) - centre):
            modes[:10] += signs.prod() * k0(waves[:10] * distance) / 2
    msh = mesh.create_unit_cube(WORLD, 3, 3, 3, mesh.CellType.hexahedron)
    problem = rtrecover.MixedProblem(msh, 2, wells=[([(*centre, -1), (*centre, 5)], 1, radius)])
    assert_encloses(problem.enclose(well=0), 8 / np.pi * modes @ waves**-2, 0.01)
