"""Quadrature rules for the drawn problems' exact solutions. They share nothing with the library.

A rule is a pair of points[point, axis] and weights[point] on a reference cell. Each rule takes a
*fineness* from 0 to 3, which raises its degree, so that two of them show the error.
"""

import functools

import basix
import numpy as np
from basix import CellType

SIMPLICES = [None, CellType.interval, CellType.triangle, CellType.tetrahedron]
# The degree at fineness 0, and what each step adds. Bricks need more, for their rational maps.
_DEGREES = {
    CellType.triangle: (10, 6),
    CellType.tetrahedron: (9, 3),
    CellType.quadrilateral: (15, 12),
    CellType.hexahedron: (9, 4),
}

_quadrature = functools.cache(basix.make_quadrature)


@functools.cache
def _linear_element(kind):
    return basix.create_element(basix.ElementFamily.P, kind, 1)


def hats(kind, points):
    """(1 + axis, point, corner) The corners' hat functions, and their derivatives."""
    return _linear_element(kind).tabulate(1, points)[..., 0]


def _degree(kind, fineness):
    least, step = _DEGREES[kind]
    return least + step * fineness


def plain(kind, fineness):
    """A Gauss rule for a cell in which the solution is smooth."""
    return _quadrature(kind, _degree(kind, fineness))


def composite(ends, count):
    """Points and weights on a line, with `count` Gauss points between each two of the ends."""
    points, weights = _quadrature(CellType.interval, 2 * count - 1)
    lengths = np.diff(ends)[:, None]
    return (np.array(ends)[:-1, None] + lengths * points.T).ravel(), (lengths * weights).ravel()


def product(lines):
    """The tensor product of rules on lines."""
    points, weights = zip(*lines, strict=True)
    grid = np.stack(np.meshgrid(*points, indexing="ij"), axis=-1).reshape(-1, len(lines))
    return grid, functools.reduce(np.multiply.outer, weights).ravel()


def _barycentric(dim, degree):
    """On a simplex: barycentric points[point, corner], and weights that add up to one."""
    if dim == 0:
        return np.ones((1, 1)), np.ones(1)
    points, weights = _quadrature(SIMPLICES[dim], degree)
    return np.column_stack([1 - points.sum(axis=1), points]), weights / weights.sum()


def _towards_zero(fineness):
    """A rule on [0, 1], on pieces that shrink below the 1e-7 at which a diffusion levels off."""
    return composite(np.append(0, 4.0 ** np.arange(-13, 1)), 3 + 2 * fineness)


