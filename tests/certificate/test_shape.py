"""The lemma that carries results to the true shape, tried with displacements that are known.

The true shape is a second mesh, whose vertices are moved. The displacement is then linear on each
cell, and the problem on that mesh gives the true values within its own, far narrower, bounds.
"""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import rtrecover
from expectations import warns
from meshes import tag_sides
from rtrecover.bridge import topology
from rtrecover.bridge.shapes import Deviation, remember_shape

STRAIN = 1e-3  # Its effect is far above the widths on these meshes, and its square far below it.
MIDDLE = 9


def stretch(x):
    return STRAIN * np.array([x[0], -x[1]])


def dilate(x):
    return STRAIN * x[:2]


def shear(x):
    return STRAIN * np.array([x[1], 0 * x[0]])


def shift(x):
    """Nearly a translation, which only data that depends on the place can feel."""
    return STRAIN * (np.array([[1.0], [0.5]]) + 1e-6 * x[:2])


def square():
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    sides = tag_sides(msh)
    middle = mesh.locate_entities(msh, 1, lambda x: np.isclose(x[0], 0.5))
    facets = np.concatenate([sides.indices, middle])
    values = np.concatenate([sides.values, np.full(len(middle), MIDDLE, np.int32)])
    return msh, mesh.meshtags(msh, 1, np.sort(facets), values[facets.argsort()])


def problems(data, displace):
    """The problem on a mesh that knows its deviation, on one that does not, and the true one."""
    meshes = [square() for _ in range(3)]
    knowing, _, true = (msh for msh, _ in meshes)
    true.geometry.x[:, :2] += displace(true.geometry.x.T).T
    corners = topology.corners(knowing)
    moves = topology.corners(true) - corners
    slopes = np.linalg.solve(corners[:, 1:] - corners[:, :1], moves[:, 1:] - moves[:, :1])
    deviation = Deviation(
        np.linalg.norm(moves, axis=2).max(axis=1), np.linalg.norm(slopes, 2, axis=(1, 2))
    )
    remember_shape(knowing, None, lambda _: deviation)
    return [
        rtrecover.MixedProblem(msh, 3, facet_tags=tags, **data(ufl.SpatialCoordinate(msh)))
        for msh, tags in meshes
    ]


def driven(**data):
    return {"dirichlet": {1: 0.0, 2: 1.0}, "neumann": {(3, 4): 0.0}} | data


def cooled(**data):
    return {"dirichlet": {1: 0.0}, "neumann": {(2, 3, 4): 0.0}} | data


def filmed(alpha, ambient):
    return cooled(neumann={(3, 4): 0.0}, robin={2: (alpha, ambient)})


def piola(x):
    """A body force that is a gradient of a Function, and so depends on the Jacobian."""
    height = fem.Function(fem.functionspace(mesh_of(x), ("Lagrange", 1)))
    height.interpolate(lambda x: np.rint(4 * x[0]))
    return driven(dirichlet={(1, 2): 0.0}, body_force=ufl.grad(height) * ufl.grad(height)[0] ** 8)


def mesh_of(x):
    domain = ufl.domain.extract_unique_domain(x)
    return mesh.Mesh(domain.ufl_cargo(), domain)


