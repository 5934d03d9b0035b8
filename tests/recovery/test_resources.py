"""Memory, communicators, moving meshes, empty ranks, and failures on a single rank."""

import gc
import tracemalloc
import weakref

import numpy as np
import pytest
from dolfinx import fem, mesh
from scipy.spatial import ConvexHull

import rtrecover
from cases.grids import perturbed, quadratic
from expectations import warns
from fields import interpolated, mismatch, polynomial, wavy
from meshes import WORLD, fan, from_arrays, tag_cells
from rtrecover.bridge.versions import geometry_nodes
from rtrecover.fit.batches import Packer
from rtrecover.reference.cell import ReferenceCell


def through_matrix(recovery, flux):
    product, matrix = fem.Function(recovery.space), recovery.matrix()
    whole = fem.Function(flux.function_space)
    whole.x.array[:] = flux.x.array
    matrix.mult(whole.x.petsc_vec, product.x.petsc_vec)
    matrix.destroy()
    product.x.scatter_forward()
    return product


@pytest.mark.parametrize("apply", [rtrecover.Recovery.__call__, through_matrix])
def test_a_recovery_follows_the_mesh(apply):
    msh, field = from_arrays(*perturbed(6)), polynomial(2, 2)
    flux = interpolated(msh, 2, field)
    recovery = rtrecover.Recovery(flux.function_space)
    space, x = recovery.space, msh.geometry.x
    x[:, 0] += np.maximum(0.3 - x[:, 0] - x[:, 1], 0) / 3  # a corner, which not every rank has
    flux.interpolate(field)
    assert mismatch(apply(recovery, flux), field) < 1e-11
    assert recovery.space is space


@pytest.mark.parametrize("materials", [False, True])
def test_more_results_can_be_kept_than_there_are_communicators(materials):
    msh = from_arrays(*perturbed(4), ranks=np.zeros(32, int))
    flux = interpolated(msh, 1, polynomial(1, 2))
    tags = tag_cells(msh, lambda x: 0 * x[0]) if materials else None
    recovery = rtrecover.Recovery(flux.function_space, subdomains=tags)
    kept = [rtrecover.recover(flux, subdomains=tags) for _ in range(3)]
    kept += [recovery(flux) for _ in range(3 if materials else 2100)]
    assert len({id(result.function_space) for result in kept}) == 1
    kept[0].x.array[:] = 0
    assert mismatch(kept[1], polynomial(1, 2)) + mismatch(kept[-1], polynomial(1, 2)) < 1e-12


def test_nothing_keeps_a_dropped_mesh_alive():
    msh = from_arrays(*perturbed(5))
    flux, tags = interpolated(msh, 2, wavy(2)), tag_cells(msh, lambda x: 0 * x[0])
    rtrecover.recover(flux)
    rtrecover.Recovery(flux.function_space, subdomains=tags)(flux)
    alive = weakref.ref(msh)
    del msh, flux, tags
    gc.collect()
    assert alive() is None


def ball(count):
    """Tetrahedra that all meet at the centre of a sphere with so many points."""
    height, angle = 1 - (2 * np.arange(count) + 1) / count, np.pi * (1 + 5**0.5) * np.arange(count)
    radius = np.sqrt(1 - height**2)
    points = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])
    faces = ConvexHull(points).simplices
    return np.vstack([np.zeros(3), points]), np.pad(1 + faces, ((0, 0), (1, 0))).astype(np.int64)


@pytest.mark.serial
def test_memory_grows_like_the_star():
    kept, field = [], polynomial(2, 3)
    for count in (100, 300):
        flux = interpolated(from_arrays(*ball(count)), 2, field)
        rtrecover.Recovery(flux.function_space)  # loads the kernels
        tracemalloc.start()
        recovery = rtrecover.Recovery(flux.function_space)
        kept.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
        assert mismatch(recovery(flux), field) < 1e-10
    assert kept[1] < 3.5 * kept[0]


@pytest.mark.parametrize("limit", [500.0, 1e-9])  # this leaves every fit to the singular values
def test_a_large_star_gives_the_polynomial_by_every_route(limit, monkeypatch):
    monkeypatch.setattr("rtrecover.fit.methods._limit", lambda _: limit)
    field = polynomial(2, 2)
    flux = interpolated(from_arrays(*fan(60)), 2, field)
    recovery = rtrecover.Recovery(flux.function_space, "bank-li")
    results = rtrecover.recover(flux, "bank-li"), recovery(flux), through_matrix(recovery, flux)
    assert max(mismatch(result, field) for result in results) < 1e-9


