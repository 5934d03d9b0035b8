"""`write`: fields or paths for ParaView.

DOLFINx's own writers take no Raviart–Thomas function, and no functions of different elements in
one file.
"""

import itertools
import os
import re
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from ufl.core.expr import Expr

from ..algebra import tensors
from ..bridge import topology
from ..bridge.meshes import check_mesh
from ..bridge.tags import NO_TAG, tag_table
from ..cellwise.functions import updated_ghosts
from ..cellwise.geometry import Geometry
from ..cellwise.points import CellPoints
from ..parallel.arguments import as_array
from ..parallel.errors import collective
from ..parallel.messages import Ownership
from ..reference.cell import INTERVAL
from ..tracing.paths import Paths
from .checks import refuse_macro_element
from .fields import Sample, mesh_of, sampler_of
from .vtk_cells import VtkCell
from .vtu import Array, cell_arrays, write_arrays

type Written = Expr | MeshTags

# XML 1.0 has no way to hold these characters, even escaped.
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


@collective
def write(
    path: str | os.PathLike,
    *fields: Written | Mapping[str, Written] | Paths,
    time: float | None = None,
) -> None:
    """Write fields into one file for ParaView, under their names, with their jumps. Collective.

    Vectors get three components and tensors nine. A complex field becomes ``name_real`` and
    ``name_imag``. Piecewise constants are cell data. What is no polynomial of the functions' degree
    is exact at the nodes, and interpolated between. That may hold for an expression, and for a flux
    on a curved cell or one that is no parallelogram.

    Args:
        path: Ends in ``.vtu``. ParaView opens ``flow_0.vtu``, ``flow_1.vtu``, … as a time series.
            An older file is replaced only when the new one is whole.
        *fields: Functions, parts ``w.sub(i)`` of mixed ones, UFL expressions or cell tags, all on
            one mesh; or dicts ``{name: field}``. Expressions without a name are called
            ``expression_1``, ``expression_2``, …. A cell without a tag gets NaN. No macro elements.
            Or only facet tags, for a file of the facets that have one. Or the result of `trace`
            alone, for lines with ``travel_time`` and ``particle``.
        time: What ParaView shows as this file's time.

    Raises:
        OSError: If the file cannot be written. It is filled as a draft beside its place, so the
            folder must be writable. A killed job leaves the draft, which ends in ``.part``.

    Example:
        >>> rtrecover.write("heat.vtu", scalar, {"heat flux": -flux}, time=60.0)
        >>> rtrecover.write("walls.vtu", {"wall": walls})
    """
    if len(fields) == 1 and isinstance(fields[0], Paths):
        return _write_paths(path, fields[0], time)
    named = _named(fields)
    if not named:
        raise TypeError('Pass a path and at least one Function, as in write("flow.vtu", flux).')
    return _write(mesh_of([field for _, field in named]), path, named, time)


@collective
def _write(
    msh: Mesh, path: str | os.PathLike, fields: list[tuple[str, Written]], time: float | None
) -> None:
    """`write` for named fields, once the mesh is known, on whose ranks they are compared."""
    check_mesh(msh)
    path = _checked_path(path)
    time = _checked_time(time)
    if any(isinstance(each, MeshTags) and each.dim < msh.topology.dim for _, each in fields):
        return _write_facets(msh, path, fields, time)
    tags = [
        _tag_array(name, each, tag_table(msh, each, each.dim, repr(name)), msh.comm)
        for name, each in fields
        if isinstance(each, MeshTags)
    ]
    samplers = [(name, sampler_of(each, msh)) for name, each in fields if isinstance(each, Expr)]
    functions = [function for _, each in samplers for function in each.functions]
    for function in functions:
        refuse_macro_element(function)

    geometry = Geometry(msh)
    degree = max([geometry.degree, *(each.degree for _, each in samplers)])
    cell = VtkCell(geometry.reference, degree)
    data = [array for each in samplers for array in _field_arrays(*each, geometry, cell.points)]
    _check_names([array.name for array in data + tags])
    ownership = Ownership(msh.comm, len(geometry.cells))
    arrays = _mesh_arrays(geometry, cell, ownership.first, msh.geometry.x.dtype) + data + tags

    with updated_ghosts(*functions):
        write_arrays(path, arrays, ownership, len(geometry.cells), time)


