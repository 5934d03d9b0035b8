"""A cold plate with crossing bores, from gmsh: its heat flow, enclosed to 0.01 % on the true shape.

    −div p = 0,    p = λ ∇T,    p·n = h (T_outside − T)    under the round heater and in the bores.

The other faces are insulated, and by symmetry half of the plate is enough. gmsh gives a coarse mesh
of straight tetrahedra, and `curve` bends it onto the model. The mesh then knows the bores and the
heater's rim, and `adapt` follows them.
"""

import os
from pathlib import Path

from mpi4py import MPI

import gmsh
from matplotlib.figure import Figure

import rtrecover

try:
    from dolfinx.io.gmsh import model_to_mesh
except ImportError:  # DOLFINx 0.9
    from dolfinx.io.gmshio import model_to_mesh

comm = MPI.COMM_WORLD
results = Path(os.environ.get("RTRECOVER_RESULTS", "results"))

MM = 1e-3
LENGTH, WIDTH, HEIGHT = 60 * MM, 20 * MM, 16 * MM  # of the half that is meshed
ALUMINIUM = 200.0  # W/(m K)
HEATER, BORES, INSULATED = 1, 2, 3
SURROUNDINGS = {HEATER: (10_000.0, 80.0), BORES: (5_000.0, 20.0)}  # h in W/(m² K), and °C


def build_model(size):
    """A block with a channel along it, a wider one across that, and half a disc on its top."""
    occ = gmsh.model.occ
    block = occ.addBox(0, 0, 0, LENGTH, WIDTH, HEIGHT)
    bores = [occ.addCylinder(0, 10 * MM, 8 * MM, LENGTH, 0, 0, 3.5 * MM)]
    bores.append(occ.addCylinder(12 * MM, 0, 8 * MM, 0, WIDTH, 0, 5 * MM))
    plate, _ = occ.cut([(3, block)], [(3, each) for each in bores])
    disc = occ.addDisk(38 * MM, 0, HEIGHT, 13 * MM, 13 * MM)
    half, _ = occ.intersect([(2, disc)], [(2, occ.addRectangle(0, 0, HEIGHT, LENGTH, WIDTH))])
    _, ([(_, solid)], [(_, heater)]) = occ.fragment(plate, half)
    occ.synchronize()

    faces = {tag for _, tag in gmsh.model.getEntities(2)}
    walls = {tag for tag in faces if gmsh.model.getType(2, tag) != "Plane"}
    groups = {HEATER: {heater}, BORES: walls, INSULATED: faces - walls - {heater}}
    for tag, members in groups.items():
        gmsh.model.addPhysicalGroup(2, sorted(members), tag)
    gmsh.model.addPhysicalGroup(3, [solid], 1)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 7)  # cells around a bore
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.model.mesh.generate(3)


def cold_plate(size):
    """The mesh that knows its shapes, with its tags. Only rank 0 builds the model."""
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        if comm.rank == 0:
            build_model(size)
        straight, _, facet_tags = model_to_mesh(gmsh.model, comm, 0, gdim=3)[:3]
        # The bores have only seven cells around them, so a high degree pays.
        return rtrecover.curve(straight, gmsh.model, facet_tags, degree=7)
    finally:
        gmsh.finalize()


def problem_on(msh, facet_tags):
    return rtrecover.MixedProblem(
        msh, 3, diffusion=ALUMINIUM, robin=SURROUNDINGS, neumann=0.0, facet_tags=facet_tags
    )


def heat_flow(problem):
    return problem.enclose(inflow=HEATER)


def main(size=9 * MM, rtol=1e-4):
    part = cold_plate(size)
    steps = rtrecover.adapt(
        problem_on, part.mesh, facet_tags=part.facet_tags, goal=heat_flow, rtol=rtol, fraction=0.6
    )
    for step in steps:
        flow = 2 * step.estimate
        share = (flow.upper - flow.value) / flow.value
        say(f"{step.num_cells:6,} cells: {flow} W, that is ± {share:.4%}")

    temperature = step.solution.recover_scalar(name="temperature")
    results.mkdir(parents=True, exist_ok=True)
    rtrecover.write(results / "cold_plate.vtu", temperature)
    draw(temperature, f"The whole plate carries {flow} W")
    say(f"Wrote cold_plate.png and cold_plate.vtu in {results}")
    return flow


def draw(temperature, title):
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    axes = figure.subplot_mosaic([["surface", "level"], ["surface", "upright"]])
    centre = (0, 10 * MM, 8 * MM)  # on the channel's axis
    pictures = {
        "surface": ("Half of the plate", None),
        "level": ("Slices along the channel", (centre, (0, 0, 1))),
        "upright": (None, (centre, (0, 1, 0))),
    }
    scale = {"colors": "coolwarm", "limits": (24, 49)}
    for name, (caption, plane) in pictures.items():
        ax = axes[name]
        rtrecover.plot(temperature, ax, plane=plane, title=caption, colorbar=not plane, **scale)
    rtrecover.plot(temperature.function_space.mesh, axes["surface"])
    figure.suptitle(title)
    if comm.rank == 0:
        figure.savefig(results / "cold_plate.png", dpi=130)


def say(line):
    if comm.rank == 0:
        print(line, flush=True)


if __name__ == "__main__":
    main()
