"""Proved integrals and extremes hold their exact values, and sampled rules share no cut."""

import numpy as np
import pytest
import ufl
from scipy.special import erf

from meshes import WORLD, irregular
from rtrecover.cellwise.formulas import Expression
from rtrecover.cellwise.quadrature.majorants import Majorant, peaks_by_degree
from rtrecover.cellwise.regions import Region
from rtrecover.cellwise.rules import refinement
from rtrecover.cellwise.rules.products import _unequal_boxes
from rtrecover.cellwise.sampling import Sampling
from rtrecover.reference.cell import INTERVAL, KINDS, reference_cell
from rtrecover.reference.polynomials import legendre
from rtrecover.reference.rules import gauss

CELLS = [INTERVAL, *map(reference_cell, KINDS)]
# Functions of x with their integrals from 0 to 1, and their largest values.
FORMULAS = {
    "wave": (lambda x: ufl.sin(40 * x), (1 - np.cos(40)) / 40, 1),
    "kink": (lambda x: abs(x - 0.3), 0.29, 0.7),
    "root": (lambda x: ufl.sqrt(abs(x)), 2 / 3, 1),
    "spike": (lambda x: 1e3 * ufl.exp(-((1e4 * x - 3e3) ** 2)), 0.1 * np.pi**0.5 * erf(3e3), 1e3),
}


def sampling_of(cell, formula):
    msh = irregular(cell, 2)
    field = Expression(formula(ufl.SpatialCoordinate(msh)[0]), msh, np.dtype(float))
    return Sampling.by_gauss(Region.whole(msh), 8, (field,)), field


@pytest.mark.parametrize("name", FORMULAS)
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_an_integral_and_a_maximum_hold(cell, name):
    formula, integral, largest = FORMULAS[name]
    sampling, field = sampling_of(cell, formula)
    found = sampling.integrate(
        [None],
        lambda qp, values: 2 * [values * qp.volume],
        field,
        bound=lambda on: on.of(field) * on.measure,
    ).total(WORLD)
    assert not found.sampled
    assert abs(found.value - integral) <= found.radius

    nothing = np.zeros((len(sampling.region), 1))
    suprema = sampling.suprema(nothing, lambda pieces, _, of: of(pieces).high[:, None], field)
    # The rims of the pieces are left out.
    assert 1 - 1e-9 < max(WORLD.allgather(suprema.largest.max(initial=0))) / largest < 1.01


@pytest.mark.serial
@pytest.mark.parametrize("cell", CELLS, ids=str)
def test_the_peaks_of_the_orthonormal_polynomials(cell):
    basis = legendre(cell, 4)
    values = abs(basis(np.vstack([cell.corners, gauss(cell, 14).points])))
    assert (values <= peaks_by_degree(cell, len(basis)).sum(axis=0) * (1 + 1e-12)).all()


@pytest.mark.serial
def test_a_product_moves_what_exceeds_the_top_degree_into_its_rest():
    # (1 + 2 t + r) (3 + t²), with |r| ≤ ½, is 3 + 6 t + t² and a rest of at most 2 + 2.
    first = Majorant(np.array([[1.0], [2.0]]), np.array([[0.5]]), 2)
    second = Majorant(np.array([[3.0], [0.0], [1.0]]), np.zeros((1, 1)), 2)
    for product in (first * second, second * first):
        assert [product.beyond(degree).item() for degree in (-1, 0, 1, 2)] == [14, 11, 5, 4]


@pytest.mark.serial
@pytest.mark.parametrize("cell", CELLS, ids=str)
@pytest.mark.parametrize("degree", [8, 10, 12])
def test_a_composite_rule_shares_no_cut_with_the_next_or_with_its_check(cell, degree):
    def cuts(splits):
        if cell.is_simplex:
            return np.setdiff1d(cell.subdivision(splits).round(12), [0, 1])
        return np.setdiff1d(_unequal_boxes(cell.dim, splits)[0], [0])

    coarse, fine = refinement._splits(gauss(cell, degree))
    for first, second in [(coarse, fine), (coarse, coarse + 1), (fine, fine + 1)]:
        assert not np.intersect1d(cuts(first), cuts(second)).size
