"""A warning for the jumps that spoil a fit, and for no others."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import rtrecover
from expectations import warns
from fields import largest
from meshes import tag_cells
from problems import driven, square


def along(x):
    return np.where(x[1] > 0.5, 100.0, 1.0)


def test_flow_along_an_interface_warns_once_and_returns_what_recover_does():
    msh, tags = square(8)
    problem = driven(msh, tags, diffusion=along)
    with warns("diffusion jumps at 16 cells.*subdomains"):
        recovered, _ = problem.recover(), problem.recover()
    flux, _ = problem.solve()
    assert largest(recovered.x.array - rtrecover.recover(flux).x.array) == 0
    with warns("weight jumps"):
        rtrecover.estimate(flux, lambda x: 1 / along(x))


def test_an_interface_through_the_cells():
    problem = driven(*square(16), diffusion=lambda x: np.where(x[1] > 0.3 + 0.37 * x[0], 100, 1))
    with warns("diffusion jumps"):
        problem.recover()


def test_subdomains_that_cover_the_jumps_or_miss_them():
    msh, tags = square(8)
    driven(msh, tags, diffusion=along).recover(subdomains=tag_cells(msh, lambda x: x[1] > 0.5))
    with warns("diffusion jumps"):
        driven(msh, tags, diffusion=along).recover(subdomains=tag_cells(msh, lambda x: x[0] > 0.5))


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    "diffusion",
    [lambda x: np.exp(9 * x[1] + 3 * x[0]), lambda x: x[1], lambda x: np.where(x[0] > 0.5, 1e4, 1)],
    ids=["steep", "vanishing", "crossed at right angles"],
)
def test_no_warning(diffusion, degree):
    with warns():
        driven(*square(4), degree, diffusion=diffusion).recover()


def test_a_formula_is_compiled_once_however_often_it_is_checked(monkeypatch):
    msh, tags = square(4)
    problem = driven(msh, tags, diffusion=1 + ufl.SpatialCoordinate(msh)[0])
    first = problem.recover()
    monkeypatch.delattr(fem, "Expression")
    assert largest(problem.recover().x.array - first.x.array) == 0


def test_adapt_warns_once():
    def solve(msh):
        return rtrecover.MixedProblem(msh, 1, diffusion=along, dirichlet=lambda x: x[0]).solve()

    with warns("weight jumps"):
        list(
            rtrecover.adapt(
                solve, square(4)[0], weight=lambda _: lambda x: 1 / along(x), max_steps=3
            )
        )