def _write_facets(
    msh: Mesh, path: Path, fields: list[tuple[str, Written]], time: float | None
) -> None:
    """Write the facets that have a tag, each once, as the cells of a file. Collective."""
    dim = msh.topology.dim
    if not all(isinstance(each, MeshTags) and each.dim < dim for _, each in fields):
        raise ValueError('Facet tags need a file of their own: write("facets.vtu", tags).')
    _check_names([name for name, _ in fields])
    tables = [tag_table(msh, each, dim - 1, repr(name)) for name, each in fields]
    owned = topology.index_map(msh, dim - 1).size_local
    facets = np.flatnonzero((np.hstack(tables)[:owned] < NO_TAG).any(axis=1))

    geometry = Geometry(msh)
    reference = geometry.reference
    of_cells = topology.entities_of_cells(msh, dim - 1)
    places = np.empty(len(tables[0]), int)
    places[of_cells.ravel()] = np.arange(of_cells.size)
    cells, sides = np.divmod(places[facets], len(reference.sides))
    kind = VtkCell(reference.facet, geometry.degree)
    size = len(kind.points)
    at = reference.facet.hats(kind.points) @ reference.corners[reference.sides]

    def points(rows: np.ndarray) -> np.ndarray:
        return _in_space(geometry.images(cells[rows], at[sides[rows]]))

    ownership = Ownership(msh.comm, len(facets))
    arrays = [
        Array("Points", "points", msh.geometry.x.dtype, size, 3, points),
        *cell_arrays(kind.number, size, ownership.first, lambda _: np.arange(size)),
    ]
    for (name, tags), table in zip(fields, tables, strict=True):
        arrays.append(_tag_array(name, tags, table[facets], msh.comm))
    write_arrays(path, arrays, ownership, len(facets), time)


def _write_paths(path: str | os.PathLike, paths: Paths, time: float | None) -> None:
    """Write particles' lines, each step as a cell. All ranks know them, and share them out."""
    msh = paths._mesh
    path = _checked_path(path)
    time = _checked_time(time)
    numbers = np.array_split(np.arange(len(paths.times)), msh.comm.size)[msh.comm.rank]
    lines = [paths._timed_lines[number] for number in numbers]
    # A particle that has not moved gets one step of no length.
    steps = [np.stack([x[:-1], x[1:]] if len(x) > 1 else [x, x], axis=1) for x in lines]
    ends = np.concatenate([np.empty((0, 2, msh.topology.dim + 1)), *steps])
    particles = numbers.repeat([len(each) for each in steps])
    ownership = Ownership(msh.comm, len(ends))
    real = ends.dtype
    arrays = [
        Array("Points", "points", real, 2, 3, lambda cells: _in_space(ends[cells, :, :-1])),
        *cell_arrays(VtkCell(INTERVAL, 1).number, 2, ownership.first, lambda _: np.arange(2)),
        Array("PointData", "travel_time", real, 2, 1, lambda cells: ends[cells, :, -1]),
        Array("CellData", "particle", particles.dtype, 1, 1, particles.take),
    ]
    write_arrays(path, arrays, ownership, len(ends), time)


