"""Check what `plot` is given, and choose what to draw."""

import importlib
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import ArrayLike

from ..bridge import topology
from ..bridge.meshes import check_mesh
from ..cellwise.functions import FunctionField, updated_ghosts
from ..parallel.errors import collective, refuse_if_any, together
from ..parallel.warning import warn
from .checks import check_field, refuse_macro_element
from .fields import living_mesh
from .gathering import Gathered
from .streamlines import find_streamlines

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TRIANGLES = 40_000  # So many give smooth colours in a figure of ordinary size.
_MOST_CUTS = 16  # With more parts to an edge, even a few large cells look no smoother.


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
) -> "Axes | None":
    """Draw a 2D mesh, tags, a scalar or a flux with Matplotlib, on rank 0. Collective.

    A flux is coloured by its magnitude, under arrows or streamlines. Of a complex function, the
    real part is drawn.

    Args:
        field: A mesh, cell or facet tags, or a scalar or vector function of any element.
        ax: The axes to draw in; by default those of a new figure. Only rank 0's are used.
        streamlines: True or a number, for lines that about evenly share what enters through
            sources and the boundary; or points (point, axis) for the lines to pass through.
        log: Whether the colours follow the logarithm.
        limits: The values at the ends of the colour scale, for pictures that share one.
        colors: The name of a colour map. None draws only a flux's lines or arrows, as an overlay.
        colorbar: Whether to add the colour bar, or the legend of tags.
        title: The axes' title.
        mesh: The mesh of tags, which do not know it. Needed only if it cannot be found.

    Returns:
        The axes on rank 0, and None on the other ranks.
    """
    msh = _mesh_of(field, mesh)
    comm = msh.comm
    with together(comm):
        _check_options(field, streamlines, log, limits, colors)
        if comm.rank == 0:
            _require_matplotlib()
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
        _check_values(comm, field, values, check_signs=log and limits is None)
        if streamlines is not False:
            lines = find_streamlines(field, streamlines)

    if comm.rank > 0:
        return None
    from . import drawing  # Only rank 0 needs Matplotlib.

    ax = drawing.frame(ax, title)
    if isinstance(field, Mesh):
        drawing.edges(ax, geometry)
    elif isinstance(field, MeshTags):
        drawing.tags(ax, geometry, values, legend=colorbar)
    else:
        if colors is not None:
            is_flat = sample.degree == 0 and geometry.degree == 1
            cuts = 1 if is_flat else _cuts(len(values), max(sample.degree, geometry.degree))
            label = _label(field) if colorbar else None
            drawing.shades(ax, geometry, element, values, cuts, colors, log, limits, label)
        if streamlines is not False:
            drawing.curves(ax, lines)
        elif sample.shape:
            drawing.arrows(ax, whole, element, values)
    drawing.fit(ax, whole.points)
    return ax


def _mesh_of(field: Mesh | MeshTags | fem.Function, given: Mesh | None) -> Mesh:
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
    if msh.topology.dim != 2:
        raise ValueError("plot draws 2D meshes. In 3D, use rtrecover.write and ParaView.")
    if isinstance(field, MeshTags):
        topology.check_tags(msh, field, max(field.dim, 1), "field")
    return msh


def _find_mesh(tags: MeshTags) -> Mesh:
    """The mesh that some tags belong to, if every rank can find it. Collective."""
    found = living_mesh([tags])
    cure = "Name the mesh of these tags: plot(tags, mesh=mesh)."
    refuse_if_any(tags.topology.comm, found is None, cure)
    assert found is not None
    return found


def _check_options(
    field: object, streamlines: object, log: bool, limits: tuple | None, colors: str | None
) -> None:
    """Refuse the options of `plot` that make no sense, in themselves or for this field."""
    shape = field.ufl_shape if isinstance(field, fem.Function) else None
    if shape not in (None, (), (2,)):
        raise ValueError(
            f"plot draws scalars and plane vectors, not the shape {shape}. Pass u.sub(i)."
        )
    if shape != (2,) and (streamlines is not False or colors is None):
        raise ValueError("streamlines and colors=None are for a flux. Pass a vector function.")
    if shape is None and (log or limits is not None):
        raise ValueError("log and limits are for functions. Leave them out for a mesh or tags.")
    if limits is not None and not (0 if log else -np.inf) < limits[0] < limits[1] < np.inf:
        raise ValueError(f"limits must be finite, rise, and be positive with log=True: {limits}.")
    seeds = np.asarray(streamlines)
    is_count = seeds.ndim == 0 and seeds.dtype.kind in "biu" and seeds >= 0
    if not (is_count or (seeds.shape[1:] in ((2,), (3,)) and seeds.dtype.kind in "iuf")):
        raise ValueError("streamlines must be True, a number of lines, or points (point, axis).")


def _require_matplotlib() -> None:
    """Raise an ``ImportError`` that names the cure, if Matplotlib is missing."""
    try:
        importlib.import_module("matplotlib")
    except ImportError as error:
        raise ImportError(
            "plot needs Matplotlib: pip install matplotlib. Without it, use rtrecover.write."
        ) from error


def _check_values(
    comm: MPI.Comm, field: fem.Function, values: np.ndarray, check_signs: bool
) -> None:
    """Say if there is nothing to draw, and what a logarithmic scale cannot show. Collective."""
    if comm.bcast(np.isnan(values).all()):
        raise ValueError(
            f"{field.name!r} is NaN or infinite in every cell, so there is nothing to draw. Check "
            "the computation that made it."
        )
    if not check_signs:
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


def _cuts(cells: int, degree: int) -> int:
    """Into how many parts to cut each edge, so that linear shading looks smooth."""
    return max(degree, min(int((_TRIANGLES / cells) ** 0.5), _MOST_CUTS))


def _label(field: fem.Function) -> str:
    """The colour bar's label: the function's name, marked if a real part or a norm is drawn."""
    # Fonts have no control characters, and an SVG file cannot hold them.
    name = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in field.name)
    name = f"Re {name}" if np.iscomplexobj(field.x.array) else name
    return f"|{name}|" if field.ufl_shape else name
