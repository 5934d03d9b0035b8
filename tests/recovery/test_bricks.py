"""Recovery on quadrilaterals and hexahedra."""

import warnings
from dataclasses import astuple

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.spatial import KDTree

import rtrecover
from cases import exact
from cases.grids import as_quadrilaterals, bricks, perturbed, quadratic, turn_bricks
from expectations import warns
from fields import interpolated, largest, mismatch, polynomial, wavy
from meshes import WORLD, from_arrays, import_gmsh, tag_cells, tag_sides
from problems import driven
from rtrecover.bridge.slits import slit_space
from rtrecover.cellwise.regions import Region
from rtrecover.equation.data import VECTOR, Reader
from rtrecover.fit import methods
from rtrecover.recovery.operator import recover_by
from rtrecover.reference.rules import gauss
from slitting import facets_where, middles

METHODS = ["enriched", "bank-li"]


def distorted(dim, n=None, order=1):
    """Perturbed cells in every orientation, curved if the order is 2."""
    points, cells = bricks(n or 6 - dim, dim=dim, shift=0.2, turned=True)
    if order == 2:
        points, cells = quadratic(points, cells)
        points = points + 0.03 * np.sin(4 * points[:, ::-1])
    return from_arrays(points, cells, order=order)


def canonical(msh, degree, field):
    V = fem.functionspace(msh, ("RT", degree))
    return rtrecover.canonical_interpolant(field, V, quadrature_degree=3 * degree + 10)


def error(p, found):
    """‖p − found‖, without compiling a form for each solution and degree."""
    msh = found.function_space.mesh
    cells, read = Region.whole(msh), Reader(msh, found.dtype)
    rule = gauss(cells.reference, 2 * found.ufl_element().degree + 4)
    fields = [read(each, "field", VECTOR) for each in (p, found)]
    squares = cells.map(rule, lambda qp, a, b: qp.integral((abs(a - b) ** 2).sum(axis=2)), *fields)
    return np.sqrt(WORLD.allreduce(squares.sum()))


def share_of_raw_error(msh, degree, solution, corrections=0):
    problem, p, _ = exact.manufacture(msh, degree, solution)
    return error(p, problem.recover(corrections)) / error(p, problem.solve()[0])


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    ("dim", "degree"),
    [
        (2, 1),
        (2, 2),
        (3, 1),
        *(pytest.param(*x, marks=pytest.mark.serial) for x in [(2, 4), (3, 2)]),
    ],
)
def test_polynomials_are_reproduced(dim, degree, order):
    field = polynomial(degree, dim)
    flux = canonical(distorted(dim, order=order), degree, field)
    for method, bad_vertices in zip(METHODS, ["enlarge", "borrow"], strict=True):
        recovered = rtrecover.recover(flux, method, bad_vertices=bad_vertices)
        assert mismatch(recovered, field) < 1e-10


@pytest.mark.serial
@pytest.mark.parametrize("degree", [1, 2])
def test_stars_of_three_and_of_many_quadrilaterals(degree):
    field = polynomial(degree, 2)
    flux = interpolated(from_arrays(*as_quadrilaterals(*perturbed(3))), degree, field)
    for method in METHODS:
        assert mismatch(rtrecover.recover(flux, method), field) < 1e-10


@pytest.mark.serial
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.slow
def test_flat_bricks_in_map_coordinates(degree):
    size, origin = np.array([2000, 1000, 2]), np.array([5e5, 6e6, -2500])
    points, cells = bricks(3, dim=3, turned=True)

    def field(x):
        return 1e-7 * polynomial(degree, 3)((x - origin[:, None]) / size[:, None])

    flux = interpolated(from_arrays(origin + size * points, cells), degree, field)
    # The rounding of y is 2e-9 of a cell's height, and DOLFINx's Jacobians carry it.
    for method in METHODS:
        assert mismatch(rtrecover.recover(flux, method), field) < 1e-7


@pytest.mark.serial
def test_the_plain_fit_on_squares_is_the_mean_over_the_star():
    # The star's six edges across each axis lie symmetrically, so the slopes drop out.
    msh = mesh.create_unit_square(WORLD, 2, 2, mesh.CellType.quadrilateral)
    flux = canonical(msh, 1, lambda x: np.array([x[0] ** 2, x[0] ** 2]))
    found = rtrecover.probe(rtrecover.recover(flux, "bank-li"), [0.5, 0.5])
    np.testing.assert_allclose(found, [(0 + 0.25 + 1) / 3, 1 / 3])


