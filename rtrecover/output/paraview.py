"""One VTU file, into which every rank writes its own cells.

Each cell has its own nodes, so jumps are kept. The header gives every array's place in the raw
data that follows it, so each rank can tell where its rows go. DOLFINx's own writers take no
Raviart–Thomas function, and no functions of different elements in one file.
"""

import itertools
import os
import re
import sys
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple
from xml.sax.saxutils import quoteattr

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from ufl.core.expr import Expr

from ..algebra import tensors
from ..algebra.batched import chunks
from ..bridge.tags import NO_TAG, tag_table
from ..cellwise.functions import updated_ghosts
from ..cellwise.geometry import Geometry
from ..cellwise.points import CellPoints
from ..parallel.errors import collective, together
from ..parallel.messages import Ownership
from .checks import refuse_macro_element
from .fields import Sample, mesh_of, sampler_of
from .vtk_cells import VtkCell

type Written = Expr | MeshTags

_FOOTER = b"\n</AppendedData>\n</VTKFile>\n"
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


class _Array(NamedTuple):
    """An array of the file. ``of`` gives its entries (cell, row, component) for some cells."""

    section: str
    name: str
    dtype: np.dtype
    rows: int
    components: int
    of: Callable[[np.ndarray], np.ndarray]

    @property
    def bytes_per_cell(self) -> int:
        return self.rows * self.components * self.dtype.itemsize


def write(
    path: str | os.PathLike, *fields: Written | Mapping[str, Written], time: float | None = None
) -> None:
    """Write fields into one file for ParaView, under their names, with their jumps. Collective.

    Vectors get three components and tensors nine. A complex field becomes ``name_real`` and
    ``name_imag``. Piecewise constants are cell data. What is no polynomial of the functions' degree
    is exact at the nodes, and interpolated between. That may hold for an expression, and for a flux
    on a curved cell or one that is no parallelogram.

    Args:
        path: Ends in ``.vtu``. ParaView opens ``flow_0.vtu``, ``flow_1.vtu``, … as a time series.
        *fields: Functions, parts ``w.sub(i)`` of mixed ones, UFL expressions or cell tags, all on
            one mesh; or dicts ``{name: field}``. Expressions without a name are called
            ``expression_1``, ``expression_2``, …. A cell without a tag gets NaN. No macro elements.
        time: What ParaView shows as this file's time.
    """
    named = _named(fields)
    if not named:
        raise TypeError('Pass a path and at least one Function, as in write("flow.vtu", flux).')
    _write(mesh_of([field for _, field in named]), path, named, time)


@collective
def _write(
    msh: Mesh, path: str | os.PathLike, named: list[tuple[str, Written]], time: float | None
) -> None:
    with together(msh.comm):
        path, time = _checked(path), _checked_time(time)
    if len(set(msh.comm.allgather((path, time, *(name for name, _ in named))))) > 1:
        raise ValueError(
            "The ranks share one file. Pass the same path, fields and time on all of them."
        )
    tags = [_tag_array(name, each, msh) for name, each in named if isinstance(each, MeshTags)]
    samplers = [(name, sampler_of(each, msh)) for name, each in named if isinstance(each, Expr)]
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

    with together(msh.comm):
        header, starts = _layout(arrays, ownership.total, len(cell.points), time)
        if msh.comm.rank == 0:
            _create(path, header, starts)
    file = MPI.File.Open(msh.comm, _name_for_mpi(path), MPI.MODE_WRONLY)
    try:
        with updated_ghosts(*functions), together(msh.comm):
            for array, start in zip(arrays, starts, strict=False):
                for rows in chunks(len(geometry.cells), 8 * array.rows):
                    entries = np.ascontiguousarray(array.of(geometry.cells[rows]), array.dtype)
                    before = (ownership.first + rows.start) * array.bytes_per_cell
                    file.Write_at(start + 8 + before, entries)
    finally:
        file.Close()
    msh.comm.Barrier()  # any rank may now read the file


