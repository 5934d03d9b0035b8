"""Each demo runs as a copy in an empty folder, and its numbers agree with what is known."""

import ast
import gzip
import os
import runpy
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type
from scipy.optimize import brentq

import rtrecover
from meshes import WORLD, import_gmsh

pytestmark = pytest.mark.skipif(default_scalar_type != np.float64, reason="the demos are real")

DEMOS = Path(__file__).parents[2] / "demos"
LIBRARIES = {
    "basix",
    "dolfinx",
    "gmsh",
    "matplotlib",
    "mpi4py",
    "numpy",
    "petsc4py",
    "scipy",
    "ufl",
}


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Runs a copy of a demo, and returns its global names."""
    monkeypatch.chdir(WORLD.bcast(tmp_path))
    monkeypatch.delenv("RTRECOVER_RESULTS", raising=False)

    def load(name, *arguments):
        if WORLD.rank == 0:
            shutil.copy(DEMOS / f"{name}.py", ".")
        WORLD.barrier()
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        run_name = "__main__" if arguments else name
        return SimpleNamespace(**runpy.run_path(f"{name}.py", run_name=run_name))

    return load


def assert_written(*names, folder="results"):
    WORLD.barrier()
    sizes = {path.name: path.stat().st_size for path in Path(folder).iterdir()}
    assert set(sizes) == set(names)
    assert min(sizes.values()) > 10_000


@pytest.mark.serial
@pytest.mark.parametrize("path", sorted(DEMOS.glob("*.py")), ids=lambda path: path.stem)
def test_only_public_names_are_used(path):
    known = LIBRARIES | sys.stdlib_module_names
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        match node:
            case ast.Import(names=names):
                assert all(n.name == "rtrecover" or n.name.split(".")[0] in known for n in names)
            case ast.ImportFrom(module=module):
                assert module.split(".")[0] in known
            case ast.Attribute(value=ast.Name(id="rtrecover"), attr=name):
                assert name in rtrecover.__all__


def test_quickstart(load, monkeypatch):
    monkeypatch.setenv("RTRECOVER_RESULTS", "some/where")
    demo = load("quickstart")
    assert demo.recovered_error < demo.raw_error / 2.5
    assert demo.estimate.total == pytest.approx(demo.raw_error, rel=0.03)
    assert_written("quickstart.png", "quickstart.vtu", folder="some/where")


def test_own_solver(load):
    demo = load("own_solver")
    raw, recovered, corrected, conservative = demo.errors.values()
    assert 0.95 * raw < demo.bound.lower <= raw <= demo.bound.total < 1.05 * raw
    assert corrected < 0.7 * recovered < 0.1 * raw
    change = demo.conservative - demo.flux
    assert demo.norm(ufl.div(change)) < 1e-9
    assert conservative**2 == pytest.approx(raw**2 - demo.norm(change) ** 2, rel=1e-3)
    assert conservative < raw / 3
    assert_written("own_solver.png", "own_solver.vtu")


def test_lagrange(load):
    demo = load("lagrange")
    assert (demo.flow.certainty, demo.flow.stop) == ("proved", "tolerance")
    assert demo.flow in demo.first
    # Obnosov's formula, for squares that fill a quarter of a periodic medium.
    outside, inside = demo.CONDUCTIVITY.values()
    exact = outside * np.sqrt((outside + 3 * inside) / (3 * outside + inside))
    assert exact in demo.conductivity
    assert demo.conductivity.half_width <= 1e-5 * exact
    assert_written("lagrange.png", "lagrange.vtu")


@pytest.mark.serial
@pytest.mark.slow
def test_the_balcony_is_enclosed_to_a_thousandth(load):
    flows = load("balcony").main().values()
    # The error bounds of several problems on 74,700 tetrahedra give these middles, each ± 0.007.
    for flow, middle in zip(flows, [46.092, 13.897, -59.989], strict=True):
        assert flow.lower < middle < flow.upper < flow.value + 1e-3 * abs(middle)
    assert sum(flow.lower for flow in flows) < 0 < sum(flow.upper for flow in flows)
    assert_written("balcony.png", "balcony.vtu")


@pytest.mark.slow
@pytest.mark.serial
def test_the_plate_has_howlands_stress_concentration(load):
    import_gmsh()
    demo = load("plate")
    compliance, peak = demo.main(rtol=1e-4)
    assert 2.2646947 in compliance  # from a tolerance of 1e-6
    assert 1e6 * peak / demo.PULL == pytest.approx(4.35, rel=0.01)
    assert_written("plate.png", "plate.vtu")


@pytest.mark.slow
@pytest.mark.serial
def test_the_cold_plate_is_enclosed_to_a_ten_thousandth(load):
    import_gmsh()
    flow = load("cold_plate").main()
    assert 182.069 in flow  # the middle of an enclosure on 5,600 cells of degree 5
    assert flow.upper - flow.value <= 1e-4 * flow.value
    assert_written("cold_plate.png", "cold_plate.vtu")


@pytest.mark.serial
@pytest.mark.slow
def test_thermal_bridge_meets_the_standard(load):
    import_gmsh()
    low, high, temperatures = load("thermal_bridge").main()
    assert low < 9.4915 < high <= low + 2e-3  # from Lagrange elements of degree 6
    values = [each.value for each in temperatures]
    assert values == pytest.approx([7.1, 0.8, 7.9, 6.3, 0.8, 16.4, 16.3, 16.8, 18.3], abs=0.1)
    assert max(each.half_width for each in temperatures) <= 1e-3
    assert_written("thermal_bridge.png", "thermal_bridge.vtu")


@pytest.mark.slow
@pytest.mark.serial
def test_checkerboard_lies_within_its_bounds(load):
    _, lower, error, upper, estimate = load("checkerboard").main(tolerance=0.4)
    assert (lower <= error).all()
    assert (error <= upper).all()
    assert (upper < 2 * error).all()
    assert (estimate < error / 2).all()
    assert upper[-1] <= 0.4 < error[0]
    assert_written("checkerboard.png", "checkerboard.vtu")


def test_quenched_cube_follows_the_series_and_keeps_its_energy(load):
    demo = load("transient_3d")
    temperatures, lost, crossed = demo.main(n=10, steps=40, steps_per_file=20)
    assert lost == pytest.approx(crossed, rel=1e-8)

    # The solution is a product of those for three slabs, whose modes have z tan z = Biot.
    biot = demo.TRANSFER * demo.HALF / demo.CONDUCTIVITY
    starts = np.pi * np.arange(4)
    roots = [brentq(lambda z: z * np.tan(z) - biot, at, at + 1.57) for at in starts]
    z = np.array(roots)
    weights = 4 * np.sin(z) / (2 * z + np.sin(2 * z))
    rates = np.add.outer(np.add.outer(z**2, z**2), z**2) * demo.CONDUCTIVITY / demo.CAPACITY
    decay = (1 + rates / demo.HALF**2 * demo.DURATION / 40) ** -40  # under implicit Euler
    for point, value in zip(demo.POINTS.values(), temperatures, strict=True):
        share = np.einsum("ijk,i,j,k", decay, *(weights * np.cos(z * x / demo.HALF) for x in point))
        assert value == pytest.approx(demo.OIL + (demo.HOT - demo.OIL) * share, abs=3)
    assert_written("transient_3d.png", "transient_3d_1.vtu", "transient_3d_2.vtu")


@pytest.mark.serial
@pytest.mark.slow
def test_reservoir_agrees_with_a_higher_degree(load):
    demo = load("reservoir")
    K, fluxes, (raw, conservative, adapted), curves = demo.main(demo.log_normal(), extra=1000)
    reference, _ = demo.solve(K.function_space.mesh, K, degree=5).solve()
    errors = [demo.energy_norm(reference - flux, K) for flux in fluxes]
    assert raw.lower < errors[0] < raw.total < 2 * errors[0]
    assert conservative.lower < errors[1] < conservative.total < raw.total
    assert errors[1] < 0.7 * errors[0]
    assert adapted.total < 0.7 * raw.total
    # Weighted by flow, the mean time is the pore volume, less the wells' and the stillest corners.
    times, shares = curves[-1]
    assert 0.9 < times @ np.diff(shares, prepend=0) < 1
    assert_written("reservoir.png", "reservoir.vtu", "paths.vtu")


@pytest.mark.serial
@pytest.mark.slow
def test_the_reservoirs_capture_zones_carry_the_rates(load):
    demo = load("reservoir")
    K = demo.permeability(demo.log_normal())
    drawdowns, _, _ = demo.pump(K, spacing=100)
    assert all(0 < each.upper - each.lower < 0.1 * each.lower for each in drawdowns)
    problem = demo.aquifer(K, demo.FALL)
    north = np.column_stack([np.arange(0.25, 1200, 0.5), np.full(2400, 2200)])
    flows = 0.5 * rtrecover.probe(problem.recover_conservative(), north)[:, 1].real
    captured = np.bincount(problem.trace(north).wells + 1, flows)[1:]
    assert captured == pytest.approx([-rate for _, rate, _ in demo.PUMPS], rel=0.02)
    assert_written("capture_zones.png")


def layer_rows():
    kx = 1.0 + np.arange(220 * 60)
    return np.column_stack([kx, kx, kx / 10])


@pytest.mark.serial
@pytest.mark.parametrize(("delimiter", "encoding"), [(",", "utf-8-sig"), (";", "utf-16")])
def test_a_layer_lands_on_its_blocks(load, delimiter, encoding):
    demo = load("reservoir")
    np.savetxt("layer.csv", layer_rows(), delimiter=delimiter, encoding=encoding, newline="\r\n")
    K = demo.permeability(demo.read_spe10("layer.csv"))
    assert rtrecover.probe(K, [(5, 5), (25, 5), (5, 15), (1195, 2195)]) == pytest.approx(
        [1, 2, 61, 13_200]
    )


@pytest.mark.serial
def test_a_layer_is_picked_from_the_whole_model(load):
    layers = [f"{layer} " * 13_200 for layer in range(1, 86)]
    Path("spe_perm.dat").write_text("\n".join(2 * layers + 85 * ["0 " * 13_200]))
    assert (load("reservoir").read_spe10("spe_perm.dat", 36) == np.full((220, 60), 36)).all()


@pytest.mark.serial
@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (layer_rows()[1:], "39597 numbers"),
        (layer_rows().T, "kx and ky"),
        (layer_rows()[:, ::-1], "kx and ky"),
        (np.log(layer_rows()), "positive"),
        (np.random.default_rng(0).permutation(layer_rows()), "another order"),
    ],
)
def test_a_wrong_layer_is_refused(load, rows, cause):
    np.savetxt("layer.csv", rows, delimiter=",")
    with pytest.raises(SystemExit, match=f"Cannot read layer.csv: .*{cause}"):
        load("reservoir", "layer.csv")


@pytest.mark.serial
def test_a_real_layer_is_read(load):
    if not os.environ.get("RTRECOVER_SPE10"):
        pytest.skip("RTRECOVER_SPE10 names no folder of SPE10's layers")
    path = Path(os.environ["RTRECOVER_SPE10"], "layer36.csv.gz")
    with gzip.open(path) as file:
        kx = np.loadtxt(file, delimiter=",")[:, 0]
    assert (load("reservoir").read_spe10(path).ravel() == kx).all()


def test_a_solute_stays_within_its_limits_and_leaves_when_the_particles_do(load):
    demo = load("solute")
    left, travelling, lost, (least, most) = demo.main(demo.log_normal(), 2, steps=50)
    assert least > -1e-14
    assert most < 1 + 1e-9  # The solver balances the cells to 1e-12.
    assert left[-1] + lost == pytest.approx(1, abs=1e-12)
    # The sums are the mean times of stay. Upwinding spreads the plume, but hardly moves its mean.
    assert left.sum() == pytest.approx(travelling.sum(), rel=0.05)
    assert_written("solute.png", "solute.vtu")


def test_an_array_lands_on_its_bricks(load):
    demo = load("effective_permeability")
    blocks = 1.0 + np.arange(2 * 3 * 4).reshape(2, 3, 4)
    middles = (np.indices(blocks.shape).reshape(3, -1)[::-1].T + 0.5) / [4, 3, 2] * demo.SIZE
    assert rtrecover.probe(demo.permeability(blocks), middles) == pytest.approx(blocks.ravel())


def test_layers_have_their_mean_along_them_and_their_harmonic_mean_across(load):
    demo, layers = load("effective_permeability"), np.array([3.0, 500.0, 0.02])
    K = demo.permeability(np.broadcast_to(layers[:, None, None], (3, 2, 1)))
    for axis, exact in ((0, layers.mean()), (2, 1 / np.mean(1 / layers))):
        assert demo.effective(K, axis, 1)[0] == pytest.approx(3 * [exact], rel=1e-9)


@pytest.mark.slow
@pytest.mark.serial
def test_the_effective_permeability_of_a_checkerboard_is_enclosed(load):
    """By Keller's and Dykhne's duality it is the geometric mean, within the board's plane."""
    board = np.tile([[100.0, 400.0], [400.0, 100.0]], (4, 3, 3))
    found = load("effective_permeability").main(board)
    for name in "xy":
        (raw, least, most), (_, tight_least, tight_most) = found[name, 1], found[name, 2]
        assert raw < least < tight_least < 200 < tight_most < most
        assert tight_most < 1.05 * tight_least
    assert found["z", 1] == pytest.approx(3 * [250], rel=1e-9)
    assert_written("effective_permeability.png", "effective_permeability.vtu")
