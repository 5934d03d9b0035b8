import io
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from matplotlib import colormaps, rc_context
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import rtrecover
from cases import grids
from expectations import warns
from meshes import WORLD, from_arrays, shuffled, tag_cells, tag_sides, tensor
from rtrecover.bridge import versions
from shapes import bent_bricks, bent_square, function

POINTS = np.random.default_rng(0).uniform(0.03, 0.97, (100, 2))


def drawn(field, read, **options):
    """What `read` finds in rank 0's axes, on all ranks."""
    ax = Figure(figsize=(5, 5)).subplots()
    returned = rtrecover.plot(field, ax, **options)
    assert returned is (ax if WORLD.rank == 0 else None)
    return WORLD.bcast(read(ax) if WORLD.rank == 0 else None)


def pixels(ax, points):
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    columns, rows = ax.transData.transform(points).astype(int).T
    return np.asarray(canvas.buffer_rgba())[::-1][rows, columns] / 255


def greys(field, points, **options):
    """The places on the colour scale that the finished picture shows at some points."""
    return drawn(field, lambda ax: pixels(ax, points)[:, 0], colors="gray", **options)


def lines(flux, streamlines):
    return drawn(flux, lambda ax: ax.collections[-1].get_segments(), streamlines=streamlines)


def distorted_quadrilaterals(n):
    return from_arrays(*grids.bricks(n, shift=0.25, turned=True))


def test_a_high_degree_is_resolved_on_two_cells():
    msh = from_arrays(*tensor([0, 1], [0, 1]), ranks=[1, 1])
    u = function(msh, ("Lagrange", 4), lambda x: 16 * x[0] * (1 - x[0]) * x[1] * (1 - x[1]))
    expected = 16 * (POINTS * (1 - POINTS)).prod(axis=1)
    np.testing.assert_allclose(greys(u, POINTS, limits=(0, 2)), expected / 2, atol=0.015)


def test_jumps_on_a_logarithmic_scale():
    msh = mesh.create_unit_square(WORLD, 4, 4)
    K = function(msh, ("DG", 0), lambda x: np.array([0, 1e-3, 1e-1, 1e3])[(4 * x[0]).astype(int)])
    points = [[0.24, 0.3], [0.49, 0.3], [0.51, 0.3], [0.74, 0.6], [0.76, 0.6]]
    np.testing.assert_allclose(greys(K, points, log=True), [0, 0, 1 / 3, 1 / 3, 1], atol=0.01)
    with warns("negative in places"):
        greys(function(msh, ("DG", 0), lambda x: x[0] - 0.5), points, log=True)


@pytest.mark.parametrize(("bent", "element"), [(bent_square, ("BDM", 3)), (bent_bricks, ("RT", 4))])
def test_the_real_part_of_a_flux_on_curved_cells(bent, element):
    msh, bend = bent(2)
    flux = function(msh, element, lambda x: (1 + 5j) * x[:2], np.complex128)
    x = bend(POINTS)
    found = greys(flux, x, limits=(0, 2), streamlines=0)
    np.testing.assert_allclose(found, np.linalg.norm(x, axis=1) / 2, atol=0.01)
    arrows = drawn(flux, lambda ax: [getattr(ax.collections[-1], name) for name in "XYUV"])
    tails, tips = arrows[0] + 1j * arrows[1], arrows[2] + 1j * arrows[3]
    assert len(tails) > 100
    assert abs(np.angle(tips / tails)).max() < 1e-10


@pytest.mark.serial
def test_a_scalar_on_distorted_quadrilaterals():
    u = function(distorted_quadrilaterals(2), ("Lagrange", 2), lambda x: x[0] * x[1])
    np.testing.assert_allclose(greys(u, POINTS, limits=(0, 1)), POINTS.prod(axis=1), atol=0.015)


