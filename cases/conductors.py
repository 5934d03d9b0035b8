"""Parts of a few materials between terminals, each with one inflow to enclose to a tolerance."""

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import rtrecover

from . import grids, shapes


class Conductor(NamedTuple):
    """A coarse mesh, its data by tags, and the half width to reach for the inflow through a tag."""

    mesh: mesh.Mesh
    cell_tags: mesh.MeshTags
    facet_tags: mesh.MeshTags
    diffusion: dict
    dirichlet: dict
    robin: dict
    tag: int
    half_width: float

    def problem(self, msh, degree, **tags):
        """Its problem on a mesh with these tags."""
        data = {"diffusion": self.diffusion, "dirichlet": self.dirichlet, "robin": self.robin}
        return rtrecover.MixedProblem(msh, degree, **data, neumann=0.0, **tags)

    def adapt(self, degree, **options):
        """The steps of `adapt` with pairs of this degree."""
        return rtrecover.adapt(
            lambda msh, **tags: self.problem(msh, degree, **tags),
            self.mesh,
            cell_tags=self.cell_tags,
            facet_tags=self.facet_tags,
            goal=lambda problem: problem.enclose(inflow=self.tag),
            tolerance=self.half_width,
            **options,
        )

    def solve(self, degree=1):
        """The result of `rtrecover.solve`, for forms on a Lagrange space of this degree."""
        msh = self.mesh
        V = fem.functionspace(msh, ("Lagrange", degree))
        u = ufl.TrialFunction(V)
        v = ufl.TestFunction(V)
        dx = ufl.Measure("dx", msh, subdomain_data=self.cell_tags)
        ds = ufl.Measure("ds", msh, subdomain_data=self.facet_tags)
        a = sum(K * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx(i) for i, K in self.diffusion.items())
        L = ufl.inner(fem.Constant(msh, default_scalar_type(0)), v) * dx
        for tag, (alpha, ambient) in self.robin.items():
            a += alpha * ufl.inner(u, v) * ds(tag)
            L += alpha * ufl.inner(ambient, v) * ds(tag)
        bcs = []
        for tag, value in self.dirichlet.items():
            dofs = fem.locate_dofs_topological(V, msh.topology.dim - 1, self.facet_tags.find(tag))
            bcs.append(fem.dirichletbc(default_scalar_type(value), dofs, V))
        solution = fem.Function(V)
        if self.tag in self.robin:
            alpha, ambient = self.robin[self.tag]
            goal = alpha * (ambient - solution) * ds(self.tag)
        else:  # In these parts, the last material is the only one at such a terminal.
            K = [*self.diffusion.values()][-1]
            goal = K * ufl.dot(ufl.grad(solution), ufl.FacetNormal(msh)) * ds(self.tag)
        return rtrecover.solve(a == L, solution, bcs, goal, atol=self.half_width)


def corner(dim, half_width, n=4):
    """The unit square or cube, which conducts tenfold where all coordinates are below ½."""
    points, cells = grids.bricks(n, dim=dim)
    msh = grids.distribute(points, grids.kuhn(cells))
    cell_tags = _tag_cells(msh, lambda x: np.where((x[:dim] < 0.5).all(axis=0), 1, 2))
    facet_tags = shapes.tag_boundary(
        msh, lambda x: np.select([x[0] < 1e-9, x[0] > 1 - 1e-9], [1, 2], 3)
    )
    diffusion = {1: 10.0, 2: 1.0}
    return Conductor(msh, cell_tags, facet_tags, diffusion, {1: 0.0, 2: 1.0}, {}, 2, half_width)


def roof(half_width):
    """ISO 10211, case 2, and the heat that enters it from below."""
    from demos.thermal_bridge import AIR, CONDUCTIVITY, roof

    msh, cell_tags, facet_tags, groups = roof()
    tags = {name: getattr(group, "tag", group) for name, group in groups.items()}
    diffusion = {tags[name]: value for name, value in CONDUCTIVITY.items()}
    robin = {tags[name]: pair for name, pair in AIR.items()}
    return Conductor(msh, cell_tags, facet_tags, diffusion, {}, robin, tags["below"], half_width)


def balcony(half_width):
    """ISO 10211, case 3, in tetrahedra as large as its boxes, and the heat from the lower room."""
    from demos.balcony import AIR, LOWER, building, conductivity, tag_surfaces

    points, bricks = building(finest=np.inf)
    msh = grids.distribute(points, grids.kuhn(bricks))
    values = np.unique(conductivity(points[bricks].mean(axis=1).T))
    cell_tags = _tag_cells(msh, lambda x: 1 + np.searchsorted(values, conductivity(x)))
    diffusion = dict(enumerate(values.tolist(), 1))
    return Conductor(msh, cell_tags, tag_surfaces(msh), diffusion, {}, AIR, LOWER, half_width)


def cable(half_width, size):
    """The eccentric cable on its true shape, from gmsh's cells of some size."""
    case = shapes.cable(size=size)
    msh = case.part.mesh
    cell_tags = _tag_cells(msh, lambda x: np.ones(x.shape[1]))
    given = case.data["dirichlet"]
    return Conductor(
        msh, cell_tags, case.part.facet_tags, {1: 1.0}, given, {}, case.tag, half_width
    )


def _tag_cells(msh, tag_at):
    dim = msh.topology.dim
    cells = np.arange(msh.topology.index_map(dim).size_local, dtype=np.int32)
    values = tag_at(mesh.compute_midpoints(msh, dim, cells).T)
    return mesh.meshtags(msh, dim, cells, values.astype(np.int32))
