"""Bad input is refused on every rank, with its cause and its cure."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import rtrecover
from cases.grids import perturbed
from fields import interpolated, wavy
from meshes import WORLD, from_arrays, tag_cells, tag_sides
from periodic import periodic


@pytest.fixture
def flux():
    return interpolated(from_arrays(*perturbed(5)), 2, wavy(2))


def function(msh, element):
    return fem.Function(fem.functionspace(msh, element))


@pytest.mark.parametrize(
    ("element", "cure"),
    [
        (("Lagrange", 1, (2,)), r"not in Lagrange\. .* call recover_gradient\(u\)"),
        (("DG", 0), r"not in discontinuous Lagrange\. .* call recover_scalar"),
        (("DG", 1, (2,)), r'interpolate it into \("RT", k\)'),
        (("N2curl", 1), r'not in N2curl\. .* into \("N1curl", k\)'),
    ],
)
def test_other_elements(flux, element, cure):
    with pytest.raises(ValueError, match=cure):
        rtrecover.recover(function(flux.function_space.mesh, element))


def test_discontinuous_and_mixed_elements(flux):
    msh, element = flux.function_space.mesh, flux.ufl_element()
    with pytest.raises(ValueError, match="discontinuous RT"):
        rtrecover.recover(function(msh, basix.ufl.element("RT", "triangle", 1, discontinuous=True)))
    w = function(msh, basix.ufl.mixed_element([element, element]))
    with pytest.raises(ValueError, match=r"mixed.*w\.sub\(0\)"):
        rtrecover.recover(w)
    with pytest.raises(TypeError, match=r"not ufl\.split"):
        rtrecover.recover(ufl.split(w)[0])
    with pytest.raises(TypeError, match=r"flux\.function_space"):
        rtrecover.Recovery(flux)


def test_triangles_in_space():
    points, cells = perturbed(3)
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(3,))
    mine = slice(None if WORLD.rank == 0 else 0)
    msh = mesh.create_mesh(WORLD, cells[mine], e=element, x=np.pad(points, ((0, 0), (0, 1)))[mine])
    with pytest.raises(ValueError, match="gdim=2"):
        rtrecover.recover(function(msh, ("RT", 1)))
    with pytest.raises(ValueError, match="gdim=2"):
        rtrecover.MixedProblem(msh, 1)


def test_functions_from_elsewhere(flux):
    msh, other = flux.function_space.mesh, from_arrays(*perturbed(5))
    recovery = rtrecover.Recovery(flux.function_space)
    with pytest.raises(ValueError, match="another mesh"):
        recovery(function(other, ("RT", 2)))
    with pytest.raises(ValueError, match="another space"):
        recovery(function(msh, ("RT", 1)))
    for out in (
        function(other, ("Lagrange", 2, (2,))),
        function(msh, ("DG", 2, (2,))),
        fem.Function(recovery.space, dtype=np.complex128),
    ):
        with pytest.raises(ValueError, match=r"Function\(recovery\.space"):
            recovery(flux, out=out)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_non_finite_value_on_one_rank_leaves_out_untouched(flux, value):
    recovery = rtrecover.Recovery(flux.function_space)
    out = recovery(flux)
    before = out.x.array.copy()
    if WORLD.rank == WORLD.size - 1:
        flux.x.array[0] = value
    for call in (lambda: rtrecover.recover(flux), lambda: recovery(flux, out)):
        with pytest.raises(ValueError, match="NaN or infinity"):
            call()
    np.testing.assert_array_equal(out.x.array, before)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("origin", [0, 1e6])  # out there, rounding leaves it a volume of 1e-11
def test_a_flat_cell(dim, origin):
    points, cells = perturbed(3, dim=dim)
    if origin:
        points = origin + points @ np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0]
    points[cells[4, 0]] = points[cells[4, 1:]].mean(axis=0)
    with pytest.raises(ValueError, match="zero area"):
        rtrecover.recover(function(from_arrays(points, cells), ("RT", 1)))


def test_unknown_choices(flux):
    with pytest.raises(ValueError, match=r"Unknown method 'zz'\. Use 'enriched' or 'bank-li'"):
        rtrecover.recover(flux, method="zz")
    with pytest.raises(ValueError, match="'enlarge' or 'borrow'"):
        rtrecover.Recovery(flux.function_space, bad_vertices="skip")


def test_wrong_subdomains(flux):
    with pytest.raises(ValueError, match="Pass cell tags"):
        rtrecover.recover(flux, subdomains=tag_sides(flux.function_space.mesh))
    with pytest.raises(ValueError, match="another mesh"):
        rtrecover.recover(flux, subdomains=tag_cells(from_arrays(*perturbed(5)), lambda x: x[0]))
    with pytest.raises(TypeError, match="MeshTags"):
        rtrecover.recover(flux, subdomains=np.zeros(3))


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("axes", [[0, 1], [1, 0]])
def test_periodic_topology(axes, ranks):
    msh = periodic(2, 6, ranks)
    msh.geometry.x[:, :2] = msh.geometry.x[:, axes]
    with pytest.raises(ValueError, match="periodic"):
        rtrecover.recover(function(msh, ("RT", 1)))
