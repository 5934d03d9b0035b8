"""Each demo's numbers, at a small size."""

import importlib

import numpy as np
import pytest
from dolfinx import default_scalar_type

from meshes import WORLD, import_gmsh

pytestmark = pytest.mark.skipif(default_scalar_type != np.float64, reason="the demos are real")


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a demo's main function, and checks that it drew its picture."""
    folder = WORLD.bcast(tmp_path)
    monkeypatch.setenv("RTRECOVER_RESULTS", str(folder))

    def run(name, **size):
        numbers = importlib.import_module(name).main(**size)
        WORLD.barrier()
        assert (folder / f"{name.split('.')[-1]}.png").stat().st_size > 10_000
        return numbers

    return run


def test_quickstart(run):
    raw, recovered, estimate = run("quickstart").values()
    assert raw == pytest.approx(1.4504, rel=1e-4)
    assert recovered < raw / 3
    assert estimate == pytest.approx(raw, rel=0.02)


def test_paper_tables(run):
    orders = run("benchmarks.paper_tables", levels=3)
    assert orders["regular", 2][:3] == pytest.approx([2.0, 2.5, 3.3], abs=0.1)
    assert orders["bisected", 2][1] < 2.1  # no supercloseness
    for degree in range(1, 5):
        raw, _, bank_li, enriched = orders["regular", degree]
        assert raw == pytest.approx(degree, abs=0.1)
        assert min(bank_li, enriched) > degree + 0.85


def test_corner(run):
    summary = run("corner", max_cells=7000)
    for method, tolerance in (("bank-li", 0.05), ("enriched", 0.02)):
        figures = summary[method]
        assert min(figures["order"], figures["order from 1,000 cells"]) >= 1.95
        assert figures["recovered order"] > figures["order"] + 0.4
        assert figures["effectivity at 5,000 cells"] == pytest.approx(1, abs=tolerance)


def test_darcy(run):
    import_gmsh()
    edges = run("darcy", max_cells=2000)
    added = {name: counts[-1] - counts[0] for name, counts in edges.items()}
    assert added["with subdomains"] < added["without subdomains"] / 2


def test_peak_3d(run):
    curves = run("peak_3d", max_cells=12_000)
    assert curves["raw"][-1] < curves["raw"][0] / 2
    assert curves["recovered"][-1] < 0.7 * curves["raw"][-1]
    assert curves["estimate"][-1] == pytest.approx(curves["raw"][-1], rel=0.1)


def test_checkerboard(run):
    results = run("checkerboard", max_cells=600)
    (_, blind, _), (_, errors, effectivity) = results[1, False], results[1, True]
    assert errors[-1] < 0.9 * blind[-1]
    assert 0.1 < effectivity.min() < effectivity.max() < 1


def test_own_solver(run):
    orders = run("own_solver", levels=(2, 3))
    assert orders["raw"] == pytest.approx(2, abs=0.02)
    assert orders["corrected"] > 2.85 > orders["recovered"]
