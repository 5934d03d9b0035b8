"""Wells inject their rates, where they lie."""

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh

import rtrecover
from cases.exact import norm
from meshes import WORLD, tag_sides
from problems import Quadrature, driven, random_mesh, square
from shapes import bent_square


def injected(flux):
    """The source that a flux balances, on a rule: its total, and its centre."""
    quadrature = Quadrature(flux.function_space.mesh, 4)
    masses = -quadrature(ufl.div(flux)) * quadrature.dx
    total = WORLD.allreduce(masses.sum())
    return total, WORLD.allreduce((quadrature.x * masses).sum(axis=(1, 2))) / total


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("radius", [1e-9, 0.01, 0.2])
@pytest.mark.parametrize("centre", [(0.5, 0.5, 0.5), (0.5, 0.37, 0.5), (0.31, 0.62, 0.43)])
def test_on_a_vertex_an_edge_or_anywhere(centre, radius, dim):
    msh = (mesh.create_unit_square if dim == 2 else mesh.create_unit_cube)(WORLD, *dim * [4])
    flux, _ = rtrecover.MixedProblem(msh, 2, wells=[(centre[:dim], 3.0, radius)]).solve()
    total, middle = injected(flux)
    assert total == pytest.approx(3, rel=1e-12)
    assert middle[:dim] == pytest.approx(centre[:dim], abs=1e-6 * radius + 1e-12)


@pytest.mark.parametrize(("dim", "offset"), [(2, 4 / (3 * np.pi)), (3, 3 / 8)])
def test_half_of_a_well_on_the_boundary_injects_all(dim, offset):
    centre = (0.0, 0.4, 0.5)[:dim]
    flux, _ = rtrecover.MixedProblem(random_mesh(dim, 4, 1), 2, wells=[(centre, -2, 0.1)]).solve()
    total, middle = injected(flux)
    assert total == pytest.approx(-2, rel=1e-12)
    assert middle[0] == pytest.approx(0.1 * offset, rel=1e-6)


def test_a_well_over_everything_is_a_uniform_source():
    msh, _ = bent_square(3)
    by_well, _ = rtrecover.MixedProblem(msh, 2, wells=[((0.5, 0.5), 2, 9)]).solve()
    by_source, _ = rtrecover.MixedProblem(msh, 2, source=2).solve()
    assert norm(by_well - by_source, 4) < 1e-12


def test_a_pair_in_a_closed_reservoir_in_si_units():
    msh, _ = square(16)
    tags = tag_sides(msh)
    msh.geometry.x[:, :2] = 500 * msh.geometry.x[:, :2] + [4e5, 6e6]
    rate = fem.Constant(msh, default_scalar_type(1e-3))
    wells = [((4e5, 6e6), rate, 0.1), ((4e5 + 500, 6e6 + 500), -rate, 0.1)]
    problem = rtrecover.MixedProblem(
        msh, 2, diffusion=1e-10, neumann=0, wells=wells, facet_tags=tags
    )
    for rate.value in (1e-3, 5e-3):
        flux, scalar = problem.solve()
        # In the middle of a quarter five-spot, the speed is 2 K(1/√2) / π times rate / side.
        speed = np.linalg.norm(rtrecover.probe(flux, [4e5 + 250, 6e6 + 250]))
        assert speed == pytest.approx(2 * 1.8540747 / np.pi * rate.value.real / 500, rel=0.01)
        assert rtrecover.probe(scalar, [4e5 + 250, 6e6 + 250]) == pytest.approx(0, abs=1e3)
    assert problem.inflow((1, 2, 3, 4)) == 0


@pytest.mark.serial
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("centre", [(0.5, 0.5, 0.5), (0.43, 0.59, 0.52)])
def test_the_bound_grows_as_the_error_does_when_a_well_shrinks(centre, dim):
    msh = (mesh.create_unit_square if dim == 2 else mesh.create_unit_cube)(WORLD, *dim * [4])
    for radius in (1e-3, 1e-8):
        bound = rtrecover.MixedProblem(msh, 1, wells=[(centre[:dim], 1, radius)]).error_bound()
        # The radial flow's energy, out to a distance at which the mesh begins to see it.
        square = np.log(0.05 / radius) / (2 * np.pi) if dim == 2 else 0.3 / (np.pi * radius)
        assert square**0.5 < bound.total < (6 if dim == 2 else 15) * square**0.5


