"""NumPy gives the values that FFCx gives, at the very points that it is asked for."""

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem

from cases import grids
from fields import evaluate, largest
from meshes import from_arrays
from rtrecover.cellwise.formulas import Expression
from rtrecover.cellwise.regions import Region
from rtrecover.reference.rules import Rule, gauss


def sampled(formula, region, rule):
    field = Expression(formula, region.mesh, default_scalar_type)
    return region.map(rule, lambda _, values: values, field)


@pytest.mark.parametrize("dim", [2, 3])
def test_every_operation_against_ffcx(dim):
    msh = from_arrays(*grids.perturbed(2, dim=dim))
    x, n, i, j = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh), *ufl.indices(2)
    c = fem.Constant(msh, np.arange(1, dim**2 + 1, dtype=default_scalar_type).reshape(dim, dim))
    f = fem.Function(fem.functionspace(msh, ("Lagrange", 2, (dim,))))
    f.interpolate(lambda x: np.cos(x[:dim] + x[1]))
    t, s = ufl.real(0.1 + 0.8 * x[0]), ufl.real(x[1] - 0.4)
    functions = [
        "sqrt",
        "exp",
        "ln",
        "cos",
        "sin",
        "tan",
        "cosh",
        "sinh",
        "tanh",
        "acos",
        "asin",
        "atan",
        "conj",
        "real",
        "imag",
    ]
    tensor = ufl.inv(c * c.T + ufl.outer(x, f) + ufl.Identity(dim))
    tests = [t < s, t >= s, ufl.Or(t > 0.5, s <= 0), ufl.And(ufl.ne(t, s), ufl.Not(ufl.eq(s, 2)))]
    formula = ufl.as_vector(
        [
            *(getattr(ufl, name)(t) for name in functions),
            *(ufl.conditional(test, x, -f)[1] for test in tests),
            *(abs(s) ** 1.5 / t, s**3, 2**t, ufl.min_value(s, t), ufl.max_value(s, t), ufl.sign(s)),
            *(ufl.det(tensor), ufl.tr(tensor), (tensor * n)[0], tensor[i, j] * c[j, i]),
            *(ufl.div(ufl.sin(ufl.dot(x, x)) * ufl.grad(t**2 * s)), ufl.variable(t) * f[1], 0),
            *(
                [ufl.erf(t), ufl.atan2(s, t), ufl.bessel_J(1, t), ufl.bessel_Y(0, t)]
                if default_scalar_type == np.float64
                else []
            ),
        ]
    )
    cells = Region.whole(msh)
    rule = gauss(cells.reference.facet, 3)
    points = cells.reference.on_side(rule.points, 1)
    sides = cells.sides_where(np.eye(dim + 1)[cells.cells * 0 + 1])
    ours = sampled(formula, sides, rule)
    # Side 1 lies where the first reference coordinate vanishes.
    inwards = ufl.inv(ufl.Jacobian(msh))[0, :]
    formula = ufl.replace(formula, {n: -inwards / ufl.sqrt(ufl.dot(inwards, inwards))})
    theirs = evaluate(fem.Expression(formula, points, msh.comm), msh, cells.cells)
    assert largest(ours - theirs) < 1e-12 * largest(theirs)


def test_a_point_beside_a_corner_is_not_moved_onto_it():
    cells = Region.whole(msh := from_arrays(*grids.perturbed(2)))
    x = fem.Function(fem.functionspace(msh, ("RT", 1)))
    x.interpolate(lambda x: x[:2])
    for inset in (1e-10, 3e-10):
        rule = Rule(
            cells.reference,
            np.array([[0.25, 0.5 + inset], [inset, 1 - 2 * inset]]),
            np.full(2, 0.5),
        )
        found = sampled(x, cells, rule)
        exact = cells.map(rule, lambda qp: np.moveaxis(qp.x[:2], 0, 2))
        assert largest(found - exact) < 1e-14
