"""All routes on quadrilaterals and hexahedra, and the multigrid's two coarse spaces there."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh

import plain_mixed
from cases import grids, media
from cases.exact import norm
from meshes import WORLD, from_arrays, tag_sides
from problems import by_input, driven, with_inner
from solving import ROUTES, by, inflow_by, iterations, ksp_of, serial

pytestmark = pytest.mark.filterwarnings("ignore:The hexahedra are twisted")


def bricks(n, dim, shift=0.0, ranks=None):
    """Cells in any orientation, and the tags of `tag_sides`."""
    points, cells = grids.bricks(n, dim=dim, shift=shift, turned=True)
    if ranks is None and WORLD.size > 1:
        ranks = (3 * points[cells].mean(axis=1)[:, 1]).astype(int)
    ghost_mode = [mesh.GhostMode.none, mesh.GhostMode.shared_facet][dim - 2]
    msh = from_arrays(points, cells, ghost_mode=ghost_mode, ranks=ranks)
    return msh, tag_sides(msh)


def coarse_space(problem):
    """Where the last solve's coarse unknowns lie."""
    topology = problem._mesh.topology
    size = ksp_of(problem).getPC().getMGInterpolation(1).size[1]
    names = {topology.index_map(0).size_global: "vertices"}
    return (names | {topology.index_map(topology.dim).size_global: "cells"})[size]


def rough(msh, contrast=1e6):
    """A value for each cell, unrelated to its neighbours'."""
    count = msh.topology.index_map(msh.topology.dim).size_global
    return by_input(msh, contrast ** np.random.default_rng(0).uniform(size=count))


@pytest.mark.parametrize(("dim", "degree"), [(2, 2), (3, 1)])
def test_every_route_against_plain_forms(dim, degree):
    msh, tags = bricks(3, dim, shift=0.1)
    x = ufl.SpatialCoordinate(msh)
    data = {"source": x[0], "dirichlet": x[1], "reaction": 1 + x[0]}
    data |= {"diffusion": ufl.as_matrix(np.eye(dim) + 0.3), "drift": x / 3}
    w = plain_mixed.solve(msh, ("RT", degree), tags, walls=[1], **data)
    for route in ROUTES:
        flux, _ = by(route, driven(msh, tags, degree, neumann={1: 0}, solver=route, **data))
        assert norm(flux - w.sub(0), 2) < 1e-7  # the two integrate 1 / det J by other rules


@pytest.mark.parametrize("degree", [2, *serial(3)])
def test_the_vertices_interpolation_respects_how_the_faces_are_turned(degree, monkeypatch):
    """For a linear u, the multipliers are the moments of the interpolant of its vertex values."""
    monkeypatch.setattr("rtrecover.solver.solver._MOST_PASSES", 1)
    msh, tags = bricks(3, 3)
    problem = driven(msh, tags, degree, solver="iterative")
    assert inflow_by("iterative", problem) == pytest.approx(1, rel=1e-8)
    assert coarse_space(problem) == "vertices"

    interpolation = ksp_of(problem).getPC().getMGInterpolation(1)
    u, moments = interpolation.createVecs()
    vertices = np.arange(u.local_size, dtype=np.int32)
    msh.topology.create_connectivity(0, 3)
    u.array[:] = 1 - msh.geometry.x[mesh.entities_to_geometry(msh, 0, vertices)[:, 0], 0]
    interpolation.mult(u, moments)
    multipliers = ksp_of(problem).getSolution()
    assert (multipliers - moments).norm() < 1e-8 * multipliers.norm()


@pytest.mark.parametrize(
    ("dim", "degree", "sizes"), [(2, 1, (16, 64)), (2, 3, (8, 32)), (3, 1, (6, 12)), (3, 2, (4, 8))]
)
@pytest.mark.serial
def test_multigrid_takes_as_many_steps_on_any_mesh(dim, degree, sizes):
    counts = []
    for n in sizes:
        problem = driven(*bricks(n, dim, shift=0.1), degree, source=1, solver="iterative")
        by("iterative", problem)
        counts.append(iterations(problem))
    assert counts[1] <= 1.5 * counts[0] < 60


def with_slit(msh, tags):
    tags = with_inner(msh, tags, lambda x: np.isclose(x[0], 0.5) & (x[1] < 0.8), 9)
    return {"facet_tags": tags, "neumann": {(3, 4, 5, 6, 9): 0}}


TERMS = {
    "plain": lambda msh, tags: {},
    "reaction": lambda msh, tags: {"reaction": 1e-12 / rough(msh)},
    "robin": lambda msh, tags: {"dirichlet": None, "robin": {1: (1e-11, 1), 2: (1e-16, 0)}},
    "slit": with_slit,
    "floating": lambda msh, tags: {"dirichlet": None, "neumann": {1: 1, 2: -1, (3, 4, 5, 6): 0}},
    "negative": lambda msh, tags: {"diffusion": -1e-15 * rough(msh)},
}


@pytest.mark.parametrize(
    "term", ["floating", "slit", *serial("plain", "reaction", "robin", "negative")]
)
def test_the_cells_coarse_space_on_flat_rough_bricks_in_si_units(term):
    """The vertices take over 200 iterations here."""
    msh, tags = bricks(8, 3)
    diffusion = np.multiply.outer(1e-15 * rough(msh), np.diag([1, 1, 0.3]))
    data = {"diffusion": diffusion, "facet_tags": tags} | TERMS[term](msh, tags)
    msh.geometry.x[:] *= [50, 25, 5]
    tags = data.pop("facet_tags")
    direct, iterative = (driven(msh, tags, solver=route, **data) for route in ROUTES[:2])
    by("direct", direct), by("iterative", iterative)
    assert coarse_space(iterative) == "cells"
    system, ours, exact = direct._solved().solver.system, iterative._solved(), direct._solved()
    assert system.energy(ours.flux - exact.flux) < 1e-8**2 * system.energy(exact.flux)

    # Rounding decides how many passes a solve takes, so count one that gains eleven digits.
    linear = ours.solver._inverse.linear
    linear.solve(np.ones_like(linear._vectors[1].array), 1e-11)
    assert linear.iterations < 70


@pytest.mark.parametrize(("ratio", "space"), [(3, "cells"), (100, "vertices")])
def test_a_tensor_oblique_to_the_cells_goes_to_the_vertices(ratio, space):
    diffusion = np.eye(2) + (ratio - 1) / 2
    problem = driven(*bricks(12, 2), diffusion=diffusion.tolist(), solver="iterative")
    by("iterative", problem)
    assert coarse_space(problem) == space


@pytest.mark.parametrize("n", [1, 2])
def test_ranks_without_cells_and_a_cell_without_neighbours(n):
    msh, tags = bricks(n, 3, ranks=np.full(n**3, WORLD.size - 1))
    for degree in (1, 2):
        problem = driven(msh, tags, degree, solver="iterative")
        assert inflow_by("iterative", problem) == pytest.approx(1, rel=1e-9)


def test_a_corner_of_spe10_across_its_two_formations():
    if (model := media.spe10_model()) is None:
        pytest.skip("RTRECOVER_SPE10 names no folder with the whole model")
    kx, kz = (each[:20, :30, 31:39] for each in model)
    reservoir = media.reservoir(kx, vertical=kz, cell_type=mesh.CellType.hexahedron)
    direct, iterative = (media.driven(*reservoir, 1, solver=route) for route in ROUTES[:2])
    assert inflow_by("iterative", iterative) == pytest.approx(inflow_by("direct", direct), rel=1e-8)
    assert iterations(iterative) < 60
