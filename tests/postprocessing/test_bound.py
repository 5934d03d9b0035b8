"""lower ≤ error ≤ total, however coarse, rough or unfinished the solution is."""

import warnings

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem

import plain_mixed
import rtrecover
from cases import singular
from cases.exact import manufacture, norm
from expectations import warns
from fields import largest
from meshes import WORLD, from_arrays, tag_sides, tensor
from problems import Known, Quadrature, driven, random_mesh, square

real_only = pytest.mark.skipif(default_scalar_type != np.float64, reason="the case is real")


def random_problem(seed, comm=WORLD):
    rng, dim = np.random.default_rng(seed), 2 + (seed % 3 == 2)
    msh = random_mesh(dim, rng.integers(2, 7 if dim == 2 else 4), seed, comm)
    known = Known(msh, seed, contrast=10.0 ** rng.choice([0, 2, 8]))
    kinds = rng.choice(["dirichlet", "neumann", "robin"], 2 * dim)
    reaction = rng.choice([0, 0, 1e-3, 10, 1e5]) if set(kinds) != {"neumann"} else 1.0
    tags = {kind: (1 + np.flatnonzero(kinds == kind)).tolist() for kind in ("neumann", "robin")}
    robin = {tag: 10.0 ** rng.choice([-3, 0, 3, 8, 20]) for tag in tags["robin"]}
    return known, known.problem(1 + seed % 2, reaction, tags["neumann"], robin=robin)


@pytest.mark.serial
@pytest.mark.parametrize("seed", range(24))
@pytest.mark.slow
def test_random_meshes_coefficients_and_conditions(seed):
    known, problem = random_problem(seed)
    bound = problem.error_bound()
    assert 0 < bound.lower <= known.error(problem.solve()[0]) <= bound.total < np.inf
    owned = bound.indicators.x.array[: len(known.materials)]
    assert WORLD.allreduce(owned @ owned) == pytest.approx(bound.total**2)


@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
@pytest.mark.parametrize("seed", range(1, 5))
def test_one_rank_and_many_agree(seed):
    results = []
    for comm in (MPI.COMM_SELF, WORLD):
        known, problem = random_problem(seed, comm)
        bound, better = problem.error_bound(), problem.recover_conservative()
        results.append([bound.lower, bound.total, known.error(better)])
    assert results[1][2] == pytest.approx(results[0][2], rel=1e-6)
    # Over 50 steps of CG magnify rounding, up to the gains of 1e-5 at which the potential stops.
    assert results[1][:2] == pytest.approx(results[0][:2], rel=1e-4)


@pytest.mark.serial
@pytest.mark.parametrize(
    "conditions", [{}, {"neumann": [1, 4]}, {"robin": {1: 2.0, 2: 1e9}}], ids=str
)
@pytest.mark.parametrize(("dim", "frequency"), [(2, 10), (2, 25), (3, 6)])
@pytest.mark.slow
def test_oscillating_data_on_the_coarsest_meshes(dim, frequency, conditions):
    msh = random_mesh(3, 1, 0) if dim == 3 else from_arrays(*tensor([0, 1], [0, 1]))
    for seed in range(3):
        known = Known(msh, seed, frequency=frequency)
        problem = known.problem(1 + seed % 2, **conditions)
        bound = problem.error_bound()
        assert bound.lower <= known.error(problem.solve()[0]) <= bound.total < np.inf


@pytest.mark.serial
@pytest.mark.parametrize("kind", ["dirichlet", "neumann", "source"])
@pytest.mark.parametrize("waves", [3, 12])
def test_each_oscillation_alone(kind, waves):
    msh, w = from_arrays(*tensor([0, 1], [0, 1])), waves * np.pi
    data, energy = {
        "dirichlet": ({"dirichlet": lambda x: np.sin(w * x[0]) * np.exp(-w * x[1])}, w / 2),
        "neumann": ({"neumann": lambda x: np.cos(w * x[0]) * (x[1] < 1e-9)}, 1 / (2 * w)),
        "source": ({"source": lambda x: np.cos(w * x[0]), "neumann": 0}, 1 / (2 * w**2)),
    }[kind]
    problem = rtrecover.MixedProblem(msh, 1, **data)
    flux, bound = problem.solve()[0], problem.error_bound()
    size = norm(flux, 2)  # so the error is at least the difference of the norms
    assert energy**0.5 - size <= bound.total < 40 * energy**0.5
    assert bound.lower <= energy**0.5 + size


@pytest.mark.serial
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_it_is_sharp_for_a_smooth_solution(degree):
    problem, p, _ = manufacture(square(24)[0], degree)
    error, bound = norm(p - problem.solve()[0]), problem.error_bound()
    assert 0.97 * error < bound.lower < error < bound.total < 1.05 * error


@pytest.mark.serial
@pytest.mark.parametrize("dim", [2, 3])
def test_an_exact_solution_gives_zero(dim):
    msh = random_mesh(dim, 3, 1)
    x, diffusion = ufl.SpatialCoordinate(msh), np.eye(dim) + 0.4
    u = x[0] ** 2 - 2 * x[0] * x[1]
    p = ufl.as_matrix(diffusion) * (ufl.grad(u) - ufl.as_vector(dim * [1.0]))
    data = {
        "neumann": {1: p},
        "robin": {2: (3, u + p[0] / 3)},
        "body_force": dim * [1.0],
        "dirichlet": u,
    }
    problem = driven(
        msh, tag_sides(msh), 2, source=5 * u - ufl.div(p), diffusion=diffusion, reaction=5, **data
    )
    assert problem.error_bound().total < 1e-10


