"""The energy norm of a flux's error in a drawn problem. It shares no numerics with the library."""

import functools
import itertools
import math

import basix
import numpy as np

from rtrecover.bridge import versions

SIMPLICES = [None, basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron]
WIDEST_RANGE = 100  # of α on a facet that has a term in the norm, as the manual says


@functools.cache
def gauss(dim, degree):
    """Barycentric points[point, corner], and weights that add up to one."""
    if dim == 0:
        return np.ones((1, 1)), np.ones(1)
    points, weights = basix.make_quadrature(SIMPLICES[dim], degree)
    return np.column_stack([1 - points.sum(axis=1), points]), weights / weights.sum()


@functools.cache
def towards(near):
    """A rule that is graded towards the corners where `near` holds, and what they span."""
    near = np.array(near)
    if not near.any():
        return gauss(len(near) - 1, 22 if len(near) == 3 else 15)
    (a, on_a), (b, on_b) = gauss(near.sum() - 1, 12), gauss((~near).sum() - 1, 12)
    ends, (line, on_line) = np.append(0, 4.0 ** np.arange(-13, 1)), gauss(1, 13)
    t, on_t = (line @ np.array([ends[:-1], ends[1:]])).ravel(), np.outer(on_line, np.diff(ends))
    on_t = on_t.ravel() * (1 - t) ** (near.sum() - 1) * t ** ((~near).sum() - 1)
    points = np.empty((len(t), len(a), len(b), len(near)))
    points[..., near] = (1 - t)[:, None, None, None] * a[:, None]
    points[..., ~near] = t[:, None, None, None] * b
    weights = np.einsum("t,a,b->tab", on_t, on_a, on_b).ravel()
    return points.reshape(-1, len(near)), weights / weights.sum()


def around(well, corners):
    """A rule on the cell with corners[corner, axis], whose pieces shrink towards the well."""
    count, (points, weights) = len(corners), gauss(len(corners) - 1, 7)
    edges = np.array(list(itertools.combinations(range(count), 2)))
    pieces, share, rules = np.eye(count)[None], 1.0, []
    while len(pieces):
        x = pieces @ corners
        lengths = np.linalg.norm(x[:, edges[:, 0]] - x[:, edges[:, 1]], axis=2)
        distances = np.linalg.norm(x.mean(axis=1) - well.centre, axis=1)
        finest = well.radius / (8 if count == 3 else 2)
        done = lengths.max(axis=1) < np.maximum(abs(distances - well.radius), finest)
        rules.append(
            ((points @ pieces[done]).reshape(-1, count), np.tile(share * weights, done.sum()))
        )
        cut, pieces, share = edges[lengths[~done].argmax(axis=1)], pieces[~done], share / 2
        middles = np.take_along_axis(pieces, cut[:, :, None], axis=1).mean(axis=1)
        pieces = pieces.repeat(2, axis=0)
        pieces[np.arange(len(pieces)), cut.ravel()] = middles.repeat(2, axis=0)
    return tuple(map(np.concatenate, zip(*rules, strict=True)))


class Patch:
    """A rule on some cells, with the exact flux and the map's Jacobian at its points."""

    def __init__(self, drawn, cells, corners, rule):
        (hats, self.weights), shape, dim = rule, drawn.shape, drawn.dim
        self.cells, self.points, self._tables = cells, np.ascontiguousarray(hats[:, 1:]), {}
        self.xi = (hats @ corners).reshape(-1, dim).T
        self.exact = drawn.flux(self.xi).T.reshape(len(cells), -1, dim)
        edges = (corners[:, 1:] - corners[:, :1]).repeat(len(hats), axis=0)
        columns = [shape.place(self.xi + 1e-30j * edges[:, i].T).imag.T for i in range(dim)]
        self.jacobians = 1e30 * np.stack(columns, axis=2).reshape(len(cells), -1, dim, dim)
        self.determinants = np.linalg.det(self.jacobians)

    def error(self, element, coefficients):
        """(cell, point, axis) p less a flux with coefficients[cell] on the reference cell."""
        if element.family not in self._tables:
            self._tables[element.family] = element.tabulate(0, self.points)[0]
        values = np.tensordot(coefficients[self.cells], self._tables[element.family], (1, 1))
        mapped = np.einsum("cqab,cqb->cqa", self.jacobians, values) / self.determinants[..., None]
        return self.exact - mapped


