"""Confined aquifers with a screen, in metres and days, and the exact mean head in its bore.

Each function returns a `Pumping`. Heads count from that at 1,000 m from the well.
"""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from scipy.special import ive, kve

import rtrecover

from . import grids
from .greens import Bore, Medium

RATE = 1000.0
RADIUS = 0.1
THICKNESS = 20.0
_REACH = 1000.0
_PLACE = np.array([12.0, 31.0])  # It lies on no line of any grid.


class Pumping(NamedTuple):
    """A mesh, a function that states the problem on it or on a finer one, and the exact head."""

    mesh: mesh.Mesh
    problem: Callable
    head: float | None


def _slab(counts, is_simplex, half_width=_REACH):
    ends = [[-half_width, -half_width, 0], [half_width, half_width, THICKNESS]]
    kind = mesh.CellType.tetrahedron if is_simplex else mesh.CellType.hexahedron
    return mesh.create_box(MPI.COMM_WORLD, np.array(ends), counts, kind)


def _confined(msh, degree, ends, diffusion, transmissivity, place=_PLACE):
    """The problem between tight walls, with Thiem's head around it."""
    msh.topology.create_connectivity(2, 3)
    facets = mesh.exterior_facet_indices(msh.topology)
    heights = mesh.compute_midpoints(msh, 2, facets)[:, 2]
    is_wall = np.isclose(abs(heights - THICKNESS / 2), THICKNESS / 2, rtol=1e-12)

    def thiem(x):
        return RATE * np.log(_REACH / np.hypot(*(x[:2].T - place).T)) / (2 * np.pi * transmissivity)

    return rtrecover.MixedProblem(
        msh,
        degree,
        diffusion=diffusion,
        wells=[(ends, RATE, RADIUS)],
        dirichlet={1: thiem},
        neumann={2: 0},
        facet_tags=mesh.meshtags(msh, 2, facets, 1 + is_wall.astype(np.int32)),
    )


def _thiems_head(transmissivity):
    return RATE * (np.log(_REACH / RADIUS) + 1 / 4) / (2 * np.pi * transmissivity)


def _in_layers(msh, conductivities):
    """(cell, axis) The diagonal of K in layers of equal thickness. It is ten times less upwards."""
    cells = np.arange(msh.topology.index_map(3).size_local, dtype=np.int32)
    layers = mesh.compute_midpoints(msh, 3, cells)[:, 2] / THICKNESS * len(conductivities)
    return np.outer(np.array(conductivities)[layers.astype(int)], [1, 1, 0.1])


def layered(n=8, degree=2, conductivities=(30.0, 0.1, 5.0, 12.0), is_simplex=False):
    """A screen through all layers of n × n columns."""
    transmissivity = THICKNESS * np.mean(conductivities)
    ends = [(*_PLACE, THICKNESS), (*_PLACE, 0)]

    def problem(msh):
        return _confined(msh, degree, ends, _in_layers(msh, conductivities), transmissivity)

    msh = _slab([n, n, len(conductivities)], is_simplex)
    return Pumping(msh, problem, _thiems_head(transmissivity))


def graded(degree=1, n=14, layers=6, conductivity=10.0):
    """A screen on the middle line of bricks that grow from 1 m to 700 m."""
    points, cells = grids.bricks(n, dim=3)
    cells = cells[(points[cells, 2] < (layers + 0.5) / n).all(axis=1)]
    used, cells = np.unique(cells, return_inverse=True)
    across = 2 * points[used, :2] - 1
    across = np.sign(across) * _REACH ** ((abs(across) * n / 2 - 1) / (n / 2 - 1))
    points = np.column_stack([across, points[used, 2] * n / layers * THICKNESS])
    ends = [(0, 0, THICKNESS), (0, 0, 0)]
    transmissivity = THICKNESS * conductivity

    def problem(msh):
        return _confined(msh, degree, ends, conductivity, transmissivity, np.zeros(2))

    return Pumping(grids.distribute(points, cells), problem, _thiems_head(transmissivity))


def partial(n=4, degree=2, heights=(17.0, 9.0), conductivity=10.0):
    """A vertical screen that is open between two heights, in tetrahedra.

    The head is Thiem's and a series in cos(mπz / thickness), whose terms fade within 100 m.
    """
    transmissivity = THICKNESS * conductivity
    waves = np.pi / THICKNESS * np.arange(1, 200_000)
    means = np.diff(np.sin(np.outer(heights, waves)), axis=0)[0] / (waves * np.diff(heights))
    decays = np.sqrt(0.1) * waves * RADIUS
    in_bore = (1 - 2 * ive(1, decays) * kve(1, decays)) / (np.pi * decays**2)
    head = _thiems_head(transmissivity) + 2 * RATE / transmissivity * means**2 @ in_bore
    ends = [(*_PLACE, height) for height in heights]

    def problem(msh):
        return _confined(msh, degree, ends, _in_layers(msh, [conductivity]), transmissivity)

    return Pumping(_slab([n, n, 2], True, half_width=200), problem, head)


def slanted(n=4, degree=2):
    """A slanted screen in tetrahedra, with the head that it has in all of space around them."""
    medium = Medium(np.diag([10.0, 5.0, 1.0]))
    bore = Bore(np.append(_PLACE, 11.0), RADIUS, np.array([9.0, -4.0, 5.0]))

    def problem(msh):
        return rtrecover.MixedProblem(
            msh,
            degree,
            diffusion=medium.tensor,
            wells=[((bore.centre - bore.half, bore.centre + bore.half), RATE, RADIUS)],
            dirichlet=lambda x: RATE * medium.potential(bore, x.T)[:, 0],
        )

    head = RATE * medium.own_potential(bore, is_mean=True, fineness=1)
    return Pumping(_slab([n, n, 2], True, half_width=100), problem, head)


def slanted_through_layers(n=4, degree=2, conductivities=(20.0, 2.0)):
    """A screen that crosses two layers at a slant. Its head is not known."""
    transmissivity = THICKNESS * np.mean(conductivities)
    lean = np.array([9, -4])
    ends = [np.append(_PLACE + lean, 18), np.append(_PLACE - lean, 3)]

    def problem(msh):
        return _confined(msh, degree, ends, _in_layers(msh, conductivities), transmissivity)

    return Pumping(_slab([n, n, 2], True, half_width=200), problem, None)
