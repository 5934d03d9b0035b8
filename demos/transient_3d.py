"""Quench a steel cube in oil. Run it on several ranks: mpiexec -n 2 python transient_3d.py.

    c ∂T/∂t − div p = 0,    p = λ ∇T,    p·n = h (T_oil − T) on the surface.

By symmetry, one eighth of the cube is enough. A step of implicit Euler is a stationary problem,

    −div p + (c / Δt) T = (c / Δt) T_old.

Only its source changes, so one factorisation or preconditioner serves all steps. The mixed method
conserves energy: the heat that the cube loses is the heat that has crossed its surface.
"""

import os
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import rtrecover

comm = MPI.COMM_WORLD
results = Path(os.environ.get("RTRECOVER_RESULTS", "results"))

HALF = 0.05  # of the edge, m
CONDUCTIVITY, CAPACITY, TRANSFER = 30.0, 4.5e6, 1200.0  # W/(m K), J/(m³ K), W/(m² K)
HOT, OIL, DURATION = 850.0, 50.0, 120.0  # °C, °C, s
SURFACE = 1
POINTS = {"centre": (0, 0, 0), "face": (HALF, 0, 0), "corner": (HALF, HALF, HALF)}


def main(n=16, steps=60, steps_per_file=10):
    msh = mesh.create_box(comm, [[0, 0, 0], [HALF, HALF, HALF]], [n, n, n])
    wet = mesh.locate_entities_boundary(msh, 2, lambda x: np.isclose(x, HALF).any(axis=0))
    # On the planes of symmetry too, some facets have all their corners on the surface.
    wet = wet[np.isclose(mesh.compute_midpoints(msh, 2, wet), HALF).any(axis=1)]
    old, dt = fem.Function(fem.functionspace(msh, ("DG", 0))), DURATION / steps
    old.x.array[:] = HOT

    problem = rtrecover.MixedProblem(
        msh,
        degree=1,
        diffusion=CONDUCTIVITY,
        reaction=CAPACITY / dt,
        source=CAPACITY / dt * old,
        robin={SURFACE: (TRANSFER, OIL)},
        neumann=0.0,
        facet_tags=mesh.meshtags(msh, 2, np.sort(wet), SURFACE),
    )
    heat_lost = fem.form(CAPACITY * (HOT - old) * ufl.dx)

    results.mkdir(parents=True, exist_ok=True)
    crossed, history = 0.0, [np.full(len(POINTS), HOT)]
    say(f"{6 * n**3} tetrahedra on {comm.size} rank(s)")
    say("t, s  centre    face  corner, °C   heat lost  through the surface, J")
    for step in range(1, steps + 1):
        flux, scalar = problem.solve()
        crossed -= dt * problem.inflow(SURFACE)
        temperature = problem.recover_scalar(name="temperature")  # linear on each cell
        history.append(rtrecover.probe(temperature, list(POINTS.values())))
        old.interpolate(scalar)
        lost = comm.allreduce(fem.assemble_scalar(heat_lost))
        if step % steps_per_file == 0:  # ParaView opens numbered files as a series
            path = results / f"transient_3d_{step // steps_per_file}.vtu"
            rtrecover.write(path, temperature, flux)
            values = "".join(f"{value:8.1f}" for value in history[-1])
            say(f"{step * dt:4.0f}{values} {lost:15.2f} {crossed:12.2f}")

    draw(temperature, history)
    say(f"Wrote transient_3d.png and transient_3d_*.vtu in {results}")
    return history[-1], lost, crossed


def draw(temperature, history):
    figure = Figure(figsize=(9.4, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    middle, title = ((0, 0, 0), (0, 0, 1)), f"Mid-plane after {DURATION:g} s"
    rtrecover.plot(temperature, left, plane=middle, colors="inferno", title=title)
    if comm.rank == 0:
        right.plot(np.linspace(0, DURATION, len(history)), history, label=list(POINTS))
        right.set(xlabel="s", title="Temperature, °C")
        right.legend()
        figure.savefig(results / "transient_3d.png")


def say(line):
    if comm.rank == 0:
        print(line, flush=True)


if __name__ == "__main__":
    main()
