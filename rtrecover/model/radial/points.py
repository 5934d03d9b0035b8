"""A point as a well without a radius, and the data's values at single points."""

import itertools

from mpi4py import MPI

import numpy as np

from ...algebra import tensors
from ...bridge.nodes import MapKind
from ...cellwise.fields import ONE, Field, Sampler
from ...cellwise.location import Locator
from ...cellwise.points import CellPoints, QuadraturePoints, coordinate_rounding
from ...cellwise.quadrature.clouds import Cloud
from ...cellwise.regions import Region
from ...equation.bores import Bores
from ...equation.patches import Patches
from ...equation.spaces import Spaces
from ...equation.wells import Well
from ...parallel.errors import refuse_if_any
from ...reference.rules import Rule, gauss
from ..terms.wells import Wells

# So far inside a cell, a formula that switches on the cell's side has this cell's value.
_INSET = 1e-10
_NEWTON_STEPS = 12  # They find a point in a bent cell. Outside it, any result will do.
# A point that misses a side by so many roundings of the coordinates lies on it. Any other is far
# enough away for its offsets from that side to have some digits.
_ROUNDINGS = 256
_HAIR = 1e-4  # The rules' own grading towards a point does not resolve a side that is much nearer.
_PROPORTIONAL = 1e-7  # The insets and rounding let the shapes of a smooth tensor differ by less.


class _Sectors(Bores):
    """The parts of a point in some cells. Their volumes are their shares of the full angle."""

    def __init__(self, cells: np.ndarray, moments: np.ndarray) -> None:
        self.wells = np.zeros(len(cells), int)
        self.cells = cells
        self.moments = moments
        self.errors = np.zeros(len(cells))
        self.is_open = np.zeros((1, 2), bool)


class Place:
    """A point, by the owned cells that hold it. Collective.

    Attributes:
        cells: Those cells.
        at: (cell, axis) The point's reference coordinates in each.
        on_sides: (cell, side) Whether it lies on that side.
        well: The point, with a unit rate.
        move: How far it has been moved, to lie on those sides.

    Raises:
        ValueError: If it lies outside the mesh.
    """

    def __init__(self, spaces: Spaces, centre: np.ndarray) -> None:
        self._spaces = spaces
        self.well = Well(centre, ONE, 0.0, "The point")
        # On a side it may have further cells, and then be near their sides too.
        for _ in range(spaces.cells.dim):
            self._locate()
            snapped = spaces.cells.geometry.images(self.cells.cells, self.at[:, None])[:, 0]
            offers = zip((-self.on_sides.sum(axis=1)).tolist(), snapped.tolist(), strict=True)
            count, place = min(spaces.comm.allreduce(list(offers)))
            if not count:
                break
            self.well = self.well._replace(centre=np.array(place))
        self.move = float(np.linalg.norm(self.well.centre - centre))

    def _locate(self) -> None:
        """Find the cells that hold the point up to rounding, and put it on the sides that do."""
        spaces = self._spaces
        cell = spaces.reference
        geometry = spaces.cells.geometry
        centre = self.well.centre
        extent = spaces.comm.allreduce(abs(spaces.mesh.geometry.x).max(initial=0), op=MPI.MAX)
        rounding = _ROUNDINGS * np.finfo(spaces.mesh.geometry.x.dtype).eps * extent
        around = centre + 2 * rounding * (np.array(list(np.ndindex(cell.dim * (3,)))) - 1)
        _, cells, at = Locator.of(spaces.mesh)(around)
        cells, first = np.unique(cells.astype(np.int32), return_index=True)
        at = at[first, None]
        inverses = CellPoints(geometry, cells, at).inverse_jacobian
        at = (at + tensors.apply(inverses, centre - geometry.images(cells, at)))[:, 0]
        heights = cell.heights(at)
        depths = heights / np.linalg.norm(cell.height_gradients @ inverses[:, 0], axis=2)
        holds = (depths >= -rounding).all(axis=1)
        self.cells = spaces.cells[cells[holds]]
        if not self.cells.count():
            raise ValueError(
                f"{self.well.place} lies outside the mesh. Check its units; on a curved boundary, "
                "which the mesh only approximates, move it a little inward."
            )
        self.on_sides = depths[holds] <= rounding
        normals = cell.height_gradients * self.on_sides[..., None]
        steps = np.linalg.pinv(normals) @ (heights[holds] * self.on_sides)[..., None]
        self.at = at[holds] - steps[..., 0]
        is_beside = ~self.on_sides & (heights[holds] < _HAIR)
        least = spaces.comm.allreduce(depths[holds][is_beside].min(initial=np.inf), op=MPI.MIN)
        self._finest = _HAIR * least if least < np.inf else 0.0

    def sides(self, region: Region) -> tuple[Region, np.ndarray]:
        """Those of some sides that hold the point, and its reference coordinates[side, axis]."""
        rows, sides = np.nonzero(self.on_sides & region.marks()[self.cells.cells])
        return Region(region.mesh, region.geometry, self.cells.cells[rows], sides), self.at[rows]

    def refuse_on(self, sides: Region, what: str) -> None:
        """Raise a ``ValueError`` that says what some sides are, if one of them holds the point."""
        if self.sides(sides)[0].count():
            raise ValueError(
                f"{self.well.place} lies on {what}. Move it a little inward, or ask for the mean "
                "over a small disc or ball with enclose(point=..., radius=...)."
            )

    def as_wells(self, diffusion: Field) -> Wells:
        """The term of a unit source at the point. The cells share it as its flux leaves them.

        Raises:
            ValueError: If its potential has no closed form.
        """
        spaces = self._spaces
        cells = self.cells
        numbers = np.zeros(len(cells), int)
        patches = Patches(
            spaces.cells, [self.well], numbers, cells.cells, self._finest, self.on_sides
        )
        K = conductivities_beside(patches, diffusion)[cells.cells]
        sizes = np.einsum("caa->c", K)
        mean = spaces.comm.allreduce(K.sum(axis=0)) / spaces.comm.allreduce(sizes.sum())
        refuse_if_any(
            spaces.comm,
            bool((abs(K / sizes[:, None, None] - mean) > _PROPORTIONAL).any()),
            f"{self.well.place} lies between materials whose tensors are no multiples of each "
            "other, where no value of u is enclosed. Give a small radius, or move the point.",
        )
        if spaces.cells.dim == 3:
            self._refuse_bent_sides(sizes)
        angles = self._angles(mean)
        densities = sizes / spaces.comm.allreduce(sizes @ angles)
        tests = spaces.reference.orthonormal(spaces.scalars.degree, self.at)[0].T
        sectors = _Sectors(cells.cells, angles[:, None] * tests)
        return Wells(spaces, patches, sectors, np.ones(1), densities)

    def _refuse_bent_sides(self, sizes: np.ndarray) -> None:
        """In 3D, a point's flow through a bent side that holds it has no finite square."""
        spaces = self._spaces
        largest = spaces.comm.allreduce(abs(sizes).max(initial=0), op=MPI.MAX)
        is_at_jump = spaces.comm.allreduce((abs(sizes) < (1 - _PROPORTIONAL) * largest).any())
        is_outer = self.sides(spaces.boundary.region)[0].count()
        refuse_if_any(
            spaces.comm,
            bool((is_at_jump or is_outer) and (self.cells.kinds != MapKind.AFFINE).any()),
            f"{self.well.place} lies on a boundary or an interface between cells that are not "
            "affine, where in 3D no value of u is enclosed. Give a small radius.",
        )

    def _angles(self, tensor: np.ndarray) -> np.ndarray:
        """(cell) Its share of all directions from the point, where the tensor is the identity.

        That is the chance that some normal variables, one for each side, are all positive.
        """
        cell = self._spaces.reference
        inverses = CellPoints(self.cells.geometry, self.cells.cells, self.at[:, None])
        normals = cell.height_gradients @ inverses.inverse_jacobian[:, 0]
        normals = normals @ np.linalg.cholesky(tensor)
        normals *= self.on_sides[..., None] / np.linalg.norm(normals, axis=2, keepdims=True)
        first, second = np.transpose(list(itertools.combinations(range(len(cell.sides)), 2)))
        cosines = (normals[:, first] * normals[:, second]).sum(axis=2).clip(-1, 1)
        return (1 + 2 / np.pi * np.arcsin(cosines).sum(axis=1)) / 2.0 ** self.on_sides.sum(axis=1)


