"""A formula has the values that DOLFINx gives it, in a real or a complex build, or is refused."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem

from fields import evaluate
from meshes import CELLS, WORLD, irregular
from problems import driven, square
from random_formulas import IS_COMPLEX, Formulas
from rtrecover.cellwise.formulas import Expression
from rtrecover.cellwise.regions import Region
from rtrecover.reference.polynomials import legendre
from rtrecover.reference.rules import gauss


def drawn_mesh(seed):
    """Each kind of cell in turn; straight for four seeds, and then curved for four."""
    return irregular(CELLS[seed % 4], 2, order=1 + seed // 4 % 2)


def finite_part(formula):
    """The formula, with a mark in place of NaN and of huge values, which have no digits left."""
    return ufl.conditional(ufl.real(abs(1e-3 * formula)) < 1, formula, -12345)


def sampled(formula, cells, rule):
    field = Expression(formula, cells.mesh, default_scalar_type)
    return field, cells.map(rule, lambda _, values: values, field)


@pytest.mark.parametrize("seed", [0, 5, pytest.param(2, marks=pytest.mark.serial)])
def test_drawn_formulas_have_the_values_of_ffcx(seed):
    msh = drawn_mesh(seed)
    draw = Formulas(msh, seed)
    formulas = [draw.scalar(1 + i % 3) for i in range(30)]
    together = ufl.as_vector([*map(finite_part, formulas)])
    cells = Region.whole(msh)
    rule = gauss(cells.reference, 2)
    _, ours = sampled(together, cells, rule)
    compiled = fem.Expression(
        together,
        rule.points,
        msh.comm,
        form_compiler_options={"table_rtol": 1e-15, "table_atol": 1e-14},
        jit_options={"cffi_extra_compile_args": ["-O0"]},
    )
    theirs = evaluate(compiled, msh, cells.cells)
    # Poles and cancellation magnify the rounding. A wrong operator changes the first digit.
    is_wrong = ~np.isclose(ours, theirs, rtol=1e-7, atol=1e-7).all(axis=(0, 1))
    assert not [str(formulas[i]) for i in np.flatnonzero(is_wrong)]
    assert WORLD.allreduce((theirs == -12345).sum()) < 0.3 * WORLD.allreduce(theirs.size)


@pytest.mark.serial
@pytest.mark.parametrize("seed", [0, 1])
def test_drawn_formulas_have_the_degree_that_they_claim(seed):
    msh = drawn_mesh(seed)
    draw = Formulas(msh, seed)
    cells = Region.whole(msh)
    rule = gauss(cells.reference, 14)
    claims = 0
    for formula in [draw.scalar(i % 3) for i in range(60)]:
        degree = Expression(formula, msh, default_scalar_type).degree
        if degree is None or degree > 6:
            continue
        # A factor that is no polynomial makes sure that every point is evaluated.
        one = ufl.conditional(ufl.SpatialCoordinate(msh)[0] < 9, 1, 0)
        _, values = sampled(finite_part(formula) * one, cells, rule)
        values = values[(values != -12345).all(axis=1)]
        basis = legendre(cells.reference, degree)
        projected = basis.combine(basis.moments(values, rule), rule.points)
        assert abs(projected - values).max(initial=0) < 1e-9, str(formula)
        claims += 1
    assert claims > 10


def total_source(source_of):
    """The integral of a source over the unit square, as the flow that leaves it."""
    msh, tags = square(4)
    return -driven(msh, tags, source=source_of(msh), dirichlet={1: 0}).inflow(1)


def negative_function(msh):
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    u.x.array[:] = -4
    return u


def negative_geometry(msh):
    return -4 * 32 * ufl.CellVolume(msh)


def negative_constant(msh):
    return -fem.Constant(msh, default_scalar_type(4))


@pytest.mark.parametrize("minus_four", [negative_function, negative_geometry, negative_constant])
def test_beyond_the_real_domain(minus_four):
    for formula, principal_value in [
        (ufl.sqrt, 2j),
        (ufl.ln, np.log(4) + np.pi * 1j),
        (lambda a: a**1.5, -8j),
        (ufl.acos, np.pi - np.arccosh(4) * 1j),
    ]:

        def source_of(msh, formula=formula):
            return formula(minus_four(msh))

        if IS_COMPLEX:
            assert total_source(source_of) == pytest.approx(principal_value)
        else:
            with pytest.raises(ValueError, match="source is NaN or infinite"):
                total_source(source_of)

    def clipped(msh):
        root = ufl.real(ufl.sqrt(minus_four(msh)))
        return ufl.max_value(root, 3) + ufl.min_value(-1, root)

    assert total_source(clipped) == pytest.approx(2)


def test_a_steep_logistic_function_overflows_to_zero():
    def logistic(msh):
        return 1 + 1 / (1 + 2 * ufl.exp(-500 * negative_function(msh)))

    assert total_source(logistic) == pytest.approx(1)


def test_a_constant_basis_function_need_not_be_one():
    def orthonormal(msh):
        variant = basix.LagrangeVariant.legendre
        element = basix.ufl.element("DG", "triangle", 0, lagrange_variant=variant)
        u = fem.Function(fem.functionspace(msh, element))
        u.interpolate(lambda x: np.full(x.shape[1], 3))
        return u

    assert total_source(orthonormal) == pytest.approx(3)


def test_a_material_number_is_compared_exactly():
    def in_material_three(msh):
        material = fem.Function(fem.functionspace(msh, ("DG", 0)))
        material.x.array[:] = 3
        return ufl.conditional(ufl.eq(material, 3), 5, 0)

    assert total_source(in_material_three) == pytest.approx(5)


def test_what_has_no_value_is_refused_by_name():
    msh, tags = square(2)
    x = ufl.SpatialCoordinate(msh)
    u = negative_function(msh)
    stored = fem.Function(
        fem.functionspace(msh, basix.ufl.quadrature_element("triangle", degree=2))
    )
    for formula, cause in [
        (ufl.cell_avg(u), "has a CellAvg.*Project"),
        (ufl.facet_avg(x[0]), "has a FacetAvg.*Project"),
        (ufl.TestFunction(u.function_space), "has a test or trial function"),
        (ufl.Constant(msh), "has .* symbol without values"),
        (x[0] < 1, "is a condition"),
        (x[ufl.Index()], "has a free index"),
        (ufl.classes.ReferenceNormal(msh)[0], "has a ReferenceNormal"),
        (stored.dx(0), "has the derivative of a function that is known at quadrature points"),
    ]:
        for name in ("source", "neumann"):
            with pytest.raises(ValueError, match=f"{name} {cause}"):
                driven(msh, tags, **{name: formula})
    with pytest.raises(ValueError, match="neumann is known at quadrature points only"):
        driven(msh, tags, neumann=stored).solve()
    curved = irregular("triangle", 2, order=2)
    with pytest.raises(ValueError, match=r"source has a CellDiameter.*on this mesh"):
        driven(curved, None, dirichlet=0, neumann=None, source=ufl.CellDiameter(curved))
