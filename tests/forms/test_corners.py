"""`enclose(inflow=...)` through Dirichlet facets that touch others."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh

from cases import grids
from cases.shapes import tag_boundary
from meshes import from_arrays, irregular, tag_sides, tensor
from rtrecover import MixedProblem


def assert_holds(enclosure, exact, half_width):
    assert exact in enclosure
    assert enclosure.half_width < half_width


@pytest.mark.parametrize("sign", [1, pytest.param(-1, marks=pytest.mark.slow)])
def test_beside_a_film_a_given_flow_and_a_contact(sign):
    """The solution is x y + y + 300 on the left, and y more on the right of x = ½."""
    ticks = np.linspace(0, 1, 5)
    msh = from_arrays(*tensor(ticks, ticks), ranks=np.arange(32) // 16)
    outer = tag_boundary(
        msh, lambda x: np.select([x[0] < 0.01, x[0] > 0.99, x[1] > 0.99], [1, 2, 4], 3)
    )
    middle = mesh.locate_entities(msh, 1, lambda x: np.isclose(x[0], 0.5))
    facets = np.append(outer.indices, middle)
    order = facets.argsort()
    tags = mesh.meshtags(msh, 1, facets[order], np.append(outer.values, 0 * middle + 5)[order])
    x, y = ufl.SpatialCoordinate(msh)
    u = x * y + y + 300
    problem = MixedProblem(
        msh,
        2,
        diffusion=sign,
        dirichlet={1: u, 3: 300},
        robin={2: (sign * 2, u + y + y / 2)},
        neumann={4: sign * ufl.as_vector([y, x + ufl.conditional(x < 0.5, 1, 2)])},
        contact={5: sign},
        facet_tags=tags,
    )
    assert_holds(problem.enclose(inflow=1), -sign / 2, 1e-4)
    assert_holds(problem.enclose(inflow=(2, 3)), sign * (1 / 2 - 2), 1e-4)


def test_at_a_reentrant_corner_where_the_flux_is_singular():
    """For u = r^(2/3) sin(2θ/3), the inflow through θ = 0 up to r = 1 is −1."""
    ticks = np.array([-1, -0.3, -0.05, 0, 0.05, 0.3, 1])
    points, cells = tensor(ticks, ticks)
    middles = points[cells].mean(axis=1)
    used, cells = np.unique(cells[(middles[:, 0] < 0) | (middles[:, 1] > 0)], return_inverse=True)
    msh = from_arrays(points[used], cells.reshape(-1, 3))
    tags = tag_boundary(msh, lambda x: np.select([abs(x[1]) < 1e-9, abs(x[0]) < 1e-9], [1, 2], 3))
    x, y = ufl.SpatialCoordinate(msh)
    angle = ufl.atan2(-x - y, y - x) + 3 * np.pi / 4
    u = (x**2 + y**2) ** (1 / 3) * ufl.sin(2 * angle / 3)
    problem = MixedProblem(msh, 3, dirichlet={(1, 2): 0, 3: u}, facet_tags=tags)
    assert_holds(problem.enclose(inflow=1), -1, 2e-3)


def drawn_inflow(seed):
    """An enclosure and its exact value, on a parallelogram in any units.

    The solution is quadratic, so at k = 2 the quadrature of the angle alone makes the width.
    """
    rng = np.random.default_rng(seed)
    size, conductivity, rise = 10 ** rng.uniform(-3, 3, 3)
    sides = size * np.array([[1, rng.uniform(-2, 2)], [0, 10 ** rng.uniform(-1, 1)]])
    origin = size * rng.choice([0, 1000]) * rng.normal(size=2)
    points, cells = grids.bricks(2, seed, shift=0.2) if seed % 4 == 3 else grids.perturbed(2, seed)
    msh = from_arrays(points @ sides.T + origin, cells)
    tags = tag_boundary(
        msh, lambda x: 1 + (np.linalg.solve(sides, x[:2] - origin[:, None])[1] > 1e-6)
    )
    root = rng.normal(size=(2, 2))
    K = conductivity * (root @ root.T + 0.1 * np.eye(2))
    hessian = rng.normal(size=(2, 2))
    hessian += hessian.T
    slope = rng.normal(size=2)
    force = rng.choice([0, rise / size]) * rng.normal(size=2)
    x = (ufl.SpatialCoordinate(msh) - ufl.as_vector(origin)) / size
    u = rise * (30 + ufl.dot(ufl.as_vector(slope) + ufl.as_matrix(hessian) * x / 2, x))
    problem = MixedProblem(
        msh,
        1 + seed % 2,
        source=-rise / size**2 * np.trace(K @ hessian),
        diffusion=K,
        body_force=force,
        dirichlet=u,
        facet_tags=tags,
    )
    gradient = rise / size * (slope + hessian[:, 0] / 2)  # At the middle of the lower side.
    return problem.enclose(inflow=1), -size * K[1] @ (gradient - force)


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize("seed", range(12))
def test_no_drawn_inflow_is_missed(seed):
    enclosure, exact = drawn_inflow(seed)
    assert_holds(enclosure, exact, np.inf)


@pytest.mark.parametrize(
    ("cell", "data"),
    [
        ("tetrahedron", {}),
        ("triangle", {"diffusion": lambda x: 1 + x[0]}),
        ("triangle", {"wells": [((0.5, 0.5), 1.0, 0.2)]}),
        ("triangle", {"dirichlet": {1: 1, (2, 3, 4): 0}}),
    ],
)
def test_a_jump_that_has_no_proof_is_refused(cell, data):
    msh = irregular(cell, 2)
    problem = MixedProblem(msh, 1, source=1.0, facet_tags=tag_sides(msh), **data)
    with pytest.raises(ValueError, match=r"meet other Dirichlet facets .* inflow=\(1, 2\)"):
        problem.enclose(inflow=1)