@pytest.mark.serial
@real_only
def test_kelloggs_checkerboard():
    msh = singular.checkerboard()
    for degree in (1, 2):
        problem = singular.kellogg(msh, degree)
        error = singular.energy_error(problem.solve()[0], *singular.kellogg_data(msh))
        bound = problem.error_bound()
        assert bound.lower < error < bound.total < 1.9 * error


@pytest.mark.serial
@pytest.mark.parametrize("family", ["RT", "BDM"])
def test_a_solution_from_plain_dolfinx(family):
    msh, tags = square(10)
    x = ufl.SpatialCoordinate(msh)
    u = ufl.exp(x[0]) * ufl.cos(np.pi * x[1])
    data = {"source": (1 + np.pi**2) * u, "diffusion": 1.0, "reaction": 2.0, "dirichlet": u}
    w = plain_mixed.solve(msh, (family, 1), tags, walls=[3, 4], **data)
    problem = driven(msh, tags, neumann={(3, 4): 0}, **data)
    bound, error = problem.error_bound(w.sub(0), w.sub(1)), norm(w.sub(0) - ufl.grad(u), 8)
    assert bound.lower < error < bound.total < 2 * error
    if family == "RT":
        assert bound.total == pytest.approx(problem.error_bound().total, rel=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_a_flux_that_balances_nothing(seed):
    known, problem = random_problem(seed)
    (flux, scalar), rng = problem.solve(), np.random.default_rng(seed + WORLD.rank)
    spoiled = flux.copy()
    spoiled.x.array[:] = (flux.x.array + 0.2 * rng.normal(size=flux.x.array.size)) * (seed > 0)
    spoiled.x.scatter_forward()
    bound = problem.error_bound(spoiled, scalar)
    assert bound.lower <= known.error(spoiled) <= bound.total


def test_what_an_iterative_solve_leaves_undone():
    from petsc4py import PETSc

    database = PETSc.Options("rtrecover_")
    database["ksp_rtol"], database["pc_type"] = 1e-2, "jacobi"
    try:
        problem = driven(*square(20), solver="iterative")
        flux, _ = problem.solve()
        bound = problem.error_bound()
    finally:
        del database["ksp_rtol"], database["pc_type"]
    quadrature = Quadrature(flux.function_space.mesh, 2)
    error = quadrature.energy(quadrature(flux) + np.eye(2)[0], np.ones(len(quadrature.dx)))
    assert 1e-4 < error <= bound.total < 1.5 * error


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        ({"drift": [1.0, 0.0]}, "a drift"),
        ({"reaction": -1}, "a negative reaction"),
        ({"diffusion": [[1, 0.5], [0, 1]]}, "not symmetric"),
        ({"diffusion": [[1, 2], [2, 1]]}, "not definite"),
    ],
)
def test_what_is_not_proved_is_refused(data, reason):
    with (
        pytest.raises(ValueError, match=f"{reason}.*rtrecover.estimate"),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", ".*not positive definite")
        driven(*square(3), **data).error_bound()


def test_a_jump_in_the_dirichlet_data_has_no_finite_bound():
    with warns("infinite: the Dirichlet data jumps"):
        bound = driven(*square(4), dirichlet={1: 1, 3: 0}).error_bound()
    assert bound.total == np.inf
    assert 0 < largest(bound.indicators.x.array) < np.inf


@pytest.mark.parametrize(
    "data",
    [
        lambda x: 1.0 * (abs(x[0] - 0.45) < 0.005) * (x[1] < 1e-9),
        lambda x: np.sin(20 * x[0]) + 0.3 * (x[0] > 0.4),
    ],
    ids=["a narrow strip", "a jump among waves"],
)
def test_dirichlet_data_with_a_jump_inside_a_facet_has_no_finite_bound(data):
    with warns("infinite|does not resolve dirichlet"):
        bound = rtrecover.MixedProblem(square(4)[0], 1, dirichlet=data).error_bound()
    assert (bound.lower, bound.total) == (0, np.inf)


def test_data_at_quadrature_points_is_refused():
    msh, tags = square(2)
    element = basix.ufl.quadrature_element("triangle", (2,), degree=1)
    with pytest.raises(ValueError, match="quadrature points only"):
        driven(msh, tags, body_force=fem.Function(fem.functionspace(msh, element))).error_bound()


def test_mistakes():
    msh, tags = square(3)
    source = fem.Constant(msh, default_scalar_type(0))
    problem = driven(msh, tags, source=source)
    flux, scalar = problem.solve()
    with pytest.raises(ValueError, match="degree 2, but the problem 1"):
        problem.error_bound(driven(msh, tags, 2).solve()[0], scalar)
    with pytest.raises(ValueError, match="another mesh"):
        problem.error_bound(*driven(*square(3)).solve())
    with pytest.raises(TypeError, match="Pass the flux first"):
        problem.error_bound(flux, flux)
    source.value = 1
    with warns("changed since the last solve"):
        assert problem.error_bound().total == pytest.approx(12**-0.5, rel=0.1)
