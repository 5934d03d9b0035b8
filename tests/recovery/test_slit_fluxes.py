"""A flux that is two-sided on some facets is recovered on each side alone."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem
from dolfinx.mesh import GhostMode, create_unit_cube, create_unit_square

import rtrecover
from expectations import warns
from fields import by_cell, interpolated, largest, polynomial, wavy
from meshes import WORLD, from_arrays, shuffled, tag_cells, tensor
from rtrecover.bridge.slits import slit_space
from rtrecover.fit.methods import enriched
from rtrecover.recovery.operator import recover_by
from slitting import PARTITIONS, facets_where, middles

GRID = tensor(np.linspace(0, 1, 9), np.linspace(0, 1, 9))


def wall(x):
    return np.isclose(x[0], 0.5)


def sheet_pile(x):
    return wall(x) & (x[1] > 0.25)


def two_sided(V, left, right):
    flux, x = fem.Function(V, dtype=float), middles(V.mesh, V.mesh.topology.dim)
    flux.interpolate(left)
    flux.interpolate(right, np.flatnonzero(x[0] > 0.5).astype(np.int32))
    return flux


def slit(msh, degree, where):
    return slit_space(fem.functionspace(msh, ("RT", degree)), facets_where(msh, where))


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 3), (3, 2)])
def test_a_polynomial_on_each_side_is_reproduced(dim, degree):
    msh = create_unit_square(WORLD, 6, 6) if dim == 2 else create_unit_cube(WORLD, 4, 2, 2)
    left, right = polynomial(degree, dim, 1), polynomial(degree, dim, 2)
    flux = two_sided(slit(msh, degree, wall), left, right)
    for recovered in (rtrecover.recover(flux), rtrecover.Recovery(flux.function_space)(flux)):
        assert recovered.ufl_element().discontinuous
        exact = two_sided(recovered.function_space, left, right)
        assert largest(recovered.x.array - exact.x.array) < 1e-10


@pytest.mark.parametrize("ghost_mode", [GhostMode.none, GhostMode.shared_facet])
@pytest.mark.parametrize("partition", PARTITIONS)
@pytest.mark.parametrize(("degree", "materials"), [(1, False), (2, False), (2, True)])
def test_a_slit_space_is_as_good_as_a_slit_mesh(degree, materials, partition, ghost_mode):
    points, cells = shuffled(*GRID)
    x, doubled = points[cells].mean(axis=1).T, np.flatnonzero(sheet_pile(points.T))
    twin = np.arange(len(points))
    twin[doubled] = len(points) + np.arange(len(doubled))
    apart = np.vstack([points, points[doubled]]), np.where(x[0, :, None] > 0.5, twin[cells], cells)
    opened = from_arrays(*apart, MPI.COMM_SELF)
    msh = from_arrays(points, cells, WORLD, ghost_mode, PARTITIONS[partition](x))

    def right(x):
        return wavy(2)(x) + np.maximum(x[1] - 0.25, 0) ** 2

    results = []
    for V in (fem.functionspace(opened, ("RT", degree)), slit(msh, degree, sheet_pile)):
        tags = tag_cells(V.mesh, lambda x: x[1] > 0.625) if materials else None
        recovered = rtrecover.recover(two_sided(V, wavy(2), right), subdomains=tags)
        results.append((by_cell(recovered), V.mesh.topology.original_cell_index))
    (expected, order), (values, inputs) = results
    assert largest(values - expected[np.argsort(order)[inputs]]) < 1e-10


def test_the_slits_of_a_mixed_space_are_found():
    msh = from_arrays(*GRID)
    parts = [basix.ufl.element(family, "triangle", k) for family, k in [("DG", 1), ("RT", 2)]]
    W = slit_space(fem.functionspace(msh, basix.ufl.mixed_element(parts)), facets_where(msh, wall))
    flux = two_sided(slit(msh, 2, wall), wavy(2), polynomial(3, 2))
    w = fem.Function(W, dtype=float)
    w.x.array[W.sub(1).dofmap.list] = flux.x.array[flux.function_space.dofmap.list]
    assert largest(rtrecover.recover(w.sub(1)).x.array - rtrecover.recover(flux).x.array) < 1e-12


def test_a_recovery_refuses_a_flux_with_other_slits():
    msh = from_arrays(*GRID)
    recovery = rtrecover.Recovery(fem.functionspace(msh, ("RT", 1)))
    with pytest.raises(ValueError, match="two-sided on other inner facets"):
        recovery(fem.Function(slit(msh, 1, wall), dtype=float))


@pytest.mark.parametrize("partition", PARTITIONS)
def test_the_survey_names_the_cells_of_a_thin_layer(partition):
    points, cells = GRID
    msh = from_arrays(points, cells, ranks=PARTITIONS[partition](points[cells].mean(axis=1).T))
    tags = tag_cells(msh, lambda x: (x[1] > 0.5) & (x[1] < 0.625))
    flux = interpolated(msh, 1, wavy(2))
    with warns("18 of 99 patches"):
        _, blind = recover_by(enriched, flux, tags)
    assert not largest(not np.array_equal(blind, tags.find(1)))
    assert not largest(len(recover_by(enriched, flux, None)[1]))
