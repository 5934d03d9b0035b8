"""What the guide says of nonlinear problems and of undershoots."""

import re
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from scipy.optimize import brentq

import rtrecover
from cases import grids
from meshes import from_arrays, tag_sides
from problems import driven, square
from solving import by, inflow_by

pytestmark = [
    pytest.mark.serial,
    pytest.mark.skipif(default_scalar_type != np.float64, reason="the examples are real"),
]


def radiating_bar(slope):
    """The names that the guide's own lines leave, with this slope of the conductivity."""
    guide = (Path(__file__).parents[2] / "docs" / "guide.md").read_text()
    script = re.search(r"## Nonlinear problems.*?```python\n(.*?)```", guide, re.DOTALL)[1]
    script, count = re.subn(r"Constant\(rod, .*?\)", f"Constant(rod, {slope})", script)
    assert count == 1
    names = {"MPI": MPI, "np": np, "fem": fem, "mesh": mesh, "ufl": ufl, "rtrecover": rtrecover}
    exec(script, names)
    return names


def by_linear_steps(slope):
    """The same bar as a `MixedProblem`, iterated as the guide describes; and its tip."""
    bar, ends = square(10)
    bar.geometry.x[:, :2] *= [0.1, 0.01]
    T = fem.Function(fem.functionspace(bar, ("DG", 2)))
    T.x.array[:] = 1000.0
    radiator = rtrecover.MixedProblem(
        bar,
        2,
        diffusion=55.6 * (1 + slope * (T - 1000)),
        dirichlet={1: 1000.0},
        robin={2: (0.98 * 5.67e-8 * (T**2 + 300**2) * (T + 300), 300.0)},
        neumann=0,
        facet_tags=ends,
    )
    for _ in range(50):
        radiator.solve()
        new = radiator.recover_scalar().x.array
        if abs(new - T.x.array).max() < 1e-6:
            break
        T.x.array[:] = new
    return radiator, rtrecover.probe(T, [0.1, 0.005])


def radiated(tip):
    return 0.98 * 5.67e-8 * (tip**4 - 300**4)


def by_kirchhoffs_transform(slope):
    def conducted(tip):  # the conductivity's integral from the tip's temperature, over the length
        return 55.6 * ((1000 - tip) - slope * (1000 - tip) ** 2 / 2) / 0.1

    return brentq(lambda T: radiated(T) - conducted(T), 800, 1000)


@pytest.mark.parametrize("slope", [0.0, 1e-3, -4e-3])
def test_the_radiating_bar(slope):
    assert by_kirchhoffs_transform(0) == pytest.approx(927.0, abs=0.05)  # NAFEMS T2, as published
    tip = radiating_bar(slope)["tip"]
    assert by_kirchhoffs_transform(slope) in tip
    assert tip.half_width <= 1e-3


@pytest.mark.parametrize("slope", [0.0, -4e-3])
def test_the_radiating_bar_by_linear_steps(slope):
    tip = by_kirchhoffs_transform(slope)
    radiator, found = by_linear_steps(slope)
    # The slope moves the tip by several kelvins. Ten cells of degree 2 leave less than 1e-4 K.
    assert found == pytest.approx(tip, abs=1e-3)
    assert radiator.error_bound().total < 1  # it answers, and does not warn
    assert inflow_by("direct", radiator) == pytest.approx(0.01 * radiated(tip), rel=1e-6)


@pytest.mark.parametrize(
    ("degree", "safe", "unsafe", "depths"), [(1, 6, 50, (0.01, 0.03)), (2, 1, 20, (0.3, 0.5))]
)
def test_a_front_that_is_thinner_than_a_cell_undershoots(degree, safe, unsafe, depths):
    msh = from_arrays(*grids.perturbed(16))

    def lowest(ratio):
        problem = driven(msh, tag_sides(msh), degree, reaction=ratio * 16**2, dirichlet={1: 1})
        return by("direct", problem)[1].x.array.min()

    assert lowest(safe) > -1e-12
    assert depths[0] < -lowest(unsafe) < depths[1]


@pytest.mark.parametrize(("angle", "depths"), [(0, (-np.inf, 0)), (-0.5, (0.05, 0.1))])
def test_an_anisotropy_undershoots_if_it_lies_askew(angle, depths):
    along = np.array([np.cos(angle), np.sin(angle)])
    data = {"diffusion": np.eye(2) + 99 * np.outer(along, along)}
    problem = rtrecover.MixedProblem(square(16)[0], 1, wells=[((0.52, 0.53), 1, 0.005)], **data)
    u = by("direct", problem)[1].x.array
    assert depths[0] < -u.min() / u.max() < depths[1]
