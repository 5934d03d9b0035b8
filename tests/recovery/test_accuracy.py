"""Orders and errors on solved problems: coarse, curved, three-dimensional and public meshes."""

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import rtrecover
from cases import grids
from cases.exact import cell_count, front, manufacture, norm, order, paper
from fields import mismatch, polynomial
from meshes import WORLD, import_gmsh, outside


def errors(msh, degree, solution=paper, subdomains=None):
    """Of the raw flux, the paper's operator and the default."""
    problem, p, _ = manufacture(msh, degree, solution)
    flux, _ = problem.solve()
    recovered = [rtrecover.recover(flux, method, subdomains) for method in ("bank-li", "enriched")]
    return np.array([norm(p - each, 2 * degree + 6) for each in (flux, *recovered)])


@pytest.mark.serial
@pytest.mark.parametrize("degree", range(1, 5))
def test_the_default_beats_the_raw_flux_and_the_paper(degree):
    for arrays in (grids.square86(), grids.bisected(2), grids.perturbed(16)):
        raw, bank_li, default = errors(grids.distribute(*arrays), degree)
        assert default < 0.75 * min(raw, bank_li)


@pytest.mark.serial
@pytest.mark.parametrize("degree", [1, 2])
def test_tetrahedra_superconverge(degree):
    sizes = np.array([4, 7])
    found = np.array([errors(mesh.create_unit_cube(WORLD, n, n, n), degree, front) for n in sizes])
    raw, bank_li, default = (order(sizes**3, column, 3) for column in found.T)
    assert raw == pytest.approx(degree, abs=0.15)
    assert min(bank_li, default) > degree + 0.4
    assert found[-1, 2] < 0.7 * found[-1, 0]


@pytest.mark.serial
@pytest.mark.parametrize(("degree", "geometry_degree"), [(1, 2), (2, 2), (3, 2)])
def test_curved_cells_keep_the_order_of_straight_ones(degree, geometry_degree):
    import_gmsh()
    from cases.generated import unit_ball

    orders = []
    for shape in (1, geometry_degree):
        discs = [unit_ball(size, order=shape) for size in (0.16, 0.08, 0.04)]
        found = np.array([errors(disc, degree, front_in_disc) for disc in discs])
        orders.append([order([cell_count(disc) for disc in discs], each) for each in found.T[1:]])
    assert orders[1] == pytest.approx(orders[0], abs=0.2)


def front_in_disc(x):
    return front((x + ufl.as_vector([1, 1])) / 2)


@pytest.mark.parametrize(("dim", "geometry_degree"), [(2, 2), (2, 3), (3, 2)])
def test_curved_cells_reproduce_polynomials_at_the_nodes(dim, geometry_degree):
    import_gmsh()
    from cases.generated import unit_ball

    V = fem.functionspace(unit_ball(0.5, dim, geometry_degree), ("RT", 2))
    field = polynomial(2, dim)
    flux = rtrecover.canonical_interpolant(field, V)
    for method in ("enriched", "bank-li"):
        assert mismatch(rtrecover.recover(flux, method), field) < 1e-10


@pytest.mark.filterwarnings("ignore:.* patches lie in a mesh or material too small")
@pytest.mark.parametrize(
    ("name", "dim"),
    [
        ("annulus.msh", 2),
        ("oriented_squares.msh", 2),
        ("quadratic_tri.msh", 2),
        ("nested_cubes.msh", 3),
    ],
)
def test_public_meshes(name, dim):
    if name == "quadratic_tri.msh" and dolfinx.__version__.startswith("0.9."):
        pytest.skip("DOLFINx 0.9 cannot read this file")
    data = outside(name, dim)
    data.mesh.geometry.x[:] /= WORLD.allreduce(abs(data.mesh.geometry.x).max(), op=max)
    raw, _, default = errors(data.mesh, 2, smooth, data.cell_tags)
    assert default < 0.7 * raw


def smooth(x):
    return ufl.exp(x[0]) * ufl.sin(x[1] + x[len(x) - 1])
