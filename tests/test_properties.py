"""Random problems in random units: they balance, scale, and do not depend on the ranks.

$RTRECOVER_SEEDS sets how many are drawn.
"""

import itertools
import os

from mpi4py import MPI

import numpy as np
import pytest

import rtrecover
from meshes import WORLD, tag_sides
from problems import Quadrature, by_input, random_mesh, random_tensors

pytestmark = pytest.mark.filterwarnings("ignore:The hexahedra are twisted")


class Draw:
    """One problem, with lengths, diffusions and scalars in the given units."""

    def __init__(self, seed, units=(1.0, 1.0, 1.0), comm=WORLD, bricks=False):
        rng, (length, conductivity, level) = np.random.default_rng(seed), units
        dim = int(rng.choice([2, 2, 3]))
        degree = int(rng.integers(1, 6 - dim))
        msh = random_mesh(dim, rng.integers(1, 18 // dim - 1), seed, comm, bricks)
        tags, count = tag_sides(msh), msh.topology.index_map(dim).size_global
        extent = np.append(rng.choice([1, 1, 0.1, 1e-3], dim - 1), [1] * (4 - dim))
        msh.geometry.x[:] *= length * extent
        self.flow = conductivity * level * length ** (dim - 2)  # the unit of flow
        self.energy = np.sqrt(self.flow * level)

        def wave(size):
            numbers, offset = rng.uniform(-4, 4, 3) / (length * extent), rng.choice([0, 0, 1e3])
            return lambda x: size * (offset + np.sin(numbers @ x))

        tensors = random_tensors(rng, count, dim, 10.0 ** rng.choice([0, 3, 7]))
        self.diffusion = conductivity * by_input(
            msh, tensors if rng.random() < 0.5 else tensors[:, 0, 0]
        )
        self.reaction = conductivity / length**2 * by_input(msh, rng.choice([0, 1e-3, 1e3], count))
        kinds = rng.choice(["dirichlet", "neumann", "wall", "robin"], 2 * dim)
        self.reaction *= rng.random() < 0.4
        if not {"dirichlet", "robin"} & set(kinds):
            self.reaction += conductivity / length**2
        sides = {kind: (1 + np.flatnonzero(kinds == kind)).tolist() for kind in set(kinds)}
        self.source = conductivity * level / length**2 * by_input(msh, rng.normal(size=count))
        self.rate = self.flow * rng.normal()
        centre = length * extent[:dim] * rng.choice([0, 0.5, rng.random()], dim)
        self.problem = rtrecover.MixedProblem(
            msh,
            degree,
            self.source,
            self.diffusion,
            reaction=self.reaction,
            dirichlet=wave(level),
            neumann={tag: wave(conductivity * level / length) for tag in sides.get("neumann", [])}
            | dict.fromkeys(sides.get("wall", []), 0),
            robin={
                tag: (conductivity / length * 10.0 ** rng.uniform(-6, 12), wave(level))
                for tag in sides.get("robin", [])
            },
            wells=[(centre, self.rate, length * 10.0 ** rng.uniform(-5, -1))],
            body_force=level / length * rng.normal(size=dim),
            facet_tags=tags,
            solver=rng.choice(["auto", "auto", "saddle-point"]),
        )
        self.tags, self.quadrature = (
            range(1, 2 * dim + 1),
            Quadrature(msh, 2 * degree + 10 * bricks),
        )

    def figures(self):
        """Without units: the inflows, and the norms of the flux, its correction and the bounds."""
        problem, quadrature = self.problem, self.quadrature
        (flux, scalar), comm = problem.solve(), quadrature.comm
        inflows = np.array([problem.inflow(tag) for tag in self.tags])
        inside = (
            self.source[:, None] - self.reaction[:, None] * quadrature(scalar)
        ) * quadrature.dx
        gross = abs(inflows).sum() + comm.allreduce(abs(inside).sum()) + abs(self.rate)
        assert abs(inflows.sum() + comm.allreduce(inside.sum()) + self.rate) < 1e-9 * gross

        raw, bound = quadrature(flux), problem.error_bound()
        norms = [
            quadrature.energy(each, self.diffusion)
            for each in (raw, quadrature(problem.recover_conservative()) - raw)
        ]
        assert 0 <= bound.lower <= bound.total < np.inf
        return (
            inflows / self.flow,
            np.array([*norms, bound.lower]) / self.energy,
            bound.total / self.energy,
        )


def check_balance_scaling_and_ranks(seed, bricks):
    rng = np.random.default_rng([seed, 1])
    units = 10.0 ** rng.uniform([-9, -20, -6], [6, 12, 9])
    inflows, norms, total = Draw(seed, comm=MPI.COMM_SELF, bricks=bricks).figures()
    found = Draw(seed, units, bricks=bricks).figures()
    assert found[0] == pytest.approx(inflows, abs=1e-7 * abs(inflows).max())
    assert found[1] == pytest.approx(norms, abs=1e-5 * norms.max())
    assert found[2] == pytest.approx(total, rel=1e-2)


# Most problems take long, since their bounds solve again at higher degrees. These few do not.
QUICK = [(0, False), (1, False), (3, False), (3, True)]
ASKED = list(itertools.product(range(int(os.environ.get("RTRECOVER_SEEDS", 0))), [False, True]))


@pytest.mark.parametrize(("seed", "bricks"), ASKED or QUICK)
def test_balance_scaling_and_ranks(seed, bricks):
    check_balance_scaling_and_ranks(seed, bricks)


# Seed 67 has a huge diffusion on the saddle-point route.
@pytest.mark.parametrize(("seed", "bricks"), [(2, False), (4, False), (67, False), (19, True)])
def test_the_same_before_sharpening(seed, bricks, unsharpened):
    check_balance_scaling_and_ranks(seed, bricks)
