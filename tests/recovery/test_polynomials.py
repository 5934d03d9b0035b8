"""Polynomials of degree k come back exactly, on meshes of any scale and shape."""

import numpy as np
import pytest
from dolfinx import mesh

import rtrecover
from cases.grids import perturbed
from fields import by_cell, interpolated, largest, mismatch, polynomial, wavy
from meshes import WORLD, crossed, fan, from_arrays, outside, shuffled, tensor
from rtrecover.fit.methods import enriched
from rtrecover.recovery.operator import recover_by

METHODS = ["enriched", "bank-li"]
TURN = np.array([[0.8, 0.6], [-0.6, 0.8]])


def assert_reproduced(msh, degree, tolerance, to_unit=lambda x: x, **options):
    unit = polynomial(degree, msh.geometry.dim, seed=degree)

    def field(x):
        return unit(to_unit(x))

    flux = interpolated(msh, degree, field)
    for method in METHODS:
        assert mismatch(rtrecover.recover(flux, method, **options), field) < tolerance


@pytest.mark.parametrize("bad_vertices", ["enlarge", "borrow"])
@pytest.mark.parametrize(
    ("dim", "degree"), [(2, 1), (2, 2), (2, 3), (2, 4), (2, 5), (3, 1), (3, 2), (3, 3)]
)
def test_random_meshes_with_shuffled_numbers_and_flipped_cells(dim, degree, bad_vertices):
    for seed in range(2):
        msh = from_arrays(*shuffled(*perturbed(6 if dim == 2 else 3, seed, dim), seed))
        assert_reproduced(msh, degree, 1e-10, bad_vertices=bad_vertices)


@pytest.mark.parametrize("degree", range(1, 6))
def test_crossed_mesh(degree):
    assert_reproduced(crossed(4), degree, 1e-10)


@pytest.mark.parametrize("degree", range(1, 6))
def test_annulus(degree):
    assert_reproduced(outside("annulus.msh", 2).mesh, degree, 1e-10)


def awkward_meshes():
    """For each: points, cells, and a map into about the unit square."""
    points, cells = perturbed(6)
    corner = np.array([5e5, 6e6])
    geometric = np.concatenate([[0], np.logspace(-7, 0, 15)])
    rings, ring_cells = tensor(np.logspace(-10, 0, 35), np.linspace(0, 1.5, 4))
    polar = rings[:, :1] * np.column_stack([np.cos(rings[:, 1]), np.sin(rings[:, 1])])
    grid, grid_cells = tensor(np.linspace(0, 1, 7), np.linspace(0, 1, 7))

    def unstretch(x):
        return TURN @ x[:2] * [[1], [1e4]]

    return {
        "tiny": (1e-9 * points, cells, lambda x: 1e9 * x),
        "map": (corner + 1e3 * points, cells, lambda x: (x[:2] - corner[:, None]) / 1e3),
        "stretched": (points * [1, 1e-4] @ TURN, cells, lambda x: x),
        "stretched, field too": (points * [1, 1e-4] @ TURN, cells, unstretch),
        "stretched grid": (grid * [1, 1e-4] @ TURN, grid_cells, unstretch),
        "graded to a point": (polar, ring_cells, lambda x: x),
        "graded to a wall": (*tensor(geometric, np.linspace(0, 1, 4)), lambda x: x),
        "fan": (*fan(200), lambda x: x),
        "strip": (*tensor(np.linspace(0, 1, 21), [0, 0.05, 0.1]), lambda x: x),
    }


@pytest.mark.serial
@pytest.mark.parametrize("degree", range(1, 5))
@pytest.mark.parametrize("name", awkward_meshes())
def test_scale_and_shape(name, degree):
    points, cells, to_unit = awkward_meshes()[name]
    assert_reproduced(from_arrays(points, cells), degree, 1e-7, to_unit)


@pytest.mark.serial
def test_on_very_stretched_cells_the_ridge_takes_the_extra_degree_away():
    def rigid(*element):
        return enriched(*element)._replace(ridge=1e6)

    gaps = []
    for height in (1, 1e-8):
        points, cells = perturbed(5)
        flux = interpolated(from_arrays(points * [1, height], cells), 3, wavy(2))
        gaps.append(
            largest(rtrecover.recover(flux).x.array - recover_by(rigid, flux, None)[0].x.array)
        )
    assert gaps[0] > 1e-4
    assert gaps[1] < 1e-8


@pytest.mark.parametrize("degree", [1, 3])
def test_submesh(degree):
    parent = mesh.create_unit_square(WORLD, 8, 8)
    cells = mesh.locate_entities(parent, 2, lambda x: (x[0] < 0.51) | (x[1] < 0.51))
    assert_reproduced(mesh.create_submesh(parent, 2, cells)[0], degree, 1e-10)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (2, 4), (3, 1), (3, 2)])
def test_commutes_with_rotation_translation_and_scaling(dim, degree, method):
    points, cells = perturbed(5 if dim == 2 else 3, dim=dim)
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(dim, dim)))[0]
    ranks, field = np.arange(len(cells)) * 3 // len(cells), wavy(dim)

    def moved_field(x):
        back = turn @ (x[:dim] - 5) / 37
        return turn.T @ field(np.pad(back, ((0, 3 - dim), (0, 0))))

    before = interpolated(from_arrays(points, cells, ranks=ranks), degree, field)
    after = interpolated(
        from_arrays(37 * points @ turn + 5, cells, ranks=ranks), degree, moved_field
    )
    expected = by_cell(rtrecover.recover(before, method)) @ turn
    assert largest(by_cell(rtrecover.recover(after, method)) - expected) < 1e-10
