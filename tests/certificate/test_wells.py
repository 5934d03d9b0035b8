"""Heads beside wells that are far thinner than the cells, against series and closed forms."""

import itertools
import re

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from scipy.special import elliprf, iv, k0, k1

import rtrecover
from expectations import warns
from meshes import WORLD, irregular, tag_cells, tag_sides
from periodic import periodic, sector
from problems import with_inner
from rtrecover.model.radial import expansions
from solving import serial, slow

SIDE = 2000.0
WELL = np.array([812.0, 1031.0])
OBSERVED = np.array([1270.0, 660.0])
RADIUS = 0.1


def aquifer(cell="triangle", n=20, origin=0.0):
    """A square of 2,000 m, with the tags 1 to 4 for its left, right, bottom and top."""
    msh = mesh.create_unit_square(WORLD, n, n, mesh.CellType[cell])
    tags = tag_sides(msh)
    msh.geometry.x[:, :2] = SIDE * msh.geometry.x[:, :2] + origin
    return msh, tags


def green(x, centre, bottom=-1.0, scales=(1.0, 1.0)):
    """The head at x of a unit source, with u = 0 around the square and K = diag(scales)².

    It is that of a strip, with its images along y. At the bottom, those have the given sign.
    """
    width, height = SIDE / np.array(scales)
    (a, b), (p, q) = ((each[0] / scales[0], each[1] / scales[1]) for each in (x, centre))
    total = 0.0
    for n, side in itertools.product(range(-12, 13), (1, -1)):
        rise = np.sinh(np.pi * (b - side * q - 2 * n * height) / (2 * width)) ** 2
        near, far = (np.sin(np.pi * (a + sign * p) / (2 * width)) ** 2 for sign in (-1, 1))
        sign = (-bottom) ** abs(n) * (1 if side > 0 else bottom)
        total += sign * np.log((rise + far) / (rise + near)) / (4 * np.pi)
    return total / np.prod(scales)


def in_bore(centre, bottom=-1.0, scales=(1.0, 1.0)):
    """The mean of that head in the bore, which is an ellipse where K is the identity."""
    steps = RADIUS / 10 * np.array(scales) * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
    around = np.mean([green(centre + step, centre, bottom, scales) for step in steps])
    mean_distance = RADIUS * np.mean(1 / np.array(scales)) * np.exp(-0.25)
    return around + np.log(RADIUS / 10 / mean_distance) / (2 * np.pi * np.prod(scales))


def assert_encloses(enclosure, exact, share):
    assert exact in enclosure
    assert enclosure.half_width < share * abs(exact)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_heads_are_enclosed_on_cells_a_thousand_times_the_bore(cell):
    assert green(OBSERVED, WELL) == pytest.approx(0.10475109, abs=1e-8)
    assert in_bore(WELL) == pytest.approx(1.5126106, abs=1e-7)
    problem = rtrecover.MixedProblem(aquifer(cell)[0], 2, wells=[(WELL, 1.0, RADIUS)])
    assert_encloses(problem.enclose(point=OBSERVED), green(OBSERVED, WELL), 1e-4)
    assert_encloses(problem.enclose(point=OBSERVED, radius=0.05), green(OBSERVED, WELL), 1e-4)
    assert_encloses(problem.enclose(well=0), in_bore(WELL), 1e-5)
    assert_encloses(problem.enclose(point=WELL), in_bore(WELL) + 1 / (8 * np.pi), 1e-5)


@pytest.mark.serial
def test_the_width_falls_under_uniform_refinement():
    found = [
        rtrecover.MixedProblem(aquifer(n=n)[0], 1, wells=[(WELL, 1.0, RADIUS)]).enclose(well=0)
        for n in (20, 40)
    ]
    assert_encloses(found[1], in_bore(WELL), found[0].half_width / 2**3 / in_bore(WELL))


