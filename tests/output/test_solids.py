"""`plot` in 3D: each pixel shows the value at the point that lies there."""

import numpy as np
import pytest
from dolfinx import fem, mesh
from matplotlib import colormaps
from matplotlib.figure import Figure

import rtrecover
from cases import grids
from meshes import WORLD, from_arrays, shuffled, tag_cells, tag_sides
from shapes import bent_bricks, function

EDGE = 1e-6  # Corners move by up to 1e-5 pixels, and a ray may graze a face.


def image(field, **options):
    """The first image's pixels (pixel, ...), and their centres (pixel, 2), on all ranks."""
    ax = rtrecover.plot(field, Figure().subplots(), **options)
    assert (ax is None) == (WORLD.rank > 0)
    drawn = ax and (np.ma.filled(ax.images[0].get_array(), np.nan), ax.images[0].get_extent())
    values, (left, right, bottom, top) = WORLD.bcast(drawn)
    shares = (np.indices(values.shape[:2])[::-1].reshape(2, -1).T + 0.5) / values.shape[1::-1]
    centres = [left, bottom] + shares * [right - left, top - bottom]
    return values.reshape(-1, *values.shape[2:])[::7], centres[::7]


def cube(bricks):
    if bricks:
        return from_arrays(*grids.bricks(2, dim=3, turned=True))
    return from_arrays(*shuffled(*grids.perturbed(2, dim=3)))


def saddle(x):
    return x[0] * x[1] + x[2] ** 2 + x[0]


def upright(towards):
    """The directions to the right, up and towards a viewer."""
    right = [-towards[1], towards[0], 0]
    axes = np.array([right, np.cross(towards, right), towards], float)
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


@pytest.mark.parametrize(("bricks", "view"), [(False, (3, -2, 1)), (True, (-1, 2, -2))])
def test_a_surface_shows_where_each_ray_enters_the_cube(bricks, view):
    values, centres = image(function(cube(bricks), ("Lagrange", 2), saddle), view=view)
    axes = upright(view)
    starts = centres @ axes[:2]
    ends = np.sort([-starts / axes[2], (1 - starts) / axes[2]], axis=0)
    front = ends[1].min(axis=1)
    chords = front - ends[0].max(axis=1)
    assert np.isnan(values[chords < -EDGE]).all()
    hit = chords > EDGE
    # Linear shading on a sixteenth of a cell leaves so much of a quadratic.
    expected = saddle((starts + front[:, None] * axes[2])[hit].T)
    np.testing.assert_allclose(values[hit], expected, atol=2e-3)


@pytest.mark.parametrize("bricks", [False, True])
def test_an_oblique_slice(bricks):
    point, normal = np.array([0.4, 0.5, 0.6]), (1, -2, 2)
    values, centres = image(function(cube(bricks), ("Lagrange", 2), saddle), plane=(point, normal))
    axes = upright(normal)
    x = centres @ axes[:2] + (point @ axes[2]) * axes[2]
    outside = abs(x - 0.5).max(axis=1) - 0.5
    assert np.isnan(values[outside > EDGE]).all()
    np.testing.assert_allclose(values[outside < -EDGE], saddle(x[outside < -EDGE].T), atol=2e-3)


@pytest.mark.parametrize(
    ("y", "sense", "layer"), [(0, 1, 0), (0, -1, 0), (0.1, 1, 0), (0.1, -1, 1), (0.2, 1, 1)]
)
def test_a_slice_along_facets_far_from_the_origin(y, sense, layer):
    corner = np.array([5e5, 5e6, -300])
    msh = mesh.create_box(WORLD, [corner, corner + np.array([2, 0.2, 1])], [2, 2, 1])
    K = function(msh, ("DG", 0), lambda x: (x[0] > 5e5 + 1) + 10 * (x[1] > 5e6 + 0.1))
    values, centres = image(K, plane=((0, 5e6 + y, 0), (0, sense, 0)))
    np.testing.assert_allclose(values, (centres[:, 0] > 5e5 + 1) + 10 * layer, atol=1e-9)
    np.testing.assert_allclose(np.ptp(centres, axis=0), [2, 1], rtol=0.01)


def test_a_slice_through_the_bulge_of_a_curved_cell():
    msh, _ = bent_bricks(1, 3)  # Its top is z = 1 + 0.9 x (0.8 − x), whose nodes reach 1.135.
    values, centres = image(
        function(msh, ("Lagrange", 2), lambda x: x[0]), plane=((0, 0, 1.137), (0, 0, 1))
    )
    half_width = np.sqrt(0.16 - 0.137 / 0.9)
    ends = centres[:, 0].min(), centres[:, 0].max()
    assert ends == pytest.approx((0.4 - half_width, 0.4 + half_width), abs=0.01)
    np.testing.assert_allclose(values, centres[:, 0], atol=EDGE)


def test_no_pixel_falls_between_the_cells_of_a_grid():
    msh = mesh.create_box(WORLD, [[0, 0, 0], [0.05, 0.05, 0.05]], [16, 16, 1])
    u = function(msh, ("DG", 1), lambda x: x[0])
    if ax := rtrecover.plot(u, Figure().subplots(), plane=((0, 0, 0), (0, 0, 1))):
        assert not np.ma.is_masked(ax.images[0].get_array())


