"""The exact quantities of a drawn problem, by rules of its own in the coordinates ξ.

A quantity is a function of the rules' fineness, which gives the terms that add up to its value.
"""

from functools import partial

import numpy as np

from . import rules
from .closed_forms import Waves
from .domains import axis_and_end
from .drawn import SLIT


def _on_box(drawn, box, axes, fineness):
    """Points[axis, point] and weights along some axes of a box, cut where data has its kinks."""
    count = (2 + fineness) * (10 if len(axes) < 3 else 5)
    ends = (np.unique(drawn.cuts(axis).clip(box.least[axis], box.most[axis])) for axis in axes)
    points, weights = rules.product([rules.composite(each, count) for each in ends])
    return points.T, weights


def _on_side(drawn, tag, fineness):
    """Points ξ and weights for the area of a side."""
    axis, end = axis_and_end(tag)
    axes = np.delete(range(drawn.dim), axis)
    parts = [_on_box(drawn, box, axes, fineness) for box in drawn.boxes if box.touches(tag)]
    across, weights = map(np.hstack, zip(*parts, strict=True))
    xi = np.insert(across, axis, end, axis=0)
    gradient = drawn.shape.gradient(xi, np.outer(np.eye(drawn.dim)[axis], np.ones(len(weights))))
    return xi, weights * drawn.shape.extent.prod() * np.linalg.norm(gradient, axis=0)


def inflow(drawn, tags, fineness):
    """The terms of the inflow through some tags. A slit's two sides cancel."""
    terms = []
    for tag in range(1, 2 * drawn.dim + 1):
        if tag in tags or SLIT in tags:
            xi, weights = _on_side(drawn, tag, fineness)
            flows = (drawn.flux(xi) * drawn.shape.normal(xi, tag)).sum(axis=0) * weights
            # The pair adds nothing, but gives the size of the flows.
            terms += [flows] if tag in tags else [flows, -flows]
    return np.concatenate(terms)


def surface_mean(drawn, tag, fineness):
    """The terms of the mean of u over a side."""
    xi, weights = _on_side(drawn, tag, fineness)
    return drawn.scalar(xi) * weights / weights.sum()


def weighted(drawn, weight, fineness):
    """The terms of the integral of u times a weight that is a function of ξ."""
    parts = [_on_box(drawn, box, range(drawn.dim), fineness) for box in drawn.boxes]
    xi, weights = map(np.hstack, zip(*parts, strict=True))
    return drawn.scalar(xi) * weight(xi) * weights * drawn.shape.extent.prod()


def mean(drawn, material, fineness):
    """The terms of the mean of u over a material. The map from ξ to x has a constant Jacobian."""
    kind = drawn.mesh.basix_cell()
    corners = drawn.corners[np.flatnonzero(drawn.materials == material)]
    points, weights = rules.plain(kind, 2 * fineness)
    hats = rules.hats(kind, points)
    xi = (hats[0] @ corners).reshape(-1, drawn.dim).T
    tangents = hats[1:, None] @ (corners - corners[:, :1])
    weights = (abs(np.linalg.det(np.moveaxis(tangents, 0, -1))) * weights).ravel()
    comm = drawn.mesh.comm
    terms = drawn.scalar(xi) * weights / comm.allreduce(weights.sum())
    return np.concatenate(comm.allgather(terms))


def sensor(drawn, centre, radius, fineness):
    """The terms of the mean of u over the part of a disc or ball that lies in the domain.

    The rule treats each quadrant or octant alone, so a side or a jump may pass through the centre.
    """
    count = 6 + 2 * fineness
    lines = [
        rules.composite([0, 1], count),
        rules.composite(np.linspace(0, 2 * np.pi, 5), count),
        rules.composite(np.linspace(0, np.pi, 3), count),
    ]
    points, weights = rules.product(lines[: drawn.dim])
    r = points[:, 0]
    directions = np.array([np.cos(points[:, 1]), np.sin(points[:, 1])])
    if drawn.dim == 3:
        directions = np.vstack([directions * np.sin(points[:, 2]), np.cos(points[:, 2])])
        weights = weights * np.sin(points[:, 2])
    xi = drawn.shape.locate(centre[:, None], radius * r * directions)
    weights = weights * r ** (drawn.dim - 1)
    weights *= np.any([box.contains(xi) for box in drawn.boxes], axis=0)
    return drawn.scalar(xi) * weights / weights.sum()


def _draw_weight(drawn, rng):
    """A function of ξ, whose integral is zero over each part in which nothing fixes u."""
    waves = Waves(rng, np.full(drawn.dim, 3.0))
    levels = np.zeros(len(drawn.boxes))
    for part, box in enumerate(drawn.boxes):
        if drawn.floats(box):
            xi, weights = _on_box(drawn, box, range(drawn.dim), fineness=1)
            levels[part] = waves(xi) @ weights / weights.sum()
    return lambda xi: waves(xi) - levels[drawn.part(xi)]


def candidates(drawn, rng):
    """Arguments for `enclose` that the problem defines, each with its exact quantity."""
    dirichlet, robin, neumann = (
        [tag for tag in drawn.kinds if drawn.kinds[tag] == kind]
        for kind in ("dirichlet", "robin", "neumann")
    )
    # Dirichlet sides may touch, and then only their sum is bounded.
    for named in filter(None, [dirichlet, robin[:1], neumann[:1] + robin[1:]]):
        yield {"inflow": tuple(named)}, partial(inflow, drawn, named)

    # The scalar is not known inside a well, nor where a screen pierces a side.
    if not drawn.well:
        weight = _draw_weight(drawn, rng)
        arguments = {"weight": lambda x: weight(drawn.shape.locate(x))}
        yield arguments, partial(weighted, drawn, weight)
    floating = [box for box in drawn.boxes if drawn.floats(box)]
    if len(floating) == len(drawn.boxes):
        return
    tag = int(rng.choice(range(1, 2 * (drawn.well or drawn).dim + 1)))
    if not any(box.touches(tag) for box in floating):
        yield {"surface_mean": tag}, partial(surface_mean, drawn, tag)
    if drawn.is_its_mesh and not (drawn.well or drawn.band or floating):
        yield {"mean": 0}, partial(mean, drawn, 0)
    centre, radius = drawn.draw_sensor(rng)
    yield {"point": centre, "radius": radius}, partial(sensor, drawn, centre, radius)


def some(drawn, rng, count):
    """A few of the candidates, by chance."""
    found = list(candidates(drawn, rng))
    return [found[chosen] for chosen in rng.permutation(len(found))[:count]]
