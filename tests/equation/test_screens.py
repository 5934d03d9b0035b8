"""Wells in 3D whose rate enters along a screen."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.integrate import quad

import rtrecover
from meshes import WORLD, irregular, tag_sides
from problems import Quadrature, square
from solving import serial, slow

pytestmark = pytest.mark.filterwarnings("ignore:The hexahedra are twisted")


def cube(cell, n=4):
    return mesh.create_unit_cube(WORLD, n, n, n, mesh.CellType[cell])


def moment(flux, weight):
    """The integral of a function of x times the source that a flux balances."""
    rule = Quadrature(flux.function_space.mesh, 8)
    return WORLD.allreduce((-rule(ufl.div(flux)).real * weight(rule.x) * rule.dx).sum())


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
@pytest.mark.parametrize("radius", [1e-7, *serial(0.08)])
@pytest.mark.parametrize(
    "ends", [[(0.5, 0.5, 0.9), (0.5, 0.5, 0.25)], [(0.2, 0.3, 0.85), (0.7, 0.62, 0.2)]]
)
def test_along_edges_or_slanted_it_has_its_rate_and_its_middle(cell, radius, ends):
    flux, _ = rtrecover.MixedProblem(cube(cell, 2), 2, wells=[(ends, 3.0, radius)]).solve()
    assert moment(flux, lambda x: 1) == pytest.approx(3, rel=1e-12)
    middle = [moment(flux, lambda x: x[axis]) / 3 for axis in range(3)]  # noqa: B023
    assert middle == pytest.approx(np.mean(ends, axis=0), abs=1e-8)


@pytest.mark.parametrize(
    ("cell", "order"), [("hexahedron", 1), pytest.param("tetrahedron", 2, marks=pytest.mark.serial)]
)
def test_on_distorted_and_curved_cells(cell, order):
    ends = np.array([(0.2, 0.3, 0.85), (0.7, 0.62, 0.2)])
    problem = rtrecover.MixedProblem(
        irregular(cell, order=order), 1 + order, wells=[(ends, 1, 0.01)]
    )
    middle = [moment(problem.solve()[0], lambda x: x[axis]) for axis in range(3)]  # noqa: B023
    assert middle == pytest.approx(ends.mean(axis=0), abs=1e-4)


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_layers_share_the_rate_by_conductivity_across_times_length(cell):
    msh = cube(cell)
    msh.geometry.x[:] = msh.geometry.x * [400, 400, 20] + [4e5, 6e6, -2500]
    cells = np.arange(msh.topology.index_map(3).size_local, dtype=np.int32)
    is_upper = mesh.compute_midpoints(msh, 3, cells)[:, 2] > -2490
    K = np.where(is_upper[:, None], [4e-4, 1e-4, 1e-9], [1e-5, 1e-5, 7e-3])
    # The screen begins above the mesh, and ends 4 m into the lower layer.
    screen = (400130, 6000220, -2400), (400130, 6000220, -2494)
    problem = rtrecover.MixedProblem(msh, 1, diffusion=K, wells=[(screen, -0.01, 0.1)])
    for upper in (2e-4, 2e-5):
        share = moment(problem.solve()[0], lambda x: x[2] > -2490) / -0.01
        assert share == pytest.approx(10 * upper / (10 * upper + 4 * 1e-5), rel=1e-7)
        K[is_upper] /= 10


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
@pytest.mark.parametrize("radius", [1e-4, *slow(1e-2, 0.2)])
def test_the_bounds_hold_for_thiems_flow_in_two_layers(cell, radius):
    msh, centre = cube(cell, 2), np.array([0.5, 0.5])
    x = ufl.SpatialCoordinate(msh)
    squared = (x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2
    inside = -np.log(radius) + (1 - squared / radius**2) / 2
    u = ufl.conditional(squared < radius**2, inside, -ufl.ln(squared) / 2) / (2 * np.pi)
    K, transmissivity = fem.Function(fem.functionspace(msh, ("DG", 0))), (1 + 9) / 2
    K.interpolate(lambda x: 1 + 8 * (x[2] > 0.5))
    problem = rtrecover.MixedProblem(
        msh,
        1,
        diffusion=K,
        wells=[([(*centre, 1), (*centre, 0)], transmissivity, radius)],
        dirichlet=lambda x: -np.log(np.hypot(*(x[:2].T - centre).T)) / (2 * np.pi),
        neumann={(5, 6): 0},
        facet_tags=tag_sides(msh),
    )
    flux, bound = problem.solve()[0], problem.error_bound()

    # Green's formula keeps the steep exact flux out of the quadrature.
    corners = quad(lambda angle: -np.log(np.cos(angle)), 0, np.pi / 4)[0] * 4 / np.pi
    energy = transmissivity * (0.25 + np.log(0.5 / radius) + corners) / (2 * np.pi)
    n, dx, ds = ufl.FacetNormal(msh), ufl.dx(degree=24), ufl.ds(degree=16)
    rest = (ufl.dot(flux, flux) / K + 2 * u * ufl.div(flux)) * dx - 2 * u * ufl.dot(flux, n) * ds
    error = np.sqrt(energy + WORLD.allreduce(fem.assemble_scalar(fem.form(rest))).real)
    assert bound.lower < error < bound.total < 5 * error

    head = problem.enclose(point=(0.85, 0.5, 0.25), radius=0.1)  # the mean of a harmonic function
    assert head.lower < -np.log(0.35) / (2 * np.pi) < head.upper


def test_bad_screens_are_refused():
    msh, point = cube("hexahedron", 2), (0.5, 0.5, 0.5)
    for ends, cause in [
        ((point, point), "has no length"),
        ((point, (0.5, 0.5)), "two points of 3 finite coordinates"),
        (((2, 2, 0), (2, 2, 1)), "lies outside the mesh. Check its ends"),
    ]:
        with pytest.raises(ValueError, match=cause):
            rtrecover.MixedProblem(msh, 1, wells=[(ends, 1, 0.01)])
    with pytest.raises(ValueError, match="screens are for 3D"):
        rtrecover.MixedProblem(square(2)[0], 1, wells=[(((0, 0), (1, 1)), 1, 0.01)])
