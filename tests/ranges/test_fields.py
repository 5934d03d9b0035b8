"""All kinds of fields have ranges that hold their samples, on all kinds of cells and sides."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh

from cases import grids
from meshes import CELLS, from_arrays, irregular
from on_pieces import as_field, check, check_against_samples, random_pieces, ranges_of
from random_formulas import Formulas
from rtrecover.algebra import tensors as at_points
from rtrecover.cellwise.fields import Combination, PerCell, Uniform
from rtrecover.cellwise.formulas import Expression, PythonFunction
from rtrecover.cellwise.functions import FunctionField
from rtrecover.cellwise.inverses import inverse_ranges
from rtrecover.cellwise.pieces import Pieces
from rtrecover.cellwise.regions import Region
from rtrecover.equation.composite import ByMaterial, Patchwork, applied, resisted, scaled, sum_of
from rtrecover.equation.twins import TwoSidedExpression
from rtrecover.ranges import tensors
from rtrecover.reference.polynomials import legendre

MAPS = [(cell, order) for cell in CELLS for order in (1, 2)]


def coordinates(msh):
    return [ufl.real(each) for each in ufl.SpatialCoordinate(msh)]


def small(cell, order=1):
    return irregular(cell, 2, order, comm=MPI.COMM_SELF)


@pytest.mark.serial
@pytest.mark.parametrize(("cell", "order"), MAPS)
def test_random_formulas(cell, order):
    msh = small(cell, order)
    formulas = Formulas(msh, 0)
    rng = np.random.default_rng(0)
    smooth = []
    for side in (None, 1, None, 2):
        field = as_field(formulas.scalar(2), msh)
        if not field.without_ranges:
            found = check_against_samples(field, msh, random_pieces(msh, rng, 12, side))
            smooth.append(tensors.is_smooth(found))
    assert np.mean(smooth) > 0.3


@pytest.mark.serial
@pytest.mark.parametrize(("cell", "order"), MAPS)
def test_the_geometry(cell, order):
    msh = small(cell, order)
    rng = np.random.default_rng(0)
    of_cells = ("jacobian", "inverse_jacobian", "volume")
    for side, names in ((None, of_cells), (1, ("area_normal", "measure"))):
        pieces = random_pieces(msh, rng, 10, side)
        for name in names:
            found = getattr(pieces, name)
            check(found, lambda points: getattr(pieces.at(points), name), pieces.reference)  # noqa: B023
            assert tensors.is_smooth(found).all()
    check_against_samples(ufl.FacetNormal(msh) * ufl.FacetArea(msh), msh, pieces)


@pytest.mark.serial
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_composite_fields(cell):
    msh = small(cell, 2)
    rng = np.random.default_rng(0)
    x, y = coordinates(msh)
    whole = Region.whole(msh)
    function = fem.Function(fem.functionspace(msh, ("Lagrange", 3)))
    function.interpolate(lambda x: 2 + np.sin(3 * x[0] * x[1]))
    scalar = FunctionField(function)
    vector = as_field(ufl.as_vector([ufl.exp(x), abs(y - 0.3)]), msh)
    tensor = as_field(ufl.as_matrix([[2 + x, y / 2], [y / 3, 3]]), msh)
    diagonal = PerCell(rng.uniform(1, 2, (len(whole), 2)), diagonal=True)
    K = ByMaterial("K", [scalar, tensor, diagonal, Uniform(lambda: 2.0)], np.arange(len(whole)) % 4)
    basis = legendre(whole.reference, 3)
    polynomial, flux = (
        Combination(each, rng.normal(size=(len(whole), len(each))))
        for each in (basis, basis.gradient)
    )
    marks = np.arange(len(whole)) % 3
    patchwork = Patchwork("f", [(polynomial, marks > 0), (scalar, marks == 1)])
    products = applied(K, vector), applied(scalar, flux), resisted(K, vector)
    for field in (K, patchwork, sum_of(patchwork, scaled(-2, scalar)), *products):
        assert not field.without_ranges
        found = check_against_samples(field, msh, random_pieces(msh, rng, 30))
        assert np.isfinite(tensors.size(found)).all()


@pytest.mark.parametrize(("cell", "order"), [("triangle", 2), ("hexahedron", 1)])
def test_a_formula_of_both_sides(cell, order):
    msh = irregular(cell, 2, order)
    whole = Region.whole(msh)
    dim = msh.topology.dim
    msh.topology.create_connectivity(dim - 1, dim)
    facets = msh.topology.connectivity(dim, dim - 1).array.reshape(-1, len(whole.reference.sides))
    outer = mesh.exterior_facet_indices(msh.topology)
    sides = whole.sides_where(~np.isin(facets[: len(whole)], outer))
    T = fem.Function(fem.functionspace(msh, ("DG", 2)))
    T.x.array[:] = np.random.default_rng(0).uniform(0, 1, T.x.array.shape)
    formula = ufl.exp(ufl.jump(T)) + ufl.dot(ufl.grad(T), ufl.FacetNormal(msh))("-")
    field = TwoSidedExpression(formula, sides, default_scalar_type, "contact", is_shared=False)
    pieces = random_pieces(msh, np.random.default_rng(0), 10, 1, sides.cells[sides.sides == 1])
    assert tensors.is_smooth(check_against_samples(field, msh, pieces)).all()


@pytest.mark.serial
@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("origin", [0, -0.3, 5e6])
def test_a_step_on_a_mesh_line_is_exact_and_one_beside_it_is_seen(cell, origin):
    kind = mesh.CellType[cell]
    dim = mesh.cell_dim(kind)
    create = mesh.create_rectangle if dim == 2 else mesh.create_box
    msh = create(MPI.COMM_SELF, [dim * [origin], dim * [origin + 1]], [10, 10, 1][:dim], kind)
    x, y, *_ = coordinates(msh)
    edges = [x < origin + 0.3, x - origin >= 0.7, abs(y - origin - 0.5) < 0.1]
    for edge in edges + [x < y] * (cell == "triangle"):
        found = ranges_of(ufl.conditional(edge, 1.0, 100.0), msh)
        assert not found.distance(0).any()
        assert set(found.low) == {1, 100}
    found = ranges_of(ufl.conditional(x < origin + 0.3 + 1e-7, 1.0, 100.0), msh)
    assert set(found.distance(1)) == {0, 49.5}


@pytest.mark.serial
@pytest.mark.parametrize(("cell", "order"), MAPS[1:4])
def test_an_oblique_mesh_line_between_distorted_cells(cell, order):
    square = grids.bricks(4, shift=0) if cell == "quadrilateral" else grids.perturbed(4, shift=0)
    points, cells = grids.quadratic(*square) if order == 2 else square
    msh = from_arrays(points, cells, MPI.COMM_SELF, order=order)
    x, y = msh.geometry.x.T[:2]
    y += 0.1 * np.sin(9 * x + 5 * y)
    x += 0.1 * np.sin(7 * y) * (x - 0.5)
    x += 0.3 * y
    x, y = coordinates(msh)
    assert ranges_of(ufl.conditional(x - 0.3 * y < 0.5, 1.0, 2.0), msh).is_smooth.all()


@pytest.mark.serial
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_the_inverse_and_the_spectrum_of_a_tensor_that_jumps(cell):
    msh = small(cell)
    rng = np.random.default_rng(0)
    x, y, *_ = coordinates(msh)
    dim = msh.geometry.dim
    A = ufl.as_matrix((np.eye(dim) + 1).tolist()) * (1 + y / 4)
    B = ufl.as_matrix((100 * (dim + 1) * np.eye(dim) - 100).tolist())
    ranger = as_field(ufl.conditional(x < 0.4, A, B), msh).ranger(False)
    sampler = as_field(ufl.conditional(x < 0.4, A, B), msh).sampler(None, False)
    pieces = random_pieces(msh, rng, 200)
    inverse = pieces.by_cases(lambda each: tensors.inverse(ranger(each)))
    check(inverse, lambda points: at_points.inverse(sampler(pieces.at(points))), pieces.reference)
    assert not tensors.is_smooth(inverse).all()
    assert tensors.size(inverse).max() < 3

    spectrum = pieces.by_cases(lambda each: tensors.spectrum(ranger(each)))
    for end in (0, -1):

        def sample(points, end=end):
            return np.linalg.eigvalsh(sampler(pieces.at(points)))[..., end]

        check(spectrum, sample, pieces.reference)
    assert spectrum.low.min() > 0.9  # The least eigenvalue of A is 1 + y / 4.
    assert spectrum.high.max() == pytest.approx(100 * (dim + 1))


def inverse_of(field, pieces):
    ranger = field.ranger(False)
    return inverse_ranges(field, ranger, pieces, ranger(pieces))


def turning(msh, least):
    """A tensor with the eigenvalues 1 and ``least``, whose axes turn."""
    x, y, *_ = coordinates(msh)
    axis = ufl.as_vector([ufl.cos(x + y), ufl.sin(x + y), 0][: msh.geometry.dim])
    return least * ufl.Identity(len(axis)) + (1 - least) * ufl.outer(axis, axis)


@pytest.mark.serial
@pytest.mark.parametrize("cell", CELLS)
def test_the_inverse_of_a_tensor_whose_determinant_cancels(cell):
    msh = small(cell)
    field = as_field(turning(msh, 1e-2), msh)
    pieces = random_pieces(msh, np.random.default_rng(0), 30)
    inverse = inverse_of(field, pieces)
    sampler = field.sampler(None, False)
    check(inverse, lambda points: at_points.inverse(sampler(pieces.at(points))), pieces.reference)
    plain = tensors.inverse(field.ranger(False)(pieces))
    assert (tensors.size(inverse) < 1e3).mean() > 0.1 + (tensors.size(plain) < 1e3).mean()


@pytest.mark.serial
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_the_inverse_of_a_function_times_a_constant_tensor(cell):
    msh = small(cell)
    x, y, *_ = coordinates(msh)
    shape = ufl.as_matrix((np.eye(msh.geometry.dim) + 100).tolist())
    field = as_field((1e-3 + abs(x - 0.4) * ufl.exp(y)) * shape / 3, msh)
    pieces = random_pieces(msh, np.random.default_rng(0), 30)
    inverse = inverse_of(field, pieces)
    sampler = field.sampler(None, False)
    check(inverse, lambda points: at_points.inverse(sampler(pieces.at(points))), pieces.reference)
    assert np.isfinite(tensors.size(inverse)).all()


@pytest.mark.serial
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
@pytest.mark.parametrize("power", [ufl.exp, lambda u: 3**u], ids=["exp", "3"])
def test_the_inverse_of_a_steep_exponential_is_close_to_a_polynomial(cell, power):
    msh = small(cell)
    x, y, *_ = coordinates(msh)
    field = as_field(fem.Constant(msh, default_scalar_type(-3)) * power(4 * x - y) / 7, msh)
    pieces = random_pieces(msh, np.random.default_rng(0), 30)
    pieces.order = 12
    inverse = inverse_of(field, pieces)
    sampler = field.sampler(None, False)
    check(inverse, lambda points: 1 / sampler(pieces.at(points)), pieces.reference)
    assert (inverse.distance(11) < 0.01 * inverse.size).all()


@pytest.mark.serial
def test_an_inverse_is_unknown_where_a_sliver_is_not_real_symmetric_and_definite():
    msh = mesh.create_unit_square(MPI.COMM_SELF, 4, 1, mesh.CellType.quadrilateral)
    x, y = coordinates(msh)
    band = ufl.conditional(abs(x - 0.41) < 1e-6, ufl.exp(y), 0)
    streak = ufl.exp(-((x - 0.41) ** 2) / 1e-12)
    whole = Region.whole(msh)
    pieces = Pieces(whole.geometry, whole.cells, None)

    def unknown(formula):
        inverse = inverse_of(Expression(formula, msh, np.complex128), pieces)
        return np.count_nonzero(np.isinf(tensors.size(inverse)))

    assert unknown(ufl.as_matrix([[9, band], [band, 9]])) == 0
    for hidden in (band, streak):
        assert unknown(ufl.as_matrix([[9, hidden], [-hidden, 9]])) == 1
        assert unknown(ufl.as_matrix([[1, 2 * hidden], [2 * hidden, 1]])) == 1
        assert unknown(1 + 1j * hidden) == 1
        assert unknown(1 - 2 * hidden) == 1
        assert unknown((1 - 2 * hidden) * ufl.as_matrix([[2, 1], [1, 2]])) == 1
    for shape in ([[2, 1], [-1, 2]], [[1, 2], [2, 1]]):
        assert unknown((1 + y) * ufl.as_matrix(shape)) == 4
    assert unknown(ufl.as_matrix([[1, 2 + y], [2 + y, 1]])) == 4


@pytest.mark.serial
def test_what_has_no_rule_says_so_by_name():
    msh = small("triangle")
    x, _ = coordinates(msh)
    python = PythonFunction(np.sin, [()], default_scalar_type)
    python.name = "source"
    bessel = as_field(ufl.bessel_J(1, x), msh)
    bessel.name = "diffusion"
    assert sum_of(as_field(x, msh), python).without_ranges == "source is a Python function"
    assert bessel.without_ranges == "diffusion has a BesselJ"
    of_a_constant = x * ufl.bessel_J(1, fem.Constant(msh, default_scalar_type(2)))
    assert not as_field(of_a_constant, msh).without_ranges
    assert ranges_of(of_a_constant, msh).is_smooth.all()
