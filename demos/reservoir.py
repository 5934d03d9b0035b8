"""Darcy flow to wells in rough rock: a tracer test, drawdowns and capture zones.

    div v = wells,    v = −K ∇u.

First the reservoir is closed, and a tracer goes from an injector to a producer. Then it is an
aquifer with a regional flow, from which three wells pump. Their bores are a 400th of a block.

K differs from block to block, so `recover` has nothing smooth to fit. `recover_conservative` needs
no smoothness, and keeps every cell's balance, as travel times require.

The first two wells are as wide as a block. Around a true bore, every computed flux has a large
error, which would hide what the recovery gains. `enclose` and `trace` take that in closed form.

Without a file, K is a log-normal field. A file holds the permeability of SPE10, model 2
(M. A. Christie and M. J. Blunt, Tenth SPE Comparative Solution Project, 2001).
"""

import argparse
import gzip
import os
import re
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

import rtrecover

comm = MPI.COMM_WORLD
results = Path(os.environ.get("RTRECOVER_RESULTS", "results"))

SIZE, RADIUS = np.array([1200.0, 2200.0]), 50.0  # ft
WELLS = [((150, 150), 1.0, RADIUS), ((1050, 2050), -1.0, RADIUS)]  # an injector and a producer
POROSITY, PARTICLES = 0.2, 1000

THICKNESS, BORE, FALL = 50.0, 0.25, 20.0  # ft; the head falls by so much from north to south
CONDUCTIVITY = 2.74e-3  # ft/day for water, in rock of 1 mD
PUMPS = [((330, 520), -30.0, BORE), ((870, 940), -20.0, BORE), ((560, 1430), -8.0, BORE)]  # ft³/day
YEARS = [25, 100]  # the travel times within which a zone is drawn darker


def log_normal(shape=(22, 12)):
    """blocks[y, x] in mD, with a median near 100."""
    noise = gaussian_filter(np.random.default_rng(3).standard_normal(shape), sigma=0.7)
    return 100 * np.exp(2 * noise / noise.std())


def read_spe10(path, layer=None):
    """blocks[y, x] in mD, from all of spe_perm.dat, or from one layer's rows of kx, ky, kz."""
    with (gzip.open if Path(path).suffix == ".gz" else open)(path, "rb") as file:
        content = file.read()
    text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    numbers = np.array(re.sub('[,;"]', " ", text).split(), dtype=float)
    if numbers.size != (expected := 3 * 220 * 60 * (85 if layer else 1)):
        raise ValueError(f"it has {numbers.size} numbers, not {expected}")
    parts = numbers.reshape(3, 85, -1)[:, layer - 1] if layer else numbers.reshape(-1, 3).T
    kx, ky, _ = parts.reshape(3, 220, 60)
    if not (np.isfinite(kx).all() and kx.min() > 0 and np.allclose(kx, ky)):
        raise ValueError("kx and ky are not finite, positive and equal, as they are in SPE10")
    if not layer and np.diff(np.log(kx), axis=0).std() > np.log(kx).std():
        raise ValueError("neighbouring blocks are unrelated, so the rows are in another order")
    return kx


def permeability(blocks):
    """A piecewise constant on a mesh with two triangles for each block."""
    msh = mesh.create_rectangle(comm, [[0, 0], SIZE], blocks.shape[::-1])
    K = fem.Function(fem.functionspace(msh, ("DG", 0)), name="K, mD")
    middles = K.function_space.tabulate_dof_coordinates()[:, :2]
    column, row = (middles / SIZE * blocks.shape[::-1]).astype(int).T
    K.x.array[:] = blocks[row, column]
    return K


def solve(msh, K, degree=1):
    return rtrecover.MixedProblem(msh, degree, diffusion=K, wells=WELLS, neumann=0.0)


def energy_norm(flux, K):
    square = fem.form(ufl.inner(flux, flux) / K * ufl.dx)
    return np.sqrt(comm.allreduce(fem.assemble_scalar(square)))


def follow_tracer(flux):
    """Particles on a circle around the injector, and the share of the flow that each stands for."""
    angles = 2 * np.pi * (np.arange(PARTICLES) + 0.5) / PARTICLES
    normals = np.column_stack([np.cos(angles), np.sin(angles)])
    seeds = WELLS[0][0] + 2 * RADIUS * normals
    flows = (rtrecover.probe(-flux, seeds) * normals).sum(axis=1)
    return rtrecover.trace(-flux, seeds, POROSITY), flows / flows.sum()


def breakthrough(paths, shares):
    """The pore volumes injected, and the share of the producer's flow that then carries tracer."""
    order = paths.times.argsort()
    return paths.times[order] * WELLS[0][1] / (POROSITY * SIZE.prod()), shares[order].cumsum()


def aquifer(K, fall, degree=2):
    """The pumped aquifer. Its head is given in the north and the south, and its sides are shut."""
    msh = K.function_space.mesh
    ends = mesh.locate_entities_boundary(
        msh, 1, lambda x: np.isclose(abs(2 * x[1] / SIZE[1] - 1), 1)
    )
    return rtrecover.MixedProblem(
        msh,
        degree,
        diffusion=CONDUCTIVITY * THICKNESS * K,
        wells=PUMPS,
        dirichlet={1: fall * ufl.SpatialCoordinate(msh)[1] / SIZE[1]},
        neumann=0.0,
        facet_tags=mesh.meshtags(msh, 1, ends, 1),
    )


