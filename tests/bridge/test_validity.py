"""Broken meshes get a warning that names the place, and meshes that only look so get none."""

import numpy as np
import pytest
from dolfinx import mesh

import rtrecover
from cases import grids
from expectations import warns
from meshes import CELLS, WORLD, from_arrays, import_gmsh, irregular, shuffled, tensor
from rtrecover.bridge import topology
from rtrecover.bridge.validity.cracks import cracks_of
from rtrecover.bridge.validity.verdict import verdict_on
from rtrecover.reference.cell import QUADRILATERAL, monotone_paths
from shapes import function

GHOSTS = [mesh.GhostMode.none, mesh.GhostMode.shared_facet]


def dim_of(cell):
    return 2 + CELLS.index(cell) // 2


def grid(cell, n):
    """The points and cells of a regular grid on the unit box, in random order and orientation."""
    dim = dim_of(cell)
    if cell in CELLS[1::2]:
        return grids.bricks(n, dim=dim, turned=True)
    points, bricks = grids.bricks(n, dim=dim)
    paths = monotone_paths(dim).astype(int) @ 2 ** np.arange(dim)
    return shuffled(points, bricks[:, paths].reshape(-1, dim + 1))


def tag_planes(msh, *places):
    """Tag the outer facets in the planes x = places[i] with i + 1."""
    dim = msh.topology.dim - 1
    found = [
        mesh.locate_entities_boundary(msh, dim, lambda x, at=at: abs(x[0] - at) < 1e-9)
        for at in places
    ]
    facets = np.concatenate(found)
    tags = np.repeat(np.arange(len(found), dtype=np.int32) + 1, [len(each) for each in found])
    return mesh.meshtags(msh, dim, np.sort(facets), tags[facets.argsort()])


def driven(msh, degree=1):
    tags = tag_planes(msh, 0, 1)
    return rtrecover.MixedProblem(msh, degree, dirichlet={1: 1, 2: 0}, neumann=0, facet_tags=tags)


def assert_nothing_is_bounded(msh, cause, degree=1):
    """The cause is given when the problem is stated, and again in the place of the first bound."""
    with warns(f"may be wrong, since .*{cause}"):
        problem = driven(msh, degree)
        problem.solve()
    with warns(f"bound is infinite: .*{cause}"):
        bound = problem.error_bound()
        enclosure = problem.enclose(inflow=1)
        of_scalar = problem.error_bound(scalar=function(msh, ("Lagrange", 1), lambda x: 1 - x[0]))
    assert (bound.lower, bound.total, of_scalar.total) == (0, np.inf, np.inf)
    assert (enclosure.lower, enclosure.upper) == (-np.inf, np.inf)
    return problem


def count(mask):
    return WORLD.allreduce(np.count_nonzero(mask))


# Cells that overlap, fold or collapse


@pytest.mark.parametrize("ghost_mode", GHOSTS)
@pytest.mark.parametrize("cell", CELLS[::2])
def test_a_vertex_that_is_moved_past_its_neighbours(cell, ghost_mode):
    points, cells = grid(cell, 4)
    before = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])
    points[(points == 0.5).all(axis=1), 0] = 0.85
    is_inverted = before * np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0
    shared = (cells[:, None, :, None] == cells[None, :, None, :]).sum(axis=(2, 3))
    are_opposed = (shared == points.shape[1]) & (is_inverted[:, None] != is_inverted)

    msh = from_arrays(points, cells, ghost_mode=ghost_mode, ranks=np.arange(len(cells)))
    at_fault = verdict_on(msh).at_fault
    inputs = topology.input_numbers(msh)[: len(at_fault)]
    np.testing.assert_array_equal(at_fault, are_opposed.any(axis=1)[inputs])
    cause = f"same side of their common facet, in {count(at_fault)} cells"
    assert cause in verdict_on(msh).reason
    if cell == "triangle" and ghost_mode == mesh.GhostMode.none:
        assert_nothing_is_bounded(msh, cause, degree=2)


@pytest.mark.parametrize("cell", CELLS[1::2])
@pytest.mark.serial
def test_a_layer_of_bricks_whose_surfaces_have_crossed(cell):
    points, cells = grid(cell, 4)
    points[points[:, -1] == 0.5, -1] = 0.8
    msh = from_arrays(points, cells)
    assert_nothing_is_bounded(msh, r"same side .* at \(0.125, (0.125, )?0.525\)")
    assert count(verdict_on(msh).at_fault) == 3 * len(cells) // 4


