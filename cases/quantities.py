"""The exact quantities of a drawn problem, by rules of its own in the coordinates ξ."""

import itertools

import basix
import numpy as np

from rtrecover.bridge import versions

from .drawn import SLIT, Waves


def box_rule(dim):
    """Points[axis, point] and weights on the unit cube, cut at ½ where data has its kinks."""
    points, weights = np.polynomial.legendre.leggauss(40 if dim < 3 else 20)
    points, weights = np.append(1 + points, 3 + points) / 4, np.tile(weights, 2) / 4
    grid = np.array(list(itertools.product(range(len(points)), repeat=dim))).T
    return points[grid], weights[grid].prod(axis=0)


def on_side(drawn, tag):
    """Points ξ and weights for the area of a side."""
    axis, (across, weights) = (tag - 1) // 2, box_rule(drawn.dim - 1)
    xi = np.insert(across, axis, (tag - 1) % 2, axis=0)
    gradient = drawn.shape.gradient(xi, np.outer(np.eye(drawn.dim)[axis], np.ones(len(weights))))
    return xi, weights * drawn.shape.extent.prod() * np.linalg.norm(gradient, axis=0)


def inflow(drawn, tags):
    """Its integrand and weights. What leaves one side of the slit enters the other."""
    for tag in range(1, 2 * drawn.dim + 1):
        xi, weights = on_side(drawn, tag)
        flows = (drawn.flux(xi) * drawn.shape.normal(xi, tag)).sum(axis=0)
        if tag in tags:
            yield flows, weights
        elif SLIT in tags:  # this adds nothing, but gives the size of the flows
            yield from [(flows, weights), (flows, -weights)]


def surface_mean(drawn, tag):
    """The integrand and weights for the mean of u over a side."""
    xi, weights = on_side(drawn, tag)
    yield drawn.scalar(xi), weights / weights.sum()


def weighted(drawn, weight):
    """The same for a weight that is a function of ξ."""
    xi, weights = box_rule(drawn.dim)
    yield drawn.scalar(xi) * weight(xi), weights * drawn.shape.extent.prod()


def mean(drawn, material):
    """Over this rank's cells of a material. The map from ξ to x has a constant Jacobian."""
    msh, corners = drawn.mesh, len(basix.geometry(drawn.mesh.basix_cell()))
    nodes = versions.geometry_nodes(msh)[np.flatnonzero(drawn.materials == material), :corners]
    corners = drawn.shape.locate(msh.geometry.x.T).T[nodes]
    points, weights = basix.make_quadrature(msh.basix_cell(), 24)
    hats = basix.create_element(basix.ElementFamily.P, msh.basix_cell(), 1).tabulate(1, points)
    xi, *tangents = hats[:, None, ..., 0] @ corners
    weights = (abs(np.linalg.det(np.stack(tangents, axis=-1))) * weights).ravel()
    parts = msh.comm.allgather((drawn.scalar(xi.reshape(-1, drawn.dim).T), weights))
    volume = sum(weights.sum() for _, weights in parts)
    return [(values, weights / volume) for values, weights in parts]


def sensor(drawn, centre, radius):
    """Over a disc or ball whose rim is as soft as the manual says."""
    dim, (line, on_line) = drawn.dim, np.polynomial.legendre.leggauss(12)
    rim = 1 / 256 if dim == 2 else 1 / 20
    r = np.append((1 - rim / 2) * (1 + line) / 2, 1 + rim / 2 * line)
    on_r = np.append((1 - rim / 2) * on_line, rim * on_line * (1 - line) / 2) * r ** (dim - 1)
    angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    directions, on_sphere = np.array([np.cos(angles), np.sin(angles)]), np.ones(24)
    if dim == 3:
        directions = np.vstack([np.kron(directions, np.sqrt(1 - line**2)), np.tile(line, 24)])
        on_sphere = np.tile(on_line, 24)
    x, weights = centre[:, None] + radius * np.kron(directions, r), np.kron(on_sphere, on_r)
    yield drawn.scalar(drawn.shape.locate(x)), weights / weights.sum()


def candidates(drawn, rng):
    """Arguments for `enclose` that the problem defines, each with the terms of its exact value."""
    sides, dim = range(1, 2 * drawn.dim + 1), drawn.dim
    tags = {
        kind: [t for t in drawn.kinds if drawn.kinds[t] == kind] for kind in drawn.kinds.values()
    }
    robin, neumann = tags.get("robin", []), tags.get("neumann", [])
    # Dirichlet sides may touch, and then only their sum is bounded.
    for named in filter(None, [tags.get("dirichlet"), robin[:1], neumann[:1] + robin[1:]]):
        yield {"inflow": tuple(named)}, inflow(drawn, named)

    is_floating = set(tags) == {"neumann"} and not drawn.coefficients["reaction"]
    if not drawn.well:  # inside which the scalar is not known
        waves, (xi, weights) = Waves(rng, np.full(dim, 3.0)), box_rule(dim)
        level = waves(xi) @ weights if is_floating else 0

        def weight(xi):
            return waves(xi) - level

        yield {"weight": lambda x: weight(drawn.shape.locate(x))}, weighted(drawn, weight)
    if is_floating:
        return
    tag = int(rng.choice(sides))
    yield {"surface_mean": tag}, surface_mean(drawn, tag)
    if not drawn.well:
        yield {"mean": 0}, mean(drawn, 0)
    centre = drawn.shape.place(np.full((dim, 1), 0.92))[:, 0]
    radius = drawn.shape.extent.min() * 10.0 ** -rng.uniform(1.8, 4)
    yield {"point": centre, "radius": radius}, sensor(drawn, centre, radius)


def exact(terms):
    """The value, and the sum of the magnitudes that it is made of."""
    products = [values * weights for values, weights in terms]
    return sum(each.sum() for each in products), sum(abs(each).sum() for each in products)
