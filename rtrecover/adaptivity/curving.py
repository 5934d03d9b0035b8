"""Bend a mesh onto its true shapes, and cut the cells that cannot be bent as they are."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from ..bridge import topology, versions
from ..bridge.meshes import check_mesh
from ..bridge.seams import seam_sides
from ..bridge.shapes import deviation_of
from ..bridge.validity.verdict import verdict_on
from ..parallel.disposal import require_communicators
from ..parallel.errors import collective, refuse_if_any, refuse_if_unlike
from ..shapes.cad import copy_model, is_gmsh_model
from ..shapes.fitting import DEGENERATE, Fit, curved_mesh, fit, refuse_cells
from ..shapes.labelling import Sides, outline_from_functions, outline_from_model
from ..shapes.maps import Maps, straightened
from ..shapes.outline import Outline
from .inheritance import Children, Inheritance
from .refinement import bisect
from .subdivision import split_edges

# In the plane, degree 6 needs half the cells of degree 4 for eight digits. In space, degree 4 gives
# four digits, and degree 5 would double the nodes of a mesh. docs/shapes.md has the figures.
_DEGREES = {2: 6, 3: 4}
_CUTS = 12  # A round cuts each cell once at most. A torus of 300 tetrahedra needs half as many.


@dataclass(frozen=True)
class Curved:
    """What `curve` returns.

    Attributes:
        mesh: The bent mesh, which knows its true shapes.
        facet_tags: Its facet tags, or None if none were given.
        cell_tags: Its cell tags, or None if none were given.
    """

    mesh: Mesh
    facet_tags: MeshTags | None
    cell_tags: MeshTags | None


@collective
def curve(
    mesh: Mesh,
    shapes: Any | Mapping[int, Callable[[np.ndarray], np.ndarray]],
    facet_tags: MeshTags | None,
    cell_tags: MeshTags | None = None,
    *,
    degree: int | None = None,
) -> Curved:
    """Bend a mesh onto the true curves or surfaces of its boundary and its interfaces. Collective.

    The new mesh knows its shapes, and no longer needs gmsh. `refine` and `adapt` put new nodes on
    them, and bounds and enclosures are for the true shape. Cells away from the shapes are straight.

    No cell is invalid. Where bending would fold one, the nodes around it move, and triangles or
    tetrahedra are cut if that is not enough. Unless some are cut, the cells keep their numbers.

    Args:
        mesh: Straight or curved cells of any one kind. Not periodic. It is left as it is.
        shapes: ``gmsh.model``, which only rank 0 needs to have; or ``{facet tag: function}``. A
            function maps points (3, n) to the closest ones on one smooth curve or surface. Other
            facets of the boundary, of an interface or with a tag stay where they are. So ``{}``
            declares that the mesh is the true shape.
        facet_tags: The tags of the mesh's facets. With gmsh they may be None.
        cell_tags: The tags of its materials.
        degree: That of the cells' maps. By default it is 6 in the plane and 4 in space, or the
            mesh's own if that is higher or if nothing is to be bent.

    Returns:
        A `Curved`, with the new mesh and its tags.

    Raises:
        ValueError: If the model was finalised, if the shapes do not fit the mesh, or if a cell
            cannot be made valid. The message names the place.

    Example:
        >>> def onto_circle(x):  # through the square's two right corners
        ...     offsets = x - [[-1.0], [0.5], [0.0]]
        ...     return x + offsets * (np.hypot(2, 0.5) / np.linalg.norm(offsets, axis=0) - 1)
        >>> part = rtrecover.curve(msh, {2: onto_circle}, walls)
        >>> print(f"{part.mesh.comm.allreduce(part.mesh.geometry.x[:, 0].max(), MPI.MAX):.4f}")
        1.0616
    """
    _check_arguments(mesh, degree)
    require_communicators(mesh.comm)
    maps = Maps.of(mesh)
    outline = _outline(mesh, shapes, Sides(mesh, maps, facet_tags, cell_tags))
    if degree is None and outline.is_curved:
        degree = max(_DEGREES[mesh.topology.dim], maps.blending.element.degree)
    element = maps.blending.element if degree is None else maps.blending.reference.lagrange(degree)
    maps = maps.in_element(element)

    part = Curved(mesh, facet_tags, cell_tags)
    for cuts in range(_CUTS + 1 if outline.is_curved else 0):
        before = Maps.of(part.mesh).in_element(element)
        fitted = fit(part.mesh, outline, before)
        maps = fitted.maps
        is_bad = fitted.quality < DEGENERATE
        if not mesh.comm.allreduce(is_bad.any(), op=MPI.LOR):
            break
        if cuts == _CUTS or not maps.blending.reference.is_simplex:
            refuse_cells(mesh.comm, before[is_bad], _UNBENDABLE)
        part, outline = _inherited(part, outline, _cut(straightened(part.mesh), fitted, is_bad))

    curved = curved_mesh(part.mesh, outline, maps)
    if reason := verdict_on(curved).reason:
        raise ValueError(f"The mesh cannot be curved, since {reason}")
    deviation_of(curved)  # A function that fails between the nodes should do so in this call.
    return Curved(curved, part.facet_tags, part.cell_tags)


_UNBENDABLE = (
    "Bending onto the shapes would turn the mesh inside out within {}, and no repair has helped. "
    "Mesh that place more finely. Two shapes must not touch there at an angle of zero, and no "
    "quadrilateral or hexahedron may have two neighbouring sides on one smooth shape."
)


def _check_arguments(msh: Mesh, degree: int | None) -> None:
    """Refuse a mesh or a degree that `curve` cannot take. Collective."""
    check_mesh(msh)
    verdict_on(msh)  # It refuses cells without a volume. Bending may mend the other flaws.
    refuse_if_any(
        msh.comm,
        seam_sides(msh).any(),
        "The mesh has periodic topology, which curve cannot keep. Curve it before you make it "
        "periodic.",
    )
    least = versions.coordinate_element(msh).degree
    if degree is not None and (isinstance(degree, bool) or not isinstance(degree, Integral)):
        raise TypeError(f"degree is {degree!r}. Pass a whole number, or None.")
    if degree is not None and degree < least:
        raise ValueError(f"degree is {degree}, but must be at least the mesh's own, {least}.")


def _outline(msh: Mesh, shapes: Any, sides: Sides) -> Outline:
    """The outline that the user's model or functions give to a mesh's sides. Collective."""
    comm = msh.comm
    if comm.bcast(is_gmsh_model(shapes)):
        return outline_from_model(sides, copy_model(comm, shapes, msh.topology.dim))
    if not comm.allreduce(isinstance(shapes, Mapping), op=MPI.LAND):
        raise TypeError(
            "shapes must be gmsh.model on rank 0, or on every rank a dict of closest-point "
            f"functions by facet tag, not {type(shapes).__name__}."
        )
    refuse_if_unlike(comm, set(shapes), "the tags in shapes")
    return outline_from_functions(sides, shapes)


def _cut(straight: Mesh, fitted: Fit, is_bad: np.ndarray) -> Children:
    """Cut the simplices that no moves have made valid, and their neighbours. Collective.

    An edge that spans a shape, with both ends on it, is halved: that gives its cells a vertex to
    move. Flattened corners come first, and are cured by an edge opposite. Only if no bad cell has
    such an edge are they refined as usual.
    """
    vertices, edges, *_ = fitted.constraints
    ends = topology.reference_of(straight).edges
    of_cells = edges.entities.of_cells
    of_vertices = np.count_nonzero(vertices.labels, axis=1)[vertices.entities.of_cells]
    spans = np.count_nonzero(edges.labels, axis=1)[of_cells] < of_vertices[:, ends].min(axis=2)
    corners = topology.corners(straight).astype(np.float64)
    lengths = np.linalg.norm(corners[:, ends[:, 1]] - corners[:, ends[:, 0]], axis=2)
    is_opposite = (ends[:, None] != np.arange(corners.shape[1])[:, None]).all(axis=2)
    for is_wanted in (spans & (fitted.is_flattened @ is_opposite.T), spans & is_bad[:, None]):
        if straight.comm.allreduce(is_wanted.any(), op=MPI.LOR):
            break
    else:
        return bisect(straight, np.repeat(is_bad[:, None], len(ends), axis=1))
    wishes = edges.entities.reduce(np.maximum, of_cells, lengths * is_wanted, 0)[of_cells]

    # A cell is cut once in a round, so it turns down all but its longest. Ties go by the place.
    middles = corners[:, ends].mean(axis=2)
    keys = [*np.moveaxis(middles, 2, 0), wishes]
    is_first = np.lexsort(keys, axis=1)[:, -1:] == np.arange(len(ends))
    is_chosen = edges.entities.reduce(np.logical_and, of_cells, is_first & (wishes > 0), 1)[
        of_cells
    ]
    return split_edges(straight, np.where(is_chosen.any(axis=1), is_chosen.argmax(axis=1), -1))


def _inherited(part: Curved, outline: Outline, children: Children) -> tuple[Curved, Outline]:
    """The children of a mesh that is not yet bent, with their tags and outline. Collective."""
    inherit = Inheritance(part.mesh, children)
    facet_tags, cell_tags = (
        None if each is None else inherit.tags(each) for each in (part.facet_tags, part.cell_tags)
    )
    finer = Curved(inherit.maps().as_mesh(children.mesh), facet_tags, cell_tags)
    return finer, outline._replace(labels=inherit.labels(outline.labels))