@pytest.mark.serial
@pytest.mark.parametrize(
    ("method", "degree", "tolerance"),
    [("bank-li", 8, 1e-10), ("bank-li", 10, 1e-7), ("enriched", 10, 1e-10)],
)
def test_a_high_degree_is_reproduced(method, degree, tolerance):
    field = polynomial(degree, 2)
    flux = interpolated(mesh.create_unit_square(WORLD, 4, 4), degree, field)
    assert mismatch(rtrecover.recover(flux, method), field) < tolerance


def test_a_degree_that_loses_digits_is_named_as_the_cause(monkeypatch):
    monkeypatch.setattr("rtrecover.recovery.pipeline.HIGHEST_ACCURATE_DEGREE", 1)
    with warns("Beyond degree 1, rounding"):
        rtrecover.recover(interpolated(from_arrays(*perturbed(4)), 2, wavy(2)))


def test_too_high_a_degree_is_refused(monkeypatch):
    monkeypatch.setattr(ReferenceCell, "highest_degree", 1)  # Basix is slow to make degree 9
    V = fem.functionspace(mesh.create_unit_cube(WORLD, 1, 1, 1), ("RT", 2))
    for call in (lambda: rtrecover.Recovery(V), lambda: rtrecover.recover(fem.Function(V))):
        with pytest.raises(ValueError, match=r"degree 2, but on tetrahedron .* up to degree 1"):
            call()


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_an_edge_node_that_is_not_finite(value):
    msh = from_arrays(*quadratic(*perturbed(4)), order=2, ranks=np.arange(32) // 11)
    flux = interpolated(msh, 2, wavy(2))
    if WORLD.rank == 0:
        msh.geometry.x[geometry_nodes(msh)[0, 4], 1] = value
    with pytest.raises(ValueError, match="coordinates that are NaN or infinite"):
        rtrecover.recover(flux)


@pytest.mark.parametrize(
    "step",
    [
        "recovery.pipeline.tabulate_scheme",
        "recovery.pieces.local_cells",
        "recovery.pieces.cut",
        "fit.batches.Packer.batch",
        "fit.blending.Contributions.add_to",
        "fit.blending.Stencils.apply",
        "recovery.matrix.as_matrix",
        *["recovery.pieces.from_records", "parallel.halo.Halo._stars"] * (WORLD.size > 1),
    ],
)
def test_a_failure_on_one_rank_reaches_all(step, monkeypatch):
    def fail(*_, **__):
        raise MemoryError("no room")

    msh = from_arrays(*perturbed(6), ranks=np.arange(72) // 24)
    flux, tags = interpolated(msh, 1, polynomial(1, 2)), tag_cells(msh, lambda x: 0 * x[0])
    with monkeypatch.context() as patch, pytest.raises(MemoryError, match="no room"):
        if WORLD.rank == WORLD.size - 1:
            patch.setattr(f"rtrecover.{step}", fail)
        recovery = rtrecover.Recovery(flux.function_space, subdomains=tags)
        recovery(flux)
        recovery.matrix()
    assert mismatch(rtrecover.recover(flux), polynomial(1, 2)) < 1e-12


@pytest.mark.parametrize("family", ["RT", "BDM"])
@pytest.mark.parametrize("materials", [False, True])
def test_every_call_with_empty_ranks(materials, family):
    msh, field = from_arrays(*perturbed(4), ranks=np.ones(32, int)), polynomial(2, 2)
    flux = fem.Function(fem.functionspace(msh, (family, 2)))
    flux.interpolate(field)
    tags = tag_cells(msh, lambda x: 0 * x[0]) if materials else None
    recovery = rtrecover.Recovery(flux.function_space, subdomains=tags, bad_vertices="borrow")
    results = [rtrecover.recover(flux, subdomains=tags), recovery(flux)]
    results += [through_matrix(recovery, flux), rtrecover.recover(flux, "bank-li", tags)]
    assert max(mismatch(result, field) for result in results) < 1e-10
    assert recovery.report.patches == 25


@pytest.mark.serial
def test_borrowing_fits_a_good_star_once(monkeypatch):
    fitted, batch = [], Packer.batch

    def counted(packer, patches, group):
        fitted.append(len(group))
        return batch(packer, patches, group)

    monkeypatch.setattr(Packer, "batch", counted)
    V = fem.functionspace(mesh.create_unit_square(WORLD, 8, 8), ("RT", 2))
    assert rtrecover.Recovery(V, "bank-li", bad_vertices="borrow").report.patches == sum(fitted)
