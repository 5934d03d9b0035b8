"""Enclosures compute and print so that the exact result always stays inside."""

import math
import operator
import re
from fractions import Fraction

import numpy as np
import pytest
from dolfinx import mesh

import rtrecover
from meshes import WORLD
from rtrecover.postprocessing.results import as_estimate

OPERATIONS = [operator.add, operator.sub, operator.mul, operator.truediv]


def poisson(msh, source=1.0):
    return rtrecover.MixedProblem(msh, 1, source=source, dirichlet=0.0)


@pytest.fixture(scope="module")
def msh():
    return mesh.create_unit_square(WORLD, 2, 2)


@pytest.fixture(scope="module")
def about(msh):
    cells = msh.topology.index_map(2).size_local
    return lambda value, half: as_estimate(
        msh, value, half, np.full(cells, half / 8), 0.0, "it is so"
    )


def draws(about, seed):
    """Enclosures of all sizes and signs, from a few roundings wide to wider than their values."""
    rng = np.random.default_rng(seed)
    values = rng.normal(size=30) * 10.0 ** rng.integers(-12, 12, 30)
    return [about(value, abs(value) * 10 ** rng.uniform(-17, 0.5)) for value in values]


def ends(operand):
    numbers = (operand.lower, operand.upper) if hasattr(operand, "lower") else (operand,)
    return [Fraction(each) for each in numbers]


@pytest.mark.serial
@pytest.mark.parametrize("operation", OPERATIONS)
def test_real_results_hold_the_exact_ones_and_hardly_more(about, operation):
    numbers = [3, -0.1, np.float64(7.3), Fraction(1, 3), 10**30 + 1]
    for first, second in zip(draws(about, 0), draws(about, 1)[5:] + numbers, strict=True):
        for a, b in [(first, second), (second, first)]:
            result = operation(a, b)
            if operation is operator.truediv and min(ends(b)) <= 0 <= max(ends(b)):
                assert (result.lower, result.upper) == (-math.inf, math.inf)
                continue
            exact = [operation(x, y) for x in ends(a) for y in ends(b)]
            assert result.lower <= min(exact) <= max(exact) <= result.upper
            # A quotient with a number that is no float takes three roundings.
            assert result.half_width <= (max(exact) - min(exact)) / 2 + 2e-15 * max(map(abs, exact))
            assert result.value in result


@pytest.mark.serial
@pytest.mark.parametrize("operation", OPERATIONS)
def test_complex_results_hold_those_of_the_discs_rims(about, operation):
    a = about(3 - 4j, 0.5)
    circle = np.exp(2j * np.pi * np.arange(40) / 40)
    for b, members in [
        (about(1 + 2j, 0.25), 1 + 2j + 0.25 * circle),
        (about(-2.0, 0.5), [-2.5, -1.5]),
        (2j, [2j]),
    ]:
        result = operation(a, b)
        exact = operation((3 - 4j + 0.5 * circle)[:, None], np.array(members)).ravel()
        assert all(each in result for each in exact)
        assert result.half_width < 1.1 * abs(exact - complex(result)).max()
    assert (abs(a).lower, abs(a).upper) == pytest.approx((4.5, 5.5))
    assert 3.45 - 3.55j not in a
    assert str(a) == "(3-4j) ± 0.51 (estimated, not a bound)"


def test_a_result_has_the_weakest_certainty_and_needs_no_other_rank(msh, about):
    proved = poisson(msh).enclose(weight=1.0)
    sampled = poisson(msh, lambda x: np.exp(x[0])).enclose(weight=1.0)
    elsewhere = poisson(mesh.create_unit_square(WORLD, 3, 3)).enclose(weight=1.0)
    estimated = about(1.0, 0.1)
    if WORLD.rank == 0:
        assert ((3 - proved) / 2).certainty == abs(-proved).certainty == "proved"
        assert (proved / sampled).certainty == "sampled"
        assert sum([sampled, estimated, proved]).certainty == "estimated"
        assert "estimated" in f"{proved * estimated:.2f}"
        assert "estimated" not in str(proved)
        assert 0 in proved - elsewhere
        assert (proved - elsewhere).indicators is None
        assert proved in proved + 0 * estimated
        assert estimated not in proved
        assert float(proved) == proved.value


@pytest.mark.serial
def test_mistakes_and_infinite_enclosures(about):
    finite = about(2.0, 0.5)
    everything = finite / about(0.1, 0.2)
    for result in (everything - everything, everything * finite, 1 / everything, -everything):
        assert (result.lower, result.upper) == (-math.inf, math.inf)
    assert math.nan not in finite
    assert str(3 * about(0.0, 0.0) + 0 * everything).startswith("0 ± 0 ")
    assert (about(1e-200, 1e-201) * 1e-200).upper > 0  # An underflow is no exact zero.
    with pytest.raises(ZeroDivisionError):
        finite / 0
    for mistake in (lambda: finite + "1", lambda: "2" in finite, lambda: finite < 3):
        with pytest.raises(TypeError):
            mistake()
    with pytest.raises(ValueError, match="Invalid format"):
        f"{finite:d}"


@pytest.mark.serial
def test_formats_are_those_of_a_float_and_round_outwards(about):
    flow = about(10287.954, 0.0123)
    for specification, text in {
        "": "10287.954 ± 0.013",
        "+": "+10287.954 ± 0.013",
        ",.1f": "10,288.0 ± 0.1",
        ".2e": "1.03e+04 ± 1.3e+01",
        ".7g": "10287.95 ± 0.017",
        ".0%": "1028795% ± 2%",
    }.items():
        assert format(flow, specification) == f"{text} (estimated, not a bound)"
    assert format(flow, "*<45.1f") == "10288.0 ± 0.1 (estimated, not a bound)*******"
    for enclosure in draws(about, 2):
        for specification in ("", "f", ".0f", ".20f", ".3e", "E", ".4", "g"):
            text = format(enclosure, specification).removesuffix(" (estimated, not a bound)")
            value, half, exponent = re.fullmatch(r"\(?(\S+) ± ([^)]+)\)?(.*)", text).groups()
            middle = Fraction(value + exponent)
            radius = Fraction(half + exponent)
            assert middle - radius <= enclosure.lower <= enclosure.upper <= middle + radius
