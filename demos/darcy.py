"""Darcy flow through three layers and a nearly impermeable lens, adapted with subdomains.

    v = −K ∇u,    div v = 0,    u = 1 on the left, u = 0 on the right, no flow through the walls.

The tangential velocity jumps at every interface. An estimator that does not know the materials
takes that for an error and refines along them. With `subdomains` it refines at the corners.
"""

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheels need it first)

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib import cm, colors

import rtrecover
from cases import generated, pictures

PERMEABILITY = {1: 1e-2, 2: 1.0, 3: 1e-1, 4: 1e-5}  # the layers from the bottom, and the lens
LEVELS = [0.0, 0.25, 0.75, 1.0]
LENS = [(0.6, 0.5), (1.0, 0.38), (1.4, 0.5), (1.0, 0.62)]
INLET, OUTLET, WALLS, INTERFACES = 1, 2, 3, 4


def aquifer():
    with generated.model(size=0.08) as model:
        geo = model.geo

        def polygon(points):
            return [
                geo.addLine(a, b) for a, b in zip(points, [*points[1:], points[0]], strict=True)
            ]

        left, right = ([geo.addPoint(x, y, 0) for y in LEVELS] for x in (0, 2))
        across = [geo.addLine(a, b) for a, b in zip(left, right, strict=True)]
        inlet, outlet = (
            [geo.addLine(*side[i : i + 2]) for i in range(3)] for side in (left, right)
        )
        flanks = polygon([geo.addPoint(x, y, 0) for x, y in LENS])
        lens = geo.addCurveLoop(flanks)
        layers = [
            geo.addCurveLoop([across[i], outlet[i], -across[i + 1], -inlet[i]]) for i in range(3)
        ]
        for tag, loops in enumerate([layers[:1], [layers[1], lens], layers[2:], [lens]], start=1):
            geo.addPhysicalGroup(2, [geo.addPlaneSurface(loops)], tag)
        for tag, lines in {
            INLET: inlet,
            OUTLET: outlet,
            WALLS: across[::3],
            INTERFACES: across[1:3] + flanks,
        }.items():
            geo.addPhysicalGroup(1, lines, tag)
        geo.synchronize()
        return generated.generate(dim=2)


def permeability(msh, cell_tags):
    K = fem.Function(fem.functionspace(msh, ("DG", 0)))
    for tag, value in PERMEABILITY.items():
        K.x.array[cell_tags.find(tag)] = value
    K.x.scatter_forward()
    return K


def solve(msh, cell_tags, facet_tags):
    return rtrecover.MixedProblem(
        msh,
        2,
        diffusion=permeability(msh, cell_tags),
        dirichlet={INLET: 1.0, OUTLET: 0.0},
        neumann={WALLS: 0.0},
        facet_tags=facet_tags,
    ).solve()


def energy_weight(msh, cell_tags, facet_tags):
    return 1 / permeability(msh, cell_tags)


def interface_edges(step):
    """Count the edges on interfaces, but for those near the lens's singular corners."""
    edges = step.facet_tags.find(INTERFACES)
    edges = edges[edges < step.mesh.topology.index_map(1).size_local]
    middles = mesh.compute_midpoints(step.mesh, 1, edges)[:, None, :2]
    smooth = (np.linalg.norm(middles - LENS, axis=2) > 0.1).all(axis=1)
    return step.mesh.comm.allreduce(int(smooth.sum()))


def main(max_cells=4000):
    data, edges = aquifer(), {}
    tags = {"cell_tags": data.cell_tags, "facet_tags": data.facet_tags}
    figure, axes = pictures.panels(3, width=5.2, height=3.0)
    for subdomains, panel in zip((False, True), axes, strict=False):
        name = "with subdomains" if subdomains else "without subdomains"
        for step in rtrecover.adapt(
            solve,
            data.mesh,
            **tags,
            weight=energy_weight,
            subdomains=subdomains,
            max_cells=max_cells,
        ):
            edges.setdefault(name, []).append(interface_edges(step))
            pictures.say(
                f"{name}: {step.num_cells:5} cells, estimate {step.estimate.total:.2e}, "
                f"{edges[name][-1]:4} edges on smooth interfaces"
            )
        pictures.draw_mesh(panel, step.mesh, f"Adapted {name}")

    velocity = step.estimate.recovered.copy()
    velocity.x.array[:] *= -1  # the flux is +K ∇u
    velocity.name = "velocity"
    scale = cm.ScalarMappable(colors.Normalize(0, 1), "viridis")
    pictures.draw_field(
        axes[2], step.mesh, ufl.sqrt(ufl.inner(velocity, velocity)), "Recovered speed", scale
    )
    figure.colorbar(scale, ax=axes[2], shrink=0.7)
    pictures.save(figure, "darcy.png")
    pictures.write_for_paraview("darcy.bp", velocity)
    return edges


if __name__ == "__main__":
    main()
