"""A spill is flushed out of a rough aquifer, by upwind DG in the conservative flux.

    div v = 0,    v = −K ∇u,    φ ∂c/∂t + div(v c) = 0.

`MixedProblem` has no upwinding, so it computes only the flow. The transport is plain DOLFINx: a
constant c on each cell, taken from upstream on each facet, and implicit Euler. Its matrix is an
M-matrix, so c stays non-negative for any step. Since v balances in every cell, c never exceeds its
first value either. The flux of `recover`, or a Lagrange gradient, would not give that.

Upwinding spreads the plume as a dispersivity of about half a cell would. Particles have no such
error, so the demo follows those too.
"""

import os
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

import rtrecover

comm = MPI.COMM_WORLD
results = Path(os.environ.get("RTRECOVER_RESULTS", "results"))

SIZE = np.array([200.0, 100.0])  # m
FALL, POROSITY = 2.0, 0.25  # The head falls by so many metres from west to east.
SPILL = np.array([[20.0, 30.0], [60.0, 70.0]])  # two corners, m
DAYS = 800.0


def log_normal(shape=(10, 20)):
    """blocks[y, x] in m/day, with a median near 10."""
    noise = gaussian_filter(np.random.default_rng(5).standard_normal(shape), sigma=1)
    return 10 * np.exp(noise / noise.std())


def darcy_flow(blocks, cells_per_block):
    """The conductivity, and the flow problem on a mesh that has so many cells along a block."""
    counts = np.array(blocks.shape[::-1])
    msh = mesh.create_rectangle(comm, [[0, 0], SIZE], cells_per_block * counts)
    K = fem.Function(fem.functionspace(msh, ("DG", 0)), name="K, m/day")
    K.interpolate(lambda x: blocks[*(x[:2].T / SIZE * counts).astype(int).T[::-1]])
    ends = mesh.locate_entities_boundary(
        msh, 1, lambda x: np.isclose(abs(2 * x[0] / SIZE[0] - 1), 1)
    )
    head = FALL * (1 - ufl.SpatialCoordinate(msh)[0] / SIZE[0])
    tags = mesh.meshtags(msh, 1, ends, 1)
    return K, rtrecover.MixedProblem(
        msh, 1, diffusion=K, dirichlet={1: head}, neumann=0.0, facet_tags=tags
    )


def upwind_steps(velocity, c, dt):
    """Advance the DG_0 function c by one step after another, and yield the mass that each loses."""
    V = c.function_space
    new = ufl.TrialFunction(V)
    w = ufl.TestFunction(V)
    # What leaves a cell through a facet. Clean water enters through the boundary, and adds no term.
    leaving = ufl.max_value(ufl.dot(velocity, ufl.FacetNormal(V.mesh)), 0)
    ds = ufl.ds(degree=2)
    a = POROSITY / dt * new * w * ufl.dx + leaving * new * w * ds
    a += ufl.jump(leaving * new) * ufl.jump(w) * ufl.dS(degree=2)
    L = POROSITY / dt * c * w * ufl.dx
    mumps = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    prefix = {} if dolfinx.__version__.startswith("0.9.") else {"petsc_options_prefix": "solute_"}
    step = LinearProblem(a, L, petsc_options=mumps, **prefix)
    lost = fem.form(dt * leaving * c * ds)
    while True:
        c.x.array[:] = step.solve().x.array
        yield comm.allreduce(fem.assemble_scalar(lost))


def main(blocks, cells_per_block=4, steps=200):
    K, flow = darcy_flow(blocks, cells_per_block)
    flow.solve()
    velocity = -flow.recover_conservative()

    c = fem.Function(K.function_space, name="concentration")
    centre, half = SPILL.mean(axis=0), (SPILL[1] - SPILL[0]) / 2
    c.interpolate(lambda x: (abs(x[:2].T - centre) < half).all(axis=1))
    mass = fem.form(POROSITY * c * ufl.dx)
    spilt = comm.allreduce(fem.assemble_scalar(mass))
    days = np.linspace(0, DAYS, steps + 1)
    left, lost, least, most = [1.0], 0.0, 0.0, 0.0
    for day, loss in zip(days[1:], upwind_steps(velocity, c, DAYS / steps), strict=False):
        lost += loss / spilt
        left.append(comm.allreduce(fem.assemble_scalar(mass)) / spilt)
        least = comm.allreduce(c.x.array.min(initial=least), op=MPI.MIN)
        most = comm.allreduce(c.x.array.max(initial=most), op=MPI.MAX)
        if day <= DAYS / 5:
            plume = c.copy()

    shares = (np.mgrid[:30, :30].reshape(2, -1).T + 0.5) / 30
    paths = flow.trace(SPILL[0] + shares * (SPILL[1] - SPILL[0]), POROSITY)
    travelling = (paths.times > days[:, None]).mean(axis=1)

    say(f"The solute's concentration stayed between {least:.2g} and {most:.6f}.")
    say(f"After {DAYS:.0f} days, {left[-1]:.1%} of it is left, and {lost:.1%} has flowed out.")
    say(f"Of the particles, {travelling[-1]:.1%} are left.")
    results.mkdir(parents=True, exist_ok=True)
    rtrecover.write(results / "solute.vtu", K, {"concentration": plume, "velocity": velocity})
    draw(K, plume, days, left, travelling)
    say(f"Wrote solute.png and solute.vtu in {results}")
    return np.array(left), travelling, lost, (least, most)


def draw(K, plume, days, left, travelling):
    figure = Figure(figsize=(10, 4.8), layout="constrained")
    axes = figure.subplot_mosaic([["rock", "left"], ["plume", "left"]], width_ratios=[1.3, 1])
    rtrecover.plot(K, axes["rock"], log=True, title="Conductivity, and the spill")
    plume.name = "concentration"
    rtrecover.plot(plume, axes["plume"], colors="magma", title=f"After {DAYS / 5:.0f} days")
    if comm.rank == 0:
        axes["rock"].fill(SPILL[[0, 1, 1, 0], 0], SPILL[[0, 0, 1, 1], 1], fill=False, color="white")
        axes["left"].plot(days, left, label="upwind DG")
        axes["left"].plot(days, travelling, label="particles")
        axes["left"].set(
            xlabel="days", title="The share that is left", xlim=(0, DAYS), ylim=(0, 1.02)
        )
        axes["left"].legend()
        figure.savefig(results / "solute.png")


def say(line):
    if comm.rank == 0:
        print(line, flush=True)


if __name__ == "__main__":
    main(log_normal())