@pytest.mark.serial
def test_a_round_bore_under_a_tensor_in_si_units_far_from_the_origin():
    origin = np.array([4e5, 5e6])
    scales = np.sqrt([4e-4, 1e-4])
    msh, _ = aquifer(origin=origin)
    wells = [(origin + WELL, -2e-3, RADIUS)]
    problem = rtrecover.MixedProblem(msh, 2, diffusion=np.diag(scales**2), wells=wells)
    assert_encloses(problem.enclose(well=0), -2e-3 * in_bore(WELL, scales=scales), 1e-4)
    exact = -2e-3 * green(OBSERVED, WELL, scales=scales)
    assert_encloses(problem.enclose(point=origin + OBSERVED), exact, 1e-3)


@pytest.mark.parametrize("bottom", [-1.0, 1.0], ids=["river", "wall"])
def test_wells_a_metre_from_a_corner_and_from_each_other(bottom):
    msh, tags = aquifer()
    first = np.array([3.0, 1.0])
    second = np.array([4.0, 1.5])
    wells = [(first, 1.0, RADIUS), (second, -0.3, RADIUS)]
    conditions = {"dirichlet": 0.0, "neumann": {3: 0.0} if bottom > 0 else None}
    problem = rtrecover.MixedProblem(msh, 2, wells=wells, facet_tags=tags, **conditions)
    exact = in_bore(first, bottom) - 0.3 * green(first, second, bottom)
    assert_encloses(problem.enclose(well=0), exact, 1e-4)
    x = np.array([30.0, 20.0])
    exact = green(x, first, bottom) - 0.3 * green(x, second, bottom)
    assert_encloses(problem.enclose(point=x), exact, 1e-3)


def notched(dim, n, cell):
    """The unit square or cube without the quarter x, y > ½. Its inner walls are no mirrors."""
    create = (mesh.create_unit_square, mesh.create_unit_cube)[dim - 2]
    box = create(WORLD, *dim * [n], mesh.CellType[cell])
    cells = np.arange(box.topology.index_map(dim).size_local, dtype=np.int32)
    is_kept = (mesh.compute_midpoints(box, dim, cells)[:, :2] < 0.5).any(axis=1)
    return mesh.create_submesh(box, dim, cells[is_kept])[0]


@pytest.mark.parametrize(
    "case",
    [
        ("triangle", False, 1e-5, None, 1e-3),
        *serial(("triangle", True, 1e-5, 1e-6, 0.02), ("hexahedron", True, 1e-3, 1e-4, 30)),
        *slow(("hexahedron", False, 1e-3, 1e-4, 3)),
    ],
)
def test_a_sensor_beside_a_long_facet_with_given_values(case):
    cell, is_film, gap, radius, share = case
    dim = 2 if cell == "triangle" else 3
    msh = notched(dim, 8 - 2 * dim, cell)
    x = ufl.SpatialCoordinate(msh)
    u = ufl.exp(x[0]) * ufl.sin(x[1])  # Its mean in a sensor is its value at the centre.
    ambient = u + ufl.dot(ufl.grad(u), ufl.FacetNormal(msh)) / 1e3
    condition = {"robin": (1e3, ambient)} if is_film else {"dirichlet": u}
    centre = np.array([0.613, 0.5 - gap, 0.317])[:dim]
    found = rtrecover.MixedProblem(msh, 4 - dim, **condition).enclose(point=centre, radius=radius)
    assert_encloses(found, np.exp(centre[0]) * np.sin(centre[1]), share)


def test_a_well_and_a_point_beside_given_values_without_a_mirror():
    centre = np.array([0.613, 0.44])

    def head(x):
        return -np.log(np.hypot(x[0] - centre[0], x[1] - centre[1])) / (2 * np.pi)

    msh = notched(2, 8, "triangle")
    problem = rtrecover.MixedProblem(msh, 3, dirichlet=head, wells=[(centre, 1.0, 1e-4)])
    assert_encloses(problem.enclose(point=(0.66, 0.43)), head((0.66, 0.43)), 1e-3)
    assert_encloses(problem.enclose(well=0), (0.25 - np.log(1e-4)) / (2 * np.pi), 1e-3)