class TrueError:
    """Measures fluxes against the exact one."""

    def __init__(self, drawn):
        msh, dim = drawn.mesh, drawn.dim
        self._drawn, self._inside, self._robin = drawn, [], []
        nodes = versions.geometry_nodes(msh)[: len(drawn.materials), : dim + 1]
        corners = drawn.shape.locate(msh.geometry.x.T).T[nodes]
        for cells, rule in self._rules(corners, msh.geometry.x[nodes, :dim]):
            patch = Patch(drawn, cells, corners[cells], rule)
            materials = drawn.materials[cells].repeat(len(patch.weights))
            resistances = np.linalg.inv(drawn.diffusion(patch.xi, materials).T)
            dx = abs(patch.determinants) * patch.weights / math.factorial(dim)
            self._inside.append((patch, dx.reshape(-1, 1, 1) * resistances))
        for tag, side in itertools.product(drawn.robin, range(dim + 1)):
            self._add_robin_sides(corners, tag, side)

    def _rules(self, corners, places):
        layer, well = self._drawn.layer, self._drawn.well
        near = np.isclose(corners[..., 0], np.inf if layer is None else layer)
        wet = np.zeros(len(corners), bool)
        if well:
            distances = np.linalg.norm(places - well.centre, axis=2)
            sizes = np.linalg.norm(np.ptp(places, axis=1), axis=1)
            wet = distances.min(axis=1) < sizes + well.radius
        for cell in np.flatnonzero(wet):
            yield np.array([cell]), around(well, places[cell])
        for pattern in np.unique(near[~wet], axis=0):
            yield np.flatnonzero((near == pattern).all(axis=1) & ~wet), towards(tuple(pattern))

    def _add_robin_sides(self, corners, tag, side):
        drawn, dim = self._drawn, self._drawn.dim
        ends = np.delete(corners, side, axis=1)
        cells = np.flatnonzero(np.isclose(ends[..., (tag - 1) // 2], (tag - 1) % 2).all(axis=1))
        alphas = drawn.robin[tag](ends[cells].reshape(-1, dim).T).reshape(-1, dim)
        cells = cells[alphas.max(axis=1) < WIDEST_RANGE * alphas.min(axis=1)]
        if not len(cells):
            return
        hats, weights = gauss(dim - 1, 70 if dim == 2 else 40)
        patch = Patch(drawn, cells, corners[cells], (np.insert(hats, side, 0, axis=1), weights))
        reference = np.delete(np.vstack([np.zeros(dim), np.eye(dim)]), side, axis=0)
        tangents = patch.jacobians @ (reference[1:] - reference[0]).T
        areas = np.sqrt(np.linalg.det(tangents.swapaxes(2, 3) @ tangents))
        ds = (areas * weights).ravel() / math.factorial(dim - 1)
        normals = drawn.shape.normal(patch.xi, tag).T
        weights = (ds / drawn.robin[tag](patch.xi))[:, None, None]
        self._robin.append((patch, weights * normals[:, :, None] * normals[:, None]))

    def __call__(self, flux):
        """The error in the norm's first integral alone, and in the whole norm."""
        V, msh = flux.function_space, self._drawn.mesh
        element, coefficients = V.element.basix_element, flux.x.array.real[V.dofmap.list]
        for cell, code in enumerate(versions.cell_permutations(msh).tolist()):
            turn = np.eye(element.dim)
            element.T_apply(turn.reshape(-1), element.dim, code)
            coefficients[cell] = coefficients[cell] @ turn

        def square(terms):
            errors = (patch.error(element, coefficients).reshape(len(w), -1) for patch, w in terms)
            sums = (
                np.einsum("qa,qab,qb", e, w, e) for e, (_, w) in zip(errors, terms, strict=True)
            )
            return msh.comm.allreduce(sum(sums))

        inside = square(self._inside)
        return np.sqrt(inside), np.sqrt(inside + square(self._robin))

    def size(self, flux):
        """The exact flux's own norm. The function only gives a space."""
        zero = flux.copy()
        zero.x.array[:] = 0
        return self(zero)[1]
