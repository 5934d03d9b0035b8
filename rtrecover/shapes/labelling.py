"""Find the shape on which each side of a mesh lies, from its tag or from a gmsh model."""

from collections.abc import Callable, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, MeshTags
from scipy.spatial import KDTree

from ..bridge import tags, topology
from ..bridge.places import describe
from ..parallel.errors import together
from ..reference.rules import gauss
from .cad import CadModel, Entity
from .constraints import rounding_of, side_normals
from .entities import Entities
from .maps import Maps
from .outline import FIRST_SHAPES, FLAT, FREE, KEPT, Outline, Rim, Shape, closest_points

# A vertex fits a model if it is within this share of the mesh's size. CAD files are about ten times
# more accurate, and so are meshes that were saved with six digits.
_FIT = 1e-5
_FARTHEST = 0.5  # A function may move a vertex by this share of a facet. Beyond, it is another's.
_ERRORS = 16  # A side is flat if it is within so many errors of a closest point from its plane.
_FLATNESS_DEGREE = 9  # That is checked at five Gauss points along each edge.


class Sides:
    """The sides of a mesh's owned cells that are given labels. Collective.

    Args:
        msh: The mesh.
        maps: The maps of its owned cells.
        facet_tags: Its tagged facets, which stay on their own lines or surfaces.
        cell_tags: Its materials, whose interfaces do so too.

    Attributes:
        tags: (owned cell, side, layer) The facets' tags.
        is_outer: (owned cell, side) Whether a side is on the boundary.
        is_marked: (owned cell, side) Whether it is outer, or tagged, or between two materials.
    """

    def __init__(
        self, msh: Mesh, maps: Maps, facet_tags: MeshTags | None, cell_tags: MeshTags | None
    ) -> None:
        dim = msh.topology.dim
        self.comm = msh.comm
        self.maps = maps
        self._facets = facets = Entities(msh, dim - 1)
        is_outer = topology.outer_facets(msh)
        table = np.full((len(is_outer), 1), tags.NO_TAG)
        if facet_tags is not None:
            table = tags.tag_table(msh, facet_tags, dim - 1, "facet_tags")
            table[~is_outer[:, None] & (table == tags.background(msh, table))] = tags.NO_TAG
        is_marked = is_outer | (table < tags.NO_TAG).any(axis=1)
        if cell_tags is not None:
            is_marked[tags.interfaces(msh, cell_tags)] = True
        self.tags = table[facets.of_cells]
        self.is_outer = is_outer[facets.of_cells]
        self.is_marked = is_marked[facets.of_cells]
        self.all_tags = sorted(tags.distinct(msh, table))

        coarseness = np.finfo(msh.geometry.x.dtype).eps / np.finfo(np.float64).eps
        self.rounding = float(coarseness) * rounding_of(msh)
        x = msh.geometry.x
        low = np.min(self.comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
        high = np.max(self.comm.allgather(x.max(axis=0, initial=-np.inf)), axis=0)
        self.tolerance = _FIT * float(np.linalg.norm(high - low)) + self.rounding

    def corners(self, chosen: np.ndarray) -> np.ndarray:
        """(side, corner, axis) The corners of the sides of a mask (owned cell, side)."""
        cells, sides = np.nonzero(chosen)
        return self.maps.corners[cells[:, None], self.maps.blending.reference.sides[sides]]

    def samples(self, chosen: np.ndarray) -> np.ndarray:
        """(side, point, axis) Points all over the sides of a mask."""
        cell = self.maps.blending.reference
        rule = gauss(cell.facet, _FLATNESS_DEGREE)
        cells, sides = np.nonzero(chosen)
        points = np.empty((len(cells), len(rule.points), cell.dim))
        for side in range(len(cell.sides)):
            on_side = cell.on_side(rule.points, side)
            points[sides == side] = self.maps[cells[sides == side]].images(on_side)
        return points

    def refuse(self, chosen: np.ndarray, message: str) -> None:
        """Raise if a mask has any side on any rank, with their place in the message. Collective."""
        if self.comm.allreduce(chosen.any(), op=MPI.LOR):
            middles = self.corners(chosen).mean(axis=1)
            raise ValueError(message.format(describe(self.comm, middles, "side")))

    def outline(self, shapes: list[Shape], labels: np.ndarray, rims: list[Rim]) -> Outline:
        """Complete an outline in which only the sides on given shapes have labels. Collective.

        Any other marked side is its own shape.
        """
        self.refuse(
            self._are_far(shapes, labels),
            "The shapes do not fit the mesh: they are over half a facet away from a corner of {}. "
            "Check that each tag has its own shape, in the units and at the place of the mesh.",
        )
        left = self.is_marked & (labels == FREE)
        offsets = self.samples(left) - self.corners(left)[:, :1]
        heights = np.einsum("spa,sa->sp", offsets, side_normals(self.maps, *np.nonzero(left)))
        labels = labels.copy()
        labels[left] = np.where(abs(heights).max(axis=1) <= _ERRORS * self.rounding, FLAT, KEPT)
        # Rounding must not give a facet's two sides different labels.
        facets = self._facets.of_cells
        labels = self._facets.reduce(np.maximum, facets, labels, FREE)[facets]
        shapes = [self._simplified(each, labels == label) for label, each in enumerate(shapes)]

        is_split = labels > KEPT
        rows, places = np.unique(
            np.column_stack([labels[is_split], self.tags[is_split]]), axis=0, return_inverse=True
        )
        mine = list(map(tuple, rows.tolist()))
        patches = sorted(self.comm.allreduce(set(mine), op=set.union))
        numbers = {patch: number for number, patch in enumerate(patches, FLAT)}
        labels[is_split] = np.array([numbers[each] for each in mine], int)[places.ravel()]

        def renumbered(old: list[int]) -> list[int]:
            return [number for (label, *_), number in numbers.items() if label in old]

        return Outline(
            [*shapes[:FLAT], *(shapes[int(label)] for label, *_ in patches)],
            [rim._replace(labels=list(map(renumbered, rim.labels))) for rim in rims],
            labels,
        )

    def _are_far(self, shapes: list[Shape], labels: np.ndarray) -> np.ndarray:
        """(owned cell, side) Whether a side has a corner far from its shape. Collective."""
        chosen = labels != FREE
        is_far = chosen.copy()
        with together(self.comm):
            corners = self.corners(chosen)
            of_corners = labels[chosen][:, None].repeat(corners.shape[1], axis=1)
            ways = closest_points(shapes, of_corners, corners) - corners
            sizes = np.linalg.norm(np.ptp(corners, axis=1), axis=1)
            is_far[chosen] = np.linalg.norm(ways, axis=2).max(axis=1) > _FARTHEST * sizes
        return is_far

    def _simplified(self, shape: Shape, chosen: np.ndarray) -> Shape:
        """A shape without its closest points, if its sides are flat and lie on it. Collective."""
        is_off = False
        with together(self.comm):
            if shape.closest and chosen.any():
                corners = self.corners(chosen)
                facet = self.maps.blending.reference.facet
                hats = facet.hats(gauss(facet, _FLATNESS_DEGREE).points)
                points = np.vstack([hats @ corners, self.samples(chosen)])
                points = points.reshape(-1, corners.shape[2])
                distance = abs(shape.closest(points) - points).max()
                is_off = distance > _ERRORS * self.rounding + shape.error
        return shape if self.comm.allreduce(is_off, op=MPI.LOR) else Shape()


def outline_from_functions(sides: Sides, functions: Mapping[Any, Callable]) -> Outline:
    """The outline in which the facets with some tags lie on these functions' shapes. Collective."""
    shapes = list(FIRST_SHAPES)
    labels = np.full(sides.is_marked.shape, FREE, np.int32)
    by_function: dict[int, int] = {}
    for tag in sorted(functions):
        function = functions[tag]
        if not callable(function):
            raise TypeError(
                f"shapes[{tag}] must be a function that maps points (3, n) to the closest ones on "
                f"its curve or surface, not {type(function).__name__}."
            )
        if tag not in sides.all_tags:
            known = ", ".join(f"{each:g}" for each in sides.all_tags) or "none"
            raise ValueError(f"shapes names the tag {tag}, but the facets' tags are: {known}.")
        chosen = (sides.tags == tag).any(axis=2)
        rivals = [label for label, each in by_function.items() if each != id(function)]
        sides.refuse(
            chosen & np.isin(labels, rivals),
            f"The tag {tag} and another one give different shapes to {{}}. Give each facet one.",
        )
        by_function[len(shapes)] = id(function)
        labels[chosen] = len(shapes)
        shapes.append(Shape(_checked(function, f"shapes[{tag}]")))
    return sides.outline(shapes, labels, [])


def _checked(function: Callable, name: str) -> Callable[[np.ndarray], np.ndarray]:
    """A user's function of x[3, point], as one of points[point, axis] whose results are checked."""

    def closest(points: np.ndarray) -> np.ndarray:
        count, dim = points.shape
        x = np.zeros((3, count))
        x[:dim] = points.T
        found = np.asarray(function(x))
        if found.shape not in [(3, count), (dim, count)] or found.dtype.kind not in "iuf":
            raise ValueError(
                f"{name} returned {found.dtype} of shape {found.shape} for {count} points. Return "
                f"the real coordinates of the closest points, in the shape (3, {count})."
            )
        is_finite = np.isfinite(found[:dim]).all(axis=0)
        if not is_finite.all():
            place = ", ".join(f"{each:.6g}" for each in points[is_finite.argmin()])
            raise ValueError(
                f"{name} is not finite at ({place}). It must give a closest point all around its "
                "facets. If a facet passes through a centre of curvature, use a finer mesh."
            )
        return found[:dim].T.astype(np.float64)

    return closest


def outline_from_model(sides: Sides, model: CadModel) -> Outline:
    """The outline in which facets lie on the model's entities that hold their corners. Collective.

    Where the mesh is the model's own, gmsh's facets settle which entity that is, also for an
    interface that no tag marks. The mesh need not be the model's, nor the model be meshed.
    """
    first = len(FIRST_SHAPES)
    with together(sides.comm):
        labels = _labels_of_twins(sides, model.sides, first)
        left = sides.is_outer & (labels == FREE)
        labels[left] = _nearest(sides, left, dict(enumerate(model.sides, first)))
    sides.refuse(
        sides.is_outer & (labels == FREE),
        "The gmsh model does not fit the mesh: none of its curves or surfaces holds the corners "
        "of {}. Pass the model that the mesh was made from, and call curve before you move, "
        "scale or refine the mesh.",
    )
    # An inner facet can join points of the boundary, but cannot lie on it.
    outer = _on_any_rank(sides.comm, labels[sides.is_outer])
    inner = {label: each for label, each in enumerate(model.sides, first) if label not in outer}
    with together(sides.comm):
        left = sides.is_marked & (labels == FREE)
        labels[left] = _nearest(sides, left, inner)

    used = _on_any_rank(sides.comm, labels)
    rims = []
    for curve in model.curves:
        beside = [[first + each] for each in curve.bounded if first + each in used]
        if len(beside) > 1:
            shape = Shape() if curve.chart.is_flat else _shape_of(curve)
            rims.append(Rim(shape, curve.chart.distances, beside))
    return sides.outline([*FIRST_SHAPES, *map(_shape_of, model.sides)], labels, rims)


def _shape_of(entity: Entity) -> Shape:
    return Shape(entity.chart.closest, entity.chart.error)


def _on_any_rank(comm: MPI.Comm, labels: np.ndarray) -> set[int]:
    """The labels that occur on some rank. Collective."""
    return comm.allreduce(set(np.unique(labels).tolist()), op=set.union)


def _labels_of_twins(sides: Sides, entities: list[Entity], first: int) -> np.ndarray:
    """(owned cell, side) The label of the entity on which gmsh has the same facet, or `FREE`."""
    cell = sides.maps.blending.reference
    counts = [len(each.middles) for each in entities]
    labels = np.append(np.arange(first, first + len(entities)).repeat(counts), FREE)
    tree = KDTree(np.concatenate([each.middles for each in entities]))
    middles = sides.maps.corners[:, cell.sides].mean(axis=2)
    _, twins = tree.query(middles, distance_upper_bound=_ERRORS * sides.rounding)
    return labels[twins].astype(np.int32)


def _nearest(sides: Sides, chosen: np.ndarray, entities: dict[int, Entity]) -> np.ndarray:
    """(side) Of the entities that hold a side's corners, the label of the nearest; or `FREE`."""
    corners = sides.corners(chosen)
    labels = np.full(len(corners), FREE)
    least = np.full(len(corners), np.inf)
    for label, entity in entities.items():
        low, high = entity.box
        near = np.flatnonzero(((low <= corners) & (corners <= high)).all(axis=(1, 2)))
        points = np.concatenate([corners[near], corners[near].mean(axis=1, keepdims=True)], axis=1)
        distances = entity.chart.distances(points.reshape(-1, len(low))).reshape(points.shape[:2])
        holds = distances[:, :-1].max(axis=1) <= sides.tolerance + entity.chart.error
        is_nearer = holds & (distances.sum(axis=1) < least[near])
        labels[near[is_nearer]] = label
        least[near[is_nearer]] = distances[is_nearer].sum(axis=1)
    return labels
