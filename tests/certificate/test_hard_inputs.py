"""Inputs on which a guarantee easily turns false or useless, each with its right result."""

from contextlib import nullcontext

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh

import rtrecover
from cases import grids
from cases.search import examine
from meshes import WORLD, from_arrays, tag_sides
from problems import driven, sampled, square, with_inner

pytestmark = pytest.mark.skipif(default_scalar_type != np.float64, reason="the cases are real")

# Rough data may be reported as such. The guarantees must hold all the same.
may_warn = pytest.mark.filterwarnings("ignore::RuntimeWarning")
QUADRILATERALS = {"cell_type": mesh.CellType.quadrilateral}
FAR = 5e6


def assert_encloses(enclosure, exact, half_width):
    assert enclosure.lower <= exact <= enclosure.upper, (enclosure.lower, exact, enclosure.upper)
    assert enclosure.upper - enclosure.lower <= 2 * half_width


def band(middle, inside, half=0.0025):
    """A function of x that is 1, but for its value inside a band."""
    return lambda x: np.where(abs(x[0] - middle) < half, inside, 1.0)


def error_in_band(flux, middle, half=0.0025):
    """The flux's error on 8 × 8 squares, driven across a band with K = 0.01, by an exact rule."""
    exact = np.array([-1 / (1 + 2 * half * 99), 0])
    msh = flux.function_space.mesh
    owned = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
    columns = (8 * mesh.compute_midpoints(msh, 2, owned)[:, 0]).astype(int)
    line, weights = np.polynomial.legendre.leggauss(4)

    def integral(start, end):
        points = np.stack(np.meshgrid(start + (end - start) * (1 + line) / 2, (1 + line) / 2), -1)
        squares = ((sampled(flux, points.reshape(-1, 2)) - exact) ** 2).sum(axis=2)
        return squares @ np.outer(weights, weights).ravel() * (end - start) / 4 / 64

    column, place = divmod(8 * middle, 1)
    in_band = integral(place - 8 * half, place + 8 * half)[columns == column]
    return np.sqrt(WORLD.allreduce(integral(0, 1).sum() + 99 * in_band.sum()))


@may_warn
@pytest.mark.parametrize("middle", [0.115, 0.29, 0.56, 0.83])
def test_a_band_inside_the_cells_spoils_neither_the_bounds_nor_the_conservative_flux(middle):
    problem = driven(*square(8, **QUADRILATERALS), diffusion=band(middle, 0.01))
    error = error_in_band(problem.solve()[0], middle)
    bound = problem.error_bound()
    assert bound.lower <= error + 1e-12
    assert error <= bound.total
    assert error_in_band(problem.recover_conservative(), middle) <= error + 1e-12


def voxels(is_kept, n, dim):
    """The voxels of the unit square or cube at whose middles a function of x holds."""
    points, cells = grids.bricks(n, dim=dim)
    cells = cells[is_kept(points[cells].mean(axis=1).T)]
    used, numbers = np.unique(cells, return_inverse=True)
    msh = from_arrays(points[used], numbers.reshape(cells.shape))
    ends = mesh.locate_entities_boundary(msh, dim - 1, lambda x: abs(x[0] - 0.5) == 0.5)
    is_right = mesh.compute_midpoints(msh, dim - 1, ends)[:, 0] > 0.5
    return msh, mesh.meshtags(msh, dim - 1, ends, (1 + is_right).astype(np.int32))


def test_a_floating_island_that_touches_at_a_corner_adds_no_error():
    def is_kept(x):
        channel = x[1] < 0.25
        stub = (abs(x[0] - 0.375) < 0.1) & (x[1] < 0.5)
        island = (abs(x[0] - 0.625) < 0.1) & (abs(x[1] - 0.625) < 0.1)
        return channel | stub | island

    msh, tags = voxels(is_kept, 4, 2)
    problem = driven(msh, tags, dirichlet={1: 301, 2: 300}, neumann=[-1.0, 0.0])
    u_h = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    u_h.interpolate(lambda x: 301 - x[0])
    assert problem.error_bound(scalar=u_h).total < 1e-8  # the rounding of u, with room to spare


