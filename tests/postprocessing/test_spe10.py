"""The permeability of SPE10, from the folder $RTRECOVER_SPE10."""

import pytest
from dolfinx.mesh import CellType

import rtrecover
from cases import media
from expectations import warns
from problems import Quadrature

# The flow rates for k = 1 and 2, and the ends of an interval from far finer solutions.
RATES = {
    1: (0.75821, 0.77724, 0.78188, 0.78247),
    36: (0.13818, 0.14748, 0.15031, 0.15106),
    85: (52.813, 57.508, 58.98, 60.28),
}


def blocks(layer):
    permeability = media.spe10(layer)
    if permeability is None:
        pytest.skip("RTRECOVER_SPE10 names no folder of SPE10's layers")
    return permeability


@pytest.mark.parametrize(
    "layer", [1, *(pytest.param(n, marks=pytest.mark.serial) for n in (36, 85))]
)
def test_the_flow_rate_of_a_whole_layer_is_enclosed(layer):
    reservoir, (*rates, least, most) = media.reservoir(blocks(layer)), RATES[layer]
    quadrature = Quadrature(reservoir[0], 4)
    for degree, rate in enumerate(rates, start=1):
        problem = media.driven(*reservoir, degree)
        flux, _ = problem.solve()
        flow, bound = problem.inflow(1).real, problem.error_bound()
        assert flow == pytest.approx(rate, rel=5e-5)
        assert flow < flow + bound.lower**2 < least < most < flow + bound.total**2 < 1.25 * flow
        enclosure = problem.enclose(inflow=1)
        assert flow < enclosure.lower < least < most < enclosure.upper < 1.25 * flow
        # The flow rate falls short by the squared error, of which the recovery removes a part.
        step = quadrature(problem.recover_conservative()) - quadrature(flux)
        assert bound.lower < quadrature.energy(step, reservoir[1]) < (most - flow) ** 0.5
    iterative = media.driven(*reservoir, 1, solver="iterative")
    assert iterative.inflow(1) == pytest.approx(rates[0], rel=5e-5)


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize("layer", [36, 85])
def test_gains_and_sharpness_on_a_window(layer):
    msh, permeability, tags = reservoir = media.reservoir(blocks(layer)[:, :60])
    quadrature = Quadrature(msh, 12)
    reference = quadrature(media.driven(*reservoir, 6).solve()[0])

    def error(flux):
        return quadrature.energy(quadrature(flux) - reference, permeability)

    for degree in (1, 2):
        problem = media.driven(msh, permeability, tags, degree)
        flux, _ = problem.solve()
        raw, bound = error(flux), problem.error_bound()
        assert error(problem.recover_conservative()) < 0.65 * raw
        assert error(rtrecover.recover_conservative(flux, permeability)) < 0.8 * raw
        assert 0.6 * raw < bound.lower < raw < bound.total < 1.5 * raw
    with warns("diffusion jumps.*recover_conservative"):
        assert error(problem.recover()) > raw


@pytest.mark.slow
@pytest.mark.serial
def test_gains_and_sharpness_on_a_window_of_rectangles():
    window = blocks(85)[:, :60]
    msh, permeability, _ = reservoir = media.reservoir(window, cell_type=CellType.quadrilateral)
    quadrature = Quadrature(msh, 12)
    reference = quadrature(media.driven(*reservoir, 6).solve()[0])
    for degree in (1, 2):
        problem = media.driven(*reservoir, degree)
        fluxes, bound = (problem.solve()[0], problem.recover_conservative()), problem.error_bound()
        raw, better = (quadrature.energy(quadrature(p) - reference, permeability) for p in fluxes)
        assert better < 0.65 * raw
        assert 0.6 * raw < bound.lower < raw < bound.total < 1.6 * raw
