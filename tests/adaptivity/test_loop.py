import logging

import ffcx.compiler
import pytest
import ufl
from dolfinx import mesh

import rtrecover
from meshes import WORLD, tag_cells, tag_sides


def solve(msh):
    return rtrecover.MixedProblem(msh, 1, source=1.0).solve()


@pytest.fixture
def square():
    return mesh.create_unit_square(WORLD, 4, 4)


def test_it_stops_at_the_tolerance(square):
    *earlier, last = rtrecover.adapt(solve, square, tolerance=0.02)
    assert last.stop == "tolerance"
    assert last.estimate.total <= 0.02 < earlier[-1].estimate.total
    assert all(step.stop is None for step in earlier)


def test_it_keeps_within_the_cell_budget():
    *_, last = rtrecover.adapt(solve, mesh.create_unit_cube(WORLD, 3, 3, 3), max_cells=2000)
    assert last.stop == "max_cells"
    assert 162 < last.num_cells <= 2000


def test_it_stops_at_the_step_limit_and_logs_on_rank_zero(square, caplog):
    with caplog.at_level(logging.INFO, logger="rtrecover"):
        steps = list(rtrecover.adapt(lambda msh: solve(msh)[0], square, max_steps=3))
    assert [(step.index, step.stop) for step in steps] == [(0, None), (1, None), (2, "max_steps")]
    lines = [record.message for record in caplog.records if record.name.endswith(".loop")]
    assert len(lines) == (3 if WORLD.rank == 0 else 0)
    assert all(f"{step.num_cells} cells" in line for step, line in zip(steps, lines, strict=False))


def test_tags_reach_the_solver_and_no_form_is_compiled_after_the_first_step(square, monkeypatch):
    def diffusion(msh):
        return ufl.conditional(ufl.lt(ufl.SpatialCoordinate(msh)[0], 0.5), 1.0, 10.0)

    def solve_with_tags(msh, cell_tags, facet_tags):
        data = {
            "dirichlet": {1: 1.0, 2: 0.0},
            "neumann": {3: 0.0, 4: 0.5},
            "facet_tags": facet_tags,
        }
        return rtrecover.MixedProblem(msh, 1, 1.0, diffusion(msh), [1.0, 0.0], 2.0, **data).solve()

    tags = {"cell_tags": tag_cells(square, lambda x: x[0] > 0.5), "facet_tags": tag_sides(square)}
    steps = rtrecover.adapt(
        solve_with_tags,
        square,
        **tags,
        weight=lambda msh, **_: 1 / diffusion(msh),
        max_steps=16,
        fraction=0.1,
    )
    first = next(steps)
    monkeypatch.setattr(ffcx.compiler, "compile_ufl_objects", None)
    *_, last = steps
    assert last.estimate.recovered.ufl_element().discontinuous
    assert last.estimate.total < first.estimate.total / 2


def test_mistakes(square):
    with pytest.raises(ValueError, match="fraction"):
        rtrecover.adapt(solve, square, fraction=30)
    with pytest.raises(TypeError, match="as cell_tags"):
        rtrecover.adapt(solve, square, subdomains=tag_cells(square, lambda x: x[0]))
    with pytest.raises(TypeError, match="as a function"):
        rtrecover.adapt(solve, square, weight=ufl.SpatialCoordinate(square)[0])
    with pytest.raises(TypeError, match="must return the flux"):
        next(rtrecover.adapt(lambda msh: None, square))
    with pytest.raises(ValueError, match="the mesh that it is given"):
        list(rtrecover.adapt(lambda _: solve(square), square, max_steps=2))
