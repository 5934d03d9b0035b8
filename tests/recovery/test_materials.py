"""No patch crosses an interface or a slit."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import rtrecover
from cases.exact import norm, order
from expectations import warns
from fields import by_cell, interpolated, largest, mismatch, polynomial, wavy
from meshes import WORLD, from_arrays, tag_cells, tensor
from rtrecover.bridge import versions

METHODS = ["enriched", "bank-li"]


def midpoints(msh):
    return msh.geometry.x[versions.geometry_nodes(msh)].mean(axis=1).T


def assert_recovers_pieces(msh, degree, piece_at, field_of, tags, method="enriched"):
    """The flux is `field_of(piece)` on each piece; its normal part must be continuous."""
    pieces, flux = piece_at(midpoints(msh)), interpolated(msh, degree, lambda x: 0 * x[:2])
    for piece in np.unique(pieces):
        flux.interpolate(field_of(piece), np.flatnonzero(pieces == piece).astype(np.int32))
    recovered = rtrecover.recover(flux, method, tags)
    x = recovered.function_space.tabulate_dof_coordinates()[recovered.function_space.dofmap.list]
    exact = np.array([field_of(piece)(at.T).T for piece, at in zip(pieces, x, strict=True)])
    assert largest(by_cell(recovered) - exact) < 1e-10


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (3, 1)])
def test_flow_along_a_contrast_of_a_million_is_exact(dim, degree, method):
    msh = (
        mesh.create_unit_square(WORLD, 6, 6) if dim == 2 else mesh.create_unit_cube(WORLD, 4, 3, 3)
    )
    x = ufl.SpatialCoordinate(msh)
    diffusion = ufl.conditional(ufl.lt(x[0], 0.5), 1.0, 1e6)
    flux, _ = rtrecover.MixedProblem(msh, degree, diffusion=diffusion, dirichlet=x[1]).solve()
    recovered = rtrecover.recover(flux, method, tag_cells(msh, lambda x: x[0] > 0.5))
    size = np.where(midpoints(msh)[0] < 0.5, 1, 1e6)[:, None, None]
    assert recovered.ufl_element().discontinuous
    assert largest(by_cell(recovered) / size - np.eye(dim)[1]) < 1e-8


@pytest.mark.parametrize("degree", [1, 2])
def test_a_smooth_solution_in_two_materials_keeps_its_order(degree):
    sizes, errors = [], []
    for n in (16, 32):
        msh = mesh.create_unit_square(WORLD, n, n)
        x = ufl.SpatialCoordinate(msh)
        diffusion = ufl.conditional(ufl.lt(x[0], 0.5), 1.0, 100.0)
        u = ufl.cos(2 * x[1]) * (1 + ufl.sin(3 * (x[0] - 0.5)) / diffusion)
        p = diffusion * ufl.grad(u)
        problem = rtrecover.MixedProblem(msh, degree, -ufl.div(p), diffusion, dirichlet=u)
        errors.append(norm(p - problem.recover(subdomains=tag_cells(msh, lambda x: x[0] > 0.5))))
        sizes.append(n * n)
    assert order(sizes, errors) > degree + 0.85


def test_the_result_is_continuous_within_each_material():
    msh = mesh.create_unit_square(WORLD, 6, 6)
    tags = tag_cells(msh, lambda x: x[0] > 0.5)
    recovered = rtrecover.recover(interpolated(msh, 3, wavy(2)), subdomains=tags)
    apart = abs(ufl.SpatialCoordinate(msh)[0]("+") - 0.5) > 1e-9
    square = ufl.inner(ufl.jump(recovered), ufl.jump(recovered))

    def jump(weight):
        return abs(
            WORLD.allreduce(fem.assemble_scalar(fem.form(weight * square * ufl.dS, dtype=float)))
        )

    assert jump(ufl.conditional(apart, 1, 0)) < 1e-26
    assert jump(ufl.conditional(apart, 0, 1)) > 1e-12


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_layer_one_cell_thick(degree, method):
    msh = mesh.create_unit_square(WORLD, 7, 7)

    def in_layer(x):
        return (abs(x[1] - 0.5) < 1 / 14).astype(int)

    def field_of(piece):
        return lambda x: polynomial(degree - piece, 2, piece)(x) * [[1], [0]] + [[0], [1]]

    with warns("16 of 80 patches"):
        assert_recovers_pieces(msh, degree, in_layer, field_of, tag_cells(msh, in_layer), method)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_an_inclusion_of_one_cell(degree):
    msh, field = mesh.create_unit_square(WORLD, 6, 6), polynomial(degree - 1, 2)
    tags = tag_cells(msh, lambda x: np.hypot(x[0] - 8 / 18, x[1] - 7 / 18) < 0.01)
    with warns("3 of 52 patches"):
        assert (
            mismatch(rtrecover.recover(interpolated(msh, degree, field), subdomains=tags), field)
            < 1e-10
        )


def quadrant(x):
    return (x[0] > 0.5) + 2 * (x[1] > 0.5)


@pytest.mark.parametrize("method", METHODS)
def test_a_material_that_touches_itself_at_a_vertex(method):
    msh = mesh.create_unit_square(WORLD, 6, 6)
    checkerboard = tag_cells(msh, lambda x: np.isin(quadrant(x), [0, 3]))

    def field_of(piece):
        return lambda x: np.array([(1 + piece // 2) * (1 + x[1]), (2 - 3 * (piece % 2)) * x[0]])

    assert_recovers_pieces(msh, 1, quadrant, field_of, checkerboard, method)


@pytest.mark.parametrize("degree", [1, 2])
def test_mesh_parts_that_touch_at_a_vertex(degree):
    points, cells = tensor(np.linspace(0, 1, 7), np.linspace(0, 1, 7))
    used, cells = np.unique(
        cells[np.isin(quadrant(points[cells].mean(axis=1).T), [0, 3])], return_inverse=True
    )
    msh, field = from_arrays(points[used], cells.reshape(-1, 3)), polynomial(degree, 2)
    assert mismatch(rtrecover.recover(interpolated(msh, degree, field)), field) < 1e-10
    one_tag = tag_cells(msh, lambda x: 0 * x[0])
    assert_recovers_pieces(
        msh, degree, quadrant, lambda piece: polynomial(degree, 2, piece), one_tag
    )


def test_a_slit_is_not_crossed():
    points, cells = tensor(np.arange(13), np.arange(-3, 4))
    doubled = np.flatnonzero((points[:, 1] == 0) & (points[:, 0] > 1))
    twin = np.arange(len(points))
    twin[doubled] = len(points) + np.arange(len(doubled))
    above = points[cells].mean(axis=1)[:, 1] > 0
    msh = from_arrays(
        np.vstack([points, points[doubled]]), np.where(above[:, None], twin[cells], cells)
    )
    # Beyond the reach of the patches around the tip, the lower side must not feel the upper.
    flux, x = interpolated(msh, 2, lambda x: 0 * x[:2]), midpoints(msh)
    flux.interpolate(wavy(2), np.flatnonzero((x[1] > 0) & (x[0] > 6)).astype(np.int32))
    values = by_cell(rtrecover.recover(flux))
    assert largest(values[x[1] < 0]) == 0
    assert largest(values[x[1] > 0]) > 0.5


def test_untagged_cells_form_one_material():
    msh = mesh.create_unit_square(WORLD, 6, 6)
    everywhere, flux = tag_cells(msh, lambda x: x[0] > 0.5), interpolated(msh, 2, wavy(2))
    left_only = mesh.meshtags(msh, 2, everywhere.find(0), 0)
    expected = rtrecover.recover(flux, subdomains=everywhere).x.array
    assert largest(rtrecover.recover(flux, subdomains=left_only).x.array - expected) == 0
