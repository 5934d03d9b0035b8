"""Enlarging, borrowing and reducing, and the report that counts them."""

import numpy as np
import pytest
from dolfinx import fem

import rtrecover
from cases.grids import perturbed
from expectations import warns
from fields import interpolated, mismatch, polynomial, wavy
from meshes import crossed, fan, from_arrays, tensor


def report(msh, degree, **options):
    return rtrecover.Recovery(fem.functionspace(msh, ("RT", degree)), "bank-li", **options).report


def test_four_cell_stars_are_singular_for_the_lowest_degree_only():
    boundary, centres, others = 16, 16, 9
    assert report(crossed(4), 1).patches == boundary + centres + others
    assert report(crossed(4), 1).enlarged == boundary + centres
    assert report(crossed(4), 2).enlarged == boundary


def test_a_nearly_singular_star_is_enlarged():
    # A hyperbola passes within 1e-7 of the centre and of all five of its neighbours.
    t = np.array([0.7, -0.7, -0.9, 0.0, 0.9])
    hyperbola = np.column_stack([np.array([1, 1, -1, -1, -1]) * np.cosh(t) - 1, np.sinh(t)])
    ring = hyperbola[[0, 4, 3, 2, 1]] * [1, 3] + [1e-7, 0]
    points = np.vstack([[0, 0], ring, 2 * (ring + np.roll(ring, -1, axis=0))])
    outer = [[1 + i, 1 + (i + 1) % 5, 6 + i] for i in range(5)]
    msh = from_arrays(points, np.vstack([fan(5)[1], outer]))
    found = report(msh, 1)
    assert found.enlarged == found.patches == 11
    assert found.worst_conditioning < 100


def test_borrowing_takes_the_neighbours_polynomial():
    # Every vertex of a fan borrows the centre's star, so the result is one polynomial.
    msh = from_arrays(*fan(7))
    flux = interpolated(msh, 1, wavy(2))
    recovery = rtrecover.Recovery(flux.function_space, "bank-li", bad_vertices="borrow")
    assert (recovery.report.patches, recovery.report.borrowed, recovery.report.enlarged) == (
        8,
        7,
        0,
    )
    x = np.vstack(msh.comm.allgather(recovery.space.tabulate_dof_coordinates()))
    values = np.concatenate(msh.comm.allgather(recovery(flux).x.array)).reshape(-1, 2)
    assert np.linalg.lstsq(x + np.array([0, 0, 1]), values)[1].max() < 1e-24


def test_a_vertex_without_a_good_neighbour_is_enlarged_instead():
    found = report(from_arrays(*tensor(range(5), range(5))), 2, bad_vertices="borrow")
    assert (found.borrowed, found.enlarged, found.reduced) == (14, 2, 0)
    assert "25 patches: 2 enlarged, 14 borrowed, 0 reduced" in str(found)


@pytest.mark.parametrize("method", ["enriched", "bank-li"])
@pytest.mark.parametrize("degree", range(1, 5))
@pytest.mark.parametrize("shape", ["triangle", "two triangles", "row", "tetrahedron"])
def test_too_small_a_mesh_keeps_the_lower_degrees_and_warns_once(shape, degree, method):
    points, cells = {
        "triangle": (np.array([[0, 0], [1, 0.2], [0.3, 0.9]]), np.array([[0, 1, 2]])),
        "two triangles": tensor([0, 1], [0, 1]),
        "row": tensor(np.linspace(0, 1, 25), [0, 0.05]),
        "tetrahedron": (np.vstack([np.zeros(3), np.eye(3)]), np.array([[0, 1, 2, 3]])),
    }[shape]
    field = polynomial(degree - 1, points.shape[1])
    flux = interpolated(from_arrays(points, cells, ranks=np.arange(len(cells)) // 9), degree, field)
    with warns(f"{len(points)} of {len(points)} patches"):
        recovered = rtrecover.recover(flux, method)
    assert mismatch(recovered, field) < 1e-10


def test_a_sound_mesh_has_no_reduced_patch():
    assert report(from_arrays(*perturbed(8)), 3).reduced == 0
