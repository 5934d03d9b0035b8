"""Put arrays on Matplotlib's axes. No other file of the package needs Matplotlib."""

from typing import Any, NamedTuple

import numpy as np
from basix.finite_element import FiniteElement
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import Collection, LineCollection, PolyCollection
from matplotlib.colors import Colormap, LogNorm, Normalize
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D
from matplotlib.tri import Triangulation

from ..bridge.tags import NO_TAG
from ..cellwise.geometry import Geometry
from ..reference.tables import tabulate
from .canvas import Picture
from .gathering import Gathered
from .lattices import lattice

_ARROWS = 16  # So many stand along the longer side.
_DECADES = 14  # So far below the largest value, all is rounding.
_LONGEST_LEGEND = 10  # The palette of facets has no more colours.
_CONSTANT = 1e-11  # Values that vary by less than this share differ only by rounding.
_SHADOW = 0.35  # A face turned from the light is so much darker. More would falsify its colour.


class ColourScale(NamedTuple):
    """How values become colours: `plot`'s arguments, and the bar's label or None for no bar."""

    colors: str
    log: bool
    limits: tuple[float, float] | None
    label: str | None


def frame(ax: Axes | None, title: str | None) -> Axes:
    """The given axes, or those of a new figure, with equal scales."""
    if ax is None:
        from matplotlib import pyplot  # picks a backend, which a caller's own axes do not need

        ax = pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}.")
    if ax.name == "3d":
        raise TypeError('plot draws a 3D mesh into plane axes too. Leave out projection="3d".')
    ax.set_aspect("equal")
    if title is not None:
        ax.set_title(title)
    return ax


def show_all(ax: Axes, points: np.ndarray) -> None:
    """Set the limits to these points and all that has been drawn, with no margin."""
    ax.update_datalim(points)
    ax.margins(0)
    ax.autoscale_view()


def _along(geometry: Geometry, ends: np.ndarray) -> np.ndarray:
    """(cell, edge, point, axis) Points along the edges between the corners ends[edge, 2]."""
    shares = np.linspace(0, 1, 2 if geometry.degree == 1 else 4 * geometry.degree + 1)
    at = np.column_stack([1 - shares, shares]) @ geometry.reference.corners[ends]
    return geometry.images(geometry.cells, at.reshape(-1, 2)).reshape(-1, *at.shape)


def _outlines(geometry: Geometry) -> np.ndarray:
    """(cell, point, axis) Points that follow each other round each cell."""
    ring = np.arctan2(*(geometry.reference.corners - geometry.reference.centroid).T).argsort()
    ends = np.column_stack([ring, np.roll(ring, -1)])
    return _along(geometry, ends).reshape(len(geometry.cells), -1, 2)


def edges(ax: Axes, geometry: Geometry, color: str = "black") -> None:
    """Draw the cells' edges, thinner as there are more of them."""
    outlines = _outlines(geometry)
    width = np.clip(12 / len(outlines) ** 0.5, 0.1, 0.6)
    ax.add_collection(PolyCollection(list(outlines), facecolors="none", edgecolors=color, lw=width))


def tags(ax: Axes, geometry: Geometry, values: np.ndarray, legend: bool) -> None:
    """Colour cells or edges by values[cell, entity, layer]. Stacked tags get their own colour."""
    tagged = values[..., 0] < NO_TAG
    drawn: Collection
    if tagged.shape[1] == 1:
        shapes = _outlines(geometry)[tagged[:, 0]]
        drawn = PolyCollection(list(shapes), edgecolors="face", linewidths=0.5)
    else:
        if not ax.collections:
            edges(ax, geometry, "0.8")
        lines = list(_along(geometry, geometry.reference.sides)[tagged])
        drawn = LineCollection(lines, linewidths=3, capstyle="round", clip_on=False)
        drawn.set_zorder(3)  # above the frame, on which a boundary often lies
    ax.add_collection(drawn)
    distinct, kinds = np.unique(values[tagged], axis=0, return_inverse=True)
    if len(distinct) > _LONGEST_LEGEND:
        drawn.set_array(values[tagged][:, 0])
        if legend:
            _colorbar(ax, drawn, "tag")
        return
    palette = _palette(of_cells=tagged.shape[1] == 1)
    drawn.set_color(palette(kinds.ravel()).tolist())
    if legend:
        _legend(ax, distinct, palette)


