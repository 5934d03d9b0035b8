"""Rules for functions that are singular at points and axes, against the divergence theorem."""

from itertools import chain

import numpy as np
import pytest
from dolfinx import mesh

from meshes import CELLS, WORLD, irregular
from rtrecover.cellwise.quadrature.bodies import Foci
from rtrecover.cellwise.quadrature.clouds import clouds
from rtrecover.cellwise.regions import Region
from solving import slow

pytestmark = pytest.mark.serial


def everywhere(region, centres, radii, halves, metric=None):
    """Each focus, paired with every member."""
    members, which = np.indices((len(region), len(radii))).reshape(2, -1)
    foci = Foci.round(*(np.array(each, float) for each in (centres, radii, halves)))
    foci = foci if metric is None else foci._replace(frames=metric @ foci.frames)
    return foci.only(which)._replace(members=members)


def integrate(region, foci, integrand, **options):
    """(cell) The integrals in or on each cell, and their errors by the checks."""
    found = np.zeros((2, len(region.geometry.cells)))
    for points in chain(*clouds(region, foci, 2, **options)):
        values = integrand(points) * points.measure
        np.add.at(found[0], points.cells, points.mean(values))
        np.add.at(found[1], points.cells, abs(((points.weights - points.checks) * values).sum(1)))
    return found


def radial_field(points, centre, radius, half):
    """The field of a unit flow out of a ball or along a cylinder, and its divergence."""
    offsets = np.moveaxis(points.x[: points.dim], 0, 2) - centre
    dim = points.dim - np.any(half)
    if np.any(half):
        offsets -= np.multiply.outer(offsets @ half, half) / np.dot(half, half)
    r = np.linalg.norm(offsets, axis=2)
    scale = 1 / (2 * np.pi * (dim - 1) * np.maximum(r, radius) ** dim)
    return offsets * scale[..., None], dim * scale * (r < radius)


def greens_formula(msh, centres, radii, halves):
    """(cell) Both sides of ∫ div(v F) = ∮ v F·n for a linear v, and the errors of the two."""
    cells = Region.whole(msh)
    sides = cells.sides_where(np.ones((len(cells), len(cells.reference.sides)), bool))
    slope = np.array([1.0, -2.0, 0.5])[: cells.dim]

    def parts(points):
        fields = [radial_field(points, *each) for each in zip(centres, radii, halves, strict=True)]
        v = 1 + np.tensordot(slope, points.x[: points.dim], 1)
        return v, *map(sum, zip(*fields, strict=True))

    def inner(points):
        v, field, divergence = parts(points)
        return v * divergence + field @ slope

    def outer(points):
        v, field, _ = parts(points)
        return v * (field * points.area_normal).sum(axis=2) / points.measure

    inside = integrate(cells, everywhere(cells, centres, radii, halves), inner)
    around = integrate(sides, everywhere(sides, centres, radii, halves), outer)
    return inside[0], around[0], inside[1] + around[1]


@pytest.mark.parametrize("radius", [1e-6, 0.2])
@pytest.mark.parametrize(("cell", "order"), [*((cell, 1) for cell in CELLS), ("triangle", 2)])
def test_two_balls_in_one_cell(cell, order, radius):
    msh = irregular(cell, 2, order)
    dim = msh.topology.dim
    centres = np.array([[0.31, 0.27, 0.22], [0.12, 0.2, 0.28] if radius < 0.1 else [0.8, 0.7, 0.8]])
    inside, around, errors = greens_formula(msh, centres[:, :dim], [radius] * 2, np.zeros((2, dim)))
    assert (abs(inside - around) < errors + 1e-9).all()
    assert errors.sum() < (1e-4 if dim == 2 else 2e-2)


def test_a_crowd_of_thin_discs_in_one_cell():
    msh = mesh.create_unit_square(WORLD, 1, 1, mesh.CellType.quadrilateral)
    centres = np.random.default_rng(0).uniform(0.3, 0.7, (80, 2))
    inside, around, errors = greens_formula(msh, centres, [1e-6] * 80, 0 * centres)
    assert abs(inside - around) < errors < 1e-2


@pytest.mark.parametrize("radius", [1e-4, 0.2])
@pytest.mark.parametrize("cell", ["tetrahedron", *slow("hexahedron")])
def test_a_slanted_cylinder(cell, radius):
    foci = [np.array([0.41, 0.37, 0.5])], [radius], [np.array([0.1, 0.05, 0.4])]
    inside, around, errors = greens_formula(irregular(cell, 2), *foci)
    assert (abs(inside - around) < errors + 1e-9).all()
    assert errors.sum() < 2e-2


@pytest.mark.parametrize(("gap", "tilt"), [(0.01, 0), (0.1, 0.3), (0, 0.3)])
@pytest.mark.parametrize("cell", CELLS[2:])
def test_two_thin_cylinders_in_one_cell(cell, gap, tilt):
    """Each has a unit flow for its length, which the cones of the other would miss."""
    msh = mesh.create_unit_cube(WORLD, 1, 1, 1, mesh.CellType[cell])
    centres = np.array([[0.41, 0.37, 0.5], [0.41, 0.37 + gap, 0.5]])
    halves = np.array([[0, 0, 1], [tilt, 0, 1]])
    inside, around, errors = greens_formula(msh, centres, [1e-4] * 2, halves)
    assert abs(inside - around).sum() < errors.sum() < 2e-2


@pytest.mark.parametrize("cell", CELLS[:2])
def test_the_logarithm_at_a_point_in_a_stretched_metric(cell):
    cells = Region.whole(irregular(cell, 3))
    foci = everywhere(cells, [(0, 0)], [0], [(0, 0)], np.diag([1, 30]))
    found = integrate(cells, foci, lambda at: np.log(at.x[0] ** 2 + 900 * at.x[1] ** 2))
    exact = np.log(901) - 3 + np.arctan(30) / 30 + 30 * np.arctan(1 / 30)
    value, error = WORLD.allreduce(found.sum(axis=1))
    assert abs(value - exact) < error < 1e-4


@pytest.mark.parametrize(("half", "volume"), [((0, 0, 0), 4 / 3 * 0.2), ((0.1, 0.2, 0.2), 0.6)])
def test_a_body_limits_the_integral_beside_a_focus_in_it(half, volume):
    cells = Region.whole(irregular("tetrahedron", 2))
    centre = np.array([0.5, 0.45, 0.52])
    body = everywhere(cells, [centre], [0.2], [half])
    foci = everywhere(cells, [centre + 0.03], [0.01], [(0, 0, 0)])

    def integrand(points):
        return 1 + radial_field(points, centre + 0.03, 0.01, 0)[1]

    value, error = WORLD.allreduce(integrate(cells, foci, integrand, inside=body).sum(axis=1))
    assert abs(value - 1 - np.pi * 0.04 * volume) < error < 1e-2
