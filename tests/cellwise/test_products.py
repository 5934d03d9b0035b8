"""On quadrilaterals and hexahedra, quadrature finds what runs along the mesh, and stays cheap."""

from collections import Counter

import numpy as np
import pytest
from scipy.special import xlogy

from cases import grids
from meshes import from_arrays, tag_sides
from problems import driven
from rtrecover.cellwise.fields import ONE
from rtrecover.cellwise.formulas import PythonFunction
from rtrecover.cellwise.integration import integrate
from rtrecover.cellwise.regions import Region
from rtrecover.cellwise.rules import refinement
from rtrecover.reference.cell import HEXAHEDRON, QUADRILATERAL
from rtrecover.reference.rules import gauss
from solving import serial

each_dim = pytest.mark.parametrize("dim", [2, 3])


def integral(region, function, inverted=False):
    """The integral of a function of x or its inverse, and the estimate of its error."""
    field = PythonFunction(function, [()], float)

    def work(qp, values):
        return qp.integral(1 / values if inverted else values)

    found = integrate(region, 8, [None], work, field, inverted=field if inverted else None)
    accuracy, comm = found.accuracies[field], region.mesh.comm
    assert not comm.allreduce((accuracy.singular | accuracy.unsettled).sum())
    return comm.allreduce(found.values.sum()), comm.allreduce(accuracy.errors.sum())


@pytest.mark.serial
@pytest.mark.parametrize("cell", [QUADRILATERAL, HEXAHEDRON], ids=repr)
def test_composite_rules_keep_their_degree_and_do_not_line_up(cell):
    for rule in refinement.composite_rules(gauss(cell, 8)):
        assert (rule.points**8).prod(axis=1) @ rule.weights == pytest.approx(9.0**-cell.dim, 1e-13)
        assert rule.weights.min() > 0 < cell.heights(rule.points).min()
        distinct = len(rule.weights) // 5 ** (cell.dim - 1)
        assert [len(np.unique(each)) for each in rule.points.T] == cell.dim * [distinct]


# Each gives a function of the distance from a plane at a, and its integral over [0, 1].
LAYERS = {
    "jump": lambda a: (lambda s: 1.0 * (s > 0), 1 - a),
    "small jump on a ramp": lambda a: (lambda s: s + a + 0.005 * (s > 0), 0.505 - 0.005 * a),
    "kink": lambda a: (abs, (a**2 + (1 - a) ** 2) / 2),
    "thin layer": lambda a: (lambda s: 1 + 10.0 * (abs(s) < 0.015), 1.3),
}


@pytest.mark.serial
@each_dim
@pytest.mark.parametrize("layer", LAYERS)
def test_the_error_at_a_plane_along_the_mesh_is_seldom_underestimated(layer, dim, monkeypatch):
    monkeypatch.setattr(refinement, "FEW_POINTS", 0)  # as on a mesh that is too large to search
    region, missed = Region.whole(from_arrays(*grids.bricks(2, dim=dim))), 0
    for i, a in enumerate(np.random.default_rng(0).uniform(0.1, 0.9, 40)):
        function, exact = LAYERS[layer](a)
        found, error = integral(region, lambda x, f=function, a=a, i=i: f(x[i % dim] - a))
        missed += abs(found - exact) > 3 * error
    # Two rules may agree by chance.
    assert missed <= 5


@each_dim
@pytest.mark.parametrize("least", [1e-2, *serial(1e-4, 1e-7)])
def test_a_coefficient_that_nearly_vanishes_on_a_side_an_edge_or_at_a_corner(least, dim):
    region = Region.whole(from_arrays(*grids.bricks(2, dim=dim, turned=True)))
    for n in range(1, dim + 1):
        # The mean is the n-th difference of x^(n−1) log x / (n − 1)!, for n sloping axes.
        values = least + np.arange(n + 1)
        exact = np.diff(xlogy(values ** (n - 1), values), n)[0] / max(n - 1, 1)
        found, _ = integral(region, lambda x, n=n: least + x[:n].sum(axis=0), inverted=True)
        assert found == pytest.approx(exact, rel=1e-6)


@pytest.mark.serial
@each_dim
def test_a_multilinear_coefficient_that_is_small_at_opposite_corners(dim):
    def coefficient(x):
        return 1e-4 + x[0] + x[1] - 2 * x[0] * x[1]

    # Along x it is linear, and that leaves an integral of logarithms along y.
    y = 1 / (1 + np.exp(-np.linspace(-40, 40, 800)))
    ends = 1e-4 + y, 1e-4 + 1 - y
    exact = (np.log(ends[0] / ends[1]) / (2 * y - 1) * y * (1 - y)).sum() * 80 / 799
    region = Region.whole(from_arrays(*grids.bricks(1, dim=dim, turned=True)))
    assert integral(region, coefficient, inverted=True)[0] == pytest.approx(exact, rel=1e-7)


@pytest.mark.serial
@each_dim
def test_a_thin_barrier_along_the_mesh_is_found(dim):
    msh = from_arrays(*grids.bricks(3, dim=dim))
    problem = driven(
        msh, tag_sides(msh), diffusion=lambda x: np.where(abs(x[0] - 0.44) < 0.012, 1e-4, 1)
    )
    assert problem.inflow(1) == pytest.approx(1 / (240 + 0.976), rel=0.25)


@pytest.mark.serial
@pytest.mark.parametrize(("dim", "n"), [(2, 60), (3, 8)])
def test_few_distorted_cells_need_a_second_rule(dim, n, monkeypatch):
    msh, visits, plain = from_arrays(*grids.bricks(n, dim=dim, shift=0.2)), Counter(), Region.map

    def counted(region, rule, *others):
        visits[len(rule.weights) > 2.5 * 5**dim] += len(region) * (region.sides is None)
        return plain(region, rule, *others)

    monkeypatch.setattr(Region, "map", counted)
    integrate(Region.whole(msh), 8, [None], lambda qp, K: qp.integral(1 / K), ONE, inverted=ONE)
    assert 0 < visits[True] < 0.05 * n**dim
