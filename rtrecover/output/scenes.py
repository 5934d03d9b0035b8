"""What `plot` shows of a 3D mesh: its surface, or its slice by a plane, as small triangles."""

import math
from collections.abc import Callable, Iterator

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import ArrayLike

from ..algebra.batched import chunks
from ..bridge import topology
from ..bridge.nodes import MapKind
from ..bridge.tags import NO_TAG, tag_table
from ..cellwise.functions import FunctionField, updated_ghosts
from ..cellwise.geometry import Geometry
from ..cellwise.points import CellPoints
from ..parallel.arguments import as_array
from .canvas import Picture, Triangles, paint
from .lattices import lattice, smooth_cuts

type Values = Callable[[CellPoints, int | None], np.ndarray]
"""Gives (cell, point, component) at points in some cells, or on one side of each."""

_VIEW = (0.62, -0.58, 0.53)  # All three axes are seen, and no two diagonals of a box coincide.
_ROUNDINGS = 64  # A point within so many roundings of the coordinates lies on the plane.
# If a tetrahedron's first 1, 2 or 3 corners lie behind a plane, its section is these triangles.
# Their corners lie on the edges that are listed.
_SECTIONS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


class Surface:
    """Facets of a mesh as they are seen from afar, with z upwards. Collective.

    Args:
        msh: The mesh.
        view: The direction from the mesh to the viewer, if not the usual one.

    Attributes:
        axes: (3, axis) The directions to the right, up, and towards the viewer.
        shown: (facet) Which of the local facets are there; at first the outer ones.
    """

    def __init__(self, msh: Mesh, view: ArrayLike | None) -> None:
        self.mesh = msh
        self._geometry = Geometry(msh)
        self.shown = topology.outer_facets(msh)
        self.axes = _axes(_direction(_VIEW if view is None else view, "view"))

    def picture(self, values: Values, components: int, degree: int) -> Picture:
        """The picture of values that are about polynomials of some degree. Collective."""
        msh = self.mesh
        geometry = self._geometry
        cell = geometry.reference
        facets = topology.entities_of_cells(msh, 2)[geometry.cells]
        numbers = topology.to_global(topology.index_map(msh, 2), facets)
        is_shown = self.shown[facets]
        count = msh.comm.allreduce(int(is_shown.sum()))
        on_facet, triangles = lattice(cell.facet, smooth_cuts(count, degree, geometry.degree))

        def parts() -> Iterator[Triangles]:
            for side in range(len(cell.sides)):
                at = cell.on_side(on_facet, side)
                chosen = geometry.cells[is_shown[:, side]]
                for rows in chunks(len(chosen), 8 * len(at)):
                    cells = chosen[rows]
                    x = geometry.images(cells, at) @ self.axes.T
                    found = values(CellPoints(geometry, cells, at), side)
                    yield Triangles(
                        x[:, triangles].reshape(-1, 3, 3),
                        found[:, triangles].reshape(-1, 3, components),
                        numbers[cells, side].repeat(len(triangles)),
                    )

        picture = paint(msh.comm, parts(), components)
        if picture is None:
            raise ValueError("No facet is seen from this direction. Tag some, or change the view.")
        return picture


