"""A proof covers the whole of a tensor, a drift or a streak, and not only their samples."""

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh

from expectations import warns
from problems import driven, square


def sliver(msh):
    return ufl.conditional(abs(ufl.real(ufl.SpatialCoordinate(msh)[0]) - 0.4137) < 1e-5, 1e4, 0)


def test_a_diffusion_whose_axes_turn_is_proved_at_the_width_of_its_samples():
    def tensor(c, s):
        return [[c * c + 0.01 * s * s, 0.99 * c * s], [0.99 * s * c, s * s + 0.01 * c * c]]

    msh, tags = square(4)
    angle = ufl.real(ufl.SpatialCoordinate(msh)[0])
    proved, sampled = (
        driven(msh, tags, diffusion=each).enclose(inflow=1)
        for each in (
            ufl.as_matrix(tensor(ufl.cos(angle), ufl.sin(angle))),
            lambda x: np.array(tensor(np.cos(x[0]), np.sin(x[0]))),
        )
    )
    assert proved.certainty == "proved"
    assert proved.half_width == pytest.approx(sampled.half_width, rel=0.01)


@pytest.mark.filterwarnings("ignore:The mesh does not resolve")
@pytest.mark.parametrize("as_constant", [False, True], ids=["numbers", "Constant"])
def test_a_streak_of_any_thinness_times_a_tensor_is_proved(as_constant):
    msh, tags = square(2)
    turn = np.array([[0.8, -0.6], [0.6, 0.8]])
    msh.geometry.x[:, :2] = msh.geometry.x[:, :2] @ turn.T
    across = ufl.real(ufl.dot(ufl.as_vector(turn[:, 1].tolist()), ufl.SpatialCoordinate(msh)))
    tensor = (turn * [1, 100] @ turn.T).astype(default_scalar_type)
    tensor = fem.Constant(msh, tensor) if as_constant else ufl.as_matrix(tensor.real.tolist())
    diffusion = (1 + 1e6 * ufl.exp(-((1e6 * (across - 0.4137)) ** 2))) * tensor
    flow = driven(msh, tags, diffusion=diffusion).enclose(inflow=1)
    assert flow.certainty == "proved"
    assert 1 + np.sqrt(np.pi) in flow
    assert flow.half_width < np.inf


@pytest.mark.filterwarnings("ignore:The mesh does not resolve")
def test_a_tensor_whose_factor_changes_its_sign_in_a_sliver_is_not_proved():
    msh, tags = square(2)
    diffusion = (1 - sliver(msh)) * ufl.as_matrix([[2, 1], [1, 2]])
    assert driven(msh, tags, diffusion=diffusion).enclose(inflow=1).certainty == "sampled"


def test_a_skew_part_in_a_sliver_is_not_proved_away():
    msh, tags = square(2)
    diffusion = ufl.as_matrix([[1, sliver(msh)], [-sliver(msh), 1]])
    with warns("does not resolve diffusion"):
        flow = driven(msh, tags, diffusion=diffusion).enclose(inflow=1)
    assert "diffusion" in flow.reason
    assert flow.half_width == np.inf


def test_a_drift_that_no_sample_sees_is_not_proved_away():
    msh, tags = square(2)

    def reason(drift):
        return driven(msh, tags, drift=drift).enclose(inflow=1).reason

    with warns("does not resolve drift"):
        assert "drift may not vanish" in reason(ufl.as_vector([sliver(msh), 0]))
    assert "drift is a Python function" in reason(lambda x: 0 * x[:2])
    assert not reason(fem.Constant(msh, default_scalar_type(0)) * ufl.SpatialCoordinate(msh))


@pytest.mark.filterwarnings("ignore:The mesh does not resolve")
def test_a_streak_far_from_the_origin_is_widened_by_the_rounding_of_its_points():
    msh, tags = square(4, cell_type=mesh.CellType.quadrilateral)
    msh.geometry.x[:, :2] += 5e6
    x = ufl.real(ufl.SpatialCoordinate(msh)[0]) - 5e6
    source = 1e3 * ufl.exp(-((1e3 * (x - 0.4137)) ** 2))
    flow = driven(msh, tags, 4, dirichlet={2: 0}, source=source).enclose(inflow=2)
    assert flow.certainty == "proved"
    assert -np.sqrt(np.pi) in flow
    assert flow.half_width < 1e-3  # Rounding moves a point by 1e-6 of the streak's width.