@pytest.mark.parametrize(("shape", "count"), [("triangle", 32), ("quadrilateral", 16)])
def test_a_mesh_and_its_tags(shape, count):
    msh = mesh.create_unit_square(WORLD, 4, 4, mesh.CellType[shape])
    outlines = drawn(msh, lambda ax: [path.vertices for path in ax.collections[0].get_paths()])
    areas = [abs(x[:-1, 0] @ x[1:, 1] - x[1:, 0] @ x[:-1, 1]) / 2 for x in outlines]
    np.testing.assert_allclose(areas, np.full(count, 1 / count))

    def read(points):
        return lambda ax: (pixels(ax, points), [each.get_text() for each in ax.legend_.texts])

    tags = tag_cells(msh, lambda x: np.where(x[0] > 0.5, 70, 0))
    colours, names = drawn(tags, read([[0.45, 0.3], [0.55, 0.4]]))
    np.testing.assert_allclose(colours, colormaps["Set3"]([0, 1]), atol=0.01)
    assert names == ["0", "70"]
    colours, names = drawn(tag_sides(msh), read([[0, 0.4], [1, 0.4], [0.4, 0], [0.4, 1]]), mesh=msh)
    np.testing.assert_allclose(colours, colormaps["tab10"]([0, 1, 2, 3]), atol=0.01)
    assert names == ["1", "2", "3", "4"]


@pytest.mark.parametrize("bricks", [False, True])
def test_streamlines_share_the_flow_equally(bricks):
    msh = distorted_quadrilaterals(5) if bricks else from_arrays(*shuffled(*grids.perturbed(5)))
    flux = function(msh, ("RT", 2), lambda x: [1 + 2 * x[1], 0 * x[0]])
    found = sorted(lines(flux, 10), key=lambda x: x[0, 1])
    for share, x in zip((np.arange(10) + 0.5) / 10, found, strict=True):
        np.testing.assert_allclose(x[[0, -1], 0], [0, 1], atol=1e-12)
        np.testing.assert_allclose((x[:, 1] + x[:, 1] ** 2) / 2, share, atol=2e-3)


@pytest.mark.parametrize(
    ("bricks", "degree"), [(False, 1), (False, 2), pytest.param(True, 1, marks=pytest.mark.serial)]
)
def test_streamlines_of_a_rough_flux_keep_their_stream_function(bricks, degree):
    triangles = shuffled(*tensor(*2 * [np.linspace(0, 1, 7)]))
    msh = distorted_quadrilaterals(6) if bricks else from_arrays(*triangles)

    def rough(x):  # 0 and 1 on the walls
        return x[1] + 4 * (x * (1 - x))[:2].prod(axis=0) * np.sin(40 * x[0] + 17 * x[1])

    stream = function(msh, ("Lagrange", degree), rough)
    stream.x.scatter_forward()
    flux = fem.Function(fem.functionspace(msh, ("RT", degree)), dtype=float)
    points = versions.interpolation_points(flux.function_space)
    flux.interpolate(fem.Expression(ufl.curl(stream), points, dtype=np.float64))
    for x in lines(flux, 12):
        np.testing.assert_allclose(x[[0, -1], 0], [0, 1], atol=1e-12)
        is_straight = degree == 1 and not bricks  # so that the steps are exact
        assert np.ptp(rtrecover.probe(stream, x)) < (1e-12 if is_straight else 3e-3)


def test_streamlines_run_from_well_to_well():
    msh = mesh.create_unit_square(WORLD, 8, 8)
    V, wells = fem.functionspace(msh, ("DG", 0)), np.array([[5, 4], [20, 19]]) / 24
    source = fem.Function(V)
    source.interpolate(
        lambda x: [1, -1] @ (np.linalg.norm(x[:2].T - wells[:, None], axis=2) < 0.01)
    )
    flux, _ = rtrecover.MixedProblem(msh, 1, source=source, neumann=0).solve()
    found = lines(flux, True)
    assert len(found) == 40
    ends = np.array([x[[-1, 0]] for x in found])  # the flux points against the flow
    assert np.linalg.norm(ends - wells, axis=2).max() < 0.1


