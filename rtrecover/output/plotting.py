"""Check what `plot` is given, and choose what to draw."""

import importlib
from typing import TYPE_CHECKING, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import ArrayLike

from ..bridge import topology
from ..bridge.meshes import check_mesh
from ..cellwise.functions import FunctionField, updated_ghosts
from ..parallel.arguments import as_array
from ..parallel.errors import collective, refuse_if_any, together
from ..parallel.warning import warn
from .checks import check_field, refuse_macro_element
from .fields import living_mesh
from .gathering import Gathered
from .lattices import smooth_cuts
from .scenes import Slice, Surface, picture_of_function, picture_of_mesh, picture_of_tags
from .streamlines import find_streamlines

if TYPE_CHECKING:
    from matplotlib.axes import Axes

type Drawn = Mesh | MeshTags | fem.Function


class _Style(NamedTuple):
    """The arguments of `plot` that say where and how to draw."""

    ax: "Axes | None"
    title: str | None
    colors: str | None
    log: bool
    limits: tuple[float, float] | None
    colorbar: bool


@collective
def plot(
    field: Mesh | MeshTags | fem.Function,
    ax: "Axes | None" = None,
    *,
    streamlines: bool | int | ArrayLike = False,
    log: bool = False,
    limits: tuple[float, float] | None = None,
    colors: str | None = "viridis",
    colorbar: bool = True,
    title: str | None = None,
    mesh: Mesh | None = None,
    view: ArrayLike | None = None,
    plane: tuple[ArrayLike, ArrayLike] | None = None,
) -> "Axes | None":
    """Draw a mesh, tags, a scalar or a flux with Matplotlib, on rank 0. Collective.

    A flux is coloured by its magnitude, under arrows or streamlines. Of a complex function, the
    real part is drawn. Several calls may draw into the same axes, as for a mesh over a field.

    A 2D mesh is gathered on rank 0. Of a 3D mesh, the surface or a slice is drawn, and the ranks
    send only pixels. Its facet tags are drawn on their own facets, inner ones too, and its
    surface has no arrows.

    Args:
        field: A mesh, cell or facet tags, or a scalar or vector function of any element.
        ax: The axes to draw in; by default those of a new figure. They are plane axes, also for a
            3D mesh. Only rank 0's are used.
        streamlines: In 2D, True or a number, for lines that about evenly share what enters through
            sources and the boundary; or points (point, axis) for the lines to pass through.
        log: Whether the colours follow the logarithm.
        limits: The values at the ends of the colour scale, for pictures that share one. By default
            they are the least and the greatest that are seen.
        colors: The name of a colour map. None draws only a flux's lines or arrows, as an overlay.
        colorbar: Whether to add the colour bar, or the legend of tags.
        title: The axes' title.
        mesh: The mesh of tags, which do not know it. Needed only if it cannot be found.
        view: In 3D, the direction from the mesh to the viewer, who sees z upwards.
        plane: In 3D, a point and a normal, for the slice by that plane instead of the surface.
            Between two cells, it shows the one from which the normal points away.

    Returns:
        The axes on rank 0, and None on the other ranks.

    Example:
        >>> axes = rtrecover.plot(flux, streamlines=True)
        >>> cube = mesh.create_unit_cube(MPI.COMM_WORLD, 2, 2, 2)
        >>> height = fem.Function(fem.functionspace(cube, ("Lagrange", 1)))
        >>> height.interpolate(lambda x: x[2])
        >>> axes = rtrecover.plot(height, view=(1, 2, 1))
        >>> axes = rtrecover.plot(height, plane=((0.5, 0.5, 0.5), (0, 1, 0)))
    """
    msh = _mesh_of(field, mesh)
    with together(msh.comm):
        _check_options(field, msh.topology.dim, streamlines, log, limits, colors)
        _check_viewpoint(field, msh.topology.dim, streamlines, colors, view, plane)
        if msh.comm.rank == 0:
            _require_matplotlib()
    style = _Style(ax, title, colors, log, limits, colorbar)
    if msh.topology.dim == 2:
        return _plot_plane(msh, field, style, streamlines)
    return _plot_solid(msh, field, style, view, plane)