def _palette(of_cells: bool) -> Colormap:
    """Pale colours for the tags of cells, and strong ones for those of facets."""
    return colormaps["Set3" if of_cells else "tab10"]


def _legend(ax: Axes, distinct: np.ndarray, palette: Colormap) -> None:
    """Name the colour of each row of distinct[kind, layer] by its tags."""
    if len(distinct):
        keys = [Line2D([], [], color=palette(i), linewidth=6) for i in range(len(distinct))]
        labels = [", ".join(f"{tag:.15g}" for tag in each[each < NO_TAG]) for each in distinct]
        ax.legend(keys, labels, loc="upper left", bbox_to_anchor=(1.02, 1))


def shades(
    ax: Axes,
    geometry: Geometry,
    element: FiniteElement,
    values: np.ndarray,
    cuts: int,
    scale: ColourScale,
) -> None:
    """Colour each cell on its own, by a scalar or a vector's length at the element's points."""
    at, triangles = lattice(geometry.reference, cuts)
    heights = np.einsum("pn,cn...->cp...", tabulate(element, 0, at)[0, ..., 0], values)
    heights = (np.linalg.norm(heights, axis=2) if heights.ndim == 3 else heights).ravel()
    triangles = (len(at) * np.arange(len(values))[:, None, None] + triangles).reshape(-1, 3)
    x = geometry.images(geometry.cells, at).reshape(-1, 2)
    triangles = triangles[np.isfinite(heights)[triangles].all(axis=1)]
    heights, norm = _on_scale(heights, scale)
    drawn = ax.tripcolor(
        Triangulation(x[:, 0], x[:, 1], triangles),
        heights,
        shading="gouraud",
        cmap=scale.colors,
        norm=norm,
        rasterized=True,
    )
    if scale.label is not None:
        _colorbar(ax, drawn, scale.label)


def _on_scale(heights: np.ndarray, scale: ColourScale) -> tuple[np.ndarray, Normalize]:
    """The values to colour, and their map to the scale. A logarithmic one raises the low ones."""
    low, high = _range(heights, scale.log) if scale.limits is None else scale.limits
    if scale.log:
        return heights.clip(min=low), LogNorm(low, high)
    return heights, Normalize(low, high)


def _range(heights: np.ndarray, log: bool) -> tuple[float, float]:
    """The least and the greatest value that a scale can show; around a constant, some room."""
    shown = heights[np.isfinite(heights)]
    if log:
        shown = shown[shown > 10.0**-_DECADES * shown.max(initial=0)]
    low, high = (shown.min(), shown.max()) if len(shown) else (1.0, 1.0)
    if high - low <= _CONSTANT * abs(high):
        spread = 0.1 * abs(high) or 1.0
        return low - spread, high + spread
    return low, high


def _colorbar(ax: Axes, drawn: ScalarMappable, label: str) -> None:
    """Add a bar as tall as the picture, whatever the domain's shape."""
    bar = ax.figure.colorbar(drawn, cax=ax.inset_axes((1.03, 0, 0.04, 1)))
    bar.set_label(label, parse_math=False, usetex=False)  # a name is plain text


def curves(ax: Axes, lines: list[np.ndarray]) -> None:
    """Draw lines through points (point, axis)."""
    ax.add_collection(LineCollection(lines, colors=_ink(ax), linewidths=0.7))


def _arrow_grid(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, float]:
    """The points (point, axis) of a box at which arrows stand, and their distance."""
    spacing = (high - low).max() / _ARROWS
    shares = [(np.arange(n) + 0.5) / n for n in np.ceil((high - low) / spacing - 0.5).clip(min=1)]
    return low + (high - low) * np.stack(np.meshgrid(*shares), axis=-1).reshape(-1, 2), spacing


def arrows(ax: Axes, whole: Gathered, element: FiniteElement, values: np.ndarray) -> None:
    """Show a plane vector field's direction on a grid."""
    grid, spacing = _arrow_grid(whole.points.min(axis=0), whole.points.max(axis=0))
    rows, cells, at = whole.locate(grid)
    vectors = np.einsum("pn,pna->pa", tabulate(element, 0, at)[0, ..., 0], values[cells])
    _quiver(ax, grid[rows], vectors, spacing)


