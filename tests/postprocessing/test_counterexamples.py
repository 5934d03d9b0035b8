"""A few seeds of the search for counterexamples. $RTRECOVER_SEEDS adds more."""

import dataclasses
import os

from mpi4py import MPI

import basix
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem

import rtrecover
from benchmarks import counterexamples
from cases import grids, quantities, rules, trial
from cases.closed_forms import Screen
from cases.drawn import Drawn
from cases.exact import norm
from cases.pumped import Pumped
from cases.search import examine
from cases.shaped import Shaped
from cases.true_error import TrueError
from cases.varied import Varied
from meshes import WORLD

pytestmark = pytest.mark.skipif(default_scalar_type != np.float64, reason="the cases are real")

# Between them, these have every feature. The last has a Robin coefficient that fades.
CHOSEN = [2, 8, 13, 14, 19, 23, 24, 42, 53, 61, 63, 1153]


@pytest.mark.serial
@pytest.mark.parametrize(
    "seed", sorted({*CHOSEN, *range(int(os.environ.get("RTRECOVER_SEEDS", 0)))})
)
@pytest.mark.slow
def test_the_guarantees_hold(seed):
    findings = examine(seed)
    assert findings.hold, findings
    if seed in CHOSEN:
        assert findings.upper > 1 / 2.5
        assert findings.conservative[-1] < 0.95
        assert not findings.warnings


# Curved, distorted and unstructured cells, a slit, a well, a vanishing diffusion and hexahedra.
@pytest.mark.serial
@pytest.mark.parametrize("seed", [8, 14, 19, 21, 28, 32])
@pytest.mark.slow
def test_the_guarantees_hold_on_bricks(seed):
    findings = examine(seed, bricks=True)
    assert findings.hold, findings
    assert findings.upper > 1 / 2.5


@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
@pytest.mark.parametrize("seed", [13, 61])
def test_one_rank_and_many_agree(seed):
    alone, together = examine(seed, MPI.COMM_SELF), examine(seed)
    assert together.hold, together
    # The iterations stop early, and rounding can move the step at which they do.
    assert together[:2] == pytest.approx(alone[:2], rel=1e-2)
    assert together.conservative == pytest.approx(alone.conservative, rel=1e-4)


@pytest.mark.serial
def test_the_true_error_is_that_of_dolfinx():
    drawn = Drawn(20)
    assert drawn.features[2:] == ["curved", "dirichlet", "neumann"]
    measure, flux = TrueError(drawn), drawn.problem.recover_conservative(0)
    # The parallelogram law gives a flux's own norm from three errors.
    opposite = flux.copy()
    opposite.x.array[:] *= -1
    square = (measure(flux)[1] ** 2 + measure(opposite)[1] ** 2) / 2 - measure.size() ** 2
    diffusion = drawn.diffusion(np.zeros((2, 1)), 0)[0, 0, 0]
    assert square * diffusion == pytest.approx(norm(ufl.as_vector(flux), 14) ** 2, rel=1e-10)


@pytest.mark.serial
@pytest.mark.parametrize("seed", [24, 21], ids=["curved quadrilaterals", "twisted hexahedra"])
def test_the_true_error_on_bricks_is_that_of_dolfinx(seed):
    drawn = Drawn(seed, bricks=True)
    assert "distorted" in drawn.features
    # A function that does not depend on the solver, in the conservative flux's space.
    flux, zero = (fem.Function(fem.functionspace(drawn.mesh, ("RT", 2))) for _ in range(2))
    flux.x.array[:] = np.random.default_rng(0).normal(size=len(flux.x.array))
    measure, diffusion = TrueError(drawn), drawn.diffusion(np.zeros((drawn.dim, 1)), 0)[0, 0, 0]
    size = measure(zero)[0]
    flux.x.array[:] *= size * diffusion**0.5 / norm(ufl.as_vector(flux), 20)
    error = measure(flux)[0]
    flux.x.array[:] *= -1
    # By the parallelogram law, since the function now has the exact flux's norm.
    assert error**2 + measure(flux)[0] ** 2 == pytest.approx(4 * size**2, rel=1e-7, abs=0)


