"""The energy norms of errors in a drawn problem. They share no numerics with the library."""

import functools
import itertools

import basix
import numpy as np

from rtrecover.bridge import versions

INTERVAL = basix.CellType.interval
SIMPLICES = [None, INTERVAL, basix.CellType.triangle, basix.CellType.tetrahedron]
WIDEST_RANGE = 100  # of α on a facet that has a term in the norm, as the manual says


def hats(kind, points):
    """(1 + axis, point, corner) The corners' hat functions, and their derivatives."""
    return basix.create_element(basix.ElementFamily.P, kind, 1).tabulate(1, points)[..., 0]


@functools.cache
def gauss(dim, degree):
    """On a simplex: barycentric points[point, corner], and weights that add up to one."""
    if dim == 0:
        return np.ones((1, 1)), np.ones(1)
    points, weights = basix.make_quadrature(SIMPLICES[dim], degree)
    return np.column_stack([1 - points.sum(axis=1), points]), weights / weights.sum()


def towards_zero():
    """A rule on [0, 1], on pieces that shrink towards 0."""
    ends, (line, on_line) = np.append(0, 4.0 ** np.arange(-13, 1)), gauss(1, 13)
    points = line @ np.array([ends[:-1], ends[1:]])
    return points.ravel(), np.outer(on_line, np.diff(ends)).ravel()


@functools.cache
def towards(kind, near):
    """A rule that is graded towards the corners where `near` holds, and what they span."""
    near, corners = np.array(near), basix.geometry(kind)
    if kind not in SIMPLICES:
        return _towards_on_brick(corners, near)
    if not near.any():
        return basix.make_quadrature(kind, 22 if len(near) == 3 else 15)
    (a, on_a), (b, on_b) = gauss(near.sum() - 1, 12), gauss((~near).sum() - 1, 12)
    t, on_t = towards_zero()
    on_t = on_t * (1 - t) ** (near.sum() - 1) * t ** ((~near).sum() - 1)
    points = np.empty((len(t), len(a), len(b), len(near)))
    points[..., near] = (1 - t)[:, None, None, None] * a[:, None]
    points[..., ~near] = t[:, None, None, None] * b
    weights = np.einsum("t,a,b->tab", on_t, on_a, on_b).ravel()
    return points.reshape(-1, len(near)) @ corners, weights / weights.sum() * basix.cell.volume(
        kind
    )


def _towards_on_brick(corners, near):
    """A product of rules. An axis is graded if all the near corners lie at one of its ends."""
    lines, weights = [], []
    for ends in map(set, corners[near].T):
        if len(ends) == 1:
            t, on_t = towards_zero()
            t = abs(ends.pop() - t)
        else:
            t, on_t = basix.make_quadrature(INTERVAL, 39 if len(corners) == 4 else 17)
        lines.append(t.ravel())
        weights.append(on_t)
    points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(lines))
    return points, functools.reduce(np.multiply.outer, weights).ravel()


def around(well, kind, places):
    """A rule on the cell with corners at places[corner, axis], on pieces that shrink to a well."""
    corners, edges = basix.geometry(kind), np.array(basix.topology(kind)[1])
    dim, directions = corners.shape[1], corners[edges[:, 1]] - corners[edges[:, 0]]
    points, weights = basix.make_quadrature(kind, 13 if dim == 2 else 7)
    pieces, share, rules = corners[None], 1.0, []
    while len(pieces):
        x = (hats(kind, pieces.reshape(-1, dim))[0] @ places).reshape(pieces.shape)
        lengths = np.linalg.norm(x[:, edges[:, 0]] - x[:, edges[:, 1]], axis=2)
        distances = np.linalg.norm(x.mean(axis=1) - well.centre, axis=1)
        finest = well.radius / (8 if dim == 2 else 2)
        done = lengths.max(axis=1) < np.maximum(abs(distances - well.radius), finest)
        inside = hats(kind, points)[0] @ pieces[done]
        rules.append((inside.reshape(-1, dim), np.tile(share * weights, done.sum())))
        # The longest edge is halved, and on a brick those that run beside it.
        halves = []
        for edge, direction in enumerate(directions):
            cut = pieces[~done & (lengths.argmax(axis=1) == edge)]
            beside = edges[(directions == direction).all(axis=1)]
            for ends in beside.T:
                halves.append(cut.copy())
                halves[-1][:, ends] = cut[:, beside].mean(axis=2)
        pieces, share = np.concatenate(halves), share / 2
    return tuple(map(np.concatenate, zip(*rules, strict=True)))


class Patch:
    """A rule on some cells, with the exact flux and the map's Jacobian at its points."""

    def __init__(self, drawn, cells, corners, rule):
        (self.points, self.weights), shape, dim = rule, drawn.shape, drawn.dim
        self.cells, self._tables = cells, {}
        tables = hats(drawn.mesh.basix_cell(), self.points)
        self.xi, *tangents = ((table @ corners).reshape(-1, dim).T for table in tables)
        self.exact = drawn.flux(self.xi).T.reshape(len(cells), -1, dim)
        columns = [shape.place(self.xi + 1e-30j * each).imag.T for each in tangents]
        self.jacobians = 1e30 * np.stack(columns, axis=2).reshape(len(cells), -1, dim, dim)
        self.determinants = np.linalg.det(self.jacobians)

    def error(self, element, coefficients):
        """(cell, point, axis) p less a flux with coefficients[cell] on the reference cell."""
        key = element.family, element.degree
        if key not in self._tables:
            self._tables[key] = element.tabulate(0, self.points)[0]
        values = np.tensordot(coefficients[self.cells], self._tables[key], (1, 1))
        mapped = np.einsum("cqab,cqb->cqa", self.jacobians, values) / self.determinants[..., None]
        return self.exact - mapped


