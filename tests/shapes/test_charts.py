import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from rtrecover.shapes.charts import Chart

pytestmark = pytest.mark.serial


def on_sphere(angles):
    u, v = angles.T
    return np.column_stack([np.cos(u) * np.cos(v), np.sin(u) * np.cos(v), np.sin(v)])


@pytest.mark.parametrize("axes", [(1, 1, 1), (1, 0.7, 0.5)])
def test_closest_points_are_right_to_rounding_at_seams_and_poles(axes):
    rng = np.random.default_rng(0)
    tiny = 10.0 ** -rng.uniform(1, 17, 300)
    anywhere = rng.uniform([0, -np.pi / 2], [2 * np.pi, np.pi / 2], (300, 2))
    at_seam = np.column_stack([tiny * rng.choice([-1, 1], 300), anywhere[:, 1]])
    at_pole = np.column_stack([anywhere[:, 0], np.pi / 2 - tiny])
    feet = on_sphere(np.vstack([anywhere, at_seam, at_pole, [[0, -np.pi / 2]]])) * axes
    normals = feet / np.square(axes)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    heights = rng.choice([0, 1e-9, 0.003, -0.003], (len(feet), 1))

    chart = Chart(lambda uv: on_sphere(uv) * axes, [0, -np.pi / 2], [2 * np.pi, np.pi / 2])
    misses = chart.closest(feet + heights * normals) - feet
    across = abs((misses * normals).sum(axis=1))
    assert across[:600].max() < 3e-15
    # Through a pole the series are continued, which magnifies their noise. Changing the last bits
    # of the samples gives from 1e-15 to 1.3e-14 there.
    assert across.max() < 3e-14
    # The way along the shape rests on its tangents, whose error grows towards a pole.
    assert abs(misses[:600]).max() < 1e-11
    assert abs(misses).max() < 1e-7


def test_a_spline_is_copied_to_its_stated_error():
    spline = CubicSpline([0, 0.31, 0.47, 0.83, 1], [[0, 0], [1, 0.5], [2, 0], [3, 1], [4, 0]])
    chart = Chart(lambda t: spline(t[:, 0]), [0], [1])
    around_knot = 0.47 + np.outer([-1, 1], np.logspace(-9, -1, 100)).ravel()
    points = spline(np.append(np.linspace(0, 1, 999), around_knot))
    assert abs(chart.closest(points) - points).max() < 10 * chart.error < 1e-12


def test_an_arc_ends_for_distances_and_goes_on_for_closest_points():
    chart = Chart(lambda t: np.hstack([np.cos(t), np.sin(t)]), [0], [1])
    beyond = np.array([[1.0, -0.05]])
    assert chart.distances(beyond) == pytest.approx(0.05, abs=0.01)
    np.testing.assert_allclose(chart.closest(beyond), beyond, atol=1e-3)
