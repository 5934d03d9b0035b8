"""DOLFINx's refinement, with shapes, tags and functions carried along and the ranks kept even."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from ..bridge import topology, versions
from ..bridge.meshes import check_mesh
from ..bridge.seams import seam_sides
from ..bridge.shapes import outline_of
from ..parallel.disposal import require_communicators
from ..parallel.errors import collective, refuse_if_any
from ..parallel.warning import warn
from ..shapes.fitting import curved_mesh, follow
from ..shapes.maps import straightened
from ..shapes.outline import Outline
from ..shapes.shifts import Shifts
from .inheritance import Children, Inheritance, check_inheritable
from .subdivision import is_ghosted, subdivide

# A rank may hold this multiple of the mean number of cells, before the mesh is partitioned anew.
_LARGEST_SHARE = 1.2


@dataclass(frozen=True)
class Refined:
    """What `refine` returns.

    Attributes:
        mesh: The refined mesh.
        cell_tags: Its cell tags, or None if none were given.
        facet_tags: Its facet tags, or None if none were given.
        fields: The given functions on that mesh.
    """

    mesh: Mesh
    cell_tags: MeshTags | None
    facet_tags: MeshTags | None
    fields: dict[str, fem.Function] = field(default_factory=dict, hash=False)


@collective
def refine(
    mesh: Mesh,
    cells: np.ndarray,
    cell_tags: MeshTags | None = None,
    facet_tags: MeshTags | None = None,
    *,
    fields: Mapping[str, fem.Function] | None = None,
) -> Refined:
    """Halve every edge of some cells, and as many more as conformity needs. Collective.

    The new mesh has ghost cells if the old one has. It is partitioned anew if some rank would
    hold over 1.2 times the mean number of cells.

    Quadrilaterals and hexahedra are refined uniformly, because DOLFINx has no hanging nodes: if
    any cell is given, all are split into 4 or 8. The new mesh is then always partitioned anew.

    If the mesh comes from `curve`, the new nodes lie on its shapes, and the cells away from those
    are straight. The children of any other curved mesh fill their parents exactly.

    Args:
        mesh: Not periodic.
        cells: Local numbers of the cells to refine.
        cell_tags: Tags for the children to inherit.
        facet_tags: Tags for the pieces of facets to inherit, inside the domain too.
        fields: Lagrange or DG functions, or such parts of mixed ones, to carry over exactly. In
            cells that follow a shape, they are interpolated at the new nodes.

    Returns:
        A `Refined`, with the new mesh, its tags and its fields.

    Warns:
        RuntimeWarning: If only some quadrilaterals or hexahedra are given.

    Example:
        >>> every = np.arange(msh.topology.index_map(2).size_local)
        >>> finer = rtrecover.refine(msh, every, facet_tags=walls)
        >>> finer.mesh.topology.index_map(2).size_global  # four times as many
        512
    """
    check_refinable(mesh, cell_tags, facet_tags, fields)
    halved = np.zeros(topology.entities_of_cells(mesh, 1).shape, bool)
    halved[_checked_cells(mesh, cells)] = True
    return refine_edges(Refined(mesh, cell_tags, facet_tags, dict(fields or {})), halved)[0]


def refine_edges(coarse: Refined, halved: np.ndarray) -> tuple[Refined, Inheritance]:
    """Refine at the edges halved[cell, edge], and give the way to carry more along. Collective.

    The mesh, its tags and its fields must have passed `check_refinable`.
    """
    msh = coarse.mesh
    require_communicators(msh.comm)
    split = bisect if topology.reference_of(msh).is_simplex else _split_all
    children = split(straightened(msh), halved)
    inherit = Inheritance(msh, children)
    fine = children.mesh
    shifts = None
    if outline := outline_of(msh):
        fine, shifts = _on_shapes(fine, inherit, outline)
    elif versions.coordinate_element(msh).degree > 1:
        fine = inherit.maps().as_mesh(fine)
    refined = Refined(
        fine,
        None if coarse.cell_tags is None else inherit.tags(coarse.cell_tags),
        None if coarse.facet_tags is None else inherit.tags(coarse.facet_tags),
        {name: inherit.function(each, fine, shifts) for name, each in coarse.fields.items()},
    )
    return refined, inherit


def _on_shapes(straight: Mesh, inherit: Inheritance, outline: Outline) -> tuple[Mesh, Shifts]:
    """The children, bent onto their parents' shapes, and those that have moved. Collective."""
    outline = outline._replace(labels=inherit.labels(outline.labels))
    inherited = inherit.maps()
    maps = follow(straight, outline, inherited)
    return curved_mesh(straight, outline, maps), Shifts(inherited, maps)