def test_a_mesh_is_judged_again_when_it_moves():
    msh = from_arrays(*grid("triangle", 4))
    problem = driven(msh)
    middle = (msh.geometry.x[:, :2] == 0.5).all(axis=1)
    msh.geometry.x[middle, 0] = 0.85
    with warns("may be wrong.*overlaps", "infinite.*overlaps"):
        flux, _ = problem.solve()
        assert problem.error_bound().total == np.inf
    for call in (rtrecover.recover, lambda flux: rtrecover.trace(-flux, [[0.1, 0.1]])):
        with warns("overlaps"):
            call(flux)
    msh.geometry.x[middle, 0] = 0.6
    problem.solve()
    assert problem.error_bound().total < 1e-12


@pytest.mark.serial
def test_not_even_a_given_flow_is_enclosed_on_an_invalid_mesh():
    points, cells = grid("triangle", 4)
    points[(points == 0.5).all(axis=1), 0] = 0.85
    msh = from_arrays(points, cells)
    with warns("may be wrong", "enclosure is infinite.*overlaps"):
        problem = rtrecover.MixedProblem(
            msh, 1, dirichlet=0, neumann={1: 1}, facet_tags=tag_planes(msh, 0)
        )
        assert problem.enclose(inflow=1).upper == np.inf


@pytest.mark.serial
def test_a_curved_cell_that_is_folded_between_its_corners():
    # In the lower cells y is ξ ((ξ − 0.3)² + 0.029), scaled. It falls only for |ξ − 0.2| < 0.02.
    cell = QUADRILATERAL
    points, cells = grids.bricks(2)
    nodes = cell.hats(cell.lagrange(3).points) @ points[cells]
    points, numbers = np.unique(nodes.reshape(-1, 2).round(14), axis=0, return_inverse=True)
    xi = 2 * points[:, 1]
    points[:, 1] = np.where(xi < 1, xi * ((xi - 0.3) ** 2 + 0.029) / 1.038, points[:, 1])
    msh = from_arrays(points, numbers.reshape(len(cells), -1), order=3)
    assert_nothing_is_bounded(msh, r"inside out within 2 cells, .*\(0.25, 0.25\).*Refine or smooth")


def test_gmsh_folds_cells_beside_a_bore_unless_it_is_told_to_optimise():
    gmsh = import_gmsh()
    from cases.generated import to_dolfinx

    def ring(optimise):
        gmsh.initialize(interruptible=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            occ = gmsh.model.occ
            occ.cut([(2, occ.addDisk(0, 0, 0, 1, 1))], [(2, occ.addDisk(0.25, 0.1, 0, 0.6, 0.6))])
            occ.synchronize()
            gmsh.model.addPhysicalGroup(2, [1], 1)
            for _, curve in gmsh.model.getEntities(1):
                gmsh.model.mesh.setTransfiniteCurve(curve, 6 + 3 * curve % 5)
            gmsh.option.setNumber("Mesh.ElementOrder", 2)
            gmsh.option.setNumber("Mesh.HighOrderOptimize", optimise)
            gmsh.model.mesh.generate(2)
            elements = gmsh.model.mesh.getElements(2)[1][0]
            least = gmsh.model.mesh.getElementQualities(elements, "minDetJac")
            greatest = gmsh.model.mesh.getElementQualities(elements, "maxDetJac")
            return to_dolfinx(2).mesh, np.count_nonzero(least * greatest < 0)
        finally:
            gmsh.finalize()

    msh, folded = ring(0)
    assert count(verdict_on(msh).at_fault) == folded > 0
    with warns("inside out.*HighOrderOptimize", "bound is infinite"):
        assert rtrecover.MixedProblem(msh, 2, 1.0).error_bound().total == np.inf
    assert verdict_on(ring(2)[0]).reason is None


@pytest.mark.parametrize("cell", CELLS[1::2])
def test_bricks_that_pinch_out_are_solved_and_named_as_the_cause(cell):
    points, cells = grid(cell, 4)
    points[(points[:, 0] == 0.5) & (points[:, -1] == 0.25), -1] = 0.5
    problem = assert_nothing_is_bounded(from_arrays(points, cells), "collapses within .*pinches")
    assert problem.inflow(1) == pytest.approx(1, abs=1e-12)  # The uniform flow lies in RT_1.
    with pytest.raises(ValueError, match=r"Nothing can be recovered, since the mesh collapses"):
        problem.recover()


def test_a_flat_cell_is_named():
    points, cells = grids.bricks(2)
    points[(points[:, 0] <= 0.5) & (points[:, 1] == 0.5), 1] = 0
    with pytest.raises(ValueError, match=r"zero area.*the cell at \(0.25, 0\)"):
        driven(from_arrays(points, cells))


@pytest.mark.serial
def test_an_angle_of_180_degrees_is_valid():
    points, cells = grid("quadrilateral", 4)
    points[(points == 0.5).all(axis=1)] = 0.625
    enclosure = driven(from_arrays(points, cells)).enclose(inflow=1)
    assert 1 - 1e-9 < enclosure.lower <= 1 <= enclosure.upper < 1 + 1e-9


# Outer facets that lie on each other


def blocks(cell, left, right, gap=0.0):
    """Two grids that fill the halves of the unit box, with nodes of their own at x = ½."""
    first, first_cells = grid(cell, left)
    second, second_cells = grid(cell, right)
    first[:, 0] /= 2
    second[:, 0] = (1 + gap + (1 - gap) * second[:, 0]) / 2
    return np.vstack([first, second]), np.vstack([first_cells, len(first) + second_cells])


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("right", [2, 3, 4])
@pytest.mark.parametrize("order", [1, 2])
def test_the_sides_between_two_blocks_are_found_in_any_place_and_units(cell, right, order):
    points, cells = blocks(cell, 2, right)
    dim = points.shape[1]
    in_plane = points[cells, 0] == 0.5
    if order == 2:
        points, cells = grids.quadratic(points, cells)
        points[:, 0] += 0.5 * points[:, 1] * (1 - points[:, 1])
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0]
    for origin, size in [(0, 1e-6), (5e6, 10)]:
        msh = from_arrays(origin + size * points @ turn, cells, order=order)
        # DOLFINx may renumber a cell's corners, so only the cells are compared.
        found = cracks_of(msh).sum(axis=1)
        expected = in_plane.sum(axis=1) == len(topology.reference_of(msh).sides[0])
        np.testing.assert_array_equal(found, expected[topology.input_numbers(msh)[: len(found)]])