@pytest.mark.serial
def test_the_lowest_fit_on_cubes_reads_no_facets_on_the_rim_of_its_layer():
    msh = mesh.create_unit_cube(WORLD, 6, 6, 6, mesh.CellType.hexahedron)
    recovery = rtrecover.Recovery(fem.functionspace(msh, ("RT", 1)))
    middle = abs(recovery.space.tabulate_dof_coordinates() - 0.5).max(axis=1).argmin()
    columns, _ = recovery.matrix().getRow(3 * middle)
    # The star has 36 facets, and the four cells beyond each of its six faces share four.
    assert len(columns) == 36 + 6 * 4


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.filterwarnings("ignore:The hexahedra are twisted")
@pytest.mark.parametrize("shift", [0, 0.2])
def test_the_lowest_fit_on_hexahedra_beats_the_one_with_a_rim(shift):
    def with_rim(*arguments):
        return methods.enriched(*arguments)._replace(with_rim=True, overshoot=0.0)

    problem, p, _ = exact.manufacture(from_arrays(*bricks(8, dim=3, shift=shift)), 1, exact.front)
    flux, _ = problem.solve()
    assert error(p, rtrecover.recover(flux)) < error(p, recover_by(with_rim, flux, None)[0])


@pytest.mark.parametrize(("dim", "degree", "shift"), [(2, 1, 0.2), (2, 3, 0.2), (3, 2, 0)])
def test_a_bdm_flux_gives_its_polynomial_by_every_route(dim, degree, shift):
    msh, field = from_arrays(*bricks(3, dim=dim, shift=shift, turned=True)), polynomial(degree, dim)
    flux = fem.Function(fem.functionspace(msh, ("BDM", degree)))
    flux.interpolate(field)
    recovery = rtrecover.Recovery(flux.function_space)
    product, matrix = fem.Function(recovery.space), recovery.matrix()
    matrix.mult(flux.x.petsc_vec, product.x.petsc_vec)
    matrix.destroy()
    product.x.scatter_forward()
    for recovered in (rtrecover.recover(flux), recovery(flux), product):
        assert mismatch(recovered, field) < 1e-10


def places(V):
    """(node, axis) The nodes, each moved a little into its cell if V is discontinuous."""
    x = V.tabulate_dof_coordinates()
    if V.ufl_element().discontinuous:
        by_cell = x[V.dofmap.list]
        x[V.dofmap.list] = 0.9 * by_cell + 0.1 * by_cell.mean(axis=1, keepdims=True)
    return x


@pytest.mark.parametrize("ghost_mode", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
@pytest.mark.parametrize(
    ("dim", "n", "degree", "materials", "options"),
    [
        (2, 6, 1, True, {"bad_vertices": "borrow"}),
        (2, 6, 3, False, {"method": "bank-li"}),
        (3, 3, 1, True, {}),
        (3, 5, 1, False, {}),
        (3, 3, 2, False, {}),
    ],
)
def test_neither_numbering_nor_partition_matters(dim, n, degree, materials, options, ghost_mode):
    rng, plain = np.random.default_rng(1), bricks(n, dim=dim, shift=0.2)
    ranks = rng.integers(3, size=len(plain[1]))
    turned = from_arrays(*turn_bricks(*plain, rng), WORLD, ghost_mode, ranks)
    results = []
    for msh in (from_arrays(*plain, MPI.COMM_SELF), turned):
        flux = canonical(msh, degree, wavy(dim))
        tags = tag_cells(msh, lambda x: (x[0] > 0.34) ^ (x[1] > 0.67)) if materials else None
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* patches lie in a mesh or material too small")
            recovery = rtrecover.Recovery(flux.function_space, subdomains=tags, **options)
        values = recovery(flux).x.array.reshape(-1, dim)
        results.append((places(recovery.space), values, astuple(recovery.report)))
    (x, expected, report), (turned_x, values, turned_report) = results
    assert largest(values - expected[KDTree(x).query(turned_x)[1]]) < 1e-10
    assert turned_report == pytest.approx(report)


@pytest.mark.parametrize("slit", [False, True])
@pytest.mark.parametrize(("dim", "degree"), [(2, 2), (3, 1)])
def test_materials_and_slits_keep_a_polynomial_on_each_side(dim, degree, slit):
    msh = from_arrays(*bricks(4, dim=dim, turned=True))
    V, tags = fem.functionspace(msh, ("RT", degree)), tag_cells(msh, lambda x: x[0] > 0.5)
    if slit:
        V, tags = slit_space(V, facets_where(msh, lambda x: np.isclose(x[0], 0.5))), None
    left, jump = polynomial(degree, dim, 1), np.array([slit, 2, 3])[:dim, None]

    def two_sided(space):
        function = fem.Function(space)
        function.interpolate(left)
        right = np.flatnonzero(middles(msh, dim)[0] > 0.5).astype(np.int32)
        function.interpolate(lambda x: left(x) + jump * x[1], right)
        return function

    recovered = rtrecover.recover(two_sided(V), subdomains=tags)
    assert largest(recovered.x.array - two_sided(recovered.function_space).x.array) < 1e-11


@pytest.mark.parametrize("degree", [1, 2])
def test_a_single_layer_keeps_one_degree_less(degree):
    msh = mesh.create_unit_cube(WORLD, 3, 3, 1, mesh.CellType.hexahedron)
    field = polynomial(degree - 1, 3)
    with warns("32 of 32 patches"):
        assert mismatch(rtrecover.recover(interpolated(msh, degree, field)), field) < 1e-11


@pytest.mark.serial
@pytest.mark.parametrize("degree", [1, 2])
def test_a_third_of_the_raw_error_on_perturbed_cells(degree):
    msh = distorted(2, 40)
    for solution in (exact.paper, exact.front):
        assert share_of_raw_error(msh, degree, solution) < 1 / 3


@pytest.mark.serial
@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (2, 3), (3, 1)])
def test_the_default_beats_the_raw_flux_on_eight_cells_a_side(dim, degree):
    for shift in (0, 0.2) if dim == 2 else (0,):
        msh = from_arrays(*bricks(8, dim=dim, shift=shift))
        for solution in (exact.bump, exact.front):
            assert share_of_raw_error(msh, degree, solution) < 1


