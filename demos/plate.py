"""A steel strip with a hole, under tension: its compliance with an estimate, and its stress.

    −div σ(u) = 0,    σ n = (p, 0) at the ends,    σ n = 0 on the edges and in the hole.

No proof covers elasticity, so `solve` estimates the error, and adapts the mesh for it. By symmetry
a quarter of the strip will do.
"""

import os
from pathlib import Path

from mpi4py import MPI

import gmsh
import ufl
from dolfinx import fem, io
from matplotlib.figure import Figure

import rtrecover

comm = MPI.COMM_WORLD
results = Path(os.environ.get("RTRECOVER_RESULTS", "results"))

LENGTH, WIDTH, RADIUS, THICKNESS = 0.3, 0.1, 0.025, 0.005  # m
YOUNG, POISSON = 210e9, 0.3  # Pa, and a ratio
PULL = 50e6  # Pa
ACROSS, ALONG, END = 1, 2, 3  # The tags of the cuts x = 0 and y = 0, and of the loaded end.


def quarter():
    """A coarse mesh that is bent onto the hole, with its facet tags."""
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", RADIUS)
    model = gmsh.model
    strip = model.occ.addRectangle(0, 0, 0, LENGTH / 2, WIDTH / 2)
    hole = model.occ.addDisk(0, 0, 0, RADIUS, RADIUS)
    [(_, plate)], _ = model.occ.cut([(2, strip)], [(2, hole)])
    model.occ.synchronize()
    model.addPhysicalGroup(2, [plate])
    for _, line in model.getEntities(1):
        x, y, _ = model.occ.getCenterOfMass(1, line)
        for tag, distance in {ACROSS: x, ALONG: y, END: x - LENGTH / 2}.items():
            if abs(distance) < 1e-9:
                model.addPhysicalGroup(1, [line], tag)
    if comm.rank == 0:
        model.mesh.generate(2)
    # DOLFINx 0.9 calls the module gmshio.
    data = (getattr(io, "gmsh", None) or io.gmshio).model_to_mesh(model, comm, 0, gdim=2)
    part = rtrecover.curve(data[0], model, data[2], degree=4)
    gmsh.finalize()
    return part.mesh, part.facet_tags


def stress(gradient):
    """Hooke's law for plane stress."""
    strain = ufl.sym(gradient)
    spherical = POISSON / (1 - POISSON) * ufl.tr(strain) * ufl.Identity(2)
    return YOUNG / (1 + POISSON) * (strain + spherical)


def von_mises(u):
    """The equivalent stress in MPa, from the recovered gradient of a displacement."""
    s = stress(rtrecover.recover_gradient(u)) / 1e6
    formula = ufl.sqrt(s[0, 0] ** 2 - s[0, 0] * s[1, 1] + s[1, 1] ** 2 + 3 * s[0, 1] ** 2)
    V = fem.functionspace(u.function_space.mesh, ("Lagrange", 2))
    field = fem.Function(V, name="von Mises stress")
    field.interpolate(fem.Expression(formula, V.ufl_element().basix_element.points))
    return field


def main(rtol=1e-6):
    msh, tags = quarter()
    V = fem.functionspace(msh, ("Lagrange", 2, (2,)))
    ds = ufl.Measure("ds", msh, subdomain_data=tags)
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(stress(ufl.grad(w)), ufl.grad(v)) * ufl.dx
    L = PULL * v[0] * ds(END)
    bcs = [
        fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(i), 1, tags.find(tag)), V.sub(i))
        for i, tag in enumerate([ACROSS, ALONG])
    ]
    u = fem.Function(V, name="displacement")

    # The compliance is the work of the load on the whole strip.
    compliance = rtrecover.solve(
        a == L, u, bcs, goal=4 * THICKNESS * PULL * u[0] * ds(END), rtol=rtol
    )
    cells = compliance.u.function_space.mesh.topology.index_map(2).size_global
    say(f"The compliance in J, on {cells} cells: {compliance}")
    say(compliance.reason)
    say(f"Without the hole it would be {PULL**2 / YOUNG * LENGTH * WIDTH * THICKNESS:.6f} J.")

    equivalent = von_mises(compliance.u)
    peak = rtrecover.probe(equivalent, [[0, RADIUS]])[0]
    say(f"Beside the hole the stress is {peak:.1f} MPa, or {1e6 * peak / PULL:.2f} times the pull.")

    results.mkdir(parents=True, exist_ok=True)
    rtrecover.write(results / "plate.vtu", compliance.u, equivalent, compliance.indicators)
    figure = Figure(figsize=(8, 5.4), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    rtrecover.plot(equivalent, above, colors="inferno", title="Von Mises stress, MPa")
    rtrecover.plot(compliance.u.function_space.mesh, below, title=f"Compliance in J: {compliance}")
    if comm.rank == 0:
        below.set(xlabel="m")
        figure.savefig(results / "plate.png")
    say(f"Wrote plate.png and plate.vtu in {results}")
    return compliance, peak


def say(line):
    if comm.rank == 0:
        print(line, flush=True)


if __name__ == "__main__":
    main()