def test_hanging_nodes_get_one_warning():
    points, cells = blocks("quadrilateral", 2, 4)
    points, numbers = np.unique(points, axis=0, return_inverse=True)
    with warns(r"cut along 6 facets, such as the one at \(0.5, 0.125\).*nodes hang"):
        driven(from_arrays(points, numbers.ravel()[cells])).solve()


@pytest.mark.parametrize("ghost_mode", GHOSTS)
def test_a_crack_is_legal_once_a_condition_names_it(ghost_mode):
    points, cells = blocks("triangle", 2, 2)
    msh = from_arrays(points, cells, ghost_mode=ghost_mode, ranks=np.arange(len(cells)) // 8)
    given = {"dirichlet": {1: 1, 2: 0}, "facet_tags": tag_planes(msh, 0, 1, 0.5)}
    with warns("cut along 4 facets.*Merge the nodes.*tag its facets"):
        rtrecover.MixedProblem(msh, 1, neumann=0, **given)
    problem = rtrecover.MixedProblem(msh, 1, neumann=0, robin={3: (1, 0)}, **given)
    enclosure = problem.enclose(inflow=1)  # The resistances ½ and 1 lie in series.
    assert 2 / 3 - 1e-9 < enclosure.lower <= 2 / 3 <= enclosure.upper < 2 / 3 + 1e-9


@pytest.mark.parametrize("cell", CELLS)
def test_a_narrow_slot_is_no_crack_but_rounded_nodes_are(cell):
    assert not count(cracks_of(from_arrays(*blocks(cell, 2, 3, gap=1e-4))))
    assert count(cracks_of(from_arrays(*blocks(cell, 2, 3, gap=1e-7))))


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("cell", CELLS)
def test_irregular_meshes_and_thin_plates_are_sound(cell, order):
    msh = irregular(cell, order=order)
    for thickness in (1, 1e-8):
        msh.geometry.x[:, 1] *= thickness
        assert verdict_on(msh).reason is None
        assert not count(cracks_of(msh))


@pytest.mark.parametrize("dim", [2, 3])
def test_voxels_that_touch_at_edges_and_corners_are_sound(dim):
    points, cells = grids.bricks(5, dim=dim, turned=True)
    kept = cells[np.random.default_rng(0).random(len(cells)) < 0.5]
    used, numbers = np.unique(kept, return_inverse=True)
    msh = from_arrays(points[used], numbers.reshape(kept.shape))
    assert verdict_on(msh).reason is None
    assert not count(cracks_of(msh))


def test_a_steeply_graded_wall_is_no_crack():
    assert not count(cracks_of(from_arrays(*tensor([0, 1e-9, 1], [0, 1e-9, 1]))))