def test_closed_streamlines_end_after_one_turn_each_way():
    msh = mesh.create_unit_square(WORLD, 5, 5)
    flux = function(msh, ("BDM", 1), lambda x: [0.5 - x[1], x[0] - 0.5])
    for radius, x in zip((0.15, 0.4), lines(flux, [[0.65, 0.5], [0.5, 0.9]]), strict=True):
        z = (x - 0.5) @ [1, 1j]
        np.testing.assert_allclose(abs(z), radius, rtol=5e-3)
        # A turn is counted from the first edge that the line crosses, and a cell is 0.2 wide.
        assert 0 < radius * (np.ptp(np.unwrap(np.angle(z))) - 4 * np.pi) < 0.3


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize(
    ("family", "options"),
    [("P", {}), ("P", {"log": True}), ("RT", {}), ("RT", {"streamlines": True})],
)
def test_cells_without_finite_values_are_holes(family, options, value):
    msh = mesh.create_unit_square(WORLD, 4, 4)
    axes = slice(2) if family == "RT" else 0
    with np.errstate(invalid="ignore"):
        u = function(msh, (family, 1), lambda x: np.where(x[0] > 0.8, value, 1 + x[axes]))
    left, right = greys(u, [[0.06, 0.51], [0.9, 0.51]], limits=(1, 9), **options)
    assert left < 0.5
    assert right == 1  # the white background
    u.x.array[:] = value
    with pytest.raises(ValueError, match="'f' is NaN or infinite in every cell"):
        drawn(u, None, **options)


@pytest.mark.parametrize(
    ("name", "label"), [("cost_$_in_$", "cost_$_in_$"), ("$x^2$", "$x^2$"), ("\beta", r"\x08eta")]
)
def test_a_name_stays_text(name, label):
    def texts(ax):
        with rc_context({"svg.fonttype": "none"}):
            ax.figure.savefig(picture := io.BytesIO(), format="svg")
        return list(ElementTree.fromstring(picture.getvalue()).itertext())

    u = function(mesh.create_unit_square(WORLD, 2, 2), ("P", 1), lambda x: x[0], name=name)
    assert label in drawn(u, texts)


def test_stacked_tags_have_a_colour_of_their_own():
    def legend(ax):
        return [each.get_text() for each in ax.get_legend().get_texts()]

    msh = mesh.create_unit_square(WORLD, 4, 4)
    sides = tag_sides(msh)
    left = sides.indices[sides.values == 1]
    facets, values = np.append(sides.indices, left), np.append(sides.values, 0 * left + 7)
    assert drawn(mesh.meshtags(msh, 1, facets, values), legend) == ["1, 7", "2", "3", "4"]


def test_refusals(monkeypatch):
    msh = mesh.create_unit_square(WORLD, 2, 2)
    u, flux = (fem.Function(fem.functionspace(msh, (name, 1))) for name in ("DG", "RT"))
    for field, options, message in [
        (msh, {"view": (1, 1, 1)}, "for 3D meshes"),
        (fem.Function(fem.functionspace(msh, ("DG", 0, (2, 2)))), {}, "shape"),
        (u, {"streamlines": True}, "for a flux"),
        (u, {"log": True}, "nowhere positive"),
        (u, {"log": True, "limits": (0, 1)}, "limits must"),
        (u, {"limits": (0, None)}, "limits must"),
        (u, {"limits": 5}, "limits must"),
        (flux, {"streamlines": [[0, 0], [1]]}, "number of lines"),
        (flux, {"streamlines": 2.5}, "number of lines"),
        (flux, {"streamlines": [[0.5, 0.5], [3, 0]]}, r"\(3.0, 0.0\) of streamlines"),
        (msh, {"log": True}, "for functions"),
    ]:
        with pytest.raises(ValueError, match=message):
            drawn(field, None, **options)
    with pytest.raises(TypeError, match="one Matplotlib Axes"):
        rtrecover.plot(u, Figure())
    with pytest.raises(TypeError, match="one Matplotlib Axes"):
        rtrecover.plot(tag_sides(msh), "bad")
    with pytest.raises(ValueError, match="macro element"):
        rtrecover.plot(fem.Function(fem.functionspace(msh, ("iso", 1))))
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        rtrecover.plot(u)
