"""Enclosures of the flow across inner facets."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh

from meshes import CELLS, WORLD, tag_cells, tag_sides
from problems import driven, square, with_inner
from solving import serial

SECTION = 9


def cut(msh, where=lambda x: np.isclose(x[0], 0.5)):
    return with_inner(msh, tag_sides(msh), where, SECTION)


def assert_holds(enclosure, exact, width):
    assert exact in enclosure
    assert enclosure.upper - enclosure.lower < width * abs(exact)


@pytest.mark.parametrize("cell", [CELLS[0], *serial(CELLS[3])])
def test_a_section_with_every_kind_of_term_beside_it(cell):
    dim = 2 + CELLS.index(cell) // 2
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    msh = create(WORLD, *dim * [4 if dim == 2 else 2], mesh.CellType[cell])
    x = ufl.SpatialCoordinate(msh)
    u = ufl.exp(x[0] + x[1] / 2)
    force = ufl.as_vector([x[1]] + (dim - 1) * [x[0] ** 2])
    p = 2 * (ufl.grad(u) - force)
    problem = driven(
        msh,
        cut(msh),
        2,
        diffusion=2,
        body_force=force,
        reaction=3,
        source=3 * u - ufl.div(p),
        dirichlet={(1, 2): u},
        robin={4: (5, u + p[1] / 5)},
        neumann=p,
        cell_tags=tag_cells(msh, lambda x: 1 + (x[0] > 0.5)),
    )
    exact = 1 - 4 * np.exp(0.5) * (np.exp(0.5) - 1)
    assert_holds(problem.enclose(inflow=SECTION, into=np.eye(dim)[0]), exact, 1e-3)
    assert_holds(problem.enclose(inflow=SECTION, into=1), -exact, 1e-3)
    at_the_wall = np.e - 1 - 2 / 3
    assert_holds(problem.enclose(inflow=3, into=np.eye(dim)[1]), -at_the_wall, 1e-3)


def test_one_of_two_channels_which_parts_nothing():
    msh, _ = square(8)
    tags = cut(msh, lambda x: np.isclose(x[0], 0.5) & (x[1] < 0.26))
    tags = with_inner(msh, tags, lambda x: np.isclose(x[1], 0.25) & (abs(x[0] - 0.5) < 0.3), 7)
    enclosure = driven(msh, tags, neumann={None: 0, 7: 0}).enclose(inflow=SECTION, into=(1, 0))
    assert_holds(enclosure, 0.25, 1e-9)
    assert enclosure.certainty == "proved"


@pytest.mark.parametrize("depth", [2, *serial(-5, 0.6)])
def test_a_section_beside_or_through_a_well_in_a_closed_box(depth):
    centre = (0.5 + 0.01 * depth, 0.03)
    msh, _ = square(8)
    problem = driven(msh, cut(msh), 2, dirichlet=None, source=-2, wells=[(centre, 2, 0.01)])
    d = np.clip(depth, -1, 1)
    on_the_left = (np.arccos(d) - d * np.sqrt(1 - d**2)) / np.pi
    exact = 2 * on_the_left - 1
    enclosure = problem.enclose(inflow=SECTION, into=(1, 0))
    assert exact in enclosure
    assert enclosure.upper - enclosure.lower < 1e-3


@pytest.mark.parametrize("top", [1, *serial(0.5)])
def test_a_contact_may_end_anywhere(top):
    def problem(n, degree):
        msh, _ = square(n)
        tags = cut(msh, lambda x: np.isclose(x[0], 0.5) & (x[1] < top + 0.01))
        data = {"dirichlet": lambda x: 1 - x[0], "neumann": None}
        return driven(msh, tags, degree, contact={SECTION: 4.0}, **data)

    coarse, fine = (problem(n, 2).enclose(inflow=SECTION, into=(1, 0)) for n in (4, 16))
    computed = problem(32, 2).inflow(SECTION, into=(1, 0)).real
    assert_holds(coarse, computed, 0.2)
    assert coarse.lower < fine.lower < fine.upper < coarse.upper


def test_a_flow_that_the_energy_does_not_bound_is_refused():
    msh, _ = square(4)
    short = driven(msh, cut(msh, lambda x: np.isclose(x[0], 0.5) & (x[1] < 0.6)))
    with pytest.raises(ValueError, match="ends or branches inside the mesh"):
        short.enclose(inflow=SECTION, into=(1, 0))
    problem = driven(msh, cut(msh), dirichlet=1.0, neumann=None)
    with pytest.raises(ValueError, match="not bounded by the energy"):
        problem.enclose(inflow=SECTION, into=(1, 0))
    with pytest.raises(ValueError, match="add into="):
        problem.enclose(inflow=SECTION)
    with pytest.raises(TypeError, match="into goes with inflow"):
        problem.enclose(weight=1.0, into=(1, 0))
