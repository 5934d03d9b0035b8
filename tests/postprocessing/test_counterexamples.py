"""A few seeds of the search for counterexamples. $RTRECOVER_SEEDS adds more."""

import os

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem

from cases.drawn import Drawn
from cases.exact import norm
from cases.search import examine
from cases.true_error import TrueError
from meshes import WORLD

pytestmark = pytest.mark.skipif(default_scalar_type != np.float64, reason="the cases are real")

# Between them, these have every feature. The last has a Robin coefficient that fades.
CHOSEN = [2, 8, 13, 14, 19, 23, 24, 42, 53, 61, 63, 1153]


@pytest.mark.serial
@pytest.mark.parametrize(
    "seed", sorted({*CHOSEN, *range(int(os.environ.get("RTRECOVER_SEEDS", 0)))})
)
def test_the_guarantees_hold(seed):
    findings = examine(seed)
    assert findings.hold, findings
    if seed in CHOSEN:
        assert findings.upper > 1 / 2.5
        assert findings.conservative[-1] < 0.95
        assert not findings.warnings


# Curved, distorted and unstructured cells, a slit, a well, a vanishing diffusion and hexahedra.
@pytest.mark.serial
@pytest.mark.parametrize("seed", [8, 14, 19, 21, 28, 32])
def test_the_guarantees_hold_on_bricks(seed):
    findings = examine(seed, bricks=True)
    assert findings.hold, findings
    assert findings.upper > 1 / 2.5


@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
@pytest.mark.parametrize("seed", [13, 61])
def test_one_rank_and_many_agree(seed):
    alone, together = examine(seed, MPI.COMM_SELF), examine(seed)
    assert together.hold, together
    # The descents stop early, and rounding can move the step at which they do.
    assert together[:2] == pytest.approx(alone[:2], rel=1e-2)
    assert together.conservative == pytest.approx(alone.conservative, rel=1e-4)


@pytest.mark.serial
def test_the_true_error_is_that_of_dolfinx():
    drawn = Drawn(20)
    assert drawn.features[2:] == ["curved", "dirichlet", "neumann"]
    measure, flux = TrueError(drawn), drawn.problem.recover_conservative(0)
    # The parallelogram law gives a flux's own norm from three errors.
    opposite = flux.copy()
    opposite.x.array[:] *= -1
    square = (measure(flux)[1] ** 2 + measure(opposite)[1] ** 2) / 2 - measure.size(flux) ** 2
    diffusion = drawn.diffusion(np.zeros((2, 1)), 0)[0, 0, 0]
    assert square * diffusion == pytest.approx(norm(ufl.as_vector(flux), 14) ** 2, rel=1e-10)


@pytest.mark.serial
@pytest.mark.parametrize("seed", [24, 21], ids=["curved quadrilaterals", "twisted hexahedra"])
def test_the_true_error_on_bricks_is_that_of_dolfinx(seed):
    drawn = Drawn(seed, bricks=True)
    assert "distorted" in drawn.features
    # A function that does not depend on the solver, in the conservative flux's space.
    flux, zero = (fem.Function(fem.functionspace(drawn.mesh, ("RT", 2))) for _ in range(2))
    flux.x.array[:] = np.random.default_rng(0).normal(size=len(flux.x.array))
    measure, diffusion = TrueError(drawn), drawn.diffusion(np.zeros((drawn.dim, 1)), 0)[0, 0, 0]
    size = measure(zero)[0]
    flux.x.array[:] *= size * diffusion**0.5 / norm(ufl.as_vector(flux), 20)
    error = measure(flux)[0]
    flux.x.array[:] *= -1
    # By the parallelogram law, since the function now has the exact flux's norm.
    assert error**2 + measure(flux)[0] ** 2 == pytest.approx(4 * size**2, rel=1e-7, abs=0)