def _checked_path(path: str | os.PathLike) -> Path:
    """The path with ``~`` expanded, if it names a VTU file."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError('The path comes first, as in write("flow.vtu", flux).')
    path = Path(os.path.expanduser(path))
    if path.suffix != ".vtu":
        raise ValueError(
            f"write makes VTU files, which ParaView knows by their suffix. Pass "
            f"'{path.parent / (path.stem or 'fields')}.vtu', not '{path}'."
        )
    return path


def _checked_time(time: object) -> float | None:
    """The time as a float, if it is a finite real number or such a Constant; None for None."""
    if time is None:
        return None
    value = as_array(time.value if isinstance(time, fem.Constant) else time)
    if value.shape or value.dtype.kind not in "iufc" or value.imag or not np.isfinite(value):
        raise ValueError(f"time is {time!r}. Pass a finite real number, or a Constant.")
    return float(value.real)


def _named(
    fields: tuple[Written | Mapping[str, Written] | Paths, ...],
) -> list[tuple[str, Written]]:
    """Pair each field with its name. Expressions are numbered, since their text may change."""
    named: list[tuple[str, Written]] = []
    numbers = itertools.count(1)
    for field in fields:
        if isinstance(field, Paths):
            raise TypeError('Paths need a file of their own: write("paths.vtu", paths).')
        if isinstance(field, Mapping):
            if not all(isinstance(name, str) for name in field):
                raise TypeError('The keys of a dict are names, as in {"velocity": -flux}.')
            named += field.items()
        elif isinstance(field, fem.Function | MeshTags):
            named.append((field.name, field))
        else:
            named.append((f"expression_{next(numbers)}", field))
    return named


def _check_names(names: list[str]) -> None:
    """Refuse a name for an array that is empty, occurs twice, or cannot be written in XML."""
    for name, count in Counter(names).items():
        if _NOT_IN_XML.search(name):
            raise ValueError(
                f"The name {name!r} has a control character, which a VTU file cannot hold. "
                "Rename the field. If you typed a backslash, use a raw string."
            )
        if count > 1 or not name:
            raise ValueError(
                f"{count} of the fields would be called {name!r}. Give each a name of its own, "
                'as in flux.name = "flux" or {"flux": flux}.'
            )


def _parts(name: str, dtype: np.dtype) -> dict[str, Callable]:
    """The names of a field's real arrays, each with the function that takes that part of it."""
    if dtype.kind == "c":
        return {f"{name}_real": np.real, f"{name}_imag": np.imag}
    return {name: np.real}


def _mesh_arrays(geometry: Geometry, cell: VtkCell, first: int, precision: np.dtype) -> list[Array]:
    """The arrays of the points and cells. This rank's first cell has the number ``first``."""
    size = len(cell.points)

    def points(cells: np.ndarray) -> np.ndarray:
        return _in_space(geometry.images(cells, cell.points))

    def order(cells: np.ndarray) -> np.ndarray:
        # DOLFINx's cells have either orientation; VTK would integrate with both signs.
        signs = tensors.determinant(geometry.jacobians(cells, geometry.reference.centroid[None]))
        return np.where(signs < 0, cell.mirrored, np.arange(size))

    nodes = Array("Points", "points", precision, size, 3, points)
    return [nodes, *cell_arrays(cell.number, size, first, order)]


def _field_arrays(name: str, sample: Sample, geometry: Geometry, at: np.ndarray) -> list[Array]:
    """The arrays of a field's real and imaginary parts, at the reference points of the nodes."""
    section = "PointData" if sample.degree else "CellData"
    if not sample.degree:
        at = geometry.reference.centroid[None]
    components = _in_space(np.empty((1, 1, *sample.shape))).size

    def entries(part: Callable) -> Callable[[np.ndarray], np.ndarray]:
        return lambda cells: _in_space(part(sample(CellPoints(geometry, cells, at))))

    return [
        Array(section, each, np.finfo(sample.dtype).dtype, len(at), components, entries(part))
        for each, part in _parts(name, sample.dtype).items()
    ]


def _tag_array(name: str, tags: MeshTags, table: np.ndarray, comm: MPI.Comm) -> Array:
    """The array of table[cell, layer], with a component for each layer of tags. Collective."""
    table[table == NO_TAG] = np.nan
    is_whole = comm.allreduce(not np.isnan(table).any(), op=MPI.LAND)
    dtype = np.result_type(tags.values, np.int32 if is_whole else np.float64)
    return Array("CellData", name, dtype, 1, table.shape[1], table.__getitem__)


def _in_space(values: np.ndarray) -> np.ndarray:
    """Fill up plane vectors and tensors, values[cell, point, ...], with zeros."""
    if values.shape[2:] not in ((2,), (2, 2)):
        return values
    return np.pad(values, [(0, 0), (0, 0)] + (values.ndim - 2) * [(0, 1)])