class Slice:
    """The section of a mesh by a plane, seen squarely. Collective.

    Where the plane runs between two cells, it shows the one from which its normal points away.

    Args:
        msh: The mesh.
        plane: A point of the plane, and its normal.

    Attributes:
        axes: (3, axis) The directions to the right and up, and the normal. The first two are
            coordinate axes wherever the plane holds such.
    """

    def __init__(self, msh: Mesh, plane: tuple[ArrayLike, ArrayLike]) -> None:
        if not (isinstance(plane, tuple | list | np.ndarray) and len(plane) == 2):
            raise ValueError("plane must be a point and a normal, as in ((0, 0, 0.5), (0, 0, 1)).")
        self.mesh = msh
        self._geometry = Geometry(msh)
        self._point = _vector(plane[0], "The point of plane")
        self.axes = _axes(_direction(plane[1], "The normal of plane"))
        # Coordinates rise to the right and upwards, whichever way the normal points.
        self.axes[0] *= np.sign(self.axes[0, abs(self.axes[0]).argmax()])
        self.axes[1] *= np.sign(self.axes[1, 2] or self.axes[1, 1])
        x = msh.geometry.x
        size = msh.comm.allreduce(float((abs(x) @ abs(self.axes[2])).max(initial=0)), op=MPI.MAX)
        self._rounding = _ROUNDINGS * float(np.finfo(x.dtype).eps) * size

    def picture(self, values: Values, components: int, degree: int) -> Picture:
        """The picture of values that are about polynomials of some degree. Collective."""
        msh = self.mesh
        geometry = self._geometry
        chosen = self._cells_in_reach()
        cuts = smooth_cuts(msh.comm.allreduce(len(chosen)), degree, geometry.degree)
        if not geometry.is_affine:  # An odd number would leave gaps at twisted faces.
            cuts += cuts % 2
        at, tetrahedra = lattice(geometry.reference, cuts)
        first = topology.index_map(msh, 3).local_range[0]

        def parts() -> Iterator[Triangles]:
            for rows in chunks(len(chosen), tetrahedra.size):
                cells = chosen[rows]
                x = geometry.images(cells, at)
                found = values(CellPoints(geometry, cells, at), None)
                carried = np.concatenate([x @ self.axes[:2].T, found], axis=2)
                yield from _sections(self._heights(x), carried, tetrahedra, first + cells)

        picture = paint(msh.comm, parts(), components)
        if picture is None:
            point = tuple(self._point.tolist())
            raise ValueError(f"The plane through {point} misses the mesh. Choose a point inside.")
        return picture

    def _heights(self, x: np.ndarray) -> np.ndarray:
        """(...) How far points x[..., axis] lie in front of the plane."""
        heights = (x - self._point) @ self.axes[2]
        return np.where(abs(heights) > self._rounding, heights, 0)

    def _cells_in_reach(self) -> np.ndarray:
        """The owned cells that the plane may meet."""
        geometry = self._geometry
        is_met = np.empty(len(geometry.cells), bool)
        for rows in chunks(len(is_met), 3 * geometry.element.dim):
            cells = geometry.cells[rows]
            heights = self._heights(geometry.nodes(cells))
            # A curved cell may bulge beyond its nodes, though by far less than half of its size.
            bulge = (geometry.kinds[cells] == MapKind.CURVED) * np.ptp(heights, axis=1) / 2
            is_met[rows] = (heights.min(axis=1) <= bulge) & (heights.max(axis=1) >= -bulge)
        return geometry.cells[is_met]


def picture_of_mesh(scene: Surface | Slice) -> Picture:
    """The picture of the cells or facets alone, whose values are zero. Collective."""
    return scene.picture(lambda at, _: np.zeros((len(at.cells), len(at.points), 1)), 1, 0)


def picture_of_function(scene: Surface | Slice, function: fem.Function) -> Picture:
    """The picture of a function's real part. Collective.

    Vectors have their components along the scene's axes. A cell in which the function is not
    finite has only NaN.
    """
    field = FunctionField(function)

    def values(at: CellPoints, _: int | None) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            found = field(at).real
            found = found @ scene.axes.T if field.shape else found[..., None]
        found = np.where(np.isfinite(found).all(axis=(1, 2), keepdims=True), found, np.nan)
        return np.broadcast_to(found, (len(at.cells), len(at.points), found.shape[2]))

    with updated_ghosts(function):
        return scene.picture(values, math.prod(field.shape), field.degree)