def _checked(path: str | os.PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError('The path comes first, as in write("flow.vtu", flux).')
    path = Path(path)
    if path.suffix != ".vtu":
        raise ValueError(
            f"write makes VTU files, which ParaView knows by their suffix. Pass "
            f"'{path.parent / (path.stem or 'fields')}.vtu', not '{path}'."
        )
    return path


def _name_for_mpi(path: Path) -> str:
    """MPICH and its kin take what precedes a colon for the name of a file system."""
    is_ambiguous = ":" in str(path) and os.name == "posix" and MPI.get_vendor()[0] != "Open MPI"
    return f"ufs:{path}" if is_ambiguous else str(path)


def _checked_time(time: object) -> float | None:
    if time is None:
        return None
    value = np.asarray(time.value if isinstance(time, fem.Constant) else time)
    if value.shape or value.dtype.kind not in "iufc" or value.imag or not np.isfinite(value):
        raise ValueError(f"time is {time!r}. Pass a finite real number, or a Constant.")
    return float(value.real)


def _named(fields: tuple[Written | Mapping[str, Written], ...]) -> list[tuple[str, Written]]:
    """Each field with its name. An expression's own text would differ from step to step."""
    named: list[tuple[str, Written]] = []
    numbers = itertools.count(1)
    for field in fields:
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
    if dtype.kind == "c":
        return {f"{name}_real": np.real, f"{name}_imag": np.imag}
    return {name: np.real}


def _mesh_arrays(
    geometry: Geometry, cell: VtkCell, first: int, precision: np.dtype
) -> list[_Array]:
    """The arrays of the points and cells. This rank's first cell has the number ``first``."""
    size, index = len(cell.points), np.dtype(np.int64)

    def points(cells: np.ndarray) -> np.ndarray:
        return _in_space(geometry.images(cells, cell.points))

    def ends(cells: np.ndarray) -> np.ndarray:
        return size * (first + cells.astype(index) + 1)

    def connectivity(cells: np.ndarray) -> np.ndarray:
        # DOLFINx's cells have either orientation; VTK would integrate with both signs.
        signs = tensors.determinant(geometry.jacobians(cells, geometry.reference.centroid[None]))
        return ends(cells)[:, None] - size + np.where(signs < 0, cell.mirrored, np.arange(size))

    def types(cells: np.ndarray) -> np.ndarray:
        return np.full(len(cells), cell.number)

    return [
        _Array("Points", "points", precision, size, 3, points),
        _Array("Cells", "connectivity", index, size, 1, connectivity),
        _Array("Cells", "offsets", index, 1, 1, ends),
        _Array("Cells", "types", np.dtype(np.uint8), 1, 1, types),
    ]


def _field_arrays(name: str, sample: Sample, geometry: Geometry, at: np.ndarray) -> list[_Array]:
    """The arrays of a field's real and imaginary parts, at the reference points of the nodes."""
    centroid = geometry.reference.centroid[None]
    section, at = ("PointData", at) if sample.degree else ("CellData", centroid)
    components = _in_space(np.empty((1, 1, *sample.shape))).size

    def entries(part: Callable) -> Callable[[np.ndarray], np.ndarray]:
        return lambda cells: _in_space(part(sample(CellPoints(geometry, cells, at))))

    return [
        _Array(section, each, np.finfo(sample.dtype).dtype, len(at), components, entries(part))
        for each, part in _parts(name, sample.dtype).items()
    ]


def _tag_array(name: str, tags: MeshTags, msh: Mesh) -> _Array:
    """The cells' tags. If some cell has several, each of them is a component. Collective."""
    table = tag_table(msh, tags, msh.topology.dim, repr(name))
    table[table == NO_TAG] = np.nan
    is_whole = msh.comm.allreduce(not np.isnan(table).any(), op=MPI.LAND)
    dtype = np.result_type(tags.values, np.int32 if is_whole else np.float64)
    return _Array("CellData", name, dtype, 1, table.shape[1], table.__getitem__)


def _in_space(values: np.ndarray) -> np.ndarray:
    """Fill up plane vectors and tensors, values[cell, point, ...], with zeros."""
    if values.shape[2:] not in ((2,), (2, 2)):
        return values
    return np.pad(values, [(0, 0), (0, 0)] + (values.ndim - 2) * [(0, 1)])


def _layout(
    arrays: list[_Array], cells: int, nodes: int, time: float | None
) -> tuple[bytes, list[int]]:
    """The header, and where each array and the footer start. An array opens with its length."""
    offsets = [0, *itertools.accumulate(8 + cells * each.bytes_per_cell for each in arrays)]
    lines = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        '<VTKFile type="UnstructuredGrid" version="1.0" header_type="UInt64" '
        f'byte_order="{sys.byteorder.title()}Endian">',
        "<UnstructuredGrid>",
    ]
    if time is not None:  # VTK's readers take the array of this name for the file's time
        attributes = 'type="Float64" Name="TimeValue" NumberOfTuples="1" format="ascii"'
        lines.append(f"<FieldData><DataArray {attributes}>{time!r}</DataArray></FieldData>")
    lines.append(f'<Piece NumberOfPoints="{cells * nodes}" NumberOfCells="{cells}">')
    for section in ("Points", "Cells", "PointData", "CellData"):
        lines.append(f"<{section}>")
        for array, offset in zip(arrays, offsets, strict=False):
            if array.section == section:
                kind = array.dtype.name.title().replace("Ui", "UI")
                width = f' NumberOfComponents="{array.components}"' if array.components > 1 else ""
                lines.append(
                    f'<DataArray type="{kind}" Name={quoteattr(array.name)}{width} '
                    f'format="appended" offset="{offset}"/>'
                )
        lines.append(f"</{section}>")
    lines += ["</Piece>", "</UnstructuredGrid>", '<AppendedData encoding="raw">', "_"]
    header = "\n".join(lines).encode()
    return header, [len(header) + offset for offset in offsets]


def _create(path: Path, header: bytes, starts: list[int]) -> None:
    """Write all of the file but the arrays' entries."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        file.write(header)
        for start, end in itertools.pairwise(starts):
            file.write((end - start - 8).to_bytes(8, sys.byteorder))
            file.seek(end)
        file.write(_FOOTER)