@pytest.mark.parametrize("dim", [2, 3])
def test_nothing_flows_between_channels_that_touch_at_a_corner_or_an_edge(dim):
    problem = driven(*voxels(lambda x: (x[0] < 0.5) == (x[1] < 0.5), 4, dim))
    assert_encloses(problem.enclose(inflow=1), 0, 1e-10)
    assert problem.error_bound().total < 1e-10


@pytest.fixture(scope="module")
def cubes():
    return mesh.create_unit_cube(WORLD, 2, 2, 2, mesh.CellType.hexahedron)


SENSORS = [((0.8, 0.61, 0.5), 0.01)] + [
    (tuple(rng.uniform(0.1, 0.9, 3)), 10 ** -rng.uniform(1.3, 3))
    for rng in map(np.random.default_rng, range(2))
]


@pytest.mark.parametrize(("point", "radius"), SENSORS)
def test_a_sensor_reads_a_linear_scalar_at_its_centre(cubes, point, radius):
    problem = rtrecover.MixedProblem(cubes, 1, dirichlet=lambda x: x[0])
    assert_encloses(problem.enclose(point=point, radius=radius), point[0], 1e-4)


def test_a_well_splits_its_rate_between_two_sides_by_the_lever_rule(cubes):
    wells = [((0.8, 0.61, 0.5), 1.0, 0.01)]
    problem = driven(cubes, tag_sides(cubes), dirichlet={1: 0, 2: 0}, wells=wells)
    assert_encloses(problem.enclose(inflow=2), -0.8, 1e-4)


def distant_square():
    """A square at x = y = 5e6, whose coordinates are exact, with the tags of the unit square."""
    msh, tags = square(8)
    msh.geometry.x[:, :2] += FAR
    return msh, tags


@may_warn
def test_a_ripple_on_a_high_level_far_from_the_origin_counts_in_the_bound():
    """With u = exp(−ωy) cos ωx, the flux's norm is (ω/2)^½, and p_h is next to zero."""
    omega = 16 * np.pi  # a whole wave on each facet

    def ripple(x):
        return np.exp(-omega * (x[1] - FAR)) * np.cos(omega * (x[0] - FAR))

    problem = driven(*distant_square(), dirichlet=dict.fromkeys([3, 4], lambda x: 1e7 + ripple(x)))
    assert abs(problem.solve()[0].x.array).max(initial=0) < 1e-4
    assert 0.999 < problem.error_bound().total / np.sqrt(omega / 2) < 3


@pytest.mark.parametrize("place", [0.5, 0.53])
def test_a_jump_on_a_high_level_far_from_the_origin_makes_the_bound_infinite(place):
    problem = driven(*distant_square(), dirichlet={3: lambda x: 1e7 + (x[0] - FAR > place)})
    with pytest.warns(RuntimeWarning) if WORLD.rank == 0 else nullcontext():
        assert problem.error_bound().total == np.inf


def test_a_weight_that_cancels_distant_coordinates_is_enclosed():
    msh, tags = distant_square()
    weight = ufl.SpatialCoordinate(msh)[0] - FAR
    # Each x is rounded by 5e-10, and the rest is room to spare.
    assert_encloses(driven(msh, tags).enclose(weight=weight), 1 / 6, 1e-5)


def test_an_enclosure_holds_where_the_squares_of_the_data_underflow():
    """Here u = f x (1 − x) / 2, whose integral with x² is f / 40."""
    source = 1e-160
    problem = driven(*square(4), dirichlet={1: 0, 2: 0}, source=source)
    assert_encloses(problem.enclose(weight=lambda x: x[0] ** 2), source / 40, 1e-130)


@pytest.mark.serial
@pytest.mark.parametrize(("seed", "reached"), [(368, 2.2), (193, 1.1), (527, 1.2)])
@pytest.mark.slow
def test_the_bound_is_sharp_on_stretched_tetrahedra(seed, reached):
    findings = examine(seed)
    assert findings.hold, findings
    # Sharpening may stop once the bound is within this factor of the error.
    assert findings.upper > 1 / max(2.5, 1.25 * reached)