def test_no_pixel_falls_between_twisted_hexahedra():
    msh = from_arrays(*grids.bricks(3, dim=3, shift=0.25, turned=True))
    values, _ = image(function(msh, ("DG", 0), lambda x: x[0]), plane=((0, 0, 0.45), (0, 0, 1)))
    assert np.isfinite(values).all()


@pytest.mark.serial
def test_a_mesh_is_outlined_all_round_and_gets_black_arrows():
    msh = mesh.create_unit_cube(WORLD, 1, 1, 1)
    plane = (0, 0, 0.5), (0, 0, 1)
    ax = rtrecover.plot(msh, Figure().subplots(), plane=plane)
    is_dark = ax.images[0].get_array()[..., 3] > 0
    assert is_dark[[0, -1]].all()
    assert is_dark[:, [0, -1]].all()
    rtrecover.plot(function(msh, ("RT", 1), lambda x: x), ax, plane=plane, colors=None)
    np.testing.assert_array_equal(ax.collections[0].get_facecolor(), [[0, 0, 0, 1]])


def test_a_flux_on_a_slice_has_its_length_and_its_arrows():
    flux = function(cube(False), ("RT", 1), lambda x: (1 + 5j) * x, np.complex128)
    plane = (0.3, 0, 0), (1, 0, 0)
    values, centres = image(flux, plane=plane)
    np.testing.assert_allclose(values, np.hypot(0.3, np.linalg.norm(centres, axis=1)))
    if ax := rtrecover.plot(flux, Figure().subplots(), plane=plane, colors=None):
        arrows = ax.collections[0]
        assert (ax.get_xlabel(), ax.get_ylabel(), len(arrows.X)) == ("y", "z", 256)
        turns = np.angle((arrows.U + 1j * arrows.V) / (arrows.X + 1j * arrows.Y))
        assert abs(turns).max() < 0.02  # half a pixel, at the arrow next to the axis


def test_tags_and_edges():
    msh = cube(True)
    materials = tag_cells(msh, lambda x: np.where(x[0] > 0.5, 70, 3))
    colours, centres = image(materials, view=(0, 0, 1))
    np.testing.assert_allclose(colours, colormaps["Set3"](1 * (centres[:, 0] > 0.5)), atol=0.01)
    for view, tag in [((0, -1, 0), 3), ((0, 1, 0), 4)]:
        colours, _ = image(tag_sides(msh), view=view)
        assert abs(colours - colormaps["tab10"](tag - 1)).max() < 0.01
    inner = mesh.locate_entities(msh, 2, lambda x: np.isclose(x[2], 0.5) & (x[0] < 0.6))
    _, centres = image(mesh.meshtags(msh, 2, inner, 1), view=(0, 0, 1))
    np.testing.assert_allclose(centres.max(axis=0), [0.5, 1], atol=0.01)

    colours, centres = image(msh, plane=((0, 0, 0.2), (0, 0, 1)))
    lines = centres[colours[:, 3] > 0]
    assert len(lines) > 400
    assert abs(2 * lines - np.rint(2 * lines)).min(axis=1).max() < 0.003


def test_refusals():
    msh = mesh.create_unit_cube(WORLD, 1, 1, 1)
    u, flux = (fem.Function(fem.functionspace(msh, (name, 1))) for name in ("DG", "RT"))
    middle = (0.5, 0.5, 0.5), (0, 0, 1)
    diagonal = mesh.locate_entities(msh, 2, lambda x: np.isclose(x[0], x[1]))
    for field, options, message in [
        (u, {"plane": ((0, 0, 2), (0, 0, 1))}, "misses the mesh"),
        (u, {"plane": ((0, 0, 0), (1, 1, 0))}, "misses the mesh"),
        (u, {"plane": ((1, 1, 0), (1, 1, 0))}, "misses the mesh"),
        (u, {"view": (0, (1, 2), 0)}, "three finite numbers"),
        (mesh.meshtags(msh, 2, diagonal, 1), {"view": (1, 1, 1)}, "No facet is seen"),
        (u, {"plane": (0, 0, 1)}, "a point and a normal"),
        (u, {"plane": ("z", 0.5)}, "three finite numbers"),
        (u, {"view": (0, 0, 0)}, "view is zero"),
        (u, {"view": (1, 0, 0), "plane": middle}, "not both"),
        (u, {"log": True}, "nowhere positive"),
        (flux, {"streamlines": True}, "paths of trace"),
        (flux, {"colors": None}, "no arrows"),
        (tag_sides(msh), {"plane": middle}, "their own facets"),
        (mesh.meshtags(msh, 2, np.int32([]), np.int32([])), {}, "No facet is seen"),
        (mesh.meshtags(msh, 0, np.int32([]), np.int32([])), {}, "Pass facet tags"),
    ]:
        with pytest.raises(ValueError, match=message):
            rtrecover.plot(field, Figure().subplots(), **options)
    with pytest.raises(TypeError, match="plane axes"):
        rtrecover.plot(msh, Figure().add_subplot(projection="3d"))
