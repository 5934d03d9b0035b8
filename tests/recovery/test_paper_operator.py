"""`bank-li` against independent computations of the paper's operator."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem

import rtrecover
from cases import grids
from cases.exact import manufacture, norm
from fields import by_cell
from meshes import crossed, from_arrays, shuffled
from plain_recovery import plain_recovery

# L² errors for Problem 1 on five levels, raw and recovered, from a separate implementation.
REFERENCE = {
    (grids.regular, 1): (
        [2.8678e00, 1.4504e00, 7.2756e-01, 3.6411e-01, 1.8210e-01],
        [3.1668e00, 9.2983e-01, 2.4156e-01, 6.0572e-02, 1.5106e-02],
    ),
    (grids.regular, 2): (
        [3.1358e-01, 7.8972e-02, 1.9810e-02, 4.9603e-03, 1.2410e-03],
        [5.2529e-01, 5.8321e-02, 6.2788e-03, 6.0937e-04, 5.7164e-05],
    ),
    (grids.regular, 3): (
        [2.3915e-02, 3.0304e-03, 3.8002e-04, 4.7545e-05, 5.9447e-06],
        [1.2872e-01, 9.8045e-03, 5.5852e-04, 2.8964e-05, 1.5431e-06],
    ),
    (grids.regular, 4): (
        [1.7361e-03, 1.0850e-04, 6.7942e-06, 4.2519e-07, 2.6594e-08],
        [3.6055e-02, 8.1279e-04, 2.1089e-05, 5.3090e-07, 1.3816e-08],
    ),
    (grids.bisected, 2): (
        [3.1358e-01, 1.0064e-01, 2.5330e-02, 6.3588e-03, 1.5931e-03],
        [5.2529e-01, 6.1200e-02, 7.0140e-03, 9.5508e-04, 1.7013e-04],
    ),
}


@pytest.mark.serial
@pytest.mark.parametrize(("refinement", "degree"), REFERENCE)
def test_reference_values(refinement, degree):
    levels = 5 if MPI.COMM_WORLD.size == 1 else 3
    for level, *expected in zip(range(levels), *REFERENCE[refinement, degree], strict=False):
        problem, p, _ = manufacture(grids.distribute(*refinement(level)), degree)
        flux, _ = problem.solve()
        errors = [norm(p - flux), norm(p - rtrecover.recover(flux, method="bank-li"))]
        assert errors == pytest.approx(expected, rel=1e-2 if degree == 1 else 1e-4)


@pytest.mark.serial
@pytest.mark.parametrize("degree", range(1, 6))
@pytest.mark.parametrize("kind", ["delaunay", "crossed"])
def test_agrees_with_the_plain_implementation(kind, degree):
    msh = crossed(3) if kind == "crossed" else from_arrays(*shuffled(*grids.square86()))
    flux = fem.Function(fem.functionspace(msh, ("RT", degree)))
    flux.x.array[:] = np.random.default_rng(degree).normal(size=flux.x.array.size)
    expected = plain_recovery(flux)
    once = rtrecover.recover(flux, method="bank-li")
    prepared = rtrecover.Recovery(flux.function_space, method="bank-li")(flux)
    for recovered in (once, prepared):
        assert abs(by_cell(recovered) - expected).max() < 1e-10 * abs(expected).max()