VARIED = {
    6: "well",
    9: "apart",
    57: "contact",
    62: "thin cells",
    81: "screen",
    113: "far",
}


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize("seed", VARIED, ids=VARIED.values())
def test_all_guarantees_hold_in_a_varied_problem(seed):
    outcome = trial.try_seed(seed)
    assert VARIED[seed] in outcome.features
    assert not outcome.failures
    assert len(outcome.claims) >= 7
    assert all(np.isfinite(claim.large) for claim in outcome.claims)


PUMPED = {1: "on a wall", 8: "interface", 48: "neighbours"}


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize("seed", PUMPED, ids=PUMPED.values())
def test_the_enclosures_hold_beside_wells(seed):
    outcome = trial.try_seed(seed, family=Pumped)
    assert PUMPED[seed] in outcome.features
    assert not outcome.failures
    assert [np.isfinite(claim.large) for claim in outcome.claims] == 3 * [True]


@pytest.mark.serial
def test_a_stretched_shape_far_from_the_origin_keeps_its_tags():
    outcome = trial.try_seed(97, family=Shaped)
    assert {"far", "stretched"} <= set(outcome.features)
    assert outcome.claims
    assert not outcome.failures


@pytest.mark.serial
def test_an_enclosure_on_a_true_shape_needs_its_share_of_the_width(monkeypatch):
    assert not trial.try_seed(18, family=Shaped).failures
    monkeypatch.setattr("rtrecover.certificate.shape.displacement", lambda _: None)
    [claim] = trial.try_seed(18, family=Shaped).failures
    assert claim.name == "enclose inflow"


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore:The mesh does not resolve")
def test_balanced_data_that_the_mesh_does_not_resolve_is_not_refused():
    with pytest.warns(RuntimeWarning, match="taken out evenly"):
        Varied(344).problem.solve()


@pytest.mark.serial
def test_a_weight_without_a_mean_is_enclosed_on_one_floating_cell():
    """Its only moment is zero, so the size of its imbalance must come from the weight itself."""
    msh = grids.distribute(*grids.bricks(1))
    x, _ = ufl.SpatialCoordinate(msh)
    wave = ufl.cos(np.pi * x)
    found = rtrecover.MixedProblem(msh, 1, source=wave, neumann=0.0).enclose(weight=wave)
    assert 1 / (2 * np.pi**2) in found


@pytest.mark.serial
def test_the_search_reports_false_bounds_and_exceptions(monkeypatch, tmp_path, capsys):
    honest = rtrecover.MixedProblem.error_bound

    def too_small(problem, **arguments):
        bound = honest(problem, **arguments)
        return dataclasses.replace(bound, total=0.999 * bound.lower)

    def broken(problem, **arguments):
        raise ArithmeticError("broken on purpose")

    monkeypatch.setattr(rtrecover.MixedProblem, "error_bound", too_small)
    monkeypatch.setattr(rtrecover.MixedProblem, "enclose", broken)
    record = tmp_path / "record.jsonl"
    assert counterexamples.main(["104", "105", "--record", str(record)]) == 1
    printed = capsys.readouterr().out
    assert all(words in printed for words in ["flux upper: ", "Lagrange upper: ", "on purpose"])
    assert "flux lower: " not in printed
    assert counterexamples.main(["--summarise", str(record)]) == 1
    assert capsys.readouterr().out == printed


def test_a_claim_that_fails_by_little_is_found_under_a_larger_error_of_the_first_rules():
    def claims_at(fineness):
        return [trial.Claim("close", 1 + 1e-8 - 1e-5 * 1e-3**fineness, 1.0, 1e-13)]

    assert claims_at(0)[0].holds
    assert not trial.settle(claims_at)[0].holds


@pytest.mark.serial
@pytest.mark.parametrize(
    ("seed", "feature"), [(19, "corner"), (44, "floating"), (105, "high"), (113, "far")]
)
def test_the_solutions_of_rising_degree_converge_to_the_exact_one(seed, feature):
    drawn = Varied(seed)
    assert feature in drawn.features
    measure = TrueError(drawn)
    _, error = measure(drawn.at_degree(7).solve()[0])
    assert error < 1e-4 * measure.size()


