"""The experiments of Bank and Li, at a small size."""

import importlib

import numpy as np
import pytest
from dolfinx import default_scalar_type

from meshes import WORLD

pytestmark = pytest.mark.skipif(default_scalar_type != np.float64, reason="the problems are real")


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a benchmark's main function, and checks that it drew its picture."""
    folder = WORLD.bcast(tmp_path)
    monkeypatch.setenv("RTRECOVER_RESULTS", str(folder))

    def run(name, **size):
        numbers = importlib.import_module(f"benchmarks.{name}").main(**size)
        WORLD.barrier()
        assert (folder / f"{name}.png").stat().st_size > 10_000
        return numbers

    return run


@pytest.mark.slow
@pytest.mark.serial
def test_paper_tables(run):
    orders = run("paper_tables", levels=3)
    assert orders["regular", 2][:3] == pytest.approx([2.0, 2.5, 3.3], abs=0.1)
    assert orders["bisected", 2][1] < 2.1  # no supercloseness
    for degree in range(1, 5):
        raw, _, bank_li, enriched = orders["regular", degree]
        assert raw == pytest.approx(degree, abs=0.1)
        assert min(bank_li, enriched) > degree + 0.85


@pytest.mark.slow
@pytest.mark.serial
def test_corner(run):
    summary = run("corner", max_cells=7000)
    for method, tolerance in (("bank-li", 0.05), ("enriched", 0.02)):
        figures = summary[method]
        assert min(figures["order"], figures["order from 1,000 cells"]) >= 1.95
        assert figures["recovered order"] > figures["order"] + 0.4
        assert figures["effectivity at 5,000 cells"] == pytest.approx(1, abs=tolerance)