def pump(K, spacing=8):
    """The drawdown in each bore, and the paths from a lattice of seeds to wherever they end."""
    # The problem is linear, so the head in still water is what pumping changes.
    still = aquifer(K, fall=0.0, degree=4)
    drawdowns = [-still.enclose(well=i) for i in range(len(PUMPS))]
    for (_, rate, _), drawdown in zip(PUMPS, drawdowns, strict=True):
        say(f"The well that pumps {-rate:2.0f} ft³/day draws down {drawdown} ft.")

    lattice = np.meshgrid(*(np.arange(spacing / 2, length, spacing) for length in SIZE))
    seeds = np.column_stack([axis.ravel() for axis in lattice])
    paths = aquifer(K, FALL).trace(seeds, POROSITY * THICKNESS)
    draw_zones(K, lattice, paths, drawdowns)
    say(f"Wrote capture_zones.png in {results}")
    return drawdowns, seeds, paths


def draw_zones(K, lattice, paths, drawdowns):
    figure = Figure(figsize=(8, 6.4), layout="constrained")
    rock, zones = figure.subplots(1, 2, sharex=True, sharey=True)
    rtrecover.plot(K, rock, log=True, title="Permeability, and paths from the north")
    for line in paths.lines[-lattice[0].shape[1] :: 3]:
        rock.plot(*line.T, color="white", linewidth=0.7)
    years = paths.times / 365.25
    for i, ((centre, rate, _), drawdown) in enumerate(zip(PUMPS, drawdowns, strict=True)):
        for limit in [np.inf, *YEARS]:
            zone = ((paths.wells == i) & (years < limit)).reshape(lattice[0].shape)
            zones.contourf(*lattice, zone, [0.5, 1], colors=f"C{i}", alpha=0.3)
        for ax in (rock, zones):
            ax.scatter(*centre, s=25, c="black", edgecolors="white", zorder=3)
        zones.fill([], [], color=f"C{i}", label=f"{-rate:.0f} ft³/day draw down {drawdown} ft")
    zones.legend(loc="lower center", fontsize="small")
    title = f"Capture zones: within {YEARS[0]} years,\nwithin {YEARS[1]} years, and for ever"
    zones.set(title=title, aspect="equal", xlabel="ft")
    rock.set_xlabel("ft")
    if comm.rank == 0:
        results.mkdir(parents=True, exist_ok=True)
        figure.savefig(results / "capture_zones.png")


def main(blocks, extra=10_000):
    K = permeability(blocks)
    msh, cells = K.function_space.mesh, 2 * blocks.size
    problem = solve(msh, K)
    raw, pressure = problem.solve()
    conservative = problem.recover_conservative()
    size = energy_norm(raw, K)

    def report(name, bound):
        say(f"{name:>28}: between {bound.lower / size:5.1%} and {bound.total / size:5.1%}")
        return bound

    say("Guaranteed errors, relative to the flux, in the energy norm")
    bounds = [report(f"raw, {cells} cells", problem.error_bound())]
    bounds.append(report("conservative", problem.error_bound(conservative)))
    for step in rtrecover.adapt(solve, msh, fields={"K": K}, fraction=0.5, max_cells=cells + extra):
        if step.stop:
            bounds.append(report(f"raw, adapted to {step.num_cells} cells", step.estimate))

    results.mkdir(parents=True, exist_ok=True)
    rtrecover.write(results / "reservoir.vtu", K, pressure, raw, conservative)
    adapted = step.solution.recover_conservative()
    fluxes = {"Raw": raw, "Conservative": conservative, "Conservative, adapted mesh": adapted}
    tracers = [follow_tracer(flux) for flux in fluxes.values()]
    curves = [breakthrough(*each) for each in tracers]
    say(f"A tracer breaks through after {curves[-1][0][0]:.2f} pore volumes.")
    rtrecover.write(results / "paths.vtu", tracers[-1][0])
    draw(K, fluxes, curves)
    say(f"Wrote reservoir.png, reservoir.vtu and paths.vtu in {results}")
    return K, (raw, conservative), bounds, curves


def draw(K, fluxes, curves):
    figure = Figure(figsize=(13.5, 5.4), layout="constrained")
    maps, graph = figure.subfigures(1, 2, width_ratios=[3, 1.15])
    axes, arrivals = maps.subplots(1, len(fluxes), sharey=True), graph.subplots()
    seeds = SIZE * [((i + 0.5) / 22, 0.52) for i in range(22)]  # the same in every panel
    for ax, (title, flux) in zip(axes, fluxes.items(), strict=True):
        rtrecover.plot(K, ax, log=True, colorbar=ax is axes[-1], title=title)
        rtrecover.plot(flux, ax, colors=None, streamlines=seeds)
        ax.scatter(*np.transpose([centre for centre, _, _ in WELLS]), s=150, c="tab:red", zorder=3)
        ax.set_xlabel("ft")
    for title, curve in zip(fluxes, curves, strict=True):
        arrivals.plot(*curve, label=title)
    arrivals.set(xlim=(0, 2), ylim=(0, 1), title="Tracer's share at the producer")
    arrivals.set_xlabel("Pore volumes injected")
    arrivals.legend(loc="lower right")
    if comm.rank == 0:
        figure.savefig(results / "reservoir.png")


def say(line):
    if comm.rank == 0:
        print(line, flush=True)


if __name__ == "__main__":
    FILES = (
        "text with decimal points and no header, perhaps gzipped: either one layer as 13,200 "
        "rows of kx, ky, kz with x running fastest, or spe_perm.dat together with --layer"
    )
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", help=FILES)
    parser.add_argument("--layer", type=int, choices=range(1, 86), metavar="1..85")
    given = parser.parse_args()
    if given.layer and not given.file:
        parser.error("--layer needs the path of spe_perm.dat")
    try:
        blocks = read_spe10(given.file, given.layer) if given.file else log_normal()
    except (OSError, EOFError, ValueError) as error:
        sys.exit(f"Cannot read {given.file}: {error}.\nGive {FILES}.")
    K, *_ = main(blocks)
    pump(K)
