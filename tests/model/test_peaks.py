"""The series that follows a peak, against the same series on whole lattices."""

import numpy as np
import pytest
from dolfinx import mesh

from meshes import WORLD
from rtrecover.bridge import topology
from rtrecover.cellwise.fields import ONE
from rtrecover.cellwise.quadrature.bodies import Foci
from rtrecover.cellwise.regions import Region
from rtrecover.equation.composite import Pointwise
from rtrecover.model.lifting.peaks import Peaks, beyond, narrower

pytestmark = pytest.mark.serial


def peak_on_a_side(cell, centre):
    """The side of one brick where the last coordinate is 0, and the potential of a point."""
    dim = len(centre)
    create = (mesh.create_unit_square, mesh.create_unit_cube)[dim - 2]
    cells = Region.whole(create(WORLD, *dim * [1], mesh.CellType[cell]))
    heights = topology.corners(cells.mesh)[:, cells.reference.sides, -1]
    side = cells.sides_where(~heights.any(axis=2))

    def potential(x):
        squares = sum((x[i] - centre[i]) ** 2 for i in range(dim))
        return np.log(squares) if dim == 2 else squares**-0.5

    def foci(pieces):
        ones = np.ones((len(pieces), 1))
        return Foci.round(ones * centre, 0 * ones[:, 0], 0 * ones * centre)

    field = Pointwise("the peak", lambda qp, _: potential(qp.x), ONE)
    return side, Peaks(field, ONE, foci, side.marks()), potential


def term(potential, dim, intervals):
    """The series' term for the points that a lattice has, and that of twice its spacing has not."""
    values = potential([*np.meshgrid(*(dim - 1) * [np.linspace(0, 1, intervals + 1)]), 0])
    means = values.copy()
    for axis in range(dim - 1):
        along = np.moveaxis(means, axis, 0)
        along[1::2] = (along[:-1:2] + along[2::2]) / 2
    return np.sqrt(((values - means) ** 2).sum() / intervals ** (dim - 2))


@pytest.mark.parametrize(
    ("cell", "centre", "finest"),
    [("quadrilateral", (0.3137, 1e-4), 17), ("hexahedron", (0.3137, 0.62, 0.01), 8)],
)
def test_the_series_beyond_a_lattice_is_bounded_closely(cell, centre, finest):
    side, peaks, potential = peak_on_a_side(cell, np.array(centre))
    exact = sum(term(potential, len(centre), 5 * 2**level) for level in range(3, finest + 1))
    # Neighbouring pieces share points, and each generation is bounded apart.
    assert exact < beyond(peaks, side, 5, 2)[0] < 3 * exact


@pytest.mark.parametrize(("share", "count"), [(0.1, 1), (1e-3, 0)])
def test_a_peak_is_as_narrow_as_its_focus_is_near(share, count):
    side, peaks, _ = peak_on_a_side("hexahedron", np.array([0.3137, 0.62, 0.01]))
    assert len(narrower(side, peaks.foci, share)) == count
