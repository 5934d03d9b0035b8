"""Enclosures of quantities whose values are known."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh

import rtrecover
from cases import grids, quantities
from cases.search import enclose_some
from cases.varied import Varied
from meshes import WORLD, tag_cells, tag_sides
from problems import driven, square, with_inner
from rtrecover.postprocessing import pairs, potential, projection


def half_width(enclosure):
    return (enclosure.upper - enclosure.lower) / 2


def assert_encloses(enclosure, exact, within):
    assert enclosure.lower <= exact <= enclosure.upper
    assert enclosure.value == pytest.approx((enclosure.lower + enclosure.upper) / 2, rel=1e-14)
    assert half_width(enclosure) < within


def with_every_term(msh, degree, **options):
    """A problem with the solution exp x · sin (2 y + 0.3), and all three conditions."""
    x, y = ufl.SpatialCoordinate(msh)
    u, diffusion = ufl.exp(x) * ufl.sin(2 * y + 0.3), 1 + x * y
    p = diffusion * ufl.grad(u)
    return rtrecover.MixedProblem(
        msh,
        degree,
        source=2 * u - ufl.div(p),
        diffusion=diffusion,
        reaction=2.0,
        dirichlet={1: u},
        neumann={(3, 4): p},
        robin={2: (3.0, u + p[0] / 3)},
        facet_tags=with_inner(msh, tag_sides(msh), lambda x: np.isclose(x[0], 0.5), 9),
        cell_tags=tag_cells(msh, lambda x: x[0] > 0.5),
        **options,
    )


# The integrals of sin (2 y + 0.3) and of y times that, from 0 to 1.
ACROSS = (np.cos(0.3) - np.cos(2.3)) / 2
MOMENT = (np.sin(2.3) - np.sin(0.3)) / 4 - np.cos(2.3) / 2
QUANTITIES = {
    "Dirichlet inflow": ({"inflow": 1}, -ACROSS),
    "Robin inflow": ({"inflow": 2}, np.e * (ACROSS + MOMENT)),
    "mixed inflow": ({"inflow": (1, 3)}, -ACROSS - 2 * np.cos(0.3) * (np.e - 1)),
    "mean": ({"mean": 1}, 2 * (np.e - np.e**0.5) * ACROSS),
    "mean on a Robin side": ({"surface_mean": 2}, np.e * ACROSS),
    "mean on inner facets": ({"surface_mean": 9}, np.e**0.5 * ACROSS),
    "weight": ({"weight": lambda x: x[0]}, ACROSS),
}


@pytest.mark.serial
@pytest.mark.parametrize("cell", [mesh.CellType.triangle, mesh.CellType.quadrilateral], ids=str)
def test_the_width_falls_like_the_fourth_power_and_beats_the_raw_number(cell):
    coarse, fine = (with_every_term(mesh.create_unit_square(WORLD, n, n, cell), 1) for n in (6, 12))
    for name, (arguments, exact) in QUANTITIES.items():
        enclosure = fine.enclose(**arguments)
        assert_encloses(enclosure, exact, within=half_width(coarse.enclose(**arguments)) / 2**3.7)
        if "inflow" in name:
            raw = fine.inflow(arguments["inflow"])
            assert abs(enclosure.value - exact) < abs(raw - exact) / 50


@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
def test_one_rank_and_many_agree():
    meshes = (mesh.create_unit_square(comm, 4, 4) for comm in (MPI.COMM_SELF, WORLD))
    alone, together = (with_every_term(msh, 1) for msh in meshes)
    for arguments in ({"surface_mean": 9}, {"point": (0.5, 0.5), "radius": 0.1}):
        one, many = alone.enclose(**arguments), together.enclose(**arguments)
        # The potential's iteration stops early, and may do so a step apart.
        assert [many.lower, many.upper] == pytest.approx(
            [one.lower, one.upper], abs=half_width(one) / 100
        )


@pytest.mark.serial
def test_given_data_has_no_width_beyond_rounding():
    problem = with_every_term(square(4)[0], 2)
    assert_encloses(problem.enclose(inflow=3), -2 * np.cos(0.3) * (np.e - 1), within=1e-11)
    assert_encloses(problem.enclose(surface_mean=1), ACROSS, within=1e-11)


@pytest.mark.serial
def test_a_loose_iterative_solve_is_enclosed_too():
    msh, options = square(12)[0], {"solver": "iterative", "petsc_options": {"ksp_rtol": 0.05}}
    problem, (arguments, exact) = with_every_term(msh, 1, **options), QUANTITIES["Robin inflow"]
    assert abs(problem.inflow(2) - with_every_term(msh, 1).inflow(2)) > 1e-4
    assert_encloses(problem.enclose(**arguments), exact, within=1e-3)


def test_a_series_solution_in_a_cube():
    """The mean of the solution of −Δu = 1 with u = 0."""
    odd = np.arange(1, 300, 2.0)
    m, n = np.meshgrid(odd, odd)
    k = np.pi * np.hypot(m, n)
    mean = (64 / (np.pi**4 * m**2 * n**2 * k**2) * (1 - 2 * np.tanh(k / 2) / k)).sum()
    msh = grids.distribute(*grids.bricks(4, dim=3, turned=True))
    problem = rtrecover.MixedProblem(msh, 2, source=1.0, dirichlet=0.0)
    assert_encloses(problem.enclose(weight=1.0), mean, within=2e-4 * mean)


@pytest.mark.serial
def test_a_sensor_beside_a_well_under_gravity():
    """Outside the well u is harmonic, so its mean over a disc is its value at the centre."""
    rate, permeability, gravity = 1e-4, 1e-9, -9810.0

    def u(x):
        distance = np.hypot(x[0] - 0.31, x[1] - 0.42)
        return 1e5 + gravity * x[1] - rate / (2 * np.pi * permeability) * np.log(distance)

    def solve(msh):
        return rtrecover.MixedProblem(
            msh,
            2,
            diffusion=permeability,
            body_force=[0.0, gravity],
            wells=[((0.31, 0.42), rate, 0.01)],
            dirichlet=u,
        )

    def goal(problem):
        return problem.enclose(point=(0.7, 0.6), radius=0.005)

    *_, last = rtrecover.adapt(solve, square(4)[0], goal=goal, tolerance=10.0, fraction=0.7)
    assert last.stop == "tolerance"
    assert last.num_cells < 200  # Neither disc needs cells of its own size.
    assert_encloses(last.estimate, u(np.array([0.7, 0.6])), within=10.0)


def test_a_difference_where_nothing_fixes_the_level():
    """The source is out of balance by 0.1 %, which the solve takes out evenly."""
    msh = square(8)[0]
    x, _ = ufl.SpatialCoordinate(msh)
    problem = rtrecover.MixedProblem(msh, 2, source=np.pi**2 * ufl.cos(np.pi * x) + 5e-3, neumann=0)
    assert_encloses(problem.enclose(weight=ufl.sign(0.5 - x) + 1e-3), 2 / np.pi, within=1e-6)


@pytest.mark.serial
def test_a_negative_diffusion_gives_the_mirrored_enclosure():
    msh, tags = square(4)
    plus, minus = (
        driven(msh, tags, diffusion=sign, source=sign, neumann={3: 0}, robin={4: (sign, 0)})
        for sign in (1.0, -1.0)
    )
    one, other = plus.enclose(inflow=1), minus.enclose(inflow=1)
    assert [one.lower, one.upper] == pytest.approx([-other.upper, -other.lower], rel=1e-10)


@pytest.mark.serial
def test_a_curved_surface():
    """DOLFINx integrates the exact solution over the boundary of a coarse disc."""
    points, cells = grids.quadratic(*grids.bricks(2))
    x, y = 2 * points.T - 1
    points = np.column_stack([x * np.sqrt(1 - y**2 / 2), y * np.sqrt(1 - x**2 / 2)])
    msh = grids.distribute(points, cells, order=2)
    rim = mesh.locate_entities_boundary(msh, 1, lambda x: np.full(x.shape[1], True))
    x, y = ufl.SpatialCoordinate(msh)
    u, ds = 2 * x**2 - y**2 + x * y + 300, ufl.ds(msh, degree=40)
    tags = mesh.meshtags(msh, 1, rim, 1)
    robin = 2.0, u + ufl.dot(ufl.grad(u), ufl.FacetNormal(msh)) / 2
    problem = rtrecover.MixedProblem(msh, 3, source=-2.0, robin=robin, facet_tags=tags)
    exact = fem.assemble_scalar(fem.form(u * ds)) / fem.assemble_scalar(fem.form(1.0 * ds))
    assert_encloses(problem.enclose(surface_mean=1), exact.real, within=1e-3)


@pytest.mark.serial
@pytest.mark.parametrize("poor", ["potential", "flux"])
def test_the_enclosure_is_attained_if_one_of_the_pair_is_poor(poor, monkeypatch):
    """Here the dual problem is the problem itself, so each end is one of its energy principles."""
    if poor == "flux":
        monkeypatch.setattr(projection.Projection, "improve", lambda *_: 0.0)
    else:
        find = potential.find_potential

        def spoiled(*arguments):
            s = find(*arguments)
            return s._replace(local=1.1 * s.local)

        monkeypatch.setattr(pairs, "find_potential", spoiled)
    odd = np.arange(1, 20_000, 2.0)
    exact = 1 / 12 - 16 / np.pi**5 * (np.tanh(odd * np.pi / 2) / odd**5).sum()
    problem = rtrecover.MixedProblem(square(24)[0], 1, source=1.0, dirichlet=0.0)
    enclosure = problem.enclose(weight=1.0)
    share = (exact - enclosure.value) / half_width(enclosure)
    assert 0.9 < (share if poor == "potential" else -share) <= 1


@pytest.mark.serial
@pytest.mark.skipif(default_scalar_type != np.float64, reason="the cases are real")
# In seed 266, the flow along a Neumann side is half a million times that across it. In 495,
# the sensor lies in a thin cell that is bent by far more than its width. In 1186, the given
# flow changes by its own size within 2e-7 of the domain's width from the side.
@pytest.mark.parametrize(
    ("seed", "bricks"), [*((n, False) for n in (7, 14, 15, 266, 495, 1186)), (31, True)]
)
@pytest.mark.slow
def test_some_seeds_of_the_search_for_counterexamples(seed, bricks):
    found = enclose_some(seed, bricks=bricks, count=4)
    assert all(each.miss <= 1 for each in found), found
    assert all(each.width < np.inf for each in found), found


@pytest.mark.serial
@pytest.mark.slow
@pytest.mark.skipif(default_scalar_type != np.float64, reason="the cases are real")
def test_a_sensor_on_a_long_dirichlet_face_beside_an_interface():
    """The sensor's odd image must be folded as the sensor is, or the two no longer cancel."""
    drawn = Varied(1613, WORLD)
    _, (arguments, quantity) = quantities.some(drawn, np.random.default_rng([1613, 11]), 2)
    found = drawn.problem.enclose(**arguments)
    assert quantity(fineness=2).sum() in found
    assert found.half_width < 1e7  # The sensor is a millionth of its face, and is cut by it.
