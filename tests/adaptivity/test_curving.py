"""`curve` with closest-point functions, and `refine` on what it returns."""

import basix
import numpy as np
import pytest
from dolfinx import mesh

import rtrecover
from cases import grids
from cases.exact import cell_count
from cases.shapes import INNER, OUTER, curved_ring, cylinder, perrins, ring, sphere, tag_boundary
from curved import bulges, least_quality, on_sides, refine_near, sample, side_nodes, volume
from expectations import warns
from fields import largest
from meshes import WORLD, from_arrays, irregular, tag_cells, tag_sides
from rtrecover.bridge import topology, versions
from rtrecover.bridge.shapes import deviation_of
from shapes import bent_square, function, noise

SERIAL = pytest.mark.serial
ROUNDING = 1e-14  # A few roundings of coordinates of the size 1, after a table of Basix.
GHOSTED = mesh.GhostMode.shared_facet


def radii(points, centre=0.0):
    return np.linalg.norm(points - centre, axis=-1)


def all_ones(x):
    return np.ones(x.shape[1])


def ball_volume(radius, dim):
    return np.pi * radius**2 if dim == 2 else 4 / 3 * np.pi * radius**3


@pytest.mark.parametrize(
    ("dim", "bricks", "accuracy"),
    [
        (2, False, 1e-10),
        (2, True, 1e-10),
        (3, False, 1e-4),
        pytest.param(3, True, 1e-4, marks=pytest.mark.slow),
    ],
)
def test_all_cells_are_bent_onto_spheres_and_stay_there(dim, bricks, accuracy):
    msh, tags = ring(0.5, 1.0, dim, n=5 - dim, layers=1, bricks=bricks)
    given = msh.geometry.x.copy()
    part = rtrecover.curve(msh, {INNER: sphere(0.5), OUTER: sphere(1.0)}, tags)
    np.testing.assert_array_equal(msh.geometry.x, given)
    # The cells keep their numbers, though their corners may move a little to make room.
    np.testing.assert_allclose(topology.corners(part.mesh), topology.corners(msh), atol=0.05)

    exact = ball_volume(1, dim) - ball_volume(0.5, dim)
    for each in (part, refine_near(part, 0.5)):
        assert abs(radii(side_nodes(each.mesh, each.facet_tags, INNER)) - 0.5).max() < ROUNDING
        assert abs(radii(side_nodes(each.mesh, each.facet_tags, OUTER)) - 1).max() < ROUNDING
        assert volume(each.mesh) == pytest.approx(exact, rel=accuracy)


@pytest.mark.parametrize(
    ("dim", "degree", "bricks"),
    [(2, 1, False), (2, 2, True), (2, 6, False), pytest.param(3, 3, False, marks=SERIAL)],
)
def test_the_deviation_bounds_the_distance_and_the_tilt_of_each_side(dim, degree, bricks):
    part = curved_ring(0.5, 1.0, dim, n=5 - dim, layers=1, degree=degree, bricks=bricks)
    facet = topology.reference_of(part.mesh).facet
    lattice = basix.create_lattice(facet.kind, 23, basix.LatticeType.equispaced, True)
    deviation = deviation_of(part.mesh)
    for tag, radius in [(INNER, 0.5), (OUTER, 1.0)]:
        for cells, x, normals in on_sides(part.mesh, part.facet_tags, tag, lattice):
            distances = abs(radii(x) - radius).max(axis=1)
            assert (distances <= deviation.distance[cells]).all()
            assert (deviation.distance[cells] <= 5 * distances).all()
            # A side's normal can turn into the sphere's only by a strain of about that angle.
            radial = x / radii(x)[..., None]
            tilts = radii(normals - radial * (normals * radial).sum(axis=2, keepdims=True))
            assert (tilts.max(axis=1) <= deviation.strain[cells]).all()
            assert (deviation.strain[cells] <= 20 * tilts.max(axis=1)).all()