def _plot_plane(
    msh: Mesh, field: Drawn, style: _Style, streamlines: bool | int | ArrayLike
) -> "Axes | None":
    """Draw what lives on a 2D mesh, cell by cell. Collective."""
    whole = Gathered(msh)
    geometry = whole.geometry
    if isinstance(field, MeshTags):
        values = whole.tags(field)
    elif isinstance(field, fem.Function):
        sample = FunctionField(field)
        degree = max(sample.degree, 1)
        if not geometry.is_affine:  # A flux is then no polynomial.
            degree += geometry.reference.derivative_degree(geometry.degree)
        element = geometry.reference.lagrange(degree)
        with updated_ghosts(field):
            values = whole.values(sample, element.points)
        _check_values(msh.comm, field, values, style)
        if streamlines is not False:
            lines = find_streamlines(field, streamlines)

    if msh.comm.rank > 0:
        return None
    from . import drawing  # Only rank 0 needs Matplotlib.

    ax = drawing.frame(style.ax, style.title)
    if isinstance(field, Mesh):
        drawing.edges(ax, geometry)
    elif isinstance(field, MeshTags):
        drawing.tags(ax, geometry, values, legend=style.colorbar)
    else:
        if style.colors is not None:
            cuts = smooth_cuts(len(values), sample.degree, geometry.degree)
            scale = drawing.ColourScale(style.colors, style.log, style.limits, _label(field, style))
            drawing.shades(ax, geometry, element, values, cuts, scale)
        if streamlines is not False:
            drawing.curves(ax, lines)
        elif sample.shape:
            drawing.arrows(ax, whole, element, values)
    drawing.show_all(ax, whole.points)
    return ax


def _plot_solid(
    msh: Mesh,
    field: Drawn,
    style: _Style,
    view: ArrayLike | None,
    plane: tuple[ArrayLike, ArrayLike] | None,
) -> "Axes | None":
    """Draw the surface or a slice of a 3D mesh, from pixels that the ranks paint. Collective."""
    scene = Surface(msh, view) if plane is None else Slice(msh, plane)
    if isinstance(field, MeshTags):
        picture, distinct = picture_of_tags(scene, field)
    elif isinstance(field, fem.Function):
        picture = picture_of_function(scene, field)
        _check_values(msh.comm, field, picture.values, style)
    else:
        picture = picture_of_mesh(scene)

    if msh.comm.rank > 0:
        return None
    from . import drawing  # Only rank 0 needs Matplotlib.

    ax = drawing.frame(style.ax, style.title)
    is_overlay = isinstance(field, Mesh) and bool(ax.images)
    if isinstance(field, Mesh):
        drawing.pixel_edges(ax, picture)
    elif isinstance(field, MeshTags):
        drawing.pixel_tags(ax, picture, distinct, field.dim == 3, legend=style.colorbar)
    elif style.colors is not None:
        scale = drawing.ColourScale(style.colors, style.log, style.limits, _label(field, style))
        drawing.pixel_shades(ax, picture, scale)
    if plane is None:
        ax.set_axis_off()
        if not is_overlay:
            drawing.shadows(ax, picture)
    else:
        drawing.name_axes(ax, scene.axes[:2])
        if picture.values.shape[2] == 3:
            drawing.pixel_arrows(ax, picture)
    drawing.show_all(ax, picture.box)
    return ax


def _mesh_of(field: Drawn, given: Mesh | None) -> Mesh:
    """The mesh of a field, if both can be drawn. ``given`` is the user's mesh for tags."""
    if isinstance(field, fem.Function):
        check_field(field)
        refuse_macro_element(field)
        msh = field.function_space.mesh
    elif isinstance(field, MeshTags):
        msh = _find_mesh(field) if given is None else given
    elif isinstance(field, Mesh):
        msh = field
    else:
        raise TypeError(
            f"plot draws a Mesh, MeshTags or a Function, not {type(field).__name__}. For a mixed "
            "solution pass w.sub(i); interpolate an expression first."
        )
    check_mesh(msh)
    if isinstance(field, MeshTags):
        topology.check_tags(msh, field, max(field.dim, msh.topology.dim - 1), "field")
    return msh