@functools.cache
def towards(kind, near, fineness):
    """A rule that is graded towards the corners where `near` holds, and what they span."""
    near = np.array(near)
    corners = basix.geometry(kind)
    if not near.any():
        return plain(kind, fineness)
    t, on_t = _towards_zero(fineness)
    if kind not in SIMPLICES:
        # An axis is graded if all the near corners lie at one of its ends.
        even = composite([0, 1], _degree(kind, fineness) // 2 + 1)
        ends = map(set, corners[near].T)
        return product([(abs(end.pop() - t), on_t) if len(end) == 1 else even for end in ends])
    a, on_a = _barycentric(near.sum() - 1, 6 + 3 * fineness)
    b, on_b = _barycentric((~near).sum() - 1, 6 + 3 * fineness)
    on_t = on_t * (1 - t) ** (near.sum() - 1) * t ** ((~near).sum() - 1)
    points = np.empty((len(t), len(a), len(b), len(near)))
    points[..., near] = (1 - t)[:, None, None, None] * a[:, None]
    points[..., ~near] = t[:, None, None, None] * b
    weights = np.einsum("t,a,b->tab", on_t, on_a, on_b).ravel()
    weights *= basix.cell.volume(kind) / weights.sum()
    return points.reshape(-1, len(near)) @ corners, weights


@functools.cache
def _edges(kind):
    """(edge, end) The cell's edges; and for each, those that run beside it, itself included."""
    edges = np.array(basix.topology(kind)[1])
    directions = np.diff(basix.geometry(kind)[edges], axis=1)[:, 0]
    return edges, [edges[(directions == each).all(axis=1)] for each in directions]


def _split(pieces, beside, share):
    """The two parts of pieces[piece, corner, axis], cut at a share of some parallel edges."""
    cuts = (1 - share) * pieces[:, beside[:, 0]] + share * pieces[:, beside[:, 1]]
    first = pieces.copy()
    second = pieces.copy()
    first[:, beside[:, 1]] = cuts
    second[:, beside[:, 0]] = cuts
    return first, second


def _on_pieces(kind, rule, pieces, shares):
    """One rule on each of pieces[piece, corner, axis], which have these shares of the cell."""
    points = hats(kind, rule[0])[0] @ pieces
    return points.reshape(-1, pieces.shape[2]), np.outer(shares, rule[1]).ravel()


def between(kind, heights, levels, fineness):
    """A rule on the pieces into which the levels of an affine function cut a cell.

    Args:
        kind: The cell's type. In a brick, the function must vary along one axis only.
        heights: (corner) The function's values.
        levels: Where to cut.
        fineness: From 0 to 3.
    """
    edges, parallels = _edges(kind)
    waiting = [(np.column_stack([basix.geometry(kind), heights])[None], 1.0)]
    done = []
    while waiting:
        piece, share = waiting.pop()
        above = piece[0, edges, -1] - np.reshape(levels, (-1, 1, 1))
        # A corner that an earlier cut has put on a level is off it by rounding.
        crossings = np.argwhere((above.min(axis=2) < -1e-14) & (above.max(axis=2) > 1e-14))
        if not len(crossings):
            done.append((piece[0, :, :-1], share))
            continue
        level, edge = crossings[0]
        start, end = above[level, edge]
        t = start / (start - end)
        parts = _split(piece, parallels[edge], t)
        waiting += zip(parts, [share * t, share * (1 - t)], strict=True)
    return _on_pieces(kind, plain(kind, fineness), *map(np.array, zip(*done, strict=True)))


def around(well, kind, places, fineness):
    """A rule on the cell with corners at places[corner, axis], on pieces that shrink to a well."""
    dim = places.shape[1]
    if well.dim < dim:
        return _along_screen(well, kind, places, fineness)
    edges, parallels = _edges(kind)
    finest = well.radius / (2 ** (1 + fineness) if dim == 2 else min(2, 1 + fineness / 2))
    pieces = np.hstack([basix.geometry(kind), places])[None]
    share = 1.0
    done = []
    while len(pieces):
        x = pieces[..., dim:]
        lengths = np.linalg.norm(x[:, edges[:, 0]] - x[:, edges[:, 1]], axis=2)
        from_rim = abs(well.distance(x.mean(axis=1).T) - well.radius)
        is_small = lengths.max(axis=1) < np.maximum(from_rim, finest)
        done.append((pieces[is_small, :, :dim], np.full(is_small.sum(), share)))
        longest = np.where(is_small, -1, lengths.argmax(axis=1))
        halves = [_split(pieces[longest == i], beside, 0.5) for i, beside in enumerate(parallels)]
        pieces = np.concatenate([half for both in halves for half in both])
        share /= 2
    rule = _quadrature(kind, 5 + 4 * fineness if dim == 2 else 3 + 2 * fineness)
    return _on_pieces(kind, rule, *map(np.concatenate, zip(*done, strict=True)))


def _along_screen(screen, kind, places, fineness):
    """A rule on the cell's shadow, times one along z. The cell must have an edge along z."""
    corners = basix.geometry(kind)
    edges, parallels = _edges(kind)
    upright = np.ptp(places[edges, :2], axis=1).sum(axis=1).argmin()
    starts, ends = parallels[upright].T
    shadow = np.setdiff1d(range(len(corners)), ends)
    flat = CellType.triangle if kind in SIMPLICES else CellType.quadrilateral
    points, weights = around(screen, flat, places[shadow, :2], fineness)
    on_shadow = hats(flat, points)[0]
    # A fibre's length is 1 at the upright edges, and 0 at a tetrahedron's other corners.
    lengths = on_shadow @ np.isin(shadow, starts)
    t, on_t = composite([0, 1], 3 + fineness)
    rises = np.multiply.outer(np.outer(lengths, t), corners[ends[0]] - corners[starts[0]])
    points = (on_shadow @ corners[shadow])[:, None] + rises
    return points.reshape(-1, 3), np.outer(weights * lengths, on_t).ravel()