@pytest.mark.serial
def test_the_bound_holds_for_a_well_inside_one_cell_and_adapting_resolves_it():
    radius = 0.01

    def u(x):  # outside the well
        return -np.log(np.hypot(x[0] - 0.45, x[1] - 0.4)) / (2 * np.pi)

    def solve(msh):
        return rtrecover.MixedProblem(msh, 1, dirichlet=u, wells=[((0.45, 0.4), 1, radius)])

    def exact(x):
        offsets = x - [0.45, 0.4]
        return -offsets / np.maximum((offsets**2).sum(axis=-1), radius**2)[..., None] / (2 * np.pi)

    first, *_, last = rtrecover.adapt(solve, square(4)[0], tolerance=0.08, fraction=0.5)
    # No Gauss rule follows the well inside a coarse cell. These pixels are a quarter of its radius.
    pixels = (np.indices((400, 400)).reshape(2, -1).T + np.array([0.49, 0.51])) / 400
    squares = abs(rtrecover.probe(first.flux, pixels) - exact(pixels)) ** 2
    assert first.estimate.lower < np.sqrt(squares.sum(axis=1).mean()) < first.estimate.total

    quadrature = Quadrature(last.mesh, 30)
    errors = quadrature(last.flux) - exact(np.moveaxis(quadrature.x[:2], 0, 2))
    assert 1 < last.estimate.total / quadrature.energy(errors, np.ones(len(errors))) < 1.3


@pytest.mark.serial
@pytest.mark.parametrize("degree", [1, 2])
def test_thiems_well_in_cylindrical_coordinates(degree):
    conductivity, thickness, rate, radii = 1e-4, 10.0, 0.01, (0.1, 100.0)
    msh, tags = square(12)
    msh.geometry.x[:, 0] = radii[0] * (radii[1] / radii[0]) ** msh.geometry.x[:, 0]
    msh.geometry.x[:, 1] *= thickness
    around = 2 * np.pi * ufl.SpatialCoordinate(msh)[0]
    data = {"dirichlet": {2: 50}, "neumann": {1: -rate / thickness, (3, 4): 0}}
    problem = driven(msh, tags, degree, diffusion=around * conductivity, **data)
    drawdown = rate / (2 * np.pi * conductivity * thickness) * np.log(radii[1] / 3)
    assert rtrecover.probe(problem.recover_scalar(), [3, 5]) == pytest.approx(
        50 - drawdown, abs=0.06 / degree**2
    )
    velocity = rtrecover.probe(problem.recover_conservative(), [3, 5]) / (6 * np.pi)
    assert velocity == pytest.approx([rate / (6 * np.pi * thickness), 0], abs=1e-12)


@pytest.mark.serial
@pytest.mark.parametrize("degree", [1, 2])
def test_the_conservative_flux_gains_on_the_axis_too(degree):
    msh, tags = square(12)
    r, z = ufl.SpatialCoordinate(msh)
    u = ufl.cos(3 * r**2) * ufl.sin(2 * z)
    source = -ufl.div(r * ufl.grad(u))
    problem = driven(msh, tags, degree, source=source, diffusion=r, dirichlet=u, neumann={1: 0})
    raw, better = (
        norm((flux / r - ufl.grad(u)) * ufl.sqrt(r), 10)
        for flux in (problem.solve()[0], problem.recover_conservative())
    )
    assert better < 0.7 * raw


@pytest.mark.parametrize(
    ("wells", "message"),
    [
        ([((1.2, 0.5), 1, 0.1)], r"wells\[0\] at \(1.2, 0.5\) lies outside"),
        ([((0.5, 0.5), 1, 0)], "radius 0"),
        ([((0.5, 0.5), 1, 1e-20)], "lost in rounding"),
        ([((0.5,), 1, 0.1)], "2 finite coordinates"),
        ([(("a", 0.5), 1, 0.1)], "2 finite coordinates"),
        ([((0.5j, 0.5), 1, 0.1)], "2 finite coordinates"),
        (((0.5, 0.5), 1, 0.1), "list of triples"),
        (3, "list of triples"),
        ([((0.5, 0.5), lambda x: x[0], 0.1)], "number or a Constant"),
    ],
)
def test_bad_wells(wells, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rtrecover.MixedProblem(square(4)[0], 1, wells=wells)