def _find_mesh(tags: MeshTags) -> Mesh:
    """The mesh that some tags belong to, if every rank can find it. Collective."""
    found = living_mesh([tags])
    cure = "Name the mesh of these tags: plot(tags, mesh=mesh)."
    refuse_if_any(tags.topology.comm, found is None, cure)
    assert found is not None
    return found


def _check_options(
    field: Drawn, dim: int, streamlines: object, log: bool, limits: tuple | None, colors: str | None
) -> None:
    """Refuse the options of `plot` that make no sense, in themselves or for this field."""
    shape = field.ufl_shape if isinstance(field, fem.Function) else None
    if shape not in (None, (), (dim,)):
        raise ValueError(
            f"plot draws scalars and vectors of {dim} components, not the shape {shape}. Pass "
            "u.sub(i)."
        )
    if shape != (dim,) and (streamlines is not False or colors is None):
        raise ValueError("streamlines and colors=None are for a flux. Pass a vector function.")
    if shape is None and (log or limits is not None):
        raise ValueError("log and limits are for functions. Leave them out for a mesh or tags.")
    if limits is not None:
        ends = as_array(limits)
        is_pair = ends.shape == (2,) and ends.dtype.kind in "iuf"
        if not (is_pair and (0 if log else -np.inf) < ends[0] < ends[1] < np.inf):
            raise ValueError(
                "limits must be two finite numbers that rise, and are positive with log=True; not "
                f"{limits!r}."
            )
    seeds = as_array(streamlines)
    is_count = seeds.ndim == 0 and seeds.dtype.kind in "biu" and seeds >= 0
    if not (is_count or (seeds.shape[1:] in ((2,), (3,)) and seeds.dtype.kind in "iuf")):
        raise ValueError("streamlines must be True, a number of lines, or points (point, axis).")


def _check_viewpoint(
    field: Drawn, dim: int, streamlines: object, colors: str | None, view: object, plane: object
) -> None:
    """Refuse the options of `plot` that a plane mesh, a surface or a slice cannot follow."""
    if dim == 2:
        if view is not None or plane is not None:
            raise ValueError("view and plane are for 3D meshes. Leave them out in 2D.")
    elif streamlines is not False:
        raise ValueError("plot draws streamlines in 2D. In 3D, write the paths of trace to a file.")
    elif plane is None:
        if colors is None:
            raise ValueError("A surface has no arrows, so colors=None draws nothing. Pass a plane.")
    elif view is not None:
        raise ValueError("A slice is seen along its normal. Pass view or plane, but not both.")
    elif isinstance(field, MeshTags) and field.dim == 2:
        raise ValueError("Facet tags are drawn on their own facets. Leave out plane.")


def _require_matplotlib() -> None:
    """Raise an ``ImportError`` that names the cure, if Matplotlib is missing."""
    try:
        importlib.import_module("matplotlib")
    except ImportError as error:
        raise ImportError(
            "plot needs Matplotlib: pip install matplotlib. Without it, use rtrecover.write."
        ) from error


def _check_values(comm: MPI.Comm, field: fem.Function, values: np.ndarray, style: _Style) -> None:
    """Say if there is nothing to draw, and what a logarithmic scale cannot show. Collective."""
    if comm.bcast(np.isnan(values).all()):
        raise ValueError(
            f"{field.name!r} is NaN or infinite in every cell of the picture, so there is nothing "
            "to draw. Check the computation that made it."
        )
    if not style.log or style.limits is not None:
        return
    values = abs(values) if field.ufl_shape else values
    positive, negative = comm.bcast(((values > 0).any(), (values < 0).any()))
    if not positive:
        raise ValueError(f"{field.name!r} is nowhere positive. Draw it without log=True.")
    if negative:
        warn(
            comm,
            "logarithm",
            f"{field.name!r} is negative in places, which get the lowest colour. Draw it without "
            "log=True, or choose limits.",
        )


def _label(field: fem.Function, style: _Style) -> str | None:
    """The colour bar's label, if it has one: the name, marked if a real part or a norm is drawn."""
    if not style.colorbar:
        return None
    # Fonts have no control characters, and an SVG file cannot hold them.
    name = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in field.name)
    name = f"Re {name}" if np.iscomplexobj(field.x.array) else name
    return f"|{name}|" if field.ufl_shape else name
