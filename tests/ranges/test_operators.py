"""Each operator's range holds its dense samples, and is no wider than its method implies."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh

from on_pieces import check_against_samples, random_pieces, ranges_of
from random_formulas import SMOOTH
from rtrecover.cellwise.formulas import Expression
from rtrecover.ranges import tensors

pytestmark = pytest.mark.serial


def step(condition, a=1.0, b=0.0):
    return ufl.conditional(condition, a, b)


FUNCTIONS = [*SMOOTH, ufl.sqrt, ufl.ln, ufl.acos, ufl.asin, ufl.atan, ufl.erf, ufl.sign]
OPERATORS = {
    **{each.__name__: lambda a, b, f=each: f(a) for each in FUNCTIONS},
    "sum": lambda a, b: a + b,
    "product": lambda a, b: a * b,
    "square": lambda a, b: a * a,
    "quotient": lambda a, b: a / b,
    **{f"power {p}": lambda a, b, p=p: a**p for p in (3, 4, -1, -2, 0.3, 2.5, -1.5)},
    "varying power": lambda a, b: a**b,
    "exponential": lambda a, b: 3**b,
    "power to a step": lambda a, b: a ** step(b < 0, 2, 3),
    "atan2": ufl.atan2,
    "abs": lambda a, b: abs(a),
    "min": ufl.min_value,
    "max": ufl.max_value,
    "max with NaN": lambda a, b: ufl.max_value(ufl.sqrt(a) + 1, b),
    "min of two NaN": lambda a, b: ufl.min_value(ufl.ln(a), ufl.sqrt(b)),
    **{
        name: lambda a, b, name=name: step(getattr(ufl, name)(a, b), a, ufl.exp(b))
        for name in ("lt", "le", "gt", "ge")
    },
    **{
        f"{name} with ties": lambda a, b, name=name: step(
            getattr(ufl, name)(ufl.max_value(a, 0), ufl.max_value(b, 0)), a, 2
        )
        for name in ("lt", "le", "gt", "ge", "eq", "ne")
    },
    "comparison with NaN": lambda a, b: step(ufl.sqrt(a) > -1, b, 5) + step(ufl.ln(b) <= 9),
    "and": lambda a, b: step(ufl.And(a < 0, b > 0), a * b, 1),
    "or": lambda a, b: step(ufl.Or(a < 0, ufl.Not(b > 0)), a * b, 1),
    "opposites": lambda a, b: step(a < b) - 3 * step(a > b) + 7 * step(a >= b),
    "opposites with ties": lambda a, b: step(abs(a) < a) + step(abs(a) > a),
    "guarded root": lambda a, b: step(a > 0, ufl.sqrt(a), b),
    "overflow": lambda a, b: 1 / (1 + ufl.exp(2000 * a)),
    "streak": lambda a, b: ufl.exp(-((a / 0.002) ** 2)),
    "small units": lambda a, b: 1 / (1e-30 * ufl.exp(a)),
}


def operands(msh):
    """Two formulas that are not affine, pass through zero, and exceed 1."""
    x, y = map(ufl.real, ufl.SpatialCoordinate(msh))
    return 4 * x - 2.1 + x * y, 1.7 - 3 * y - ufl.sin(2 * x)


@pytest.fixture(scope="module")
def square():
    return mesh.create_unit_square(MPI.COMM_SELF, 1, 1)


@pytest.mark.parametrize("name", OPERATORS)
def test_an_operator_against_dense_samples(square, name):
    formula = OPERATORS[name](*operands(square))
    pieces = random_pieces(square, np.random.default_rng(1), 300)
    found = check_against_samples(formula, square, pieces)
    assert found.real.is_smooth.mean() > 0.1  # An infinite range would hold any sample.


COMPLEX = {
    "arithmetic": lambda a, b: (a + 1j * b) * ufl.conj(b - 2j) / (a - 0.5j * b) + 1j,
    "wave": lambda a, b: ufl.exp((1 + 5j) * a) * abs(a + 1j * b),
    "parts": lambda a, b: step(ufl.imag(b * 1j) < ufl.real(a + 1j), 1j * a, b),
    "equal": lambda a, b: step(ufl.eq(1j * ufl.max_value(a, 0), 0), 1j, b),
    "branch cuts": lambda a, b: ufl.sqrt(a) + ufl.ln(b),
    "function without a complex rule": lambda a, b: ufl.sin(step(a < 0, 1j * b, b)),
}


@pytest.mark.parametrize("name", COMPLEX)
def test_a_complex_formula_against_dense_samples(square, name):
    field = Expression(COMPLEX[name](*operands(square)), square, np.complex128)
    pieces = random_pieces(square, np.random.default_rng(1), 300)
    assert tensors.is_smooth(check_against_samples(field, square, pieces)).mean() > 0.05


@pytest.mark.parametrize(
    ("function", "taylor"),
    [
        (ufl.exp, np.exp(0.5) / 720),
        (ufl.ln, 2**6 / 6),
        (lambda u: 1 / u, 2**7),
        (ufl.sqrt, 21 / 1024 * 0.5**-5.5),
    ],
)
def test_a_slope_tends_to_the_taylor_coefficient(function, taylor):
    h = 1e-3
    corners = [[0.5 - h, 0], [0.5 + h, 1]]
    msh = mesh.create_rectangle(MPI.COMM_SELF, corners, [1, 1], mesh.CellType.quadrilateral)
    found = ranges_of(function(ufl.SpatialCoordinate(msh)[0]), msh, order=6)
    assert 1 <= found.slope(6)[0] / (taylor * h**6) < 1 + 20 * h


def test_polynomials_have_no_distance_from_their_degree(square):
    x, y = ufl.SpatialCoordinate(square)
    found = ranges_of((x - y) ** 3 * y / 7 + x, square, order=8)
    assert found.distance(3).all()
    assert not found.distance(4).any()


def test_a_guarded_exponent_may_be_infinite_in_some_cells(square):
    n = fem.Function(fem.functionspace(square, ("DG", 0)))
    n.x.array[0] = 1
    x = ufl.real(ufl.SpatialCoordinate(square)[0])
    found = ranges_of(step(ufl.real(n) > 0, x ** (1 / n)), square)
    assert found.real.high == pytest.approx([1, 0])


def test_what_cannot_be_negative_is_not(square):
    x, y = map(ufl.real, ufl.SpatialCoordinate(square))
    u = x - 0.3 * y - 0.4
    for formula in (u * u, u**2, abs(u), ufl.max_value(u, 0), ufl.exp(-1e4 * u)):
        assert (ranges_of(formula, square).low >= 0).all()


def test_a_sum_of_indicators_takes_only_the_values_of_its_cases(square):
    x, y = map(ufl.real, ufl.SpatialCoordinate(square))
    inside = step(ufl.And(x < 0.4, y < 0.3))
    for formula in (inside + 100 * (1 - inside), step(x < 0.4) + 100 * step(x > 0.4)):
        found = ranges_of(formula, square)
        assert (found.low.min(), found.high.max()) == (1, 100)


def test_a_tie_of_constants_is_broken_as_at_a_point(square):
    x = ufl.real(ufl.SpatialCoordinate(square)[0])
    third = step(x < 2, 49.0, 0.0) / ufl.real(fem.Constant(square, default_scalar_type(49)))
    assert (ranges_of(step(third < 1, 5, 7), square).low == 7).all()  # 49 (1 / 49) is below 1.