@pytest.mark.serial
def test_a_leaky_aquifer_has_bessels_drawdown():
    length = 80.0  # The nearest boundary is ten such lengths away, and changes u by 1e-10.
    wells = [(WELL, 1.0, RADIUS)]
    problem = rtrecover.MixedProblem(aquifer()[0], 2, reaction=length**-2, wells=wells)
    a = RADIUS / length
    exact = (1 - 2 * iv(1, a) * k1(a)) / (np.pi * a**2)
    assert_encloses(problem.enclose(well=0), exact, 1e-3)
    exact = iv(1, a) * k0(50 / length) / (np.pi * a)
    assert_encloses(problem.enclose(point=WELL + np.array([30, 40])), exact, 1e-2)


@pytest.mark.parametrize(
    ("x", "share"), [(940.0, 0.01), (999.5, 0.01), (1000.0, 0.2)], ids=["near", "beside", "on"]
)
def test_a_well_at_an_interface_has_the_head_of_its_image(x, share):
    msh, _ = aquifer()
    centre = np.array([x, 1031.0])
    image = np.array([SIDE - x, 1031.0])
    problem = rtrecover.MixedProblem(
        msh,
        2,
        diffusion={0: 1.0, 1: 10.0},
        cell_tags=tag_cells(msh, lambda x: x[0] > SIDE / 2),
        wells=[(centre, 1.0, RADIUS)],
    )
    # Astride the interface, the bore's even rate adds a dipole, of the size RADIUS / distance.
    slack = 1e-4 * (x == 1000)
    near = np.array([900.0, 900.0])
    for point, exact in (
        (near, green(near, centre) - 9 / 11 * green(near, image)),
        (OBSERVED, 2 / 11 * green(OBSERVED, centre)),
    ):
        found = problem.enclose(point=point)
        assert found.lower - slack <= exact <= found.upper + slack
        assert found.half_width < share * exact


@pytest.mark.serial
@pytest.mark.parametrize(
    "cell", [pytest.param("tetrahedron", marks=pytest.mark.slow), "hexahedron"]
)
def test_a_ball_under_a_tensor_has_newtons_potential(cell):
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    eigenvalues = np.array([1.0, 2.0, 3.0])
    K = axes * eigenvalues @ axes.T
    centre = np.array([0.45, 0.52, 0.55])
    radius = 1e-4

    def outside(x):
        offsets = x[:3].T - centre
        squares = np.einsum("pa,ab,pb->p", offsets, np.linalg.inv(K), offsets)
        return 1 / (4 * np.pi * np.sqrt(eigenvalues.prod() * squares))

    msh = mesh.create_unit_cube(WORLD, 4, 4, 4, mesh.CellType[cell])
    wells = [(centre, 1.0, radius)]
    problem = rtrecover.MixedProblem(msh, 1, diffusion=K, dirichlet=outside, wells=wells)
    # That is the energy of a uniform ellipsoid.
    exact = 0.3 / np.pi * elliprf(*radius**2 / eigenvalues) / np.sqrt(eigenvalues.prod())
    assert_encloses(problem.enclose(well=0), exact, 1e-3)
    x = np.array([0.3, 0.6, 0.5])
    assert_encloses(problem.enclose(point=x), outside(x[:, None])[0], 5e-2)


def with_every_term(msh, degree, wells, film):
    """A problem with wells, a rough tensor, gravity, a contact, and all three conditions."""
    x, y = ufl.SpatialCoordinate(msh)
    K = (1 + x * y) * ufl.as_matrix([[2.0, 0.5], [0.5, 1.0]])
    return rtrecover.MixedProblem(
        msh,
        degree,
        source=ufl.sin(3 * x),
        diffusion={0: K, 1: 3 * K},
        reaction=5 + x,
        body_force=ufl.as_vector([y, 1.0]),
        dirichlet={1: 1 + y},
        neumann={(3, 4): x},
        robin={2: (film, 2 - y)},
        contact={9: 7.0},
        wells=wells,
        facet_tags=with_inner(msh, tag_sides(msh), lambda x: np.isclose(x[0], 0.5), 9),
        cell_tags=tag_cells(msh, lambda x: x[1] > 0.5),
    )


