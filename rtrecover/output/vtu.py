"""One VTU file, into which every rank writes its own cells.

Each cell has its own nodes, so jumps are kept. The header gives every array's place in the raw
data that follows it, so each rank can tell where its rows go.
"""

import itertools
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from xml.sax.saxutils import quoteattr

from mpi4py import MPI

import numpy as np

from ..algebra.batched import chunks
from ..parallel.errors import together
from ..parallel.messages import Ownership
from .replacing import replacing

_FOOTER = b"\n</AppendedData>\n</VTKFile>\n"
_LENGTH_BYTES = 8  # Each array opens with its length, as the UInt64 that the header announces.
_WORK_PER_ROW = 8  # Evaluating a field at a node holds about so many numbers at once.
_CURE = "Check the free space, any quota or size limit, and that all ranks may write in its folder."


class Array(NamedTuple):
    """One data array of a VTU file, whose entries are computed as they are written.

    Attributes:
        section: ``"Points"``, ``"Cells"``, ``"PointData"`` or ``"CellData"``.
        name: What ParaView calls it.
        dtype: The type of its entries in the file.
        rows: How many rows each cell has: one for each node, or one in all.
        components: The number of entries in a row.
        of: Gives the entries (cell, row, component) for some of this rank's cells.
    """

    section: str
    name: str
    dtype: np.dtype
    rows: int
    components: int
    of: Callable[[np.ndarray], np.ndarray]

    @property
    def bytes_per_cell(self) -> int:
        """The room that one cell's entries take."""
        return self.rows * self.components * self.dtype.itemsize


def cell_arrays(
    kind: int, size: int, first: int, order: Callable[[np.ndarray], np.ndarray]
) -> list[Array]:
    """VTK's connectivity, offsets and types, for cells that share no nodes.

    Args:
        kind: VTK's number for the cell type.
        size: The number of nodes in a cell.
        first: The global number of this rank's first cell.
        order: Gives the local numbers (cell, node) of some cells' nodes, in VTK's order.
    """
    index = np.dtype(np.int64)

    def ends(cells: np.ndarray) -> np.ndarray:
        return size * (first + cells.astype(index) + 1)

    def connectivity(cells: np.ndarray) -> np.ndarray:
        return ends(cells)[:, None] - size + order(cells)

    return [
        Array("Cells", "connectivity", index, size, 1, connectivity),
        Array("Cells", "offsets", index, 1, 1, ends),
        Array("Cells", "types", np.dtype(np.uint8), 1, 1, lambda cells: np.full(len(cells), kind)),
    ]


def write_arrays(
    path: Path, arrays: list[Array], ownership: Ownership, count: int, time: float | None
) -> None:
    """Write one file with the cells of all ranks. An older one stays if that fails. Collective.

    Args:
        path: The file.
        arrays: What it holds. The points come first.
        ownership: Numbers the cells of all ranks.
        count: The number of this rank's cells.
        time: What ParaView shows as the file's time, if anything.

    Raises:
        OSError: If the file cannot be written.
    """
    comm = ownership.comm
    header, starts = _layout(arrays, ownership.total, arrays[0].rows, time)
    try:
        with replacing(comm, path) as draft:
            with together(comm):
                if comm.rank == 0:
                    _write_frame(draft, header, starts)
            _write_entries(draft, arrays, starts, ownership, count)
    except MPI.Exception as error:
        raise OSError(f"MPI could not write '{path}'. {_CURE} It says: {error}") from error
    except OSError as error:
        error.add_note(f"'{path}' was not written. {_CURE}")
        raise


def _write_entries(
    path: Path, arrays: list[Array], starts: list[int], ownership: Ownership, count: int
) -> None:
    """Write the entries of this rank's cells into a file that has its frame. Collective."""
    comm = ownership.comm
    cells = np.arange(count, dtype=np.int32)
    status = MPI.Status()
    file = MPI.File.Open(comm, _name_for_mpi(path), MPI.MODE_WRONLY)  # type: ignore[arg-type]
    try:
        with together(comm):
            for array, start in zip(arrays, starts, strict=False):
                for rows in chunks(count, _WORK_PER_ROW * array.rows):
                    entries = np.ascontiguousarray(array.of(cells[rows]), array.dtype)
                    before = (ownership.first + rows.start) * array.bytes_per_cell
                    file.Write_at(start + _LENGTH_BYTES + before, [entries, MPI.BYTE], status)
                    if status.Get_count() != entries.nbytes:  # MPI need not call that an error.
                        raise OSError(f"MPI wrote only a part of the array {array.name!r}.")
    finally:
        file.Close()


def _name_for_mpi(path: Path) -> str:
    """A path as MPI must get it. MPICH takes what precedes a colon for a file system's name."""
    is_ambiguous = ":" in str(path) and os.name == "posix" and MPI.get_vendor()[0] != "Open MPI"
    return f"ufs:{path}" if is_ambiguous else str(path)


def _layout(
    arrays: list[Array], cells: int, nodes: int, time: float | None
) -> tuple[bytes, list[int]]:
    """The file's XML header, and the bytes at which each array and the footer start.

    Args:
        arrays: All that the file holds.
        cells: The number of cells on all ranks.
        nodes: The number of nodes in a cell.
        time: The file's time, if it has one.
    """
    sizes = (_LENGTH_BYTES + cells * each.bytes_per_cell for each in arrays)
    offsets = [0, *itertools.accumulate(sizes)]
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


def _write_frame(path: Path, header: bytes, starts: list[int]) -> None:
    """Write all of the file but the arrays' entries: the header, their lengths and the footer."""
    with path.open("wb") as file:
        file.write(header)
        for start, end in itertools.pairwise(starts):
            file.write((end - start - _LENGTH_BYTES).to_bytes(_LENGTH_BYTES, sys.byteorder))
            file.seek(end)
        file.write(_FOOTER)