def test_evenly_spaced_nodes_follow_a_circle_at_the_order_of_its_taylor_series():
    part = curved_ring(0.5, 1.0, degree=4)
    distances = []
    for _ in range(3):
        distances.append(largest(deviation_of(part.mesh).distance))
        part = refine_near(part, 0.0, share=1)
    # The error of degree 5 is tangential, so that of degree 6 is what leaves the circle.
    np.testing.assert_allclose(np.diff(np.log2(distances)), -6, atol=0.2)


def test_cells_away_from_the_shapes_stay_affine_far_from_the_origin():
    origin = 1e5
    part = curved_ring(0.5, 1.0, origin=origin)
    for _ in range(8):
        part = refine_near(part, origin + np.array([0.5, 0.02]), share=0.1)
    at_corners = radii(topology.corners(part.mesh), origin)
    touches = (abs(at_corners - 0.75) > 0.25 - 1e-9).sum(axis=1)
    assert WORLD.allreduce(np.count_nonzero(touches == 0)) > cell_count(part.mesh) / 2
    assert largest(bulges(part.mesh)[touches < 2]) <= 1
    deviation = deviation_of(part.mesh)
    assert not deviation.strain[touches == 0].any()
    assert (deviation.distance[touches > 0] > origin * np.finfo(float).eps).all()
    assert volume(part.mesh) == pytest.approx(0.75 * np.pi, rel=1e-9)


def test_an_interface_is_bent_and_its_materials_keep_their_areas():
    part = perrins().part
    for each in (part, refine_near(refine_near(part, 0.3), 0.3)):
        inside = np.intersect1d(each.cell_tags.find(1), topology.owned_cells(each.mesh))
        assert volume(each.mesh, inside) == pytest.approx(0.4, rel=1e-10)
        assert volume(each.mesh) == pytest.approx(1, rel=ROUNDING)


def tube(bricks, ends):
    """A straight tube between the radii ½ and 1, from z = ends(x, y, 0) to ends(x, y, 1)."""
    points, cells = grids.bricks(3, dim=3)
    angles = np.pi / 2 * points[:, 1]
    x, y = (1 + points[:, 0]) / 2 * [np.cos(angles), np.sin(angles)]
    box = from_arrays(points, cells if bricks else grids.kuhn(cells), ghost_mode=GHOSTED)
    tags = tag_sides(box)
    rows = box.geometry.input_global_indices
    box.geometry.x[:] = np.column_stack([x, y, ends(x, y, points[:, 2])])[rows]
    return box, tags