@pytest.mark.serial
@pytest.mark.parametrize("dim", [2, 3])
def test_meshes_from_gmsh(dim):
    import_gmsh()
    from cases.generated import unit_bricks

    field = polynomial(1, dim)
    flux = canonical(unit_bricks(0.5 * dim - 0.5, dim), 1, field)
    assert mismatch(rtrecover.recover(flux), field) < 1e-11


@pytest.mark.serial
@pytest.mark.parametrize("degree", [1, 2])
def test_a_correction_restores_the_order(degree):
    shares = [share_of_raw_error(distorted(2, n), degree, exact.wave, 1) for n in (16, 32)]
    assert np.log2(shares[0] / shares[1]) > 0.85


@pytest.mark.parametrize("dim", [2, 3])
def test_the_defect_of_a_polynomial_is_its_interpolation_error(dim):
    msh = from_arrays(*bricks(3, dim=dim, shift=0.2 if dim == 2 else 0, turned=True))
    flux = canonical(msh, 1, polynomial(1, dim))
    difference = rtrecover.flux_defect(flux) + flux
    assert error(difference, rtrecover.recover(flux)) < 1e-10 < error(difference, flux)


def test_the_estimate_tends_to_the_error():
    problem, p, _ = exact.manufacture(distorted(2, 24), 2)
    flux, _ = problem.solve()
    assert rtrecover.estimate(flux).total == pytest.approx(exact.norm(p - flux, 8), rel=0.03)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_jump_along_the_flow_warns_and_one_across_it_does_not(dim):
    msh = from_arrays(*bricks(4, dim=dim, turned=True))
    with warns(f"diffusion jumps at {2 * 4 ** (dim - 1)} cells"):
        driven(msh, tag_sides(msh), diffusion=lambda x: np.where(x[1] > 0.5, 100, 1)).recover()
    with warns():
        driven(msh, tag_sides(msh), diffusion=lambda x: np.where(x[0] > 0.5, 100, 1)).recover()


@pytest.mark.parametrize(("dim", "degree"), [(2, 3), (3, 2)])
def test_the_canonical_interpolant_is_dolfinxs_where_that_is_exact(dim, degree):
    points, cells = bricks(2, dim=dim, turned=True)
    sheared, field = from_arrays(points @ (np.eye(dim) + 0.3), cells), polynomial(degree, dim)
    expected = interpolated(sheared, degree, field)
    found = rtrecover.canonical_interpolant(field, expected.function_space)
    assert largest(found.x.array - expected.x.array) < 1e-12


def test_the_divergence_commutes_on_curved_cells():
    msh = distorted(2, order=2)
    x, v = ufl.SpatialCoordinate(msh), ufl.TestFunction(fem.functionspace(msh, ("DG", 1)))
    field = ufl.as_vector([ufl.sin(3 * x[0] + x[1]), ufl.exp(x[0] * x[1])])
    form = ufl.inner(ufl.div(canonical(msh, 2, field) - field), v) * ufl.dx(degree=16)
    assert largest(fem.assemble_vector(fem.form(form)).array) < 1e-12


def test_the_papers_mesh_conditions_are_about_triangles():
    msh = distorted(2)
    with pytest.raises(ValueError, match="about triangles, and this mesh has quadrilateral"):
        rtrecover.mesh_structure(msh)
    with pytest.raises(ValueError, match="about triangles"):
        rtrecover.fit_alpha_beta([msh, distorted(2, 2)])
