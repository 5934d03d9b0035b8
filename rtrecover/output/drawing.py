"""Put arrays on Matplotlib's axes. No other file of the package needs Matplotlib."""

import numpy as np
from basix.finite_element import FiniteElement
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import Collection, LineCollection, PolyCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.tri import Triangulation

from ..bridge.tags import NO_TAG
from ..cellwise.geometry import Geometry
from ..reference.cell import ReferenceCell
from .gathering import Gathered

_ARROWS = 16  # along the longer side
_DECADES = 14  # so far below the largest value, all is rounding
_LONGEST_LEGEND = 10


def frame(ax: Axes | None, title: str | None) -> Axes:
    """The given axes, or those of a new figure, with equal scales."""
    if ax is None:
        from matplotlib import pyplot  # picks a backend, which a caller's own axes do not need

        ax = pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}.")
    ax.set_aspect("equal")
    if title is not None:
        ax.set_title(title)
    return ax


def fit(ax: Axes, points: np.ndarray) -> None:
    """Show all that has been drawn, with no margin."""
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
    palette = colormaps["Set3" if tagged.shape[1] == 1 else "tab10"]
    drawn.set_color(palette(kinds.ravel()).tolist())
    if legend and len(distinct):
        keys = [Line2D([], [], color=palette(i), linewidth=6) for i in range(len(distinct))]
        labels = [", ".join(f"{tag:.15g}" for tag in each[each < NO_TAG]) for each in distinct]
        ax.legend(keys, labels, loc="upper left", bbox_to_anchor=(1.02, 1))


def _subdivision(cell: ReferenceCell, cuts: int) -> tuple[np.ndarray, np.ndarray]:
    """The points and triangles of the reference cell, with each edge cut into equal parts."""
    # In Basix's order, any three corners in a row are a triangle, and those fill the cell.
    triangles = np.arange(len(cell.corners) - 2)[:, None] + np.arange(3)
    steps = np.rint(cuts * cell.subdivision(cuts)[:, triangles]).reshape(-1, 2)
    steps, corners = np.unique(steps, axis=0, return_inverse=True)
    return steps / cuts, corners.reshape(-1, 3)


def shades(
    ax: Axes,
    geometry: Geometry,
    element: FiniteElement,
    values: np.ndarray,
    cuts: int,
    colors: str,
    log: bool,
    limits: tuple[float, float] | None,
    label: str | None,
) -> None:
    """Colour each cell on its own, by a scalar or a vector's length at the element's points."""
    at, triangles = _subdivision(geometry.reference, cuts)
    heights = np.einsum("pn,cn...->cp...", element.tabulate(0, at)[0, ..., 0], values)
    heights = (np.linalg.norm(heights, axis=2) if heights.ndim == 3 else heights).ravel()
    triangles = (len(at) * np.arange(len(values))[:, None, None] + triangles).reshape(-1, 3)
    x = geometry.images(geometry.cells, at).reshape(-1, 2)
    low, high = _range(heights, log) if limits is None else limits
    drawn = ax.tripcolor(
        Triangulation(x[:, 0], x[:, 1], triangles[np.isfinite(heights)[triangles].all(axis=1)]),
        heights.clip(min=low) if log else heights,
        shading="gouraud",
        cmap=colors,
        norm=(LogNorm if log else Normalize)(low, high),
        rasterized=True,
    )
    if label is not None:
        _colorbar(ax, drawn, label)


def _range(heights: np.ndarray, log: bool) -> tuple[float, float]:
    shown = heights[np.isfinite(heights)]
    if log:
        shown = shown[shown > 10.0**-_DECADES * shown.max(initial=0)]
    low, high = (shown.min(), shown.max()) if len(shown) else (1.0, 1.0)
    if high - low <= 1e-11 * abs(high):  # a constant, whose rounding is no pattern
        spread = 0.1 * abs(high) or 1.0
        return low - spread, high + spread
    return low, high


def _colorbar(ax: Axes, drawn: Collection, label: str) -> None:
    """Add a bar as tall as the picture, whatever the domain's shape."""
    bar = ax.figure.colorbar(drawn, cax=ax.inset_axes((1.03, 0, 0.04, 1)))
    bar.set_label(label, parse_math=False, usetex=False)  # a name is plain text


def curves(ax: Axes, lines: list[np.ndarray]) -> None:
    """Draw lines: white on colours, and black on nothing."""
    ax.add_collection(LineCollection(lines, colors=_ink(ax), linewidths=0.7))


def arrows(ax: Axes, whole: Gathered, element: FiniteElement, values: np.ndarray) -> None:
    """Show a vector field's direction on a grid."""
    low = whole.points.min(axis=0)
    extent = np.ptp(whole.points, axis=0)
    spacing = extent.max() / _ARROWS
    shares = [(np.arange(n) + 0.5) / n for n in np.ceil(extent / spacing - 0.5).clip(min=1)]
    grid = low + extent * np.stack(np.meshgrid(*shares), axis=-1).reshape(-1, 2)
    rows, cells, at = whole.locate(grid)
    vectors = np.einsum("pn,pna->pa", element.tabulate(0, at)[0, ..., 0], values[cells])
    lengths = np.linalg.norm(vectors, axis=1)
    seen = np.isfinite(lengths) & (lengths > 0)
    tips = 0.6 * spacing * vectors[seen] / lengths[seen, None]
    parts = (*grid[rows[seen]].T, *tips.T)
    ax.quiver(*parts, color=_ink(ax), angles="xy", scale_units="xy", scale=1, pivot="middle")


def _ink(ax: Axes) -> str:
    return "white" if any(each.get_array() is not None for each in ax.collections) else "black"