class TrueError:
    """Measures fluxes and scalars against the exact ones."""

    def __init__(self, drawn):
        msh, dim, self._kind = drawn.mesh, drawn.dim, drawn.mesh.basix_cell()
        self._drawn, self._inside, self._robin, self._exchanges = drawn, [], [], []
        entities = basix.topology(self._kind)
        nodes = versions.geometry_nodes(msh)[: len(drawn.materials), : len(entities[0])]
        corners = drawn.shape.locate(msh.geometry.x.T).T[nodes]
        for cells, rule in self._rules(corners, msh.geometry.x[nodes, :dim]):
            patch = Patch(drawn, cells, corners[cells], rule)
            materials = drawn.materials[cells].repeat(len(patch.weights))
            resistances = np.linalg.inv(drawn.diffusion(patch.xi, materials).T)
            dx = abs(patch.determinants) * patch.weights
            self._inside.append((patch, dx.reshape(-1, 1, 1) * resistances))
        for tag, side in itertools.product(drawn.robin, entities[dim - 1]):
            self._add_robin_sides(corners, tag, side, drawn.robin[tag])
        self._missed_drops = 0.0
        for side in (
            entities[dim - 1] if drawn.contact else ()
        ):  # each of two has half the resistance
            self._add_robin_sides(corners, 3, side, lambda xi: 2 * drawn.contact(xi), at=0.5)

    def _rules(self, corners, places):
        layer, well = self._drawn.layer, self._drawn.well
        near = np.isclose(corners[..., 0], np.inf if layer is None else layer)
        wet = np.zeros(len(corners), bool)
        if well:
            distances = np.linalg.norm(places - well.centre, axis=2)
            sizes = np.linalg.norm(np.ptp(places, axis=1), axis=1)
            wet = distances.min(axis=1) < sizes + well.radius
        for cell in np.flatnonzero(wet):
            yield np.array([cell]), around(well, self._kind, places[cell])
        for pattern in np.unique(near[~wet], axis=0):
            cells = np.flatnonzero((near == pattern).all(axis=1) & ~wet)
            yield cells, towards(self._kind, tuple(pattern))

    def _add_robin_sides(self, corners, tag, side, alpha, at=None):
        """Add the cells whose side with these corners has the tag, or is parallel `at` a ξ."""
        drawn, dim, ends = self._drawn, self._drawn.dim, corners[:, side]
        cells = np.flatnonzero(
            np.isclose(ends[..., (tag - 1) // 2], at or (tag - 1) % 2).all(axis=1)
        )
        if not len(cells):
            return
        facet = basix.cell.subentity_types(self._kind)[dim - 1][0]
        points, weights = basix.make_quadrature(facet, 70 if dim == 2 else 40)
        origin, *others = basix.geometry(self._kind)[side[:dim]]
        axes = others - origin
        patch = Patch(drawn, cells, corners[cells], (origin + points @ axes, weights))
        tangents = patch.jacobians @ axes.T
        ds = (np.sqrt(np.linalg.det(tangents.swapaxes(2, 3) @ tangents)) * weights).ravel()
        normals = drawn.shape.normal(patch.xi, tag).T
        alphas = alpha(ends[cells].reshape(-1, dim).T).reshape(-1, len(side))
        in_norm = (alphas.max(axis=1) < WIDEST_RANGE * alphas.min(axis=1)).repeat(len(weights))
        if at:  # a continuous function misses the whole drop, which is the flow over α
            in_norm[:], flows = True, (patch.exact.reshape(-1, dim) * normals).sum(axis=1)
            self._missed_drops += flows**2 @ (ds / alpha(patch.xi))
        else:
            self._exchanges.append((patch, ds * alpha(patch.xi)))
        weights = (in_norm * ds / alpha(patch.xi))[:, None, None]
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

    def of_scalar(self, u_h):
        """The error of a Lagrange function, in the norm with K, c and α."""
        drawn, V, square = self._drawn, u_h.function_space, self._missed_drops
        element, coefficients = V.element.basix_element, u_h.x.array.real[V.dofmap.list]

        def errors(patch):
            local, table = coefficients[patch.cells], element.tabulate(1, patch.points)[..., 0]
            slopes = np.einsum("cf,aqf->cqa", local - local[:, :1], table[1:])
            gradient = np.linalg.solve(patch.jacobians.swapaxes(2, 3), slopes[..., None])
            of_values = drawn.scalar(patch.xi) - (local @ table[0].T).ravel()
            return of_values, drawn.gradient(patch.xi) - gradient.reshape(-1, drawn.dim).T

        for patch, _ in self._inside:
            (w, gradient), dx = errors(patch), (abs(patch.determinants) * patch.weights).ravel()
            K = drawn.diffusion(patch.xi, drawn.materials[patch.cells].repeat(len(patch.weights)))
            square += np.einsum("aq,abq,bq,q", gradient, K, gradient, dx)
            square += (drawn.coefficients["reaction"] or 0) * w**2 @ dx
        square += sum(errors(patch)[0] ** 2 @ weights for patch, weights in self._exchanges)
        return np.sqrt(drawn.mesh.comm.allreduce(square))

    def size(self, flux):
        """The exact flux's own norm. The function only gives a space."""
        zero = flux.copy()
        zero.x.array[:] = 0
        return self(zero)[1]
