"""The bounds of a Lagrange function's error."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh

import rtrecover
from cases import grids
from cases.exact import galerkin
from cases.search import TOLERANCE, bound_a_scalar
from expectations import warns
from meshes import WORLD, from_arrays, tag_sides
from problems import Quadrature, driven, square
from rtrecover.postprocessing import pairs
from solving import serial, slow

IS_COMPLEX = np.issubdtype(default_scalar_type, np.complexfloating)


def interpolant(msh, degree, values):
    u_h = fem.Function(fem.functionspace(msh, ("Lagrange", degree)))
    u_h.interpolate(values)
    return u_h


def norm_of_gradient(w, msh):
    quadrature = Quadrature(msh)
    return quadrature.energy(quadrature(ufl.grad(w)), np.ones(len(quadrature.dx)))


@pytest.mark.parametrize("grid", ["perturbed", *serial("bricks")])
@pytest.mark.parametrize("degree", [1, *serial(2)])
def test_the_bounds_are_sharp_for_a_smooth_solution(grid, degree):
    points, cells = grids.perturbed(40) if grid == "perturbed" else grids.bricks(40, shift=0.2)
    msh = from_arrays(points, cells)
    x, y = ufl.SpatialCoordinate(msh)
    u = ufl.exp(x + y) * ufl.sin(2 * ufl.pi * x) * ufl.cos(ufl.pi * y)
    u_h = galerkin(msh, degree, u)
    problem = rtrecover.MixedProblem(msh, 1, source=-ufl.div(ufl.grad(u)), dirichlet=u)
    bound, error = problem.error_bound(scalar=u_h), norm_of_gradient(u - u_h, msh)
    assert 0.9 * error < bound.lower <= error <= bound.total < 1.03 * error

    quadrature = Quadrature(msh)
    local = np.sqrt(((abs(quadrature(ufl.grad(u - u_h))) ** 2).sum(axis=2) * quadrature.dx).sum(1))
    misses = bound.indicators.x.array[: len(local)] - local
    assert WORLD.allreduce(misses @ misses) < (0.15 * error) ** 2


@pytest.mark.parametrize("bricks", [False, True])
@pytest.mark.parametrize("seed", [1, *slow(0, *range(2, 8))])
def test_drawn_problems_are_no_counterexamples(seed, bricks):
    lower, upper, _ = bound_a_scalar(seed, bricks=bricks)
    assert lower <= 1 + TOLERANCE
    assert 1 - TOLERANCE <= upper < np.inf


@pytest.mark.parametrize("sign", [1, -1])
def test_the_norm_has_the_reaction_and_the_robin_sides(sign):
    """Here u = 1 + x and u_h = 0, so the squared error is 2 + 3 · 7/3 + 5 · 4."""
    msh, tags = square(3)
    data = {"diffusion": 2.0 * sign, "reaction": 3.0 * sign, "robin": {2: (5.0 * sign, 2.4)}}
    problem = driven(msh, tags, source=lambda x: 3 * sign * (1 + x[0]), dirichlet={1: 1}, **data)
    bound = problem.error_bound(scalar=interpolant(msh, 1, lambda x: 0 * x[0]))
    assert (bound.lower, bound.total) == pytest.approx((29**0.5, 29**0.5), rel=1e-9)


def test_a_poor_potential_is_made_up_for_by_its_residual(monkeypatch, unsharpened):
    """With u_h = u, any s other than u must be found out."""
    find_potential = pairs.find_potential

    def spoiled(*arguments):
        s = find_potential(*arguments)
        return s._replace(local=s.local + 0.1 * s.local * (1 - s.local))

    monkeypatch.setattr(pairs, "find_potential", spoiled)
    msh, tags = square(4)
    bound = driven(msh, tags).error_bound(scalar=interpolant(msh, 1, lambda x: 1 - x[0]))
    assert bound.lower < 1e-12
    assert bound.total < 1e-5  # the root of rounding


def test_where_nothing_fixes_u_its_level_does_not_count():
    msh, _ = square(8)
    x, _ = ufl.SpatialCoordinate(msh)
    u = ufl.cos(ufl.pi * x)
    problem = rtrecover.MixedProblem(msh, 1, source=ufl.pi**2 * u, neumann=0)
    u_h = interpolant(msh, 1, lambda x: 1e5 + np.cos(np.pi * x[0]))
    bound, error = problem.error_bound(scalar=u_h), norm_of_gradient(u - u_h, msh)
    assert 0.95 * error < bound.lower <= error <= bound.total < 1.05 * error


@pytest.mark.serial
def test_a_stiff_robin_side_counts_what_the_function_misses_of_the_ambient():
    """With α = 1e16 the error is all on the side, where u is the ambient."""
    msh, tags = square(2)
    robin = {1: (1e16, lambda x: np.sin(9 * x[1]))}
    problem = driven(msh, tags, dirichlet={2: 0}, robin=robin)
    bound = problem.error_bound(scalar=interpolant(msh, 1, lambda x: 0 * x[0]))
    error = 1e8 * (0.5 - np.sin(18) / 36) ** 0.5
    assert 0.5 * error < bound.lower <= error <= bound.total < 1.5 * error


def test_it_reads_the_present_data_and_leaves_the_last_solve_alone():
    msh, tags = square(3)
    left = fem.Constant(msh, default_scalar_type(1))
    problem = driven(msh, tags, dirichlet={1: left, 2: 0})
    problem.solve()
    left.value = 3 + 4j if IS_COMPLEX else 5
    for degree in (1, 2):
        bound = problem.error_bound(scalar=interpolant(msh, degree, lambda x: 0 * x[0]))
        assert (bound.lower, bound.total) == pytest.approx((5, 5), rel=1e-9)
    assert problem.inflow(1) == pytest.approx(1, rel=1e-10)


def test_a_part_of_a_mixed_function_with_stale_ghosts():
    msh, tags = square(4)
    elements = [basix.ufl.element("Lagrange", "triangle", 2, shape=s) for s in ((2,), ())]
    w = fem.Function(fem.functionspace(msh, basix.ufl.mixed_element(elements)))
    w.sub(1).interpolate(lambda x: 1 - x[0] ** 2)
    w.sub(0).sub(1).interpolate(lambda x: 1 - x[0] ** 2)
    w.x.array[w.x.index_map.size_local :] = 7
    before = w.x.array.copy()
    for part in (w.sub(1), w.sub(0).sub(1)):
        bound = driven(msh, tags).error_bound(scalar=part)
        assert (bound.lower, bound.total) == pytest.approx((3**-0.5, 3**-0.5), rel=1e-9)
    assert (w.x.array == before).all()


def test_jumping_dirichlet_data_has_no_finite_bound():
    msh, tags = square(3)
    problem = driven(msh, tags, dirichlet={1: 1, 3: 0})
    with warns("jumps"):
        bound = problem.error_bound(scalar=interpolant(msh, 1, lambda x: x[0]))
    assert (bound.lower, bound.total) == (0, np.inf)


def test_what_is_refused():
    msh, tags = square(2)
    problem, other = driven(msh, tags), mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
    for where, element, error, words in [
        (msh, ("DG", 1), TypeError, r"error_bound\(flux, scalar\)"),
        (msh, ("CR", 1), TypeError, "not continuous"),
        (msh, ("Lagrange", 1, (2,)), TypeError, r"w\.sub\(i\)"),
        (msh, ("iso", 1), ValueError, "one polynomial"),
        (other, ("Lagrange", 1), ValueError, "another mesh"),
    ]:
        with pytest.raises(error, match=words):
            problem.error_bound(scalar=fem.Function(fem.functionspace(where, element)))
    u_h = interpolant(msh, 1, lambda x: np.where(x[0] + x[1] < 0.1, np.nan, 1))
    with pytest.raises(ValueError, match="scalar is NaN"):
        problem.error_bound(scalar=u_h)
    with pytest.raises(ValueError, match="drift"):
        drifting = rtrecover.MixedProblem(msh, 1, drift=[1, 0], facet_tags=tag_sides(msh))
        drifting.error_bound(scalar=interpolant(msh, 1, lambda x: x[0]))
