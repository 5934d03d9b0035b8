"""The conservative flux: Pythagoras, the divergence, the walls, and its limit."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh

import plain_mixed
import rtrecover
from cases import grids
from cases.exact import manufacture, norm, order, wave
from fields import largest
from meshes import WORLD, tag_sides
from problems import Known, Quadrature, by_input, driven, random_mesh, random_tensors, square
from shapes import bent_square, spoil_ghosts

ELEMENTS = [(2, 1), (2, 2), (2, 3), (2, 4), (3, 1), (3, 2), (3, 3)]
ON_WALLS = np.array([[0.13, 0, 0.4], [0.58, 0, 0.8], [0.31, 1, 0.2], [0.9, 1, 0.55]])


def same_divergence(a, b):
    quadrature = Quadrature(a.function_space.mesh, 4)
    # In a good conductor one flux may be far larger than the other, and its rounding with it.
    values = np.maximum(abs(quadrature(a)), abs(quadrature(b)))
    sizes = values.max(axis=(1, 2), initial=0) + largest(quadrature(a)) * 1e-3
    return largest((quadrature(ufl.div(a)) - quadrature(ufl.div(b))) / sizes[:, None]) < 1e-9


@pytest.mark.parametrize(("dim", "degree"), ELEMENTS)
def test_the_error_falls_by_exactly_the_correction(dim, degree):
    known = Known(random_mesh(dim, 5 - dim + (dim == 2), degree), degree, contrast=100)
    problem = known.problem(degree, walls=[3, 4], reaction=degree % 2)
    flux, _ = problem.solve()
    raw, errors = known.error(flux), []
    for better in (problem.recover_conservative(rounds) for rounds in (0, 1, 3)):
        errors.append(known.error(better))
        assert errors[-1] ** 2 + known.distance(better, flux) ** 2 == pytest.approx(
            raw**2, rel=1e-5
        )
        assert same_divergence(flux, better)
        assert largest(rtrecover.probe(better, ON_WALLS[:, :dim])[:, 1]) < 1e-13
    assert raw > errors[0] > errors[1] > errors[2]
    assert better.ufl_element() == basix.ufl.element("BDM", known.mesh.basix_cell(), degree)


@pytest.mark.serial
@pytest.mark.parametrize("seed", range(8))
def test_a_random_tensor_in_each_cell_against_a_solve_in_bdm(seed):
    dim, degree, contrast = 2 + seed % 4 // 3, 1 + seed // 4, 10.0 ** (12, 4, 8, 12)[seed % 4]
    msh = random_mesh(dim, 6 if dim == 2 else 3, seed)
    tags, count = tag_sides(msh), msh.topology.index_map(dim).size_global
    diffusion = by_input(msh, random_tensors(np.random.default_rng(seed), count, dim, contrast))
    x, quadrature = ufl.SpatialCoordinate(msh), Quadrature(msh, 4)
    data = {
        "source": x[1],
        "dirichlet": x[0] * (1 + x[1]),
        "diffusion": plain_mixed.per_cell(msh, diffusion),
    }
    limit = quadrature(
        plain_mixed.solve(msh, ("BDM", degree), tags, walls=[3, 4], **data).sub(0).collapse()
    )
    problem = driven(msh, tags, degree, neumann={(3, 4): 0}, **data)
    flux, _ = problem.solve()

    def distance(a, b):
        return quadrature.energy(quadrature(a) - b, diffusion)

    # The solution in BDM differs from the exact one by nothing that these corrections can see.
    raw = distance(flux, limit)
    for better in (problem.recover_conservative(), rtrecover.recover_conservative(flux, diffusion)):
        gain = distance(better, quadrature(flux))
        assert distance(better, limit) ** 2 + gain**2 == pytest.approx(raw**2, rel=1e-6)
        assert gain > 1e-3 * raw
        assert same_divergence(flux, better)
    assert distance(problem.recover_conservative(60), limit) < 1e-5 * raw


@pytest.mark.parametrize("variant", ["legendre", "equispaced"])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_flux_from_another_solver_keeps_its_normal_component_on_the_boundary(dim, variant):
    msh = random_mesh(dim, 3, 3)
    x = ufl.SpatialCoordinate(msh)
    problem = rtrecover.MixedProblem(msh, 2, dirichlet=ufl.exp(x[0]) * ufl.sin(x[1]))
    p, (flux, _) = ufl.grad(ufl.exp(x[0]) * ufl.sin(x[1])), problem.solve()
    parts = [basix.ufl.element("DG", msh.basix_cell(), 0)]
    parts.append(basix.ufl.element("RT", msh.basix_cell(), 2, basix.LagrangeVariant[variant]))
    w = fem.Function(fem.functionspace(msh, basix.ufl.mixed_element(parts)))
    w.sub(1).interpolate(flux)
    w.x.array[:] *= -1
    spoil_ghosts(w)
    before, better = w.x.array.copy(), rtrecover.recover_conservative(w.sub(1), -3, name="v")
    assert better.name == "v"
    np.testing.assert_array_equal(w.x.array, before)
    assert norm(better + p, 8) < 0.8 * norm(flux - p, 8)
    on_walls = [rtrecover.probe(each, ON_WALLS[:, :dim])[:, 1] for each in (better, flux)]
    assert largest(sum(on_walls)) < 1e-12


def test_neumann_data_is_met_to_degree_k():
    problem = driven(*square(3), 2, neumann={3: 0, 4: lambda x: x[0] ** 2})
    found = rtrecover.probe(problem.recover_conservative(), ON_WALLS[2:, :2])[:, 1]
    assert found == pytest.approx(ON_WALLS[2:, 0] ** 2, abs=1e-13)


def test_with_robin_data_the_identity_has_a_term_on_the_boundary():
    msh, _ = square(4)
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    u = ufl.exp(x[0]) * ufl.sin(2 * x[1])
    p = ufl.grad(u)
    problem = rtrecover.MixedProblem(msh, 1, -ufl.div(p), robin=(0.5, u + 2 * ufl.dot(p, n)))
    flux, better = problem.solve()[0], problem.recover_conservative()

    def square_of(e):
        form = ufl.inner(e, e) * ufl.dx(degree=10) + 2 * abs(ufl.dot(e, n)) ** 2 * ufl.ds(degree=10)
        return WORLD.allreduce(fem.assemble_scalar(fem.form(form))).real

    raw = square_of(p - flux)
    assert square_of(p - better) + square_of(better - flux) == pytest.approx(raw, rel=1e-8)
    bound = problem.error_bound()
    assert bound.lower < norm(p - flux, 10) < raw**0.5 < bound.total < 1.2 * raw**0.5


@pytest.mark.serial
@pytest.mark.parametrize("degree", [1, 2])
def test_order_k_plus_one_with_all_coefficients_variable(degree):
    errors = []
    for level in (1, 2):
        msh = grids.distribute(*grids.bisected(level))
        problem, p, _ = manufacture(
            msh, degree, wave, True, facet_tags=tag_sides(msh), neumann_tags=[1, 4]
        )
        errors.append(norm(p - problem.recover_conservative()))
    assert order([1, 4], errors) > degree + 0.9


@pytest.mark.serial
def test_curved_cells():
    errors = []
    for n in (6, 12):
        problem, p, _ = manufacture(bent_square(n)[0], 2, wave)
        flux, better = problem.solve()[0], problem.recover_conservative()
        raw, bound = norm(p - flux), problem.error_bound()
        errors.append(norm(p - better))
        assert errors[-1] ** 2 + norm(better - flux) ** 2 == pytest.approx(raw**2, rel=1e-6)
        assert norm(ufl.div(better - flux)) < 1e-10
        assert bound.lower < raw < bound.total < (1 + 2 / n) * raw
    assert order([1, 4], errors) > 2.9


def test_an_exact_flux_stays_as_it_is_for_any_number_of_rounds():
    problem = driven(*square(5), 2, diffusion=1e-15, dirichlet={1: 2e7, 2: 1e7})
    better = rtrecover.probe(problem.recover_conservative(50), ON_WALLS[:, :2])
    assert better == pytest.approx(np.array(4 * [[-1e-8, 0]]), abs=1e-20)


@pytest.mark.skipif(default_scalar_type != np.complex128, reason="needs complex PETSc")
def test_complex_coefficients_reach_the_solution_in_bdm():
    msh, tags = square(5)
    x = ufl.SpatialCoordinate(msh)
    data = {
        "diffusion": 2 + 1j * x[0] - 0.5j,
        "source": 1j * x[1],
        "dirichlet": (1 + 2j) * x[0] * x[1],
    }
    limit = plain_mixed.solve(msh, ("BDM", 1), tags, **data).sub(0)
    problem = rtrecover.MixedProblem(msh, 1, **data)
    raw = norm(problem.solve()[0] - limit, 4)
    assert norm(problem.recover_conservative() - limit, 4) < 0.02 * raw
    assert norm(problem.recover_conservative(30) - limit, 4) < 1e-9 * raw


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_the_type_of_the_flux_is_kept(dtype):
    results = []
    for kind, factor in ((np.float64, 1), (dtype, dtype(1) if dtype == np.float32 else 2 + 1j)):
        msh = mesh.create_unit_square(WORLD, 4, 4, dtype=np.finfo(kind).dtype.type)
        flux = fem.Function(fem.functionspace(msh, ("RT", 1)), dtype=kind)
        flux.interpolate(lambda x, factor=factor: factor * x[[1, 0]])
        better = rtrecover.recover_conservative(flux)
        assert better.dtype == kind
        results.append(rtrecover.probe(better, [0.4, 0.55]) / factor)
    assert results[1] == pytest.approx(results[0], rel=1e-5)


def test_mistakes():
    msh, tags = square(3)
    diffusion = fem.Constant(msh, default_scalar_type(1))
    problem = driven(msh, tags, diffusion=diffusion)
    with pytest.raises(ValueError, match="whole number"):
        problem.recover_conservative(-1)
    with pytest.raises(ValueError, match="error_bound"):
        rtrecover.estimate(problem.recover_conservative())
    diffusion.value = 2
    with pytest.raises(ValueError, match="changed since the last solve"):
        problem.recover_conservative()
