"""The kinds of flux that are taken, the prepared operator, and its matrix."""

import basix.ufl
import numpy as np
import pytest
from basix import LagrangeVariant
from dolfinx import default_scalar_type, fem, mesh

import rtrecover
from cases.grids import perturbed
from fields import interpolated, largest, mismatch, polynomial, wavy
from meshes import from_arrays, shuffled, tag_cells


def square(dtype=np.float64):
    points, cells = shuffled(*perturbed(6))
    return from_arrays(points.astype(dtype), cells, ghost_mode=mesh.GhostMode.shared_facet)


def mixed_function(msh, degree):
    """A function whose second part is the flux, and whose first is NaN."""
    parts = [basix.ufl.element(family, "triangle", degree) for family in ("DG", "RT")]
    w = fem.Function(fem.functionspace(msh, basix.ufl.mixed_element(parts)))
    w.x.array[:] = np.nan
    w.sub(1).interpolate(wavy(2))
    return w


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("variant", ["legendre", "equispaced", "gll_warped", "gl_centroid"])
def test_every_variant(variant, dim):
    msh, field = from_arrays(*shuffled(*perturbed(3, dim=dim))), polynomial(3, dim)
    element = basix.ufl.element("RT", msh.basix_cell(), 3, LagrangeVariant[variant])
    flux = fem.Function(fem.functionspace(msh, element))
    flux.interpolate(field)
    assert mismatch(rtrecover.recover(flux), field) < 1e-9


def test_a_part_of_a_mixed_function_and_its_collapse():
    msh = square()
    w, expected = mixed_function(msh, 2), rtrecover.recover(interpolated(msh, 2, wavy(2)))
    before, fluxes = w.x.array.copy(), [w.sub(1), w.sub(1).collapse()]
    results = [rtrecover.recover(flux) for flux in fluxes]
    results += [rtrecover.Recovery(a.function_space)(b) for a in fluxes for b in fluxes]
    assert max(largest(result.x.array - expected.x.array) for result in results) < 1e-11
    np.testing.assert_array_equal(w.x.array, before)


def test_names_and_out():
    flux = interpolated(square(), 2, polynomial(2, 2))
    flux.name = "q"
    assert rtrecover.recover(flux).name == "q_recovered"
    assert rtrecover.recover(flux, name="smooth").name == "smooth"
    recovery = rtrecover.Recovery(flux.function_space)
    own = fem.functionspace(flux.function_space.mesh, ("Lagrange", 2, (2,)))
    for space in (recovery.space, own):
        out = fem.Function(space, dtype=flux.dtype)
        for seed in range(2):
            flux.interpolate(polynomial(2, 2, seed))
            assert recovery(flux, out=out) is out
            assert mismatch(out, polynomial(2, 2, seed)) < 1e-11


@pytest.mark.parametrize("degree", [1, 3])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
def test_scalar_types(dtype, degree):
    msh, unit = square(np.finfo(dtype).dtype), 1j if np.issubdtype(dtype, np.complexfloating) else 1
    a, b = polynomial(degree, 2), wavy(2)
    flux = interpolated(msh, degree, lambda x: a(x) + unit * b(x), dtype)
    recovered_a, recovered_b = (rtrecover.recover(interpolated(msh, degree, f)) for f in (a, b))
    # A fit of degree 3 amplifies rounding about 1,400 times.
    tolerance = max(5e3 * np.finfo(dtype).eps, 5e-12)
    assert mismatch(recovered_a, a) < tolerance
    for result in (rtrecover.recover(flux), rtrecover.Recovery(flux.function_space)(flux)):
        assert result.x.array.dtype == dtype
        assert (
            largest(result.x.array - recovered_a.x.array - unit * recovered_b.x.array) < tolerance
        )


@pytest.mark.parametrize("kind", ["plain", "materials", "mixed", "empty ranks"])
def test_the_matrix_is_the_operator_and_its_transpose_the_adjoint(kind):
    points, cells = perturbed(6)
    msh = (
        from_arrays(points, cells, ranks=np.ones(len(cells), int))
        if kind == "empty ranks"
        else square()
    )
    whole = (
        mixed_function(msh, 2)
        if kind == "mixed"
        else interpolated(msh, 2, wavy(2), default_scalar_type)
    )
    flux, rng = whole.sub(1) if kind == "mixed" else whole, np.random.default_rng(msh.comm.rank)
    whole.x.array[:] = rng.normal(size=whole.x.array.size)
    tags = tag_cells(msh, lambda x: x[0] > 0.5) if kind == "materials" else None
    recovery = rtrecover.Recovery(flux.function_space, subdomains=tags)
    matrix, recovered = recovery.matrix(), recovery(flux)

    product = fem.Function(recovery.space)
    matrix.mult(whole.x.petsc_vec, product.x.petsc_vec)
    product.x.scatter_forward()
    assert largest(product.x.array - recovered.x.array) < 1e-12 * largest(recovered.x.array)

    pulled_back, weights = matrix.createVecs()
    weights.array[:] = rng.normal(size=weights.local_size)
    matrix.multTranspose(weights, pulled_back)
    assert pulled_back.dot(whole.x.petsc_vec) == pytest.approx(weights.dot(recovered.x.petsc_vec))
