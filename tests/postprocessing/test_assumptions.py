"""Problems at the edge of the proof's assumptions get a true bound, or an infinite one aloud."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh

import rtrecover
from cases.exact import norm, order
from expectations import warns
from meshes import WORLD, from_arrays, tag_cells, tag_sides, tensor
from problems import Quadrature, driven, square, with_inner
from rtrecover.cellwise.rules import refinement
from rtrecover.postprocessing import pairs


def box(lower, upper, cells):
    """A rectangle or box with the tags of `tag_sides`."""
    msh = (mesh.create_unit_square if len(cells) == 2 else mesh.create_unit_cube)(WORLD, *cells)
    tags, x = tag_sides(msh), msh.geometry.x[:, : len(cells)]
    x[:] = lower + x * np.subtract(upper, lower)
    return msh, tags


def enclosure(problem):
    flow, bound = problem.inflow(1).real, problem.error_bound()
    return flow + bound.lower**2, flow + bound.total**2


@pytest.mark.parametrize("cells", [(8, 2), pytest.param((4, 1, 1), marks=pytest.mark.slow)])
def test_a_linear_diffusion_that_nearly_vanishes_on_a_plane(cells):
    msh, tags = box(0, 1, cells)
    diffusion, layer = fem.Function(fem.functionspace(msh, ("Lagrange", 1))), 2 / cells[0]
    diffusion.interpolate(lambda x: np.where(np.isclose(x[0], 0.5), 1e-6, 1))
    problem = driven(msh, tags, diffusion=diffusion)
    exact = 1 / (1 - layer + layer * np.log(1e6) / (1 - 1e-6))
    # The exact flux is constant, so only the graded rule's error of about 1e-10 is left.
    least, most = enclosure(problem)
    assert least == pytest.approx(exact, rel=1e-8)
    assert exact < most < 3 * exact


@pytest.mark.serial
@pytest.mark.parametrize(("cells", "degree", "kind"), [(64, 2, "UFL"), (16, 1, "Python")])
@pytest.mark.slow
def test_a_wide_ring_around_a_well(cells, degree, kind):
    msh, tags = box([0.1, 0], [500, 10], (cells, 1))
    radius, exact = ufl.SpatialCoordinate(msh)[0], 20 * np.pi / np.log(5000)
    around = 2 * np.pi * radius if kind == "UFL" else lambda x: 2 * np.pi * x[0]
    problem = driven(msh, tags, degree, diffusion=around)
    least, most = enclosure(problem)
    assert least == pytest.approx(exact, rel=1e-8)
    assert exact < most < 1.1 * exact

    flux, uniform = problem.solve()[0], ufl.as_vector([-exact / 10, 0])
    raw = norm(flux - uniform, 4)
    assert problem.error_bound().lower <= raw + 1e-12
    for better in (problem.recover_conservative(), rtrecover.recover_conservative(flux, around)):
        assert norm(better - uniform, 4) <= raw + 1e-11


@pytest.mark.parametrize("kind", ["UFL", "Python"])
def test_on_the_axis_the_energy_is_infinite_and_the_cure_works(kind):
    def ring(inner):
        msh, tags = box([inner, 0], [1, 1], (4, 4))
        radius = ufl.SpatialCoordinate(msh)[0] if kind == "UFL" else lambda x: x[0]
        return driven(msh, tags, diffusion=radius, dirichlet={3: 1, 4: 0})

    problem = ring(0)
    with warns():
        assert problem.inflow(3) == pytest.approx(0.5, rel=0.1)
    with warns("infinite: the diffusion falls to zero at the edge of 4 cells.*small radius"):
        bound = problem.error_bound()
    assert (bound.lower, bound.upper) == (0, np.inf)

    problem = ring(1e-7)
    flow, bound = problem.inflow(3).real, problem.error_bound()
    assert flow + bound.lower**2 < 0.5 <= flow + bound.upper**2 + 1e-9 < 0.51


def test_a_dip_of_the_diffusion_inside_the_cells():
    def dip(least):
        return driven(*square(4), diffusion=lambda x: least + (x[0] - 0.37) ** 2)

    exact = 0.1 / (np.arctan(6.3) + np.arctan(3.7))
    assert enclosure(dip(1e-2)) == pytest.approx((exact, exact), rel=1e-4)
    with warns("does not resolve diffusion: it falls so low inside 8 cells"):
        assert dip(1e-10).error_bound().total == np.inf


@pytest.mark.serial
def test_a_skin_that_no_gauss_point_sees():
    problem = driven(*square(4), diffusion=lambda x: 1 / (1 + 1e4 * np.exp(-1e4 * abs(x[0] - 0.5))))
    assert problem.inflow(1) == pytest.approx(1 / 3, rel=1e-8)


def test_a_jump_of_the_diffusion_inside_the_cells_leaves_the_lower_bound_true():
    problem = driven(*square(4), diffusion=lambda x: np.where(x[0] > 0.37, 1e3, 1))
    exact, flux = 1 / (0.37 + 0.63e-3), problem.solve()[0]
    with warns("inverse of the diffusion is integrated only to"):
        bound = problem.error_bound()
    raw = norm(flux + ufl.as_vector([exact, 0]), 2)
    assert bound.lower == 0 < raw < bound.total < np.inf
    assert norm(problem.recover_conservative() - flux, 2) < 1e-13


@pytest.mark.serial
def test_a_source_beside_a_diffusion_that_vanishes_at_a_point(unsharpened):
    msh, _ = square(4)
    x = ufl.SpatialCoordinate(msh)
    diffusion, u = x[0] + x[1], ufl.sin(2 * x[0] + x[1])
    problem = rtrecover.MixedProblem(
        msh, 1, -ufl.div(diffusion * ufl.grad(u)), diffusion, dirichlet=u
    )
    error = norm((problem.solve()[0] - diffusion * ufl.grad(u)) / ufl.sqrt(diffusion), 30)
    assert error < problem.error_bound().total < 2 * error


@pytest.mark.parametrize("degree", [1, 2])
def test_a_robin_coefficient_that_varies(degree):
    problem = driven(*square(4), degree, dirichlet={1: 1}, robin={2: (lambda x: 1 + 4 * x[1], 0)})
    least, most = enclosure(problem)
    exact = 0.735552865  # from Lagrange elements of degree 4 on 32 × 32 squares
    assert least < exact < most
    assert most - exact < 0.3 * (exact - problem.inflow(1).real)


def test_with_a_varying_robin_coefficient_the_error_falls_by_exactly_the_correction():
    msh, _ = square(3)
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    u, alpha = ufl.exp(x[0]) * ufl.sin(2 * x[1]), 0.05 + x[0] + x[1]
    p = ufl.grad(u)
    problem = rtrecover.MixedProblem(msh, 1, -ufl.div(p), robin=(alpha, u + ufl.dot(p, n) / alpha))
    flux, better = problem.solve()[0], problem.recover_conservative()

    def square_of(e):
        form = ufl.inner(e, e) * ufl.dx(degree=10) + abs(ufl.dot(e, n)) ** 2 / alpha * ufl.ds(
            degree=40
        )
        return WORLD.allreduce(fem.assemble_scalar(fem.form(form))).real

    raw = square_of(p - flux)
    assert square_of(p - better) + square_of(better - flux) == pytest.approx(raw, rel=1e-7)
    assert raw**0.5 < problem.error_bound().total < 1.2 * raw**0.5


def test_an_outflow_condition_with_rounding_on_the_walls():
    msh, tags = square(4)
    along = ufl.dot(ufl.as_vector([1, -3e-18]), ufl.FacetNormal(msh))
    for robin in ({(2, 3, 4): (along, 0)}, {2: (along, 0), (3, 4): (along, 0)}):
        problem = driven(msh, tags, dirichlet={1: 1}, neumann=None, robin=robin)
        assert problem.inflow(1) == pytest.approx(0.5, rel=1e-12)
        assert problem.error_bound().total < 1e-7  # a few times the root of that rounding


def test_neumann_data_on_the_end_of_a_long_cell_is_not_met_to_degree_k():
    msh, tags = box(0, [100, 1], (10, 1))
    problem = driven(msh, tags, dirichlet={2: 0}, neumann={1: lambda x: 2 * x[1], (3, 4): 0})
    # The exact flux is −e₁, and a layer at the left end with this energy, by its cosine series.
    layer = sum(32 / (np.pi * n) ** 5 for n in range(1, 99, 2))
    for rounds in (0, 1, 3):
        assert norm(problem.recover_conservative(rounds) + ufl.as_vector([1, 0]), 2) < 1e-12
    bound = problem.error_bound()
    assert bound.lower < layer**0.5 < bound.total < 5 * layer**0.5


@pytest.mark.serial
@pytest.mark.parametrize("degree", [1, 2])
def test_with_smooth_neumann_data_the_order_is_k_plus_one(degree):
    errors = []
    for n in (6, 24):
        msh, _ = square(n)
        x, quadrature = ufl.SpatialCoordinate(msh), Quadrature(msh, 8)
        p = ufl.grad(ufl.exp(2 * x[0]) * ufl.sin(2 * x[1] + 1))
        better = rtrecover.MixedProblem(msh, degree, neumann=p).recover_conservative(5)
        errors.append(quadrature.energy(quadrature(better - p), np.ones(2 * n * n)))
    assert order([1, 16], errors) > degree + 0.93


@pytest.mark.parametrize("cause", ["negative reaction", "source at points"])
def test_without_a_bound_neumann_data_is_met_as_the_raw_flux_meets_it(cause):
    msh, tags = square(4)
    data = {"source": 100.0, "reaction": -1.0}
    if cause == "source at points":
        element = basix.ufl.quadrature_element("triangle", degree=2)
        data = {"source": fem.Function(fem.functionspace(msh, element))}
        data["source"].x.array[:] = 100
    problem = driven(msh, tags, neumann={3: 0, 4: lambda x: x[0]}, **data)
    found = rtrecover.probe(problem.recover_conservative(), [[0.05, 1], [0.2, 1]])[:, 1]
    assert found == pytest.approx([1 / 8, 1 / 8])


def test_changed_loads_do_not_reach_the_test_of_the_neumann_data():
    msh, tags = square(4)
    source = fem.Constant(msh, default_scalar_type(0))
    problem = driven(msh, tags, source=source, neumann={3: 0, 4: lambda x: x[0] * (1 - x[0])})
    problem.solve()
    points = [[0.05, 1], [0.2, 1]]
    met = rtrecover.probe(problem.recover_conservative(), points)[:, 1]
    source.value = 1
    with warns("changed since the last solve.*only as well as the raw flux"):
        kept = rtrecover.probe(problem.recover_conservative(), points)[:, 1]
    assert met[1] - met[0] == pytest.approx(0.75 * 0.15)
    assert kept == pytest.approx(2 * [1 / 8 - 1 / 48])


@pytest.mark.serial
def test_faint_fast_dirichlet_data_on_a_good_conductor():
    msh, tags = square(4)
    tags = with_inner(msh, tags, lambda x: np.isclose(x[0], 0.5), 9)

    def u(x):
        slow, fast = (np.cos(w * x[0]) * np.exp(-w * x[1]) for w in (2 * np.pi, 120 * np.pi))
        return np.where(x[0] < 0.5, slow, 1e-5 * fast)

    data = {"diffusion": lambda x: np.where(x[0] < 0.5, 1, 1e8), "neumann": {(1, 2, 9): 0}}
    bound = driven(msh, tags, 2, dirichlet=u, **data).error_bound()
    fast = np.sqrt(1e8 * 1e-10 * 120 * np.pi / 4)  # all of that wave's energy is missed
    assert fast < bound.total < 2 * fast


@pytest.mark.parametrize("place", [0.5, 0.43], ids=["at a vertex", "inside a facet"])
@pytest.mark.parametrize("cells", [(8, 8), pytest.param((2, 2, 2), marks=pytest.mark.serial)])
def test_a_small_jump_among_large_waves(cells, place):
    size = 0.03 if len(cells) == 3 and place != 0.5 else 1e-3  # a face's lattice is coarser

    def data(x):
        return np.sin(2 * np.pi * (x[0] + x[1])) + size * (x[0] > place)

    with warns("infinite: the Dirichlet data jumps"):
        assert (
            rtrecover.MixedProblem(box(0, 1, cells)[0], 1, dirichlet=data).error_bound().total
            == np.inf
        )


@pytest.mark.serial
def test_faces_whose_data_agree_only_at_the_nodes_of_their_edge():
    msh, tags = box(0, 1, (1, 1, 1))
    with warns("infinite: the Dirichlet data jumps"):
        data = {1: lambda x: np.sin(2 * np.pi * x[2]), 3: 0}
        assert driven(msh, tags, dirichlet=data).error_bound().total == np.inf


@pytest.mark.parametrize("degree", [5, 11])
def test_neumann_data_whose_roots_are_gauss_points(degree):
    msh, tags = square(1)
    data = fem.Function(fem.functionspace(msh, ("DG", degree)))
    legendre = np.polynomial.Legendre.basis(degree, [0, 1])
    data.interpolate(lambda x: legendre(x[0]))
    bound = driven(msh, tags, dirichlet=None, neumann={3: data, None: 0}).error_bound()
    # The flux is zero, so the error is the solution's norm, which is a cosine series.
    (points, weights), w = np.polynomial.legendre.leggauss(400), np.pi * np.arange(1, 200)
    terms = np.cos(np.outer(w, points + 1) / 2) @ (weights * legendre((points + 1) / 2))
    error = np.sqrt((terms**2 / (2 * w * np.tanh(w))).sum())
    assert bound.lower < error < bound.total < 8 * error


def test_a_flux_for_a_problem_without_a_solution():
    msh, tags = square(3)
    nothing = driven(msh, tags, dirichlet={1: 0, 2: 0}).solve()
    with pytest.raises(ValueError, match="no solution"):
        rtrecover.MixedProblem(msh, 1, 1.0, neumann=0).error_bound(*nothing)


def test_what_no_solve_equilibrates_is_bounded_too(monkeypatch, unsharpened):
    monkeypatch.setattr(pairs, "_MOST_SOLVES", 0)
    options = {"solver": "iterative", "petsc_options": {"ksp_rtol": 0.1, "pc_type": "jacobi"}}
    problem = driven(*square(12), **options)
    error = norm(problem.solve()[0] + ufl.as_vector([1, 0]), 2)
    bound = problem.error_bound()
    assert bound.lower <= error <= bound.total < np.inf
    assert error > 1e-3
    flow = problem.enclose(inflow=1)
    assert flow.lower <= 1 <= flow.upper


def test_the_error_of_a_source_integral_that_passes_through_insulation():
    msh, tags = square(24)
    metal = tag_cells(msh, lambda x: x[0] > 0.5)
    data = {"diffusion": {0: 1e-2, 1: 1e9}, "cell_tags": metal, "dirichlet": {1: 0}}
    problem = driven(msh, tags, source=lambda x: 1.0 * (x[0] > 0.7013), **data)
    # In the insulation the exact flux is constant, and all of its error comes from quadrature.
    missed = abs(problem.inflow(1) + 0.2987) * (0.5 / 1e-2) ** 0.5
    # The bound drains all errors along a single row of cells, which resists 24 times as much.
    assert 1e-5 < missed < problem.error_bound().total < 150 * 24**0.5 * missed


@pytest.mark.parametrize(("thickness", "doubts"), [(1e-4, []), (1e-7, ["Rounding may change"])])
def test_a_flow_across_flat_cells_is_right_or_reported(thickness, doubts):
    msh = from_arrays(*tensor([0, 0.25, 0.5, 0.5 + thickness, 1 + thickness], np.linspace(0, 1, 5)))
    ends = mesh.locate_entities_boundary(msh, 1, lambda x: (x[0] == 0) | (x[0] > 1))
    right = mesh.compute_midpoints(msh, 1, ends)[:, 0] > 0.5
    tags = mesh.meshtags(msh, 1, ends, (1 + right).astype(np.int32))
    layer = tag_cells(msh, lambda x: (x[0] > 0.5) & (x[0] < 0.5 + thickness))
    with warns(*doubts):
        flow = driven(msh, tags, 2, diffusion={0: 1, 1: 2 * thickness}, cell_tags=layer).inflow(1)
    # Rounding grows with the square of the aspect ratio.
    assert flow == pytest.approx(2 / 3, rel=1e-15 / thickness**2)


@pytest.mark.serial
def test_a_higher_degree_that_misses_a_narrow_inflow_is_not_believed(monkeypatch):
    monkeypatch.setattr(refinement, "FEW_POINTS", 2500)  # only the lowest degree is searched
    msh, tags = box(0, [1, 1e-3], (4, 1))

    def tent(x):
        return 1e-9 + np.maximum(0, 1 - abs(x[0] - 0.66) / 0.002)

    problem = driven(msh, tags, dirichlet={1: 0}, neumann={4: tent, None: 0})
    assert problem.inflow(4) == pytest.approx(0.002, rel=1e-3)
    # The exact flux runs from the tent to the left end, and the computed one ramps up over a cell.
    size, bound = norm(problem.solve()[0], 2), problem.error_bound()
    assert bound.lower < 0.3 * size