def _split_all(msh: Mesh, halved: np.ndarray) -> Children:
    """Refine quadrilaterals or hexahedra uniformly; or copy them, if no edge is to be halved."""
    is_any_marked = msh.comm.allreduce(np.count_nonzero(halved)) > 0
    unmarked = msh.comm.allreduce(np.count_nonzero(~halved[topology.owned_cells(msh)]))
    if is_any_marked and unmarked:
        warn_of_uniform_refinement(msh, "To refine uniformly without this warning, pass all cells.")
    return subdivide(msh, 2 if is_any_marked else 1)


def warn_of_uniform_refinement(msh: Mesh, advice: str) -> None:
    """Warn that all quadrilaterals or hexahedra are split, and add some advice. Collective."""
    cell = topology.reference_of(msh)
    warn(
        msh.comm,
        "uniform refinement",
        f"DOLFINx has no hanging nodes, so every {cell} is split into {2**cell.dim}, whichever "
        f"are marked. Local refinement needs triangles or tetrahedra. {advice}",
    )


def bisect(msh: Mesh, halved: np.ndarray) -> Children:
    """Bisect straight triangles or tetrahedra at the edges halved[cell, edge]. Collective.

    DOLFINx partitions only while it refines. The marked cells' children foretell most imbalances.
    If those that conformity adds cause one, the mesh is refined a second time.
    """
    cell = topology.reference_of(msh)
    ghosted = is_ghosted(msh)
    owned = len(topology.owned_cells(msh))
    edges = np.unique(topology.entities_of_cells(msh, 1)[: len(halved)][halved])
    added = (2**cell.dim - 1) * np.count_nonzero(halved[:owned]) // len(cell.edges)
    foretold = _is_uneven(msh, owned + added)
    fine, parents, facets = versions.refine(msh, edges, ghosted=ghosted, repartition=foretold)
    if not foretold and _is_uneven(msh, len(topology.owned_cells(fine))):
        del fine
        fine, parents, facets = versions.refine(msh, edges, ghosted=ghosted, repartition=True)
    return Children(fine, parents, facets.reshape(-1, len(cell.sides)))


def _is_uneven(msh: Mesh, count: int) -> bool:
    """Whether some rank's count of cells is too far above the mean. Collective."""
    counts = msh.comm.allgather(count)
    return max(counts) > _LARGEST_SHARE * sum(counts) / len(counts)


def check_refinable(
    msh: Mesh,
    cell_tags: MeshTags | None,
    facet_tags: MeshTags | None,
    fields: Mapping[str, fem.Function] | None = None,
) -> None:
    """Refuse a mesh, tags or fields that `refine` cannot take. Collective."""
    check_mesh(msh)
    refuse_if_any(
        msh.comm,
        seam_sides(msh).any(),
        "The mesh has periodic topology, and DOLFINx would refine it into overlapping cells. "
        "Refine the mesh before you make it periodic.",
    )
    if cell_tags is not None:
        topology.check_tags(msh, cell_tags, msh.topology.dim, "cell_tags")
    if facet_tags is not None:
        topology.check_tags(msh, facet_tags, msh.topology.dim - 1, "facet_tags")
    if not (fields is None or isinstance(fields, Mapping)):
        raise TypeError(f'fields must be a dict such as {{"K": K}}, not {type(fields).__name__}.')
    for name, each in (fields or {}).items():
        check_inheritable(msh, each, f"fields[{name!r}]")


def _checked_cells(msh: Mesh, cells: np.ndarray) -> np.ndarray:
    """The user's cells as an array, if they are local numbers on all ranks. Collective."""
    numbers = np.asarray(cells)
    count = topology.local_count(topology.index_map(msh, msh.topology.dim))
    valid = numbers.dtype.kind in "iu" and ((numbers >= 0) & (numbers < count)).all()
    refuse_if_any(
        msh.comm,
        numbers.size and not valid,
        "cells must be local cell numbers of this mesh, such as the result of mark_dorfler.",
    )
    return numbers.astype(np.int32)
