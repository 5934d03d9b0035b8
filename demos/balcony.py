"""ISO 10211, case 3: a balcony that pierces the insulation at the corner of a building.

    −div p = 0,    p = λ ∇T,    p·n = (T_air − T) / R    in the two rooms and outside.

The heat flows from the two rooms and from outside are enclosed to 0.1 %. The cells are bricks that
shrink towards the edges of the materials, where the solution is singular.
"""

import itertools
import os
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import mesh
from matplotlib.figure import Figure

import rtrecover

comm = MPI.COMM_WORLD
results = Path(os.environ.get("RTRECOVER_RESULTS", "results"))

MM = 1e-3
BOXES = [  # λ in W/(m K), and the extent in mm; each covers those before it, and 0 is air
    (1.0, (-100, 1200), (-100, 1200), (0, 2150)),  # outer wall
    (0.04, (0, 1200), (0, 1200), (0, 2150)),  # insulation
    (0.7, (50, 1200), (50, 1200), (0, 2150)),  # inner wall
    (0.0, (200, 1200), (200, 1200), (0, 2150)),  # rooms
    (2.5, (50, 1200), (-700, 1200), (1000, 1150)),  # slab and balcony
    (1.0, (200, 1200), (200, 1200), (1150, 1200)),  # floor
]
LOWER, UPPER, OUTSIDE = 1, 2, 3
AIR = {LOWER: (1 / 0.2, 20.0), UPPER: (1 / 0.2, 15.0), OUTSIDE: (1 / 0.05, 0.0)}  # 1 / R, T_air
NAMES = {LOWER: "lower room", UPPER: "upper room", OUTSIDE: "outside"}
STANDARD_FLOWS = {LOWER: 46.09, UPPER: 13.89, OUTSIDE: -59.98}  # W


def conductivity(x):
    """λ at the points x[axis, point]."""
    values = np.zeros(x.shape[1])
    for value, *extent in BOXES:
        low, high = MM * np.array(extent).T[..., None]
        values[((low < x) & (x < high)).all(axis=0)] = value
    return values


def grid_lines(axis, finest):
    """The boxes' planes, and between them planes whose distance from those grows threefold."""
    planes = MM * np.unique([box[1 + axis] for box in BOXES])
    steps, lines = finest * 3.0 ** np.arange(10), [planes]
    for low, high in itertools.pairwise(planes):
        near = steps[steps < 0.4 * (high - low)]
        # Nothing is singular on the insulated planes, which cut the building off.
        lines += [low + near] if (axis, low) != (2, 0) else []
        lines += [high - near] if high < planes[-1] else []
    return np.unique(np.concatenate(lines))


def building(finest):
    """The grid's points, and the corners of the bricks that are not air."""
    lines = [grid_lines(axis, finest) for axis in range(3)]
    points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
    numbers = np.arange(points[..., 0].size).reshape(points.shape[:3])
    steps = [numbers[i, j, k] for k in (0, 1) for j in (0, 1) for i in (0, 1)]
    points, bricks = points.reshape(-1, 3), numbers[:-1, :-1, :-1].reshape(-1, 1) + steps
    bricks = bricks[conductivity(points[bricks].mean(axis=1).T) > 0]
    used, bricks = np.unique(bricks, return_inverse=True)
    return points[used], bricks.reshape(-1, 8)


def tag_surfaces(msh):
    """Tag the facets that meet air. The others lie on the planes of the cut, and are insulated."""
    facets = mesh.locate_entities_boundary(msh, 2, lambda x: np.full(x.shape[1], True))
    x, y, z = mesh.compute_midpoints(msh, 2, facets).T / MM
    tags = np.where((x > 199) & (y > 199), np.where(z < 1100, LOWER, UPPER), OUTSIDE)
    is_cut = np.isclose(x, 1200) | np.isclose(y, 1200) | np.isclose(z, 0) | np.isclose(z, 2150)
    return mesh.meshtags(msh, 2, facets[~is_cut], tags[~is_cut].astype(np.int32))


def main(finest=30 * MM, degree=2):
    points, bricks = building(finest)
    element = basix.ufl.element("Lagrange", "hexahedron", 1, shape=(3,))
    mine = slice(None if comm.rank == 0 else 0)
    msh = mesh.create_mesh(comm, bricks[mine], e=element, x=points[mine])
    cells = np.arange(msh.topology.index_map(3).size_local, dtype=np.int32)
    problem = rtrecover.MixedProblem(
        msh,
        degree,
        diffusion=conductivity(mesh.compute_midpoints(msh, 3, cells).T),
        robin=AIR,
        neumann=0.0,
        facet_tags=tag_surfaces(msh),
    )

    say(f"{len(bricks)} bricks of degree {degree}. The heat that enters the building's fabric:")
    flows = {}
    for tag, name in NAMES.items():
        flows[tag] = flow = problem.enclose(inflow=tag)
        share = (flow.upper - flow.value) / abs(flow.value)
        say(f"{name:>11}: {flow} W, that is ± {share:.3%}; the standard has {STANDARD_FLOWS[tag]}")

    temperature = problem.recover_scalar(name="temperature")
    results.mkdir(parents=True, exist_ok=True)
    rtrecover.write(results / "balcony.vtu", temperature, problem.recover_conservative(name="flux"))
    draw(temperature, flows)
    say(f"Wrote balcony.png and balcony.vtu in {results}")
    return flows


def draw(temperature, flows):
    figure = Figure(figsize=(8.4, 5.4), layout="constrained")
    views = {"From the rooms": (0.78, 0.55, 0.3), "From outside": (0.48, -0.82, 0.3)}
    scale = {"colors": "coolwarm", "limits": (0, 20)}
    both = figure.subplots(1, 2, subplot_kw={"anchor": "N"})
    for ax, (title, view) in zip(both, views.items(), strict=True):
        rtrecover.plot(temperature, ax, view=view, title=title, colorbar=ax is both[1], **scale)
        rtrecover.plot(temperature.function_space.mesh, ax, view=view)
    figure.suptitle(";   ".join(f"{NAMES[tag]}: {flow} W" for tag, flow in flows.items()), size=11)
    if comm.rank == 0:
        figure.savefig(results / "balcony.png")


def say(line):
    if comm.rank == 0:
        print(line, flush=True)


if __name__ == "__main__":
    main()
