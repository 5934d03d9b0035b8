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
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from xml.sax.saxutils import quoteattr

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..algebra import tensors
from ..algebra.batched import chunks
from ..bridge.spaces import same_mesh
from ..cellwise.functions import FunctionField, updated_ghosts
from ..cellwise.geometry import Geometry
from ..cellwise.points import CellPoints
from ..parallel.errors import collective, together
from ..parallel.messages import Ownership
from .checks import check_field, refuse_macro_element
from .vtk_cells import VtkCell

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


@collective
def write(path: str | os.PathLike, *fields: fem.Function) -> None:
    """Write functions into one file for ParaView, under their names, with their jumps. Collective.

    Vectors get three components and tensors nine. A complex function becomes ``name_real`` and
    ``name_imag``. Piecewise constants are cell data. On a curved cell, or one that is no
    parallelogram, a flux is no polynomial: it is exact at the nodes, and interpolated between.

    Args:
        path: Ends in ``.vtu``. ParaView opens ``flow_0.vtu``, ``flow_1.vtu``, … as a time series.
        *fields: Functions on one mesh, or parts ``w.sub(i)`` of mixed ones. No macro elements.
    """
    _check_fields(fields)
    msh = fields[0].function_space.mesh
    with together(msh.comm):
        path = _checked(path)
    if len(set(msh.comm.allgather((path, *(field.name for field in fields))))) > 1:
        raise ValueError("The ranks share one file. Pass the same path and fields on all of them.")

    geometry, samplers = Geometry(msh), [FunctionField(field) for field in fields]
    degree = max(geometry.degree, *(each.degree for each in samplers))
    cell = VtkCell(geometry.reference, degree)
    ownership = Ownership(msh.comm, len(geometry.cells))
    arrays = _mesh_arrays(geometry, cell, ownership.first, msh.geometry.x.dtype)
    for field, sample in zip(fields, samplers, strict=True):
        arrays += _field_arrays(field, sample, geometry, cell.points)

    with together(msh.comm):
        header, starts = _layout(arrays, ownership.total, len(cell.points))
        if msh.comm.rank == 0:
            _create(path, header, starts)
    file = MPI.File.Open(msh.comm, _name_for_mpi(path), MPI.MODE_WRONLY)
    try:
        with updated_ghosts(*fields), together(msh.comm):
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


def _check_fields(fields: tuple[fem.Function, ...]) -> None:
    if not fields:
        raise TypeError('Pass a path and at least one Function, as in write("flow.vtu", flux).')
    for field in fields:
        check_field(field)
        refuse_macro_element(field)
        if _NOT_IN_XML.search(field.name):
            raise ValueError(
                f"The name {field.name!r} has a control character, which a VTU file cannot hold. "
                "Rename the field. If you typed a backslash, use a raw string."
            )
        if not same_mesh(field.function_space.mesh, fields[0].function_space.mesh):
            raise ValueError(f"{field.name!r} is on another mesh. Write a file for each mesh.")
    for name, count in Counter(name for field in fields for name in _parts(field)).items():
        if count > 1 or not name:
            raise ValueError(
                f"{count} of the fields would be called {name!r}. Give each a name of its own, "
                'as in flux.name = "flux".'
            )


def _parts(field: fem.Function) -> dict[str, Callable]:
    if np.iscomplexobj(field.x.array):
        return {f"{field.name}_real": np.real, f"{field.name}_imag": np.imag}
    return {field.name: np.real}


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


def _field_arrays(
    field: fem.Function, sample: FunctionField, geometry: Geometry, at: np.ndarray
) -> list[_Array]:
    """The arrays of a function's real and imaginary parts, at the reference points of the nodes."""
    centroid = geometry.reference.centroid[None]
    section, at = ("PointData", at) if sample.degree else ("CellData", centroid)
    components = _in_space(np.empty((1, 1, *sample.shape))).size

    def entries(part: Callable) -> Callable[[np.ndarray], np.ndarray]:
        return lambda cells: _in_space(part(sample(CellPoints(geometry, cells, at))))

    return [
        _Array(section, name, field.x.array.real.dtype, len(at), components, entries(part))
        for name, part in _parts(field).items()
    ]


def _in_space(values: np.ndarray) -> np.ndarray:
    """Fill up plane vectors and tensors, values[cell, point, ...], with zeros."""
    if values.shape[2:] not in ((2,), (2, 2)):
        return values
    return np.pad(values, [(0, 0), (0, 0)] + (values.ndim - 2) * [(0, 1)])


def _layout(arrays: list[_Array], cells: int, nodes: int) -> tuple[bytes, list[int]]:
    """The header, and where each array and the footer start. An array opens with its length."""
    offsets = [0, *itertools.accumulate(8 + cells * each.bytes_per_cell for each in arrays)]
    lines = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        '<VTKFile type="UnstructuredGrid" version="1.0" header_type="UInt64" '
        f'byte_order="{sys.byteorder.title()}Endian">',
        "<UnstructuredGrid>",
        f'<Piece NumberOfPoints="{cells * nodes}" NumberOfCells="{cells}">',
    ]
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
