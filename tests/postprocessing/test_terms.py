"""Each term of the upper bound, on a problem whose error that term alone accounts for.

No solution of a higher degree answers here, since it would hide a missing term.
"""

import functools

import numpy as np
import pytest
from dolfinx.mesh import CellType
from scipy.special import k0

import problems
import rtrecover
from cases.exact import norm
from problems import driven
from rtrecover.cellwise.integrals import PROVED
from rtrecover.cellwise.regions import Region
from rtrecover.equation.law import resistance
from rtrecover.model.inequalities import Inequalities, envelope
from rtrecover.reference.cell import TRIANGLE
from rtrecover.reference.rules import gauss, with_probes

pytestmark = [pytest.mark.serial, pytest.mark.usefixtures("unsharpened")]
W = 4 * np.pi


@pytest.fixture(params=["triangle", "quadrilateral"])
def square(request):
    return functools.partial(problems.square, cell_type=CellType[request.param])


def check(problem, square_of_error, slack, *solution):
    assert 1 <= problem.error_bound(*solution).total / square_of_error**0.5 < slack


def nothing(msh, tags):
    """A flux and a scalar that are zero."""
    return driven(msh, tags, dirichlet={1: 0, 2: 0}).solve()


def test_the_misfit_of_the_law(square):
    msh, tags = square(2)
    check(driven(msh, tags), 1 - 1e-12, 1.001, *nothing(msh, tags))


def test_the_misfit_on_a_robin_side(square):
    msh, tags = square(2)
    problem = driven(msh, tags, dirichlet={1: 1}, robin={2: (0.01, 0)})
    check(problem, 1 / 101 - 1e-12, 1.001, *nothing(msh, tags))


def test_an_imbalance_inside_and_on_a_robin_side(square):
    msh, tags = square(2)
    # A unit flow enters on the left, and leaves through a film.
    for alpha in (0.01, 100):
        problem = driven(msh, tags, dirichlet=None, neumann={1: 1, None: 0}, robin={2: (alpha, 0)})
        check(problem, 1 + 1 / alpha - 1e-10, 1.001, *nothing(msh, tags))


def test_the_oscillation_of_a_source(square):
    problem = rtrecover.MixedProblem(square(1)[0], 1, lambda x: np.cos(W / 2 * x[0]), neumann=0)
    check(problem, 2 / W**2, 3)


def test_the_oscillation_of_neumann_data(square):
    problem = driven(
        *square(1), dirichlet=None, neumann={3: lambda x: np.cos(W / 2 * x[0]), None: 0}
    )
    check(problem, 1 / W, 4)


def test_a_source_where_the_diffusion_nearly_vanishes(square):
    def diffusion(x):
        return 1e-7 + np.sqrt(abs(x[0]))

    problem = rtrecover.MixedProblem(
        square(1)[0], 1, lambda x: np.cos(W / 2 * x[0]), diffusion, neumann=0
    )
    x = (np.arange(10_000) + 0.5) / 10_000
    check(problem, np.mean((np.sin(W / 2 * x) * 2 / W) ** 2 / diffusion([x])), 25)


def test_neumann_data_at_the_short_end_of_a_long_cell_where_the_diffusion_nearly_vanishes(square):
    # The solution is a multiple of K₀(π (x + ε)) cos πy, and the computed flux is zero.
    (msh, tags), epsilon = square(1), 1e-3
    msh.geometry.x[:, 0] *= 1000
    neumann = {1: lambda x: np.cos(np.pi * x[1]), None: 0}
    problem = driven(msh, tags, diffusion=lambda x: epsilon + x[0], dirichlet=None, neumann=neumann)
    check(problem, k0(np.pi * epsilon) / 2, 6)


@pytest.mark.parametrize("shape", [1.0, np.diag([1.0, 50.0])], ids=["scalar", "tensor"])
def test_poincares_constant_is_that_of_the_least_diffusion(shape):
    def constants(profile):
        def work(qp):
            diffusion = np.multiply.outer(profile(qp.x[0]), shape)
            return Inequalities(
                TRIANGLE, *envelope(qp, resistance(qp, diffusion)), 1, PROVED
            ).poincare

        return Region.whole(problems.square(1)[0]).map(with_probes(gauss(TRIANGLE, 8)), work)

    # The probes lie 1e-7 inside the corners.
    assert constants(lambda x: 1 + 9 * x) == pytest.approx(constants(np.ones_like), rel=1e-5)


def test_a_source_that_a_strong_reaction_absorbs(square):
    # With c = W², the reaction and the diffusion take equal shares of the source.
    problem = rtrecover.MixedProblem(
        square(1)[0], 1, lambda x: np.cos(W * x[0]), reaction=W**2, neumann=0
    )
    check(problem, 1 / (8 * W**2), 1.6)


def test_the_multiple_of_its_coefficient_that_a_reaction_absorbs(square):
    # With this scalar a flux of zero balances every cell, and the reaction takes all of the source.
    msh, tags = square(8)
    c = 3.0
    problem = rtrecover.MixedProblem(
        msh, 1, lambda x: (np.pi**2 + c) * np.cos(np.pi * x[0]), reaction=c, neumann=0
    )
    flux, scalar = nothing(msh, tags)
    scalar.interpolate(lambda x: (np.pi**2 + c) / c * np.cos(np.pi * x[0]))
    check(problem, np.pi**2 / 2, 1.7, flux, scalar)


def test_the_higher_terms_of_dirichlet_data(square):
    problem = driven(*square(1), dirichlet={3: lambda x: np.sin(W * x[0]), None: 0}, neumann=None)
    check(problem, W / 2 - norm(problem.solve()[0], 2) ** 2, 2)


def test_the_drop_on_a_side_where_the_coefficient_fades(square):
    # A faint film over half of the right side lets out its α times u, which is nearly 1.
    msh, tags = square(1)
    alpha, faint = (lambda x: 1e-3 * (x[1] < 0.5)), 1e-3 / 2
    problem = driven(msh, tags, dirichlet={1: 1}, robin={2: (alpha, 0)})
    check(problem, faint**2, 100, *nothing(msh, tags))
    # The solve spreads that flow over the whole side, and misses this layer, by its cosine series.
    layer = sum(8 * faint**2 / (np.pi * n) ** 3 for n in range(1, 99, 2))
    check(problem, 0.99 * layer, 40)
