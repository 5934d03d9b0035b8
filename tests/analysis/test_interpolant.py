import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

import rtrecover
from cases import grids
from cases.exact import manufacture, norm
from communicators import few_communicators
from fields import interpolated, largest, polynomial
from meshes import WORLD, from_arrays, shuffled


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 3), (3, 2)])
def test_the_divergence_commutes(dim, degree):
    msh = from_arrays(*shuffled(*grids.perturbed(3, dim=dim)))
    x = ufl.SpatialCoordinate(msh)
    field = ufl.as_vector([ufl.sin(3 * x[i] + x[i - 1 if i else 1]) for i in range(dim)])
    interpolant = rtrecover.canonical_interpolant(field, fem.functionspace(msh, ("RT", degree)))
    v = ufl.TestFunction(fem.functionspace(msh, ("DG", degree - 1)))
    moments = fem.assemble_vector(
        fem.form(ufl.inner(ufl.div(interpolant - field), v) * ufl.dx(degree=14))
    )
    assert largest(moments.array) < 1e-11


@pytest.mark.parametrize(("dim", "degree"), [(2, 2), (2, 4), (3, 3)])
def test_it_is_dolfinxs_interpolant_where_that_is_exact(dim, degree):
    msh, field = from_arrays(*shuffled(*grids.perturbed(3, dim=dim))), polynomial(degree, dim)
    expected = interpolated(msh, degree, field)
    found = rtrecover.canonical_interpolant(field, expected.function_space)
    assert largest(found.x.array - expected.x.array) < 1e-12


@pytest.mark.serial
@pytest.mark.parametrize(
    ("degree", "expected"),
    [
        (2, [4.49e-2, 8.28e-3, 1.48e-3, 2.61e-4]),
        (3, [4.64e-3, 5.18e-4, 6.23e-5, 7.68e-6]),
        (4, [4.18e-4, 2.38e-5, 1.40e-6, 8.43e-8]),
    ],
)
def test_reference_distances_from_the_mixed_solution(degree, expected):
    found = []
    for level in range(4):
        problem, p, _ = manufacture(grids.distribute(*grids.regular(level)), degree)
        flux, _ = problem.solve()
        found.append(norm(rtrecover.canonical_interpolant(p, flux.function_space) - flux))
    np.testing.assert_allclose(found, expected, rtol=4e-3)


def tetrahedron():
    return from_arrays(np.vstack([np.zeros(3), np.eye(3)]), np.array([[0, 1, 2, 3]]), ranks=[0])


def test_empty_ranks():
    V = fem.functionspace(tetrahedron(), ("RT", 1))
    found = rtrecover.canonical_interpolant(lambda x: 2 * x + 1, V)
    np.testing.assert_allclose(rtrecover.probe(found, [0.1, 0.2, 0.3]), [1.2, 1.4, 1.6])
    found = rtrecover.canonical_interpolant([1, 2, 3], V)
    np.testing.assert_allclose(rtrecover.probe(found, [0.1, 0.2, 0.3]), [1, 2, 3])


def test_a_function_that_raises_on_one_rank():
    def field(x):
        if WORLD.rank == 0:
            raise KeyError("no data here")
        return x[:2]

    V = fem.functionspace(from_arrays(*grids.perturbed(3)), ("RT", 2))
    with pytest.raises(KeyError, match="no data here"):
        rtrecover.canonical_interpolant(field, V)


def test_kept_results_take_no_communicators():
    msh = from_arrays(*grids.perturbed(2))
    parts = [basix.ufl.element(name, "triangle", 1) for name in ("DG", "RT")]
    W = fem.functionspace(msh, basix.ufl.mixed_element(parts))
    with few_communicators(30):
        kept = [
            rtrecover.canonical_interpolant(lambda x, t=t: t * x[:2], W.sub(1)) for t in range(60)
        ]
    for t in (1, 59):
        np.testing.assert_allclose(rtrecover.probe(kept[t], [0.5, 1]), [t / 2, t])


def test_refusals():
    V = fem.functionspace(tetrahedron(), ("RT", 1))
    for expression, error, message in [
        ("x", TypeError, "not str"),
        ([1, 2], ValueError, r"shape \(2,\); it must have \(3,\)"),
        ([0, 0, np.nan], ValueError, "NaN"),
        (ufl.SpatialCoordinate(tetrahedron()), ValueError, "another mesh"),
    ]:
        with pytest.raises(error, match=message):
            rtrecover.canonical_interpolant(expression, V)
