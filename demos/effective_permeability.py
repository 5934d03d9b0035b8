"""The effective permeability of a block of layered rock, with guaranteed bounds.

    div v = 0,    v = −(K / μ) ∇u,    u given on two opposite faces, and v·n = 0 on the others.

K is an array with the axes (z, y, x), as a simulator or a scanner would give it. The effective
permeability is that of a uniform block which passes the same flow Q.

Q Δu is the flux's squared energy norm. So the computed Q is too small by the squared error over Δu,
and the bounds of that error enclose the exact Q.
"""

import os
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

import rtrecover

comm = MPI.COMM_WORLD
results = Path(os.environ.get("RTRECOVER_RESULTS", "results"))

SIZE = np.array([4.0, 4.0, 1.0])  # m, along x, y and z
VISCOSITY, DROP = 1e-3, 1e5  # Pa s, and Pa
MILLIDARCY = 9.869e-16  # m²


def log_normal(shape=(10, 14, 18)):
    """blocks[z, y, x] in mD, with a median near 100, in lenses that lie flat."""
    noise = gaussian_filter(np.random.default_rng(1).standard_normal(shape), sigma=(0.6, 2, 2))
    return 100 * np.exp(1.2 * noise / noise.std())


def permeability(blocks):
    """A piecewise constant on a mesh with one hexahedron for each of the blocks[z, y, x]."""
    counts = blocks.shape[::-1]
    msh = mesh.create_box(comm, [np.zeros(3), SIZE], counts, mesh.CellType.hexahedron)
    K = fem.Function(fem.functionspace(msh, ("DG", 0)), name="K, mD")
    # DOLFINx reorders the cells and deals them to the ranks. So find each block by its position.
    middles = K.function_space.tabulate_dof_coordinates()
    x, y, z = (middles / SIZE * counts).astype(int).T
    K.x.array[:] = blocks[z, y, x]
    return K


def opposite_faces(msh, axis):
    """Tags for the faces at the start (1) and at the end (2) of an axis."""
    facets = mesh.locate_entities_boundary(
        msh, 2, lambda x: np.isclose(x[axis], 0) | np.isclose(x[axis], SIZE[axis])
    )
    # A side wall that is one cell long has all its corners on those faces too.
    position = mesh.compute_midpoints(msh, 2, facets)[:, axis] / SIZE[axis]
    at_end = abs(position - 0.5) > 0.25
    return mesh.meshtags(msh, 2, facets[at_end], 1 + np.rint(position[at_end]).astype(np.int32))


def effective(K, axis, degree):
    """The computed permeability along an axis and the bounds of the exact one, in mD; and u."""
    msh = K.function_space.mesh
    problem = rtrecover.MixedProblem(
        msh,
        degree,
        diffusion=K * MILLIDARCY / VISCOSITY,
        dirichlet={1: DROP, 2: 0.0},
        neumann=0.0,
        facet_tags=opposite_faces(msh, axis),
    )
    _, pressure = problem.solve()
    flow, bound = problem.inflow(1), problem.error_bound()
    flows = flow + np.array([0, bound.lower**2, bound.total**2]) / DROP
    length, area = SIZE[axis], SIZE.prod() / SIZE[axis]
    return flows * VISCOSITY * length / (area * DROP) / MILLIDARCY, pressure


def main(blocks):
    K, found = permeability(blocks), {}
    harmonic_mean = 1 / np.mean(1 / blocks)
    say(f"The blocks' harmonic mean is {harmonic_mean:.1f} mD, their mean {blocks.mean():.1f} mD")
    for axis, name in enumerate("xyz"):
        for degree in (1, 2):
            found[name, degree], pressure = effective(K, axis, degree)
            computed, least, most = found[name, degree]
            least, most = np.floor(100 * least) / 100, np.ceil(100 * most) / 100
            exact = f"{least:.2f} to {most:.2f}"
            say(f"Along {name}, degree {degree}: {computed:.2f} mD; exactly, {exact}")

    results.mkdir(parents=True, exist_ok=True)
    rtrecover.write(results / "effective_permeability.vtu", K, pressure)
    draw(K, pressure)
    say(f"Wrote effective_permeability.png and effective_permeability.vtu in {results}")
    return found


def draw(K, pressure):
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    rtrecover.plot(K, left, log=True, title="The block")
    pressure.name = "Pa"
    middle = SIZE / 2, (0, 1, 0)
    rtrecover.plot(pressure, right, plane=middle, colors="coolwarm", title="A flow along z")
    if comm.rank == 0:
        figure.savefig(results / "effective_permeability.png")


def say(line):
    if comm.rank == 0:
        print(line, flush=True)


if __name__ == "__main__":
    main(log_normal())
