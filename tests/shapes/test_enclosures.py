"""From a coarse, straight mesh to a tolerance, with every step holding the true shape's value."""

import numpy as np
import pytest
from dolfinx import default_scalar_type

from cases import shapes
from meshes import import_gmsh

pytestmark = pytest.mark.skipif(default_scalar_type != np.float64, reason="the problems are real")

SERIAL = pytest.mark.serial
SLOW = pytest.mark.slow


@SERIAL
def test_the_exact_values_are_the_published_ones():
    assert shapes.square_array_conductivity(0.4, 10.0) == pytest.approx(1.980626, abs=5e-7)
    assert shapes.pipe().exact == pytest.approx(60.389732, abs=5e-7)


@pytest.mark.parametrize(
    ("build", "size", "degree", "rtol", "max_cells"),
    [
        (shapes.pipe, None, 3, 1e-7, 3_000),
        pytest.param(shapes.pipe, 0.04, 3, 1e-8, 3_000, marks=[SERIAL, SLOW]),
        pytest.param(shapes.cable, 0.25, 3, 1e-8, 3_000, marks=[SERIAL, SLOW]),
        pytest.param(shapes.perrins, 0.25, 3, 1e-8, 3_000, marks=SERIAL),
        pytest.param(shapes.shell, 0.35, 2, 3e-3, 2_000, marks=[SERIAL, SLOW]),
    ],
)
def test_every_step_encloses_the_exact_inflow(build, size, degree, rtol, max_cells):
    if size:
        import_gmsh()
    case = build(size=size)
    for step in case.adapt(degree, rtol, max_cells):
        assert step.estimate.lower <= case.exact <= step.estimate.upper
    assert (step.stop, step.estimate.certainty) == ("tolerance", "sampled")
