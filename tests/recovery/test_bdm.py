"""A BDM flux is recovered as its Raviart–Thomas interpolant, which DOLFINx computes here."""

import basix.ufl
import numpy as np
import pytest
from basix import ElementFamily, LagrangeVariant
from dolfinx import fem, mesh

import rtrecover
from cases.grids import perturbed, quadratic
from fields import largest
from meshes import from_arrays, shuffled, tag_cells
from rtrecover.bridge.slits import slit_space
from rtrecover.bridge.spaces import flux_element
from slitting import PARTITIONS, facets_where


def noise(V, dtype=None):
    u = fem.Function(V, dtype=dtype)
    parts = u.x.array.view(u.x.array.real.dtype)
    parts[:] = np.random.default_rng(V.mesh.comm.rank).normal(size=len(parts))
    u.x.scatter_forward()
    return u


def assert_like_interpolant(flux, rt, **options):
    interpolant = fem.Function(rt, dtype=flux.dtype)
    interpolant.interpolate(flux)
    interpolant.x.scatter_forward()
    expected, before = rtrecover.recover(interpolant, **options).x.array, flux.x.array.copy()
    recovery = rtrecover.Recovery(flux.function_space, **options)
    for recovered in (rtrecover.recover(flux, **options), recovery(flux)):
        assert largest(recovered.x.array - expected) < 1e-10 * largest(expected)
    np.testing.assert_array_equal(flux.x.array, before)


@pytest.mark.parametrize("variant", ["legendre", "equispaced", "gll_warped"])
@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (2, 4), (3, 1), (3, 2)])
def test_every_degree_and_variant(dim, degree, variant):
    msh = from_arrays(*shuffled(*perturbed(4 if dim == 2 else 2, dim=dim)))
    element = basix.ufl.element("BDM", msh.basix_cell(), degree, LagrangeVariant[variant])
    flux = noise(fem.functionspace(msh, element), np.float64)
    assert_like_interpolant(flux, fem.functionspace(msh, ("RT", degree)))
    assert flux_element(flux).family == ElementFamily.BDM
    assert flux_element(flux).lagrange_variant == LagrangeVariant[variant]


def test_a_complex_part_of_a_mixed_function_on_curved_cells():
    points, cells = quadratic(*perturbed(5))
    msh = from_arrays(points + 0.05 * np.sin(3 * points[:, ::-1]), cells, order=2)
    parts = [basix.ufl.element(family, "triangle", 2) for family in ("DG", "BDM")]
    w = noise(fem.functionspace(msh, basix.ufl.mixed_element(parts)), np.complex128)
    tags = tag_cells(msh, lambda x: 0 * x[0])
    assert_like_interpolant(w.sub(1), fem.functionspace(msh, ("RT", 2)), subdomains=tags)


@pytest.mark.parametrize("partition", PARTITIONS)
def test_a_slit_space_and_the_matrix(partition):
    points, cells = shuffled(*perturbed(6, shift=0))
    ranks = PARTITIONS[partition](points[cells].mean(axis=1).T)
    msh = from_arrays(points, cells, ghost_mode=mesh.GhostMode.shared_facet, ranks=ranks)
    facets = facets_where(msh, lambda x: np.isclose(x[0], 0.5) & (x[1] > 0.5))
    bdm, rt = (slit_space(fem.functionspace(msh, (name, 2)), facets) for name in ("BDM", "RT"))
    flux, recovery = noise(bdm), rtrecover.Recovery(bdm)
    assert_like_interpolant(flux, rt)
    product, expected = fem.Function(recovery.space), recovery(flux).x.array
    recovery.matrix().mult(flux.x.petsc_vec, product.x.petsc_vec)
    product.x.scatter_forward()
    assert largest(product.x.array - expected) < 1e-12 * largest(expected)


def test_rt_and_bdm_are_not_mistaken_for_each_other():
    msh = from_arrays(*perturbed(4))
    bdm, rt = (fem.functionspace(msh, (name, 1)) for name in ("BDM", "RT"))
    with pytest.raises(ValueError, match="another space"):
        rtrecover.Recovery(rt)(noise(bdm))
    with pytest.raises(ValueError, match="Raviart–Thomas space, not in BDM"):
        rtrecover.canonical_interpolant(lambda x: x[:2], bdm)
