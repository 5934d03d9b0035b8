"""`probe` takes UFL expressions, and a value for points outside."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import rtrecover
from cases import grids
from communicators import few_communicators
from meshes import WORLD, from_arrays, shuffled, tag_cells, tensor
from rtrecover.bridge import topology
from rtrecover.cellwise.geometry import Geometry
from shapes import bent_bricks, bent_square, function, noise, spoil_ghosts


def inside(dim):
    return np.random.default_rng(dim).uniform(0, 1, (20, dim))


@pytest.mark.parametrize("kind", ["triangles", "tetrahedra", "curved", "bricks"])
def test_derivatives_of_known_fields(kind):
    dim = 3 if kind == "tetrahedra" else 2
    if kind in ("triangles", "tetrahedra"):
        msh, points = from_arrays(*shuffled(*grids.perturbed(2, dim=dim))), inside(dim)
    else:
        msh, bend = bent_square(2) if kind == "curved" else bent_bricks(2)
        points = bend(inside(2))
    u = function(msh, ("Lagrange", 4), lambda x: x[0] ** 2 + 3 * x[0] * x[1])
    p = function(msh, ("RT", 4), lambda x: np.vstack([2 * x[0] - x[1], 5 * x[:dim][1:] + x[0]]))
    c, x, (a, b) = fem.Constant(msh, 2.0), ufl.SpatialCoordinate(msh), points.T[:2]
    before = p.x.array.copy()
    for formula, expected in [
        (-p[0] / (c + x[1] ** 2), (b - 2 * a) / (2 + b**2)),
        (ufl.grad(u), np.column_stack([2 * a + 3 * b, 3 * a, 0 * a])[:, :dim]),
        (ufl.div(ufl.exp(x[0]) * ufl.grad(u)), np.exp(a) * (2 + 2 * a + 3 * b)),
        (ufl.grad(ufl.grad(u))[0, 1], 3),
        (ufl.div(p), 5 * dim - 3),
        (ufl.grad(p)[1, 0] - 10 * p[0].dx(1), 11),
        (1j * c * u, 2j * (a**2 + 3 * a * b)),
    ]:
        np.testing.assert_allclose(rtrecover.probe(formula, points), expected, atol=1e-8)
    np.testing.assert_array_equal(p.x.array, before)


@pytest.mark.serial
@pytest.mark.parametrize("kind", ["tetrahedra", "curved"])
def test_a_mixed_function_and_the_cells_size_agree_with_ffcx(kind):
    is_curved = kind == "curved"
    msh = bent_square(2)[0] if is_curved else from_arrays(*shuffled(*grids.perturbed(2, dim=3)))
    dim, cell = msh.topology.dim, msh.basix_cell()
    nested = [basix.ufl.element("N1curl", cell, 2), basix.ufl.element("P", cell, 3, shape=(dim,))]
    parts = [
        basix.ufl.element("RT", cell, 2),
        basix.ufl.mixed_element(nested),
        basix.ufl.element("DG", cell, 0),
    ]
    w = noise(msh, basix.ufl.mixed_element(parts))
    K = noise(msh, basix.ufl.element("DG", cell, 1, shape=(dim, dim), symmetry=True))
    entries = [*w, *w.dx(0), *(K * ufl.split(w)[0]), *ufl.div(K), ufl.det(ufl.Jacobian(msh))]
    if not is_curved:
        sizes = ufl.CellDiameter, ufl.Circumradius, ufl.MinCellEdgeLength, ufl.CellVolume
        entries += [size(msh) for size in sizes]
    formula, cells, at = ufl.as_vector(entries), topology.owned_cells(msh), np.full((1, dim), 0.2)
    expected = (
        fem.Expression(formula, at, dtype=np.float64).eval(msh, cells).reshape(len(cells), -1)
    )
    found = rtrecover.probe(formula, Geometry(msh).images(cells, at)[:, 0])
    np.testing.assert_allclose(found, expected, atol=1e-11 * abs(expected).max())


def test_a_conditional_gives_each_cell_its_own_side():
    msh = mesh.create_rectangle(WORLD, [[4e5, 6e6], [4e5 + 200, 6e6 + 100]], [4, 2])
    x = ufl.SpatialCoordinate(msh)[0] - 4e5
    head = function(msh, ("P", 1), lambda x: np.interp(x[0] - 4e5, [0, 100, 200], [0, 1, 101]))
    flux = ufl.conditional(x < 100, 1e-4, 1e-6) * head.dx(0)
    points = [[4e5 + each, 6e6 + 30] for each in (0, 99, 100, 101)]
    np.testing.assert_allclose(rtrecover.probe(flux, points), 1e-6, rtol=1e-9)


def test_a_formula_without_a_function_and_the_precision():
    points, cells = tensor([0, 1], [0, 1])
    msh, other = from_arrays(points.astype(np.float32), cells), from_arrays(points + 5, cells)
    found = rtrecover.probe(ufl.sin(ufl.SpatialCoordinate(msh)[0]), [0.25, 0.5])
    assert (found, found.dtype) == (pytest.approx(np.sin(0.25)), np.float32)
    assert rtrecover.probe(fem.Constant(other, np.array([1.0, 2])), [5, 6]).tolist() == [1, 2]


def test_probing_in_a_loop_follows_the_values_and_takes_no_communicators():
    msh = mesh.create_unit_square(WORLD, 3, 3)
    elements = [basix.ufl.element(name, "triangle", 1) for name in ("RT", "P")]
    w = fem.Function(fem.functionspace(msh, basix.ufl.mixed_element(elements)), dtype=float)
    formula = 2 * ufl.split(w)[1]
    with few_communicators(20):
        for step in range(30):
            w.x.array[:] = step
            spoil_ghosts(w)
            np.testing.assert_allclose(rtrecover.probe(formula, inside(2)), 2 * step, atol=1e-12)


def test_a_line_across_a_hole():
    points, cells = tensor(*2 * [[0, 1, 2, 3]])
    msh = from_arrays(points, cells[abs(points[cells].mean(axis=1) - 1.5).max(axis=1) > 0.5])
    u = function(msh, ("RT", 1), lambda x: x[:2])
    line = np.column_stack([np.arange(-0.5, 4, 0.5), np.full(9, 1.5)])
    expected = np.where(np.isin(line[:, :1], [-0.5, 1.5, 3.5]), np.nan, line)
    np.testing.assert_allclose(rtrecover.probe(u, line, outside=np.nan), expected, atol=1e-14)
    assert rtrecover.probe(u[0], [[9, 9, 0], [1, 1, 1]], outside=-7).tolist() == [-7, -7]
    for outside in ("nan", 1j, [0, 0], True):
        with pytest.raises(TypeError, match="outside is"):
            rtrecover.probe(u, line, outside=outside)
    with pytest.raises(ValueError, match=r"outside=np\.nan"):
        rtrecover.probe(u, line)


def test_refusals():
    msh, other = (mesh.create_unit_square(WORLD, 2, 2) for _ in range(2))
    u, v = (noise(each, ("RT", 1)) for each in (msh, other))
    stored = noise(msh, basix.ufl.quadrature_element("triangle", degree=2))
    for formula, message in [
        (u + v, "another mesh"),
        (ufl.dot(u, ufl.FacetNormal(msh)), "FacetNormal, which exists on facets only"),
        (ufl.jump(u), "on facets only"),
        (u + ufl.TestFunction(u.function_space), "test or trial"),
        (u[ufl.Index()], "free index"),
        (u[0] < 1, "is a condition"),
        (stored * u, "quadrature points only"),
        (ufl.cell_avg(u[0]), "has a CellAvg"),
        (ufl.as_ufl(1.0), "which mesh"),
    ]:
        with pytest.raises(ValueError, match=message):
            rtrecover.probe(formula, [0.5, 0.5])
    with pytest.raises(TypeError, match="Tags have no values"):
        rtrecover.probe(tag_cells(msh, lambda x: x[0] > 0.5), [0.5, 0.5])
