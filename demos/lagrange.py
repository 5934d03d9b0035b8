"""A guaranteed heat flow, a recovered gradient and adaptivity, added to a plain Lagrange script.

A steel block sits in a square of concrete, 1 m wide. The left edge is at 20 °C and the right one
at 0 °C. The others are insulated.
"""

import os
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import rtrecover

CONDUCTIVITY = {1: 1.5, 2: 50.0}  # W/(m K)
WARM = 20.0  # °C

comm = MPI.COMM_WORLD
results = Path(os.environ.get("RTRECOVER_RESULTS", "results"))
results.mkdir(parents=True, exist_ok=True)

# The script that you already have.
msh = mesh.create_unit_square(comm, 8, 8)
cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
in_block = (abs(mesh.compute_midpoints(msh, 2, cells)[:, :2] - 0.5) < 0.25).all(axis=1)
materials = mesh.meshtags(msh, 2, cells, (1 + in_block).astype(np.int32))
edges = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
on_right = mesh.compute_midpoints(msh, 1, edges)[:, 0] > 0.5
ends = mesh.meshtags(msh, 1, edges, (1 + on_right).astype(np.int32))

V = fem.functionspace(msh, ("Lagrange", 2))
u = ufl.TrialFunction(V)
v = ufl.TestFunction(V)
dx = ufl.Measure("dx", msh, subdomain_data=materials)
ds = ufl.Measure("ds", msh, subdomain_data=ends)
a = sum(K * ufl.dot(ufl.grad(u), ufl.grad(v)) * dx(tag) for tag, K in CONDUCTIVITY.items())
L = fem.Constant(msh, 0.0) * v * dx
bcs = [
    fem.dirichletbc(value, fem.locate_dofs_topological(V, 1, ends.find(tag)), V)
    for tag, value in {1: WARM, 2: 0.0}.items()
]
T = fem.Function(V, name="temperature")
heat_flow = CONDUCTIVITY[1] * ufl.dot(ufl.grad(T), ufl.FacetNormal(msh)) * ds(1)

# 1. In the place of LinearProblem: solve into T, and enclose the exact heat flow.
first = rtrecover.solve(a == L, T, bcs, goal=heat_flow)
plain = comm.allreduce(fem.assemble_scalar(fem.form(heat_flow)))

# 2. With a tolerance, the same call refines the mesh until the enclosure is that narrow.
flow = rtrecover.solve(a == L, T, bcs, goal=heat_flow, rtol=1e-5)
conductivity = flow / WARM  # of a uniform square with the same flow; an enclosure too

# 3. A gradient that is continuous within each material, on the first mesh and on the last.
gradient = rtrecover.recover_gradient(T, subdomains=materials)
last_materials = flow.carried[materials]
sharp = rtrecover.recover_gradient(flow.u, subdomains=last_materials, name="gradient")

rtrecover.write(results / "lagrange.vtu", flow.u, sharp, last_materials)
figure = Figure(figsize=(9.4, 3.8), layout="constrained")
left, right = figure.subplots(1, 2)
rtrecover.plot(gradient, left, title="The recovered gradient on the first mesh, K/m")
rtrecover.plot(flow.u, right, colors="coolwarm", title="The adapted mesh and temperature")
last = flow.u.function_space.mesh
rtrecover.plot(last, right)

if comm.rank == 0:
    figure.savefig(results / "lagrange.png")
    count = last.topology.index_map(2).size_global
    print(f"On the first mesh, the script's own heat flow is {plain:.3f} W/m.")
    print(f"The exact one is {first} W/m, which is {first.certainty}.")
    print(f"On {count} cells it is {flow} W/m.")
    print(f"The effective conductivity is {conductivity} W/(m K).")
    print(f"Wrote lagrange.png and lagrange.vtu in {results}")