INFLOW = {"inflow": 1}
CASES = {
    "diffusion": (lambda x: driven(), stretch, INFLOW),
    "tensor": (lambda x: driven(diffusion=np.diag([1.0, 900.0])), shear, INFLOW),
    "diffusion's formula": (lambda x: driven(diffusion=ufl.exp(x[1])), shift, INFLOW),
    "Dirichlet formula": (lambda x: driven(dirichlet={1: 0.0, 2: x[0]}), shift, INFLOW),
    "source": (lambda x: cooled(source=1.0), dilate, INFLOW),
    "source's formula": (lambda x: cooled(source=x[0]), shift, INFLOW),
    "Python function": (lambda x: cooled(source=lambda x: x[0]), shift, INFLOW),
    "Neumann": (lambda x: cooled(neumann={2: 1.0, (3, 4): 0.0}), dilate, INFLOW),
    "known inflow": (lambda x: cooled(neumann={2: 1.0, (3, 4): 0.0}), dilate, {"inflow": 2}),
    "body force": (
        lambda x: driven(dirichlet={(1, 2): 0.0}, body_force=ufl.as_vector([x[0], 0])),
        shift,
        INFLOW,
    ),
    "gradient in a formula": (piola, dilate, INFLOW),
    "film": (lambda x: filmed(0.01, 1.0), dilate, INFLOW),
    "film's formula": (lambda x: filmed(0.01 * x[0], 1.0), shift, INFLOW),
    "ambient": (lambda x: filmed(1.0, x[0]), shift, INFLOW),
    "contact": (lambda x: driven(contact={MIDDLE: 0.01 + x[0] / 100}), shift, INFLOW),
    "reaction": (
        lambda x: {"neumann": 0.0, "source": 1.0, "reaction": 1 + x[0]},
        shift,
        {"weight": 1.0},
    ),
    "surface mean": (
        lambda x: cooled(body_force=ufl.as_vector([x[0], 0])),
        shift,
        {"surface_mean": 2},
    ),
    "floating": (
        lambda x: {"neumann": {2: 1.0, (1, 3, 4): 0.0}, "source": -1.0},
        stretch,
        {"weight": lambda x: x[0] - 0.5},
    ),
    "sensor": (lambda x: driven(), shift, {"point": (0.4, 0.6), "radius": 0.2}),
    "well": (
        lambda x: driven(dirichlet={(1, 2): 0.0}, wells=[((0.4, 0.6), 1.0, 0.2)]),
        shift,
        INFLOW,
    ),
}


@pytest.mark.filterwarnings("ignore:In a part of the mesh")
@pytest.mark.parametrize("name", CASES)
def test_an_enclosure_holds_the_value_on_the_true_shape(name):
    data, displace, quantity = CASES[name]
    knowing, plain, true = problems(data, displace)
    if name == "floating":  # The weight must have no mean on the true shape either.
        exact = true.enclose(weight=lambda x: x[0] - 0.5 * (1 + STRAIN))
    else:
        exact = true.enclose(**quantity)
    found = knowing.enclose(**quantity)
    on_the_mesh = plain.enclose(**quantity)
    assert on_the_mesh.upper < exact.lower or exact.upper < on_the_mesh.lower
    assert found.lower < exact.value < found.upper
    assert found.certainty == "sampled"


def test_the_bounds_hold_the_errors_on_the_true_shape():
    """The solution on the mesh is exact there, so all of its error is due to the shape."""
    knowing, _, true = problems(lambda x: driven(), shear)
    flux, _ = knowing.solve()
    moved, _ = true.solve()
    moved = moved.copy()
    moved.x.array[:] = flux.x.array
    error = true.error_bound(moved)
    bound = knowing.error_bound()
    assert error.lower > STRAIN / 10
    assert bound.lower == 0 and error.total < bound.total < 100 * error.total

    scalars = []
    for function in (flux, moved):
        scalars.append(fem.Function(fem.functionspace(function.function_space.mesh, ("P", 1))))
        scalars[-1].interpolate(lambda x: np.rint(4 * x[0]) / 4)
    error = true.error_bound(scalar=scalars[1])
    bound = knowing.error_bound(scalar=scalars[0])
    assert error.lower > STRAIN / 10
    assert bound.lower == 0 and error.total < bound.total < 100 * error.total


def test_a_mesh_that_is_far_from_its_shape_gives_no_finite_result():
    knowing, _, _ = problems(lambda x: driven(), lambda x: 0.3 * x[:2])
    with warns("too far from its true shape"):
        assert knowing.enclose(inflow=1).upper == np.inf