def sines(x):
    return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]) * np.sin(np.pi * x[2])


@pytest.mark.serial
@may_warn
@pytest.mark.slow
def test_an_enclosure_on_kershaws_hexahedra_is_useful():
    msh = from_arrays(*grids.kershaw())
    problem = rtrecover.MixedProblem(msh, 1, source=lambda x: 3 * np.pi**2 * sines(x))
    exact = (2 / np.pi) ** 3
    assert_encloses(problem.enclose(weight=1.0), exact, 0.25 * exact)


@may_warn
@pytest.mark.parametrize("seed", range(3))
def test_the_flow_from_a_well_that_a_facet_cuts_is_enclosed_at_a_high_degree(seed):
    """In a closed box, ∫ u w is the wells' sum of the dual solution x² (3 − 2x)."""
    rng = np.random.default_rng(seed)
    radius = 0.1
    places = np.array([[0.25, 0.5], [0.75, 0.5]]) + rng.uniform(-0.08, 0.08, (2, 2))
    wells = [(places[0], 1.0, radius), (places[1], -1.0, radius)]
    msh, _ = square(4)
    problem = rtrecover.MixedProblem(msh, 3, wells=wells, neumann=0)
    spread = radius**2 / 2  # This is the mean of r² in a disc.
    x = places[:, 0]
    means = x**2 * (3 - 2 * x) + (6 - 12 * x) * spread / 4
    weight = 12 * ufl.SpatialCoordinate(msh)[0] - 6
    assert_encloses(problem.enclose(weight=weight), means[0] - means[1], 3e-5)


@may_warn
@pytest.mark.parametrize("middle", [0.115, 0.29, 0.56, 0.83])
def test_a_conducting_band_along_the_flow_is_enclosed(middle, unsharpened):
    """The integral of 1/K hardly feels the band, but that of K does."""
    problem = driven(*square(8, **QUADRILATERALS), diffusion=lambda x: band(middle, 1e3)(x[1:]))
    flow = problem.enclose(inflow=1)
    assert flow.lower <= 1 + 0.005 * 999 <= flow.upper
    # The raw flux is constant in each cell, so its error is at least that from the best constants.
    harmonic = 0.12 + 0.005 / 1e3
    assert problem.error_bound().total ** 2 >= 0.12 + 5 - 0.125**2 / harmonic


@may_warn
@pytest.mark.serial
@pytest.mark.parametrize("middle", [0.115, 0.56])
def test_dirichlet_data_that_varies_in_a_conducting_band_counts_in_the_bound(middle, unsharpened):
    """The data on the left and the right rises by 1 across the band."""
    msh, tags = square(8, **QUADRILATERALS)

    def ramp(x):
        return np.clip((x[1] - middle) / 0.005, -0.5, 0.5)

    problem = driven(
        msh, tags, diffusion=lambda x: band(middle, 1e3)(x[1:]), dirichlet={1: ramp, 2: ramp}
    )
    zero = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    # The band holds at least the energy of a strip with free sides. Its first cosine has the
    # amplitude a = 4 / π², and the energy K π a² / 2 at each end.
    least = np.sqrt(1e3 * np.pi * (4 / np.pi**2) ** 2)
    assert least <= problem.error_bound(scalar=zero).total < np.inf


@may_warn
@pytest.mark.parametrize("start", [0.25, 0.9])
def test_a_part_behind_a_contact_that_begins_inside_a_facet_does_not_float(start):
    """With one Dirichlet side and no source, u = 300 on both sides of the contact."""
    msh = mesh.create_unit_square(WORLD, 2, 1)
    tags = with_inner(msh, tag_sides(msh), lambda x: np.isclose(x[0], 0.5), 7)
    problem = driven(msh, tags, dirichlet={1: 300}, contact={7: lambda x: 1.0 * (x[1] > start)})
    mean = problem.enclose(weight=1.0)
    assert mean.lower <= 300 <= mean.upper
