import numpy as np
import pytest
import ufl
from dolfinx import mesh

import rtrecover
from cases import grids
from cases.exact import manufacture, norm
from expectations import warns
from fields import interpolated, largest, wavy
from meshes import WORLD, tag_cells


def test_the_estimate_tends_to_the_error_in_each_part_of_the_domain():
    msh = grids.distribute(*grids.regular(3))
    problem, p, _ = manufacture(msh, 2)
    flux, _ = problem.solve()
    estimate = rtrecover.estimate(flux)
    x = ufl.SpatialCoordinate(msh)
    assert estimate.total == pytest.approx(norm(p - flux), rel=0.01)
    assert estimate.total == pytest.approx(norm(estimate.recovered - flux), rel=1e-10)
    density = estimate.indicators / ufl.sqrt(ufl.CellVolume(msh))
    assert norm(x[0] ** 4 * density) == pytest.approx(norm(x[0] ** 4 * (p - flux)), rel=0.02)


def test_scalar_and_tensor_weights():
    flux = interpolated(mesh.create_unit_square(WORLD, 5, 5), 2, wavy(2))
    plain = rtrecover.estimate(flux)
    diagonals = ([4, 0], [0, 4])
    assert rtrecover.estimate(flux, weight=4).total == pytest.approx(2 * plain.total)
    along = [rtrecover.estimate(flux, weight=np.diag(each)).total for each in diagonals]
    assert along == pytest.approx([2 * norm((plain.recovered - flux)[i]) for i in range(2)])
    with pytest.raises(ValueError, match="positive definite"):
        rtrecover.estimate(flux, weight=-1)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_a_complex_flux_has_real_indicators(dtype):
    msh = mesh.create_unit_square(WORLD, 5, 5, dtype=np.finfo(dtype).dtype.type)
    real = rtrecover.estimate(interpolated(msh, 1, wavy(2)))
    turned = rtrecover.estimate(interpolated(msh, 1, lambda x: (3 + 4j) * wavy(2)(x), dtype))
    assert turned.indicators.x.array.dtype == np.finfo(dtype).dtype
    assert (
        largest(turned.indicators.x.array - 5 * real.indicators.x.array) < 100 * np.finfo(dtype).eps
    )


def test_an_exact_flux_in_two_materials_has_no_error():
    msh = mesh.create_unit_square(WORLD, 6, 6)
    x = ufl.SpatialCoordinate(msh)
    tags = tag_cells(msh, lambda x: x[0] > 0.5)
    diffusion = ufl.conditional(ufl.lt(x[0], 0.5), 1.0, 1e6)
    flux, _ = rtrecover.MixedProblem(msh, 2, diffusion=diffusion, dirichlet=x[1]).solve()
    assert rtrecover.estimate(flux, 1 / diffusion, subdomains=tags).total < 1e-9
    with warns("weight jumps"):
        assert rtrecover.estimate(flux, 1 / diffusion).total > 1
