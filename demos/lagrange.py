"""A recovered gradient, guaranteed bounds and adaptivity, added to a plain Lagrange script.

A steel block sits in a square of concrete, 1 m wide. The left edge is at 20 °C and the right one
at 0 °C. The others are insulated.
"""

import os
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from matplotlib.figure import Figure

import rtrecover

CONDUCTIVITY = {1: 1.5, 2: 50.0}  # W/(m K)
TOLERANCE = 0.1  # of the temperature's error, in the energy norm

comm = MPI.COMM_WORLD
results = Path(os.environ.get("RTRECOVER_RESULTS", "results"))
results.mkdir(parents=True, exist_ok=True)

# The script that you already have.
msh = mesh.create_unit_square(comm, 8, 8)
cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
in_block = (abs(mesh.compute_midpoints(msh, 2, cells)[:, :2] - 0.5) < 0.25).all(axis=1)
materials = mesh.meshtags(msh, 2, cells, (1 + in_block).astype(np.int32))
edges = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
ends = mesh.meshtags(msh, 1, edges, 1)


def given(x):
    return 20 * (1 - x[0])


def conduction(u, v, cell_tags):
    dx = ufl.Measure("dx", subdomain_data=cell_tags)
    return sum(K * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx(tag) for tag, K in CONDUCTIVITY.items())


def solve(msh, cell_tags, facet_tags):
    V = fem.functionspace(msh, ("Lagrange", 2))
    u, v, on_ends = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    on_ends.interpolate(given)
    fixed = fem.dirichletbc(on_ends, fem.locate_dofs_topological(V, 1, facet_tags.find(1)))
    a, L = conduction(u, v, cell_tags), ufl.inner(fem.Constant(msh, 0.0), v) * ufl.dx
    mumps = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    prefix = {} if dolfinx.__version__.startswith("0.9.") else {"petsc_options_prefix": "heat_"}
    u = fem.Function(V, name="temperature")
    return petsc.LinearProblem(a, L, u=u, bcs=[fixed], petsc_options=mumps, **prefix).solve()


temperature = solve(msh, materials, ends)

# 1. A gradient that is continuous within each material, and a quick estimate of the error.
gradient = rtrecover.recover_gradient(temperature, subdomains=materials)
estimate = rtrecover.estimate(temperature, weight=CONDUCTIVITY, subdomains=materials)


# 2. Guaranteed bounds of the error. They need to know the equation.
def solve_and_state(msh, **tags):
    equation = {"diffusion": CONDUCTIVITY, "dirichlet": {1: given}, "neumann": 0}
    return solve(msh, **tags), rtrecover.MixedProblem(msh, 2, **equation, **tags)


def bound_of(solution):
    temperature, problem = solution
    return problem.error_bound(scalar=temperature)


# 3. Refine until the bound is small enough. Without a goal, the estimate would steer.
tags = {"cell_tags": materials, "facet_tags": ends}
steps = list(rtrecover.adapt(solve_and_state, msh, **tags, goal=bound_of, tolerance=TOLERANCE))


def energy(step):
    """∫ K ∇u·∇u, which is the heat flow times the 20 K between the ends."""
    u = step.solution[0]
    return comm.allreduce(fem.assemble_scalar(fem.form(conduction(u, u, step.cell_tags))))


last = steps[-1]
flow, final = energy(last) / 20, last.solution[0]
sharp = rtrecover.recover_gradient(final, subdomains=last.cell_tags, name="gradient")
rtrecover.write(results / "lagrange.vtu", final, sharp, last.cell_tags)
figure = Figure(figsize=(9.4, 3.8), layout="constrained")
left, right = figure.subplots(1, 2)
rtrecover.plot(gradient, left, title="The recovered gradient on the first mesh, K/m")
rtrecover.plot(final, right, colors="coolwarm", title="The adapted mesh and temperature")
rtrecover.plot(last.mesh, right)

if comm.rank == 0:
    figure.savefig(results / "lagrange.png")
    print(f"On the first mesh, the error is estimated as {estimate.total:.3f}.")
    for step in steps:
        low, high = step.estimate.lower, step.estimate.total
        print(f"On {step.num_cells:5} cells it is guaranteed to lie in [{low:.3f}, {high:.3f}].")
    print(f"The heat flow is {flow:.3f} W/m. Wrote lagrange.png and lagrange.vtu in {results}")
