"""A dual solution that is a multiple of the primal one, plus a constant, takes no solve."""

import pytest
import ufl

import rtrecover
from meshes import tag_sides
from problems import random_mesh
from rtrecover.postprocessing import guarantees

TWO = {"dirichlet": {1: 293.15, 2: 273.15}, "neumann": 0.0}
FILMS = {"robin": {1: (7.7, 20.0), 2: (25.0, -10.0)}, "neumann": 0.0}
CASES = {
    "two terminals": (TWO, {"inflow": 1}, True),
    "two films": (FILMS, {"inflow": 2}, True),
    "the work of a source": ({"source": 3e4, "dirichlet": 300.0}, {"weight": -2.0}, True),
    "a reaction": ({**TWO, "dirichlet": {1: 5.0, 2: 0.0}, "reaction": 9.0}, {"inflow": 1}, True),
    "a reaction drains the level": ({**TWO, "reaction": 9.0}, {"inflow": 1}, False),
    "a third terminal": ({**TWO, "robin": {3: (4.0, 280.0)}}, {"inflow": 1}, False),
    "a faint source": ({**TWO, "source": 1e-6}, {"inflow": 1}, False),
    "no flow": ({**TWO, "dirichlet": {1: 300.0, 2: 300.0}}, {"inflow": 1}, False),
}


@pytest.mark.parametrize(("data", "quantity", "is_multiple"), CASES.values(), ids=CASES)
def test_the_enclosure_is_that_of_a_solved_dual(data, quantity, is_multiple, monkeypatch):
    msh = random_mesh(2, 4, 1)
    tags = tag_sides(msh)
    x, y = ufl.SpatialCoordinate(msh)
    problem = rtrecover.MixedProblem(msh, 2, diffusion=1 + 9 * x * y, facet_tags=tags, **data)
    solved = []
    solved_pair = guarantees.solved_pair
    monkeypatch.setattr(guarantees, "solved_pair", lambda *a: solved.append(a) or solved_pair(*a))
    found = problem.enclose(**quantity)
    assert len(solved) == (not is_multiple)

    monkeypatch.setattr(guarantees, "multiple_of", lambda *_: None)
    reference = problem.enclose(**quantity)
    # The two potentials' iterations stop within a hundredth of the squared gap.
    assert found.half_width == pytest.approx(reference.half_width, rel=0.01)
    assert found.value == pytest.approx(reference.value, abs=0.01 * reference.half_width)