@pytest.mark.slow
@pytest.mark.parametrize("film", [3.0, 1e4], ids=["soft", "stiff"])
def test_two_meshes_agree_under_every_term(film):
    """Their cut-offs differ, so a term that the known part forgot would differ too."""
    wells = [((0.8, 0.3), 2.0, 0.02), ((0.2, 0.7), -1.0, 0.001)]
    asked = [{"well": 0}, {"point": (0.9, 0.4)}, {"point": (0.1, 0.6), "radius": 0.01}]
    asked += [{"inflow": 1}, {"inflow": 2}, {"surface_mean": 2}, {"mean": 1}]
    coarse, fine = (
        with_every_term(mesh.create_unit_square(WORLD, n, n), 2, wells, film) for n in (6, 12)
    )
    for arguments in asked:
        wide = coarse.enclose(**arguments)
        assert fine.enclose(**arguments) in wide, arguments
        assert wide.half_width < 0.02, arguments


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_weighted_head_is_the_dual_solution_in_the_well(cell):
    """That is Green's formula, for a z that vanishes on the boundary."""
    msh = irregular(cell)
    x, y = ufl.SpatialCoordinate(msh)
    z = x * (1 - x) * y * (1 - y)
    K = ufl.exp(x + y)
    centre, radius = np.array([0.31, 0.58]), 0.01
    problem = rtrecover.MixedProblem(msh, 2, diffusion=K, reaction=3.0, wells=[(centre, 2, radius)])
    a, b = centre * (1 - centre)
    mean = a * b - radius**2 * (a + b) / 4 + radius**4 / 24
    assert_encloses(problem.enclose(weight=3 * z - ufl.div(K * ufl.grad(z))), 2 * mean, 1e-3)


@pytest.mark.parametrize("cell", ["triangle", *serial("quadrilateral")])
def test_a_quantity_with_an_exact_dual_is_not_widened_by_the_rules_at_wells(cell):
    """Between two rivers, each takes the share of a rate that the lever rule gives."""
    msh, tags = aquifer(cell, n=4)
    wells = [(WELL, 1.0, RADIUS), ((1499.97, 20.0), -0.25, RADIUS)]
    conditions = {"dirichlet": {1: 3.0, 2: 3.0}, "neumann": 0.0, "facet_tags": tags}
    problem = rtrecover.MixedProblem(msh, 1, wells=wells, **conditions)
    assert_encloses(problem.enclose(inflow=(1, 2)), -0.75, 1e-10)
    assert_encloses(problem.enclose(inflow=2), (0.25 * 1499.97 - WELL[0]) / SIDE, 1e-8)
    assert_encloses(problem.enclose(surface_mean=1), 3.0, 1e-10)


def test_new_rates_expand_nothing_again_and_give_what_a_new_problem_does(monkeypatch):
    msh, _ = aquifer(n=8)
    rates = [fem.Constant(msh, default_scalar_type(each)) for each in (1.0, 0.0)]
    K = fem.Constant(msh, default_scalar_type(1.0))
    wells = [(WELL, rates[0], RADIUS), ((300.0, 700.0), rates[1], RADIUS)]
    asked = [{"well": 0}, {"point": OBSERVED}, {"weight": 1.0}]

    def state():
        return rtrecover.MixedProblem(msh, 1, 1e-6, K, wells=wells)

    def ends(problem):
        problem.solve()
        return np.array(
            [[each.lower, each.upper] for each in (problem.enclose(**a) for a in asked)]
        )

    problem = state()
    ends(problem)
    rates[0].value = -3.0
    rates[1].value = 2.0
    expected = ends(state())
    with monkeypatch.context() as patched:
        patched.setattr(expansions, "_expanded", None)
        assert ends(problem) == pytest.approx(expected, rel=1e-10)
    K.value = 2.0
    assert ends(problem) == pytest.approx(expected / 2, rel=1e-10)