class _AtOwnPoints(Field):
    """A field that is sampled at each cell's own reference point at[cell, axis], by any rule."""

    def __init__(self, field: Field, at: np.ndarray) -> None:
        self._field = field
        self._at = at

    def _sampler(self, rule: Rule, on_sides: bool) -> Sampler:
        sample = self._field.sampler(rule, on_sides)

        def at_own_points(qp: QuadraturePoints) -> np.ndarray:
            points = self._at[qp.cells, None]
            if qp.side is not None:  # The rule is one on the reference facet.
                corners = qp.reference.corners[qp.reference.sides[qp.side]]
                points = (points - corners[0]) @ np.linalg.pinv(corners[1 : qp.dim] - corners[0])
            ones = np.ones(points.shape[:2])
            own = Rule(rule.reference, points, ones)
            return sample(Cloud(qp.geometry, own, ones, qp.cells, qp.side, np.arange(len(ones))))

        return at_own_points


def values_at(region: Region, at: np.ndarray, field: Field) -> np.ndarray:
    """(member, ...) A field at the points at[member, axis] of the reference cell. Collective."""
    by_cell = np.zeros((len(region.geometry.cells), at.shape[1]))
    by_cell[region.cells] = at
    rule = gauss(region.reference, 0)
    return region.map(rule, lambda _, values: values[:, 0], _AtOwnPoints(field, by_cell))


def located(cells: Region, targets: np.ndarray) -> np.ndarray:
    """(cell, axis) The reference points of targets[[cell], axis], or points near those outside."""
    geometry = cells.geometry
    at = np.tile(cells.reference.centroid, (len(cells), 1))
    for _ in range(1 if geometry.is_affine else _NEWTON_STEPS):
        inverses = CellPoints(geometry, cells.cells, at[:, None]).inverse_jacobian
        misses = targets[..., None, :] - geometry.images(cells.cells, at[:, None])
        at = cells.reference.clipped(at + np.nan_to_num(tensors.apply(inverses, misses)[:, 0]))
    return at


def conductivities_beside(patches: Patches, diffusion: Field) -> np.ndarray:
    """(cell, axis, axis) K where a well is about nearest; zero off the patches. Collective."""
    region = patches.region
    cell = region.reference
    wells, cells, *_ = patches.cutoffs
    middles = region.geometry.images(cells, cell.centroid[None])[:, 0]
    ways = patches.ways_to(wells, (middles + patches.cutoffs.shifts)[:, None])[:, 0]
    order = np.lexsort((np.linalg.norm(ways, axis=1), cells))
    nearest = order[np.unique(cells[order], return_index=True)[1]]
    members = region[cells[nearest]]
    at = located(members, (middles - ways)[nearest])
    insets = _INSET + members.map(gauss(cell, 0), coordinate_rounding)
    values = values_at(members, at + insets[:, None] * (cell.centroid - at), diffusion).real
    K = np.zeros((len(region), cell.dim, cell.dim))
    K[members.cells] = values if values.ndim == 3 else values[:, None, None] * np.eye(cell.dim)
    return K
