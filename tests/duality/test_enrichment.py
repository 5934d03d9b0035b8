"""The space of the next degree contains the user's, and its residuals reach the right cells."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

import rtrecover
from equations import square, waves
from meshes import WORLD, irregular
from rtrecover.duality.enrichment import enriched, transfer
from rtrecover.forms.statement import read_statement


@pytest.mark.parametrize(
    ("family", "cell", "degree", "options"),
    [
        ("P", "triangle", 3, {"shape": (2, 2), "symmetry": True}),
        ("P", "hexahedron", 2, {"shape": (3,)}),
        ("DG", "quadrilateral", 0, {}),
        ("DG", "tetrahedron", 1, {}),
        ("DPC", "quadrilateral", 1, {}),
        ("S", "quadrilateral", 2, {}),
        ("RT", "hexahedron", 1, {}),
        ("BDM", "triangle", 2, {}),
        ("N1curl", "tetrahedron", 2, {}),
        ("N2curl", "triangle", 1, {}),
        ("Regge", "triangle", 0, {}),
        ("HHJ", "triangle", 1, {}),
    ],
)
def test_a_function_survives_the_way_up_and_down(family, cell, degree, options):
    V = fem.functionspace(irregular(cell, 2), basix.ufl.element(family, cell, degree, **options))
    u = fem.Function(V)
    u.x.array[:] = np.random.default_rng(WORLD.rank).normal(size=len(u.x.array))
    u.x.scatter_forward()
    rich = enriched(read_statement(ufl.inner(u, ufl.TestFunction(V)) * ufl.dx == 0, u)).u
    back = fem.Function(V)
    transfer(rich, back)
    assert rich.ufl_element().degree == degree + 1
    assert back.x.array == pytest.approx(u.x.array, abs=1e-10)


def test_the_indicators_lie_where_the_source_and_the_weight_are():
    def peak(x):
        return np.exp(-100 * ((x[0] - 0.25) ** 2 + (x[1] - 0.75) ** 2))

    result = waves(square(12), peak, peak).solve()
    near, far = rtrecover.probe(result.indicators, [[0.27, 0.76], [0.77, 0.26]])
    assert near**2 > 100 * far**2