@pytest.mark.parametrize(
    ("well", "error"), [(1, ValueError), (-1, ValueError), (0.0, TypeError), (True, TypeError)]
)
def test_a_wrong_number_of_a_well_is_refused(well, error):
    problem = rtrecover.MixedProblem(aquifer(n=2)[0], 1, wells=[(WELL, 1.0, RADIUS)])
    with pytest.raises(error, match="from 0"):
        problem.enclose(well=well)


@pytest.mark.serial
def test_errors_beside_a_well_are_bounded_closely():
    """The head in the bore is the exact energy, from which both errors follow."""
    msh, _ = aquifer(n=10)
    problem = rtrecover.MixedProblem(msh, 1, wells=[(WELL, 1.0, RADIUS)])
    flux, _ = problem.solve()
    in_cell = problem.enclose(weight=-ufl.div(flux)).value
    energy = fem.assemble_scalar(fem.form(ufl.inner(flux, flux) * ufl.dx)).real
    bound = problem.error_bound()
    assert bound.lower < np.sqrt(in_bore(WELL) - 2 * in_cell + energy) < bound.total
    assert bound.total < 1.1 * bound.lower
    assert bound.certainty == "sampled"

    u_h = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    u_h.interpolate(lambda x: green(x[:2], WELL))
    energy = fem.assemble_scalar(fem.form(ufl.inner(ufl.grad(u_h), ufl.grad(u_h)) * ufl.dx)).real
    error = np.sqrt(in_bore(WELL) - 2 * rtrecover.probe(u_h, WELL).real + energy)
    bound = problem.error_bound(scalar=u_h)
    assert bound.lower < error < bound.total < 1.1 * bound.lower


def island():
    """A polygon of 32 sides in the unit circle, with its boundary tagged 1."""
    msh = mesh.create_rectangle(
        WORLD, [[-1, -1], [1, 1]], [8, 8], diagonal=mesh.DiagonalType.crossed
    )
    x = msh.geometry.x
    x *= abs(x).max(axis=1, keepdims=True) / np.linalg.norm(x, axis=1, keepdims=True).clip(min=1e-9)
    facets = mesh.locate_entities_boundary(msh, 1, lambda x: x[0] < 2)
    return msh, mesh.meshtags(msh, 1, facets, 1)


@pytest.mark.slow
def test_a_well_on_a_round_island_is_enclosed_on_the_true_shore():
    centre = np.array([0.62, 0.1])
    wells = [(centre, 1.0, 1e-4)]
    exact = (np.log((1 - centre @ centre) / 1e-4) + 0.25) / (2 * np.pi)
    msh, tags = island()
    with pytest.warns(RuntimeWarning, match="faceted") as caught:
        on_polygon = rtrecover.MixedProblem(msh, 2, wells=wells).enclose(well=0)
    change = float(re.search(r"by about (\S+)\. ", str(caught[0].message))[1])
    assert change == pytest.approx(exact - on_polygon.value, rel=0.25)

    bent = rtrecover.curve(msh, {1: lambda x: x / np.linalg.norm(x, axis=0)}, tags).mesh
    problem = rtrecover.MixedProblem(bent, 2, wells=wells)
    assert_encloses(problem.enclose(well=0), exact, 1e-2)
    assert_encloses(problem.enclose(point=(0, 0)), -np.log(centre @ centre) / (4 * np.pi), 0.1)
    with pytest.warns(RuntimeWarning, match="only approximate the true shape"):
        assert problem.enclose(point=(0.99, 0.05)).upper == np.inf