@pytest.mark.parametrize("bricks", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_flat_sides_stay_in_their_planes_where_they_meet_a_shape(bricks):
    msh, tags = tube(bricks, lambda x, y, t: t * (1 + 0.4 * x))
    part = rtrecover.curve(msh, {1: cylinder(0.5), 2: cylinder(1.0)}, tags)
    for each in (part, refine_near(part, 1.0, share=0.1)):
        x, _, z = side_nodes(each.mesh, each.facet_tags, 6).T
        assert abs(z - 1 - 0.4 * x).max() < ROUNDING
        assert abs(side_nodes(each.mesh, each.facet_tags, 5)[:, 2]).max() < ROUNDING
        assert abs(radii(side_nodes(each.mesh, each.facet_tags, 2)[:, :2]) - 1).max() < ROUNDING
        assert volume(each.mesh) == pytest.approx(3 * np.pi / 16 + 0.4 * 7 / 24, rel=1e-6)


def test_an_edge_follows_the_line_where_two_shapes_cross():
    msh, tags = tube(False, lambda x, y, t: t * np.sqrt(4 - y**2))
    roof = cylinder(2.0, axis=0)
    part = rtrecover.curve(msh, {1: cylinder(0.5), 2: cylinder(1.0), 6: roof}, tags)
    for each in (part, refine_near(part, [1, 1, 2], share=0.1)):
        assert abs(radii(side_nodes(each.mesh, each.facet_tags, 6)[:, 1:]) - 2).max() < ROUNDING
        assert abs(radii(side_nodes(each.mesh, each.facet_tags, 2)[:, :2]) - 1).max() < ROUNDING


@SERIAL
def test_an_edge_follows_the_line_where_a_shape_touches_a_plane():
    def torus(x):
        core = sphere(0.5, (0, 0, 0.5))(x * [[1], [1], [0]] + [[0], [0], [0.5]])
        return core + 0.5 * (x - core) / np.linalg.norm(x - core, axis=0)

    # The bottom is flat out to the radius ½, and then rises as a fillet does.
    points, cells = grids.bricks(2, dim=3)
    box = from_arrays(points, grids.kuhn(cells))
    tags = tag_boundary(box, lambda x: 1 + (x[2] == 0) * (1 + (x[0] > 0.5)))
    s, t, z = box.geometry.x.T
    r = 0.3 + 0.4 * s
    z = z * 0.3 + 0.5 - np.sqrt(0.25 - (r - 0.5).clip(min=0) ** 2)
    box.geometry.x[:] = np.column_stack([r * np.cos(t), r * np.sin(t), z * (z > 1e-15)])
    part = rtrecover.curve(box, {3: torus}, tags)
    fillet = side_nodes(part.mesh, part.facet_tags, 3).T
    assert abs(torus(fillet) - fillet).max() < ROUNDING
    flat = side_nodes(part.mesh, part.facet_tags, 2)
    assert abs(flat[:, 2]).max() < ROUNDING
    # A miss of one rounding across a tangent is one of its square root along it.
    assert abs(radii(flat) - 0.5)[radii(flat) > 0.495].max() < 1e-6


def test_vertices_move_onto_their_shape_and_along_flat_sides():
    msh = mesh.create_unit_square(WORLD, 4, 4)
    part = rtrecover.curve(msh, {4: sphere(2.0, (0.5, -0.95, 0))}, tag_sides(msh))
    assert abs(radii(side_nodes(part.mesh, part.facet_tags, 4), [0.5, -0.95]) - 2).max() < ROUNDING
    assert abs(side_nodes(part.mesh, part.facet_tags, 2)[:, 0] - 1).max() < ROUNDING
    exact = np.sqrt(3.75) / 2 + 4 * np.arcsin(0.25) - 0.95
    assert volume(part.mesh) == pytest.approx(exact, rel=1e-13)


def square_in_a_disc(cell_type):
    """A grid with its boundary on the unit circle. Some corners open to 180° when they are bent."""
    msh = mesh.create_rectangle(WORLD, [[-1, -1], [1, 1]], [4, 4], cell_type)
    x = msh.geometry.x[:, :2]
    x *= np.sqrt(1 - x[:, ::-1] ** 2 / 2)
    return msh, tag_boundary(msh, all_ones)


def test_a_triangle_with_two_sides_on_a_circle_is_cut():
    msh, tags = square_in_a_disc(mesh.CellType.triangle)
    materials = tag_cells(msh, lambda x: 1 + (x[0] > 0))
    part = rtrecover.curve(msh, {1: sphere(1.0)}, tags, materials)
    assert cell_count(part.mesh) == 32 + 4
    assert least_quality(part.mesh) > 0.2
    right = np.intersect1d(part.cell_tags.find(2), topology.owned_cells(part.mesh))
    assert volume(part.mesh, right) == pytest.approx(np.pi / 2, rel=1e-10)
    assert abs(radii(side_nodes(part.mesh, part.facet_tags, 1)) - 1).max() < ROUNDING


def test_a_quadrilateral_with_two_sides_on_a_circle_is_named():
    msh, tags = square_in_a_disc(mesh.CellType.quadrilateral)
    with pytest.raises(ValueError, match=r"inside out within 4 cells, such as the one at \(-0.6"):
        rtrecover.curve(msh, {1: sphere(1.0)}, tags)


@pytest.mark.parametrize("bricks", [False, True])
def test_layers_thinner_than_the_bulge_are_bent_with_the_wall(bricks):
    # Each edge of the walls bulges by 0.03, and each layer is 0.017 thick.
    part = curved_ring(0.95, 1.0, layers=3, bricks=bricks)
    assert cell_count(part.mesh) == (36 if bricks else 72)
    for each in (part, refine_near(refine_near(part, 0.7), 0.7)):
        assert least_quality(each.mesh) > 0.1
        assert volume(each.mesh) == pytest.approx(np.pi * (1 - 0.95**2), rel=1e-8)


def test_functions_stay_in_place_while_cells_move():
    def wave(x):
        return np.sin(x[0] + 2 * x[1])

    def error(u):
        msh = u.function_space.mesh
        at = np.array([[0.2, 0.3]])
        x = np.pad(sample(msh, at)[0][:, 0], [(0, 0), (0, 1)])
        return largest(u.eval(x, topology.owned_cells(msh)).ravel() - wave(x.T))

    part = curved_ring(0.5, 1.0, n=6)
    fields = {
        "u": function(part.mesh, ("Lagrange", 4), wave),
        "v": function(part.mesh, ("DG", 4), wave),
        "K": function(part.mesh, ("DG", 0), lambda x: np.sign(x[0])),
    }
    fine = refine_near(part, 0.0, share=1, **fields)
    # Kept in reference coordinates, they would be off by a share of the bulge, about 2e-3.
    assert error(fine.fields["u"]) < 1e-5
    assert error(fine.fields["v"]) < 1e-5
    owned = topology.owned_cells(fine.mesh)
    signs = np.sign(topology.corners(fine.mesh)[..., 0].mean(axis=1))
    np.testing.assert_array_equal(fine.fields["K"].x.array[owned], signs)


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_other_curved_meshes_keep_their_geometry_and_their_functions(cell):
    msh = irregular(cell, n=2, order=2, ghost_mode=GHOSTED)
    materials = tag_cells(msh, lambda x: 1 + (x[0] > 0.5))
    u = noise(msh, ("Lagrange", 2))
    marked = np.flatnonzero(topology.input_numbers(msh) < 3)
    fine = rtrecover.refine(msh, marked, materials, fields={"u": u})
    assert cell_count(fine.mesh) > cell_count(msh)
    assert deviation_of(fine.mesh) is None
    for tag in (1, 2):
        before, after = (
            volume(each, np.intersect1d(tags.find(tag), topology.owned_cells(each)))
            for each, tags in [(msh, materials), (fine.mesh, fine.cell_tags)]
        )
        assert after == pytest.approx(before, rel=ROUNDING)
    x = np.vstack(WORLD.allgather(sample(fine.mesh, np.full((1, msh.topology.dim), 0.2))[0][:, 0]))
    np.testing.assert_allclose(
        rtrecover.probe(fine.fields["u"], x), rtrecover.probe(u, x), atol=1e-9
    )


def test_a_curved_side_without_a_shape_is_kept():
    msh, bend = bent_square(3)
    tags = tag_boundary(msh, lambda x: np.where(x[0] > 1 - 1e-9, 2, 1 + 2 * (x[0] > 1e-9)))
    centre = [-1, 0.32]  # The right side goes from (1, −0.18) to (1, 0.82).
    part = rtrecover.curve(msh, {2: sphere(np.sqrt(4.25), (*centre, 0))}, tags)
    fine = refine_near(part, [1, 0], share=0.5)
    x, y = side_nodes(fine.mesh, fine.facet_tags, 3).T
    heights = y - bend(np.column_stack([x, 0 * x]))[:, 1]
    assert np.minimum(abs(heights), abs(heights - 1)).max() < ROUNDING
    segment = 4.25 * np.arctan(0.25) - 1
    assert volume(fine.mesh) == pytest.approx(1 + segment, rel=1e-12)


def test_a_curved_side_is_flattened_onto_its_line():
    points, cells = grids.quadratic(np.array([[0.0, 0], [1, 0], [0, 1]]), np.array([[0, 1, 2]]))
    points[(points == [0.5, 0]).all(axis=1), 1] = -0.1
    msh = from_arrays(points, cells, order=2)
    tags = tag_boundary(msh, lambda x: 1 + (x[1] > 0.1))
    part = rtrecover.curve(msh, {1: lambda x: x * [[1], [0], [0]]}, tags)
    assert volume(part.mesh) == pytest.approx(0.5, rel=ROUNDING)


@pytest.mark.parametrize("order", [1, 2])
def test_without_shapes_the_mesh_is_its_own_true_shape(order):
    msh = irregular("triangle", n=3, order=order)
    part = rtrecover.curve(msh, {}, None)
    assert versions.coordinate_element(part.mesh).degree == order
    for each in (part, refine_near(part, 0.0)):
        assert largest(np.concatenate(deviation_of(each.mesh))) == 0
        assert volume(each.mesh) == pytest.approx(volume(msh), rel=ROUNDING)
    assert deviation_of(msh) is None


def test_ranks_without_cells():
    angles = np.array([0.0, 0.4, 0.8])
    points = np.vstack([[0, 0], np.column_stack([np.cos(angles), np.sin(angles)])])
    for cells in ([[0, 1, 2], [0, 2, 3]], [[0, 1, 3], [1, 2, 3]]):
        msh = from_arrays(points, np.array(cells), ranks=[0, 1])
        tags = tag_boundary(msh, lambda x: 1 + (radii(x.T) < 0.9))
        part = rtrecover.curve(msh, {1: sphere(1.0)}, tags)
        u = function(part.mesh, ("Lagrange", 2), all_ones)
        fine = refine_near(part, 0.0, share=1, u=u)
        assert volume(fine.mesh) == pytest.approx(0.4, rel=1e-11)
        assert largest(fine.fields["u"].x.array - 1) < ROUNDING
        assert 0 < largest(deviation_of(fine.mesh).distance) < 1e-11


@SERIAL
def test_single_precision_has_its_rounding_in_the_deviation():
    msh = mesh.create_unit_square(WORLD, 4, 4, dtype=np.float32)
    part = refine_near(rtrecover.curve(msh, {4: sphere(2.0, (0.5, -0.95, 0))}, tag_sides(msh)), 1.0)
    assert part.mesh.geometry.x.dtype == np.float32
    misses = abs(radii(side_nodes(part.mesh, part.facet_tags, 4), [0.5, -0.95]) - 2)
    assert 1e-9 < misses.max() < largest(deviation_of(part.mesh).distance) < 1e-5


def test_a_mesh_whose_nodes_move_forgets_its_shapes():
    part = curved_ring(0.5, 1.0)
    part.mesh.geometry.x[:] *= 1e-3
    with warns("no longer knows its true shape"):
        fine = refine_near(part, 0.0)
        assert deviation_of(part.mesh) is None
    assert deviation_of(fine.mesh) is None
    assert volume(fine.mesh) == pytest.approx(volume(part.mesh), rel=ROUNDING)


def failing_on_one_side(x):
    if (x[0] > 0.9).any():
        raise ZeroDivisionError("mine")
    return sphere(1.0)(x)


@pytest.mark.parametrize(
    ("shapes", "degree", "error", "words"),
    [
        ([sphere(1.0)], None, TypeError, "gmsh.model on rank 0, or"),
        ({OUTER: 1.0}, None, TypeError, r"shapes\[2\] must be a function"),
        ({7: sphere(1.0)}, None, ValueError, "tags are: 1, 2"),
        ({INNER: sphere(1.0), OUTER: sphere(0.5)}, None, ValueError, "shapes do not fit"),
        ({OUTER: lambda x: x.T}, None, ValueError, r"in the shape \(3, "),
        ({OUTER: lambda x: x * np.nan}, None, ValueError, "not finite at"),
        ({OUTER: failing_on_one_side}, None, ZeroDivisionError, "mine"),
        ({}, 0, ValueError, "at least the mesh's own, 1"),
        ({}, 2.5, TypeError, "whole number"),
    ],
)
def test_bad_arguments_are_refused_on_all_ranks(shapes, degree, error, words):
    msh, tags = ring(0.5, 1.0)
    with pytest.raises(error, match=words):
        rtrecover.curve(msh, shapes, tags, degree=degree)


def test_shapes_that_do_not_meet_are_refused():
    msh, _ = ring(0.5, 1.0)
    tags = tag_boundary(msh, lambda x: np.where(radii(x.T) < 0.7, 3, 1 + (x[0] > 0.6)))
    with pytest.raises(ValueError, match="do not meet where their facets do"):
        rtrecover.curve(msh, {1: sphere(1.0), 2: sphere(1.05)}, tags)