def picture_of_tags(scene: Surface | Slice, tags: MeshTags) -> tuple[Picture, np.ndarray]:
    """The picture of cell tags, or of just the facets that have a tag. Collective.

    Returns:
        The picture, and the distinct stacks of tags (kind, layer). Its values number those, and
        are NaN without a tag.
    """
    msh = scene.mesh
    table = tag_table(msh, tags, tags.dim, "field")
    is_tagged = table[:, 0] < NO_TAG
    own, places = np.unique(table[is_tagged], axis=0, return_inverse=True)
    every = np.concatenate(msh.comm.allgather(own))
    distinct, numbers = np.unique(every, axis=0, return_inverse=True)
    kinds = np.full(len(table), np.nan)
    kinds[is_tagged] = numbers.ravel()[(msh.comm.exscan(len(own)) or 0) + places.ravel()]
    of_cells = kinds[topology.entities_of_cells(msh, tags.dim)]
    if tags.dim == 2:
        assert isinstance(scene, Surface)
        scene.shown = is_tagged

    def values(at: CellPoints, side: int | None) -> np.ndarray:
        found = of_cells[at.cells, side if tags.dim == 2 else 0]
        return np.broadcast_to(found[:, None, None], (len(found), len(at.points), 1))

    return scene.picture(values, 1, 0), distinct


def _sections(
    heights: np.ndarray, carried: np.ndarray, tetrahedra: np.ndarray, labels: np.ndarray
) -> Iterator[Triangles]:
    """The triangles in which a plane cuts the small tetrahedra of some cells.

    Args:
        heights: (cell, point) How far the points lie in front of the plane.
        carried: (cell, point, 2 + component) Their place in the plane, and their values.
        tetrahedra: (tetrahedron, corner) The points that make up each.
        labels: (cell) The cells' global numbers.
    """
    behind = (heights < 0)[:, tetrahedra].sum(axis=2)
    ahead = (heights > 0)[:, tetrahedra].sum(axis=2)
    # A tetrahedron that stands on the plane shows its base, unless one from behind covers it.
    stands = (behind == 0) & (ahead == 1)
    behind[(behind > 1) & (ahead == 0)] = 0  # At most an edge of these touches the plane.
    behind[stands] = 3
    for count, triangles in _SECTIONS.items():
        cells, cut = np.nonzero(behind == count)
        order = heights[cells[:, None], tetrahedra[cut]].argsort(axis=1)
        points = np.take_along_axis(tetrahedra[cut], order, axis=1)
        depths = np.broadcast_to(-1.0 * stands[cells, cut, None, None], (len(cells), 3, 1))
        for edges in np.array(triangles):
            start = cells[:, None], points[:, edges[:, 0]]
            end = cells[:, None], points[:, edges[:, 1]]
            shares = (heights[start] / (heights[start] - heights[end]))[..., None]
            found = carried[start] + shares * (carried[end] - carried[start])
            corners = np.concatenate([found[..., :2], depths], axis=2)
            yield Triangles(corners, found[..., 2:], labels[cells])


def _vector(given: ArrayLike, name: str) -> np.ndarray:
    """Three finite numbers as an array."""
    vector = as_array(given)
    if vector.shape != (3,) or vector.dtype.kind not in "iuf" or not np.isfinite(vector).all():
        raise ValueError(f"{name} must be three finite numbers, not {given!r}.")
    return vector.astype(float)


def _direction(given: ArrayLike, name: str) -> np.ndarray:
    """The unit vector along three numbers."""
    vector = _vector(given, name)
    if not vector.any():
        raise ValueError(f"{name} is zero. Pass a direction, such as (0, 0, 1).")
    return vector / np.linalg.norm(vector)


def _axes(towards: np.ndarray) -> np.ndarray:
    """(3, axis) Right, up and towards a viewer who sees z upwards; along z, x is to the right."""
    right = np.cross([0, 0, 1], towards) if towards[:2].any() else np.array([1.0, 0, 0])
    right /= np.linalg.norm(right)
    return np.array([right, np.cross(towards, right), towards])