def _quiver(ax: Axes, points: np.ndarray, vectors: np.ndarray, spacing: float) -> None:
    """Draw the directions of vectors[point, axis]. A third axis points out of the picture."""
    lengths = np.linalg.norm(vectors, axis=1)
    seen = np.isfinite(lengths) & (lengths > 0)
    tips = 0.6 * spacing * vectors[seen, :2] / lengths[seen, None]
    parts = (*points[seen].T, *tips.T)
    ax.quiver(*parts, color=_ink(ax), angles="xy", scale_units="xy", scale=1, pivot="middle")


def _ink(ax: Axes) -> str:
    """The colour of lines and arrows: white on a colour scale, and otherwise black."""
    arrays = (each.get_array() for each in (*ax.images, *ax.collections))
    # An image with three axes holds ready colours, such as a mesh's edges or pale tags.
    is_coloured = any(each is not None and each.ndim < 3 for each in arrays)
    return "white" if is_coloured else "black"


# Pictures of 3D meshes


def _image(ax: Axes, picture: Picture, pixels: np.ndarray, **options: Any) -> AxesImage:
    """Lay pixels[row, column, ...] over a picture's box. Colours are blended, not values."""
    extent = tuple(picture.box.T.ravel())
    return ax.imshow(pixels, origin="lower", extent=extent, interpolation_stage="rgba", **options)


def _darken(ax: Axes, picture: Picture, shares: np.ndarray) -> None:
    """Cover each pixel with so much black."""
    _image(ax, picture, np.dstack([np.zeros((*shares.shape, 3)), shares]))


def pixel_shades(ax: Axes, picture: Picture, scale: ColourScale) -> None:
    """Colour a picture by its scalar, or by its vector's length."""
    values = picture.values
    heights = values[..., 0] if values.shape[2] == 1 else np.linalg.norm(values, axis=2)
    heights, norm = _on_scale(heights, scale)
    drawn = _image(ax, picture, heights, cmap=scale.colors, norm=norm)
    if scale.label is not None:
        _colorbar(ax, drawn, scale.label)


def pixel_tags(
    ax: Axes, picture: Picture, distinct: np.ndarray, of_cells: bool, legend: bool
) -> None:
    """Colour a picture whose values number the rows of distinct[kind, layer]."""
    is_tagged = np.isfinite(picture.values[..., 0])
    kinds = np.rint(np.where(is_tagged, picture.values[..., 0], 0)).astype(int)
    if len(distinct) > _LONGEST_LEGEND:
        drawn = _image(ax, picture, np.where(is_tagged, distinct[kinds, 0], np.nan))
        if legend:
            _colorbar(ax, drawn, "tag")
        return
    palette = _palette(of_cells)
    _image(ax, picture, palette(kinds, alpha=1.0 * is_tagged))
    if legend:
        _legend(ax, distinct, palette)


def pixel_edges(ax: Axes, picture: Picture) -> None:
    """Draw the lines between a picture's cells or facets, paler as they fill more of it."""
    labels = picture.labels
    is_edge = labels >= 0  # This stays on the picture's rim.
    inner = labels[1:-1, 1:-1]
    is_edge[1:-1, 1:-1] = (inner != labels[:-2, 1:-1]) | (inner != labels[1:-1, :-2])
    share = is_edge.sum() / max(int((labels >= 0).sum()), 1)
    _darken(ax, picture, is_edge * np.clip(1 - 2 * share, 0.3, 0.8))


def pixel_arrows(ax: Axes, picture: Picture) -> None:
    """Show the direction of a picture's vectors on a grid, shorter as they leave its plane."""
    low, high = picture.box
    grid, spacing = _arrow_grid(low, high)
    columns, rows = ((grid - low) / (high - low) * picture.labels.shape[::-1]).astype(int).T
    _quiver(ax, grid, picture.values[rows, columns], spacing)


def shadows(ax: Axes, picture: Picture) -> None:
    """Darken a surface where it is turned from the light, so that its shape shows."""
    _darken(ax, picture, _SHADOW * (1 - picture.light) * (picture.labels >= 0))


def name_axes(ax: Axes, directions: np.ndarray) -> None:
    """Label those of a slice's two directions[i, axis] that are coordinate axes."""
    for direction, axis in zip(directions, (ax.xaxis, ax.yaxis), strict=True):
        if np.count_nonzero(direction) == 1:
            axis.set_label_text("xyz"[direction.argmax()])
