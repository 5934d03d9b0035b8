"""DOLFINx's refinement, with tags and functions carried along and the ranks kept even."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from ..bridge import topology, versions
from ..bridge.meshes import check_mesh
from ..bridge.seams import seam_facets
from ..parallel.disposal import require_communicators
from ..parallel.errors import collective, refuse_if_any
from .inheritance import Inheritance, check_inheritable

_LARGEST_SHARE = 1.2  # of the mean number of cells, before the mesh is partitioned anew


@dataclass(frozen=True)
class Refined:
    """A refined mesh, its tags and its functions; tags that were not given are None."""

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

    Args:
        mesh: Straight triangles or tetrahedra, not periodic.
        cells: Local numbers of the cells to refine.
        cell_tags: Tags for the children to inherit.
        facet_tags: Tags for the pieces of facets to inherit, inside the domain too.
        fields: Lagrange or DG functions, or such parts of mixed ones, to carry over exactly.
    """
    check_refinable(mesh, cell_tags, facet_tags, fields)
    cells = _checked(mesh, cells)
    require_communicators(mesh.comm)
    fine, parents, parent_facets = _bisect(mesh, cells)
    if cell_tags is None and facet_tags is None and not fields:
        return Refined(fine, None, None)

    inherit = Inheritance(mesh, fine, parents)
    if cell_tags is not None:
        cell_tags = inherit.tags(cell_tags, np.zeros((len(parents), 1), int))
    if facet_tags is not None:
        facet_tags = inherit.tags(facet_tags, parent_facets)
    carried = {name: inherit.function(each) for name, each in (fields or {}).items()}
    return Refined(fine, cell_tags, facet_tags, carried)


def _bisect(msh: Mesh, cells: np.ndarray) -> tuple[Mesh, np.ndarray, np.ndarray]:
    """DOLFINx's refinement, each child's parent, and the parent's facets[child, side] or −1.

    DOLFINx partitions only while it refines. The marked cells' children foretell most imbalances.
    If those that conformity adds cause one, the mesh is refined a second time.
    """
    cell, owned = topology.reference_of(msh), len(topology.owned_cells(msh))
    edges = np.unique(topology.entities_of_cells(msh, 1)[cells])
    ghosted = msh.comm.allreduce(topology.index_map(msh, cell.dim).num_ghosts) > 0
    foretold = _is_uneven(msh, owned + (2**cell.dim - 1) * np.count_nonzero(cells < owned))
    fine, parents, facets = versions.refine(msh, edges, ghosted=ghosted, repartition=foretold)
    if not foretold and _is_uneven(msh, len(topology.owned_cells(fine))):
        del fine
        fine, parents, facets = versions.refine(msh, edges, ghosted=ghosted, repartition=True)
    return fine, parents, facets.reshape(-1, len(cell.sides))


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
    """Refuse what `refine` cannot take. Collective."""
    check_mesh(msh)
    if versions.coordinate_element(msh).degree > 1:
        raise ValueError(
            "DOLFINx cannot refine a curved mesh. Use first-order geometry, or remesh in your "
            "mesh generator with sizes taken from the indicators."
        )
    refuse_if_any(
        msh.comm,
        len(seam_facets(msh)),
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


def _checked(msh: Mesh, cells: np.ndarray) -> np.ndarray:
    numbers = np.asarray(cells)
    count = topology.local_count(topology.index_map(msh, msh.topology.dim))
    valid = numbers.dtype.kind in "iu" and ((numbers >= 0) & (numbers < count)).all()
    refuse_if_any(
        msh.comm,
        numbers.size and not valid,
        "cells must be local cell numbers of this mesh, such as the result of mark_dorfler.",
    )
    return numbers.astype(np.int32)