@pytest.mark.parametrize("bricks", [False, *serial(True)])
def test_a_well_and_a_point_at_a_periodic_seam(bricks):
    """Between two rivers at y = 0 and y = 1, a row of wells has a head in closed form."""
    centre = np.array([0.002, 0.03])

    def head(x):
        total = 0.0
        for n in range(-12, 13):
            rise = np.sinh(np.pi * (x[0] - centre[0] - n) / 2) ** 2
            near, far = (np.sin(np.pi * (x[1] + sign * centre[1]) / 2) ** 2 for sign in (-1, 1))
            total += np.log((rise + far) / (rise + near)) / (4 * np.pi)
        return total

    msh = periodic(2, 8, ranks=WORLD.size, bricks=bricks)
    problem = rtrecover.MixedProblem(msh, 2, dirichlet=0.0, wells=[(centre, 1.0, 1e-4)])
    on_rim = np.mean([head(np.add(centre, (0, step))) for step in (-1e-4, 1e-4)])
    assert_encloses(problem.enclose(well=0), on_rim + 1 / (8 * np.pi), 1e-4)
    for x in ((0.995, 0.04), (0.8, 0.2)):
        assert_encloses(problem.enclose(point=x), head(x), 1e-2)
    with warns("Move a point that lies on the seam"):
        assert problem.enclose(point=(0.0, 0.3)).upper == np.inf


def test_a_well_near_the_axis_of_a_seam_that_joins_by_a_rotation():
    """The four copies of the sector hold four wells. The axis has one place, yet is on the seam."""
    msh = sector(4, 3)

    def head(x):
        return -np.log(abs((x[0] + 1j * x[1]) ** 4 - (0.27 + 0.19j) ** 4)) / (2 * np.pi)

    problem = rtrecover.MixedProblem(msh, 2, dirichlet=head, wells=[((0.27, 0.19), 1.0, 1e-4)])
    assert_encloses(problem.enclose(point=(0.5, 0.5)), head((0.5, 0.5)), 0.02)
    with warns("too near to a periodic seam"):
        assert problem.enclose(point=(0.1, 0.1)).upper == np.inf


@pytest.mark.serial
def test_a_well_in_the_corner_of_a_torus_has_the_head_of_one_in_its_middle():
    def head(centre):
        msh = periodic(2, 8, ranks=1, joined=2)
        wells = [(centre, 1.0, 1e-3)]
        return rtrecover.MixedProblem(msh, 2, reaction=1.0, wells=wells).enclose(well=0)

    middle = head((0.53, 0.48))
    assert_encloses(head((0.03, 0.98)), middle.value, 1e-4)


@pytest.mark.serial
@pytest.mark.parametrize("wall", [-1.0, 1.0], ids=["rivers", "walls"])
def test_a_well_in_a_wedge_of_sixty_degrees_has_five_images(wall):
    msh, tags = aquifer(n=8)
    skew = np.array([[1, 0.5], [0, 0.75**0.5]])
    msh.geometry.x[:, :2] = msh.geometry.x[:, :2] @ skew.T
    centre = 3 + 1j
    turns = np.exp(2j * np.pi * np.arange(3) / 3)

    def head(x):
        z = np.add(x[0], 1j * x[1])[..., None]
        logs = np.log(abs(z - centre * turns)) + wall * np.log(abs(z - np.conj(centre) * turns))
        return 1 - logs.sum(axis=-1) / (2 * np.pi)

    at_corner = {"neumann": {(1, 3): 0.0}} if wall > 0 else {}
    given = {(2, 4): head} | ({} if at_corner else {(1, 3): 1.0})
    wells = [((3, 1), 1.0, RADIUS)]
    problem = rtrecover.MixedProblem(
        msh, 2, wells=wells, dirichlet=given, facet_tags=tags, **at_corner
    )
    assert_encloses(problem.enclose(point=(6, 2)), head((6, 2)), 1e-3)


@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
def test_one_rank_and_many_agree():
    """Most ranks hold no part of a well, and an image's plane lies on another."""

    def results(comm):
        wells = [((0.95, 0.47), 2.0, 0.01)]
        problem = with_every_term(mesh.create_unit_square(comm, 2, 2), 1, wells, 3.0)
        found = problem.enclose(point=(0.2, 0.5))
        return found.lower, found.upper, problem.error_bound().total

    assert results(WORLD) == pytest.approx(results(MPI.COMM_SELF), rel=1e-6)
