"""ISO 10211, case 2: the heat flow through a roof with an aluminium profile, enclosed to 1 mW/m.

    −div p = 0,    p = λ ∇T,    p·n = (T_air − T) / R    below and above,    p·n = 0 at the sides.

The mesh is adapted for the heat flow Q, until its guaranteed enclosure is that narrow.
"""

import functools
import os
from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np
from dolfinx import io
from matplotlib.figure import Figure

import rtrecover

comm = MPI.COMM_WORLD
results = Path(os.environ.get("RTRECOVER_RESULTS", "results"))

MM = 1e-3
WARM, COLD = 20.0, 0.0  # °C
CONDUCTIVITY = {"insulation": 0.029, "concrete": 1.15, "wood": 0.12, "aluminium": 230.0}  # W/(m K)
AIR = {"below": (1 / 0.11, WARM), "above": (1 / 0.06, COLD)}  # 1 / R in W/(m² K), and T_air
RECTANGLES = [  # x, y, width and height in mm; each covers those before it
    ("insulation", (0, 0, 500, 41.5)),
    ("concrete", (0, 41.5, 500, 6)),
    ("wood", (0, 36.5, 15, 5)),
    ("aluminium", (0, 0, 500, 1.5)),
    ("aluminium", (0, 0, 1.5, 36.5)),
    ("aluminium", (0, 35, 15, 1.5)),
]
STANDARD_FLOW = 9.5  # ± 0.1 W/m
STANDARD_TEMPERATURES = {  # ± 0.1 °C, at points in mm
    (0, 47.5): 7.1,
    (500, 47.5): 0.8,
    (0, 41.5): 7.9,
    (15, 41.5): 6.3,
    (500, 41.5): 0.8,
    (0, 36.5): 16.4,
    (15, 36.5): 16.3,
    (0, 0): 16.8,
    (500, 0): 18.3,
}


def roof():
    """A coarse mesh, its cell and facet tags, and the physical groups by name."""
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 20 * MM)
    model, shapes = gmsh.model, []
    for _, (x, y, width, height) in RECTANGLES:
        shapes.append((2, model.occ.addRectangle(x * MM, y * MM, 0, width * MM, height * MM)))
    _, pieces = model.occ.fragment(shapes, [])
    model.occ.synchronize()

    names = {}
    for (material, _), covered in zip(RECTANGLES, pieces, strict=True):
        names |= dict.fromkeys(covered, material)
    for _, line in model.getBoundary(model.getEntities(2), oriented=False):
        y = round(model.occ.getCenterOfMass(1, line)[1] / MM, 6)
        names[1, line] = {0: "below", 47.5: "above"}.get(y, "sides")
    tags = {}
    for dim, name in sorted({(dim, name) for (dim, _), name in names.items()}):
        members = [tag for (_, tag), its_name in names.items() if its_name == name]
        tags[name] = model.addPhysicalGroup(dim, members, name=name)

    if comm.rank == 0:
        model.mesh.generate(2)
    # DOLFINx 0.9 calls the module gmshio and returns no groups. Their tags serve as well.
    data = (getattr(io, "gmsh", None) or io.gmshio).model_to_mesh(model, comm, 0, gdim=2)
    gmsh.finalize()
    return *data[:3], getattr(data, "physical_groups", tags)


def main(tolerance=1e-3):
    msh, cell_tags, facet_tags, groups = roof()

    def solve(msh, cell_tags, facet_tags, degree=1):
        return rtrecover.MixedProblem(
            msh,
            degree,
            diffusion={groups[name]: value for name, value in CONDUCTIVITY.items()},
            robin={groups[name]: pair for name, pair in AIR.items()},
            neumann={groups["sides"]: 0.0},
            cell_tags=cell_tags,
            facet_tags=facet_tags,
        )

    def heat_flow(problem):
        return problem.enclose(inflow=groups["below"])

    tags = {"cell_tags": cell_tags, "facet_tags": facet_tags}
    for step in rtrecover.adapt(solve, msh, **tags, goal=heat_flow, tolerance=tolerance):
        flow, raw = step.estimate, step.solution.inflow(groups["below"])
        say(f"{step.num_cells:6} cells: Q = {flow} W/m; the raw flux has {raw:.4f}")
    say(f"The standard: Q = {STANDARD_FLOW} ± 0.1 W/m\n")

    def temperatures(problem):
        return [problem.enclose(point=MM * np.array(point)) for point in STANDARD_TEMPERATURES]

    # Some points lie at singular corners, towards which the mesh is graded further.
    tags = {"cell_tags": step.cell_tags, "facet_tags": step.facet_tags}
    cubic = functools.partial(solve, degree=3)
    *_, last = rtrecover.adapt(cubic, step.mesh, **tags, goal=temperatures, tolerance=tolerance)
    problem, values = last.solution, last.estimate
    say("x, mm  y, mm  the standard, ± 0.1  T, °C")
    for ((x, y), standard), value in zip(STANDARD_TEMPERATURES.items(), values, strict=True):
        say(f"{x:5} {y:6.1f} {standard:13.1f} {'':7}{value}")

    temperature = problem.recover_scalar(name="temperature")
    flux = problem.recover_conservative(name="flux")
    results.mkdir(parents=True, exist_ok=True)
    rtrecover.write(results / "thermal_bridge.vtu", temperature, flux)
    draw(step, temperature, flux, f"Q = {flow} W/m")
    say(f"Wrote thermal_bridge.png and thermal_bridge.vtu in {results}")
    return flow.lower, flow.upper, values


def draw(step, temperature, flux, title):
    figure = Figure(figsize=(10, 4.9), layout="constrained")
    axes = figure.subplot_mosaic([["roof", "roof"], ["mesh", "flux"]], height_ratios=[1, 3])
    rtrecover.plot(temperature, axes["roof"], colors="coolwarm", limits=(COLD, WARM), title=title)
    rtrecover.plot(step.cell_tags, axes["mesh"], mesh=step.mesh, colorbar=False)
    rtrecover.plot(step.mesh, axes["mesh"], title="Materials and adapted mesh at the bridge")
    rtrecover.plot(flux, axes["flux"], log=True, streamlines=30, title="Heat flux, W/m²")
    for name in ("mesh", "flux"):
        axes[name].set(xlim=(0, 70 * MM), xlabel="m")
    if comm.rank == 0:
        axes["flux"].collections[-1].set(color="black", linewidth=0.4)  # they crowd in the metal
        figure.savefig(results / "thermal_bridge.png")


def say(line):
    if comm.rank == 0:
        print(line, flush=True)


if __name__ == "__main__":
    main()