def balance(drawn, fineness=2):
    """The exact inflow through all sides, and the sum of its terms' magnitudes."""
    terms = quantities.inflow(drawn, range(1, 2 * drawn.dim + 1), fineness)
    return terms.sum(), abs(terms).sum()


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("seed", [13, 81])
def test_the_exact_flow_from_a_screen_is_the_rate_that_the_library_spreads(seed):
    drawn = Varied(seed)
    assert "screen" in drawn.features
    exact, size = balance(drawn)
    found = drawn.problem.inflow(tuple(range(1, 7)))
    assert abs(drawn.well.argument(0)[1]) > 1e-3 * size
    assert found == pytest.approx(exact, abs=1e-6 * size)


@pytest.mark.serial
@pytest.mark.parametrize(("seed", "feature"), [(112, "band"), (13, "screen")])
def test_the_exact_gradient_is_that_of_the_exact_scalar_and_drives_the_flux(seed, feature):
    drawn = Varied(seed)
    assert feature in drawn.features
    starts, ends = np.random.default_rng(0).uniform(0, 1, (2, drawn.dim, 1))
    starts[0] = 0
    ends[0] = 1
    starts[1] = ends[1] = 0.1  # The line crosses the band, and passes the screen.
    t, weights = rules.composite(drawn.cuts(0), 30)
    xi = starts + (ends - starts) * t
    gradient = drawn.gradient(xi)
    rise = (drawn.shape.extent * (ends - starts) * gradient).sum(axis=0) @ weights
    assert rise == pytest.approx((drawn.scalar(ends) - drawn.scalar(starts))[0], rel=1e-9)
    flux = np.einsum("abq,bq->aq", drawn.diffusion(xi, 0), gradient)
    assert np.allclose(flux, drawn.flux(xi), rtol=1e-12, atol=0)


@pytest.mark.parametrize("bricks", [False, True])
def test_the_rules_find_the_moments_of_a_band_and_of_a_screen(bricks):
    points, cells = grids.bricks(1, dim=3)
    kind = basix.CellType.hexahedron if bricks else basix.CellType.tetrahedron
    screen = Screen(np.array([0.4, 0.45]), 1.0, 0.1, 1.0, 0.0)
    in_band = 0.0
    in_screen = 0.0
    for places in points[cells if bricks else grids.kuhn(cells)]:  # All have the determinant ±1.
        reference, weights = rules.between(kind, places[:, 0], [0.3, 0.35], 0)
        x = (rules.hats(kind, reference)[0] @ places).T
        in_band += (abs(x[0] - 0.325) < 0.025) * x[2] ** 2 @ weights
        reference, weights = rules.around(screen, kind, places, 1)
        x = (rules.hats(kind, reference)[0] @ places).T
        in_screen += np.maximum(1 - (screen.distance(x) / 0.1) ** 2, 0) * x[2] ** 2 @ weights
    assert in_band == pytest.approx(0.05 / 3, rel=1e-13)
    assert in_screen == pytest.approx(np.pi * 0.1**2 / 6, rel=1e-4)  # The rim is a kink.


@pytest.mark.serial
def test_a_sensor_in_a_corner_reads_the_mean_over_its_quadrant(monkeypatch):
    drawn = Varied(104)
    monkeypatch.setattr(drawn, "scalar", lambda xi: xi[0] * drawn.shape.extent[0])
    radius = 1e-3 * drawn.shape.extent.min()
    mean = quantities.sensor(drawn, drawn.shape.origin[:, 0], radius, 1).sum()
    assert mean == pytest.approx(4 * radius / (3 * np.pi), rel=1e-9)


def test_kershaws_hexahedra_fill_the_cube_and_are_skewed():
    points, cells = grids.kershaw()
    # Two Gauss points along each axis integrate a trilinear map's determinant exactly.
    reference, weights = basix.make_quadrature(basix.CellType.hexahedron, 3)
    tangents = rules.hats(basix.CellType.hexahedron, reference)[1:]
    jacobians = np.einsum("bqn,cna->cqab", tangents, points[cells])
    assert np.linalg.det(jacobians).min() > 0
    assert (np.linalg.det(jacobians) @ weights).sum() == pytest.approx(1, rel=1e-13)
    assert np.linalg.cond(jacobians).max() > 100
