import itertools

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh

import rtrecover
from cases import grids
from meshes import WORLD, from_arrays, shuffled, tensor
from rtrecover.bridge import topology, versions
from rtrecover.bridge.slits import slit_space
from rtrecover.reference.cell import HEXAHEDRON, TRIANGLE
from shapes import bent_bricks, bent_square, function, polynomials, spoil_ghosts
from slitting import facets_where

GHOSTED = mesh.GhostMode.shared_facet


def scattered(dim, count=60):
    """Points inside the unit square or cube, on its sides and at its corners."""
    inside = np.random.default_rng(dim).uniform(-0.2, 1.2, (count, dim)).clip(0, 1)
    return np.vstack([inside, list(itertools.product([0, 1], repeat=dim))])


@pytest.mark.parametrize("dtype", [np.float64, np.complex128, np.float32])
@pytest.mark.parametrize("dim", [2, 3])
def test_every_element_gives_back_its_polynomials(dim, dtype):
    points, cells = shuffled(*grids.perturbed(5 - dim, dim=dim))
    msh = from_arrays(points.astype(dtype(0).real.dtype), cells, ghost_mode=GHOSTED)
    x = scattered(dim)
    for element, degree in [
        (("Lagrange", 3), 3),
        (("DG", 0), 0),
        (("DG", 2, (dim, dim)), 2),
        (("Lagrange", 2, (5,)), 2),
        (("RT", 1), 0),
        (("RT", 3), 2),
        (("BDM", 2), 2),
        (("N1curl", 2), 1),
        (("Regge", 1), 0),
    ]:
        shape = fem.functionspace(msh, element).value_shape
        exact = polynomials(degree, dim, shape, dtype, symmetric=element[0] == "Regge")
        found = rtrecover.probe(function(msh, element, exact, dtype), x)
        assert (found.dtype, found.shape) == (dtype, (len(x), *shape))
        error = abs(found.reshape(len(x), -1) - exact(x.T).T).max()
        assert error < 2000 * np.finfo(dtype).eps, element


@pytest.mark.serial
@pytest.mark.parametrize("dim", [2, 3])
def test_rarer_elements_agree_with_dolfinx(dim):
    msh = from_arrays(*shuffled(*grids.perturbed(2, dim=dim)))
    cells = topology.owned_cells(msh)
    rng = np.random.default_rng(0)
    weights = rng.dirichlet(np.full(dim + 1, 5), len(cells))
    x = np.einsum("ci,cia->ca", weights, msh.geometry.x[versions.geometry_nodes(msh)])
    order = np.roll(np.arange(dim + 1), 1).tolist()
    rolled = basix.create_element(basix.ElementFamily.P, msh.basix_cell(), 1, dof_ordering=order)
    named = [("iso", 1), ("CR", 1), ("N2curl", 2), ("Regge", 1), ("Bubble", 4)]
    for element in [*named, basix.ufl.wrap_element(rolled)]:
        u = fem.Function(fem.functionspace(msh, element), dtype=float)
        u.x.array[:] = rng.normal(size=len(u.x.array))
        expected = u.eval(x, cells)
        found = rtrecover.probe(u, x).reshape(expected.shape)
        np.testing.assert_allclose(found, expected, atol=1e-11 * abs(expected).max())


def test_parts_of_a_mixed_function_with_stale_ghosts():
    msh = from_arrays(*shuffled(*grids.perturbed(3)))
    parts = [("RT", 2, None), ("Lagrange", 3, (2,)), ("DG", 1, None)]
    elements = [basix.ufl.element(name, "triangle", k, shape=shape) for name, k, shape in parts]
    w = fem.Function(fem.functionspace(msh, basix.ufl.mixed_element(elements)), dtype=float)
    exact = [polynomials(1, 2, (2,)), polynomials(3, 2, (2,)), polynomials(1, 2)]
    for i, each in enumerate(exact):
        w.sub(i).interpolate(each)
    spoil_ghosts(w)
    before, x = w.x.array.copy(), scattered(2)
    for i, each in enumerate(exact):
        np.testing.assert_allclose(rtrecover.probe(w.sub(i), x), each(x.T).T.squeeze(), atol=1e-12)
    np.testing.assert_allclose(rtrecover.probe(w.sub(1).sub(1), x), exact[1](x.T)[1], atol=1e-12)
    np.testing.assert_array_equal(w.x.array, before)
    with pytest.raises(ValueError, match=r"w\.sub\(0\)"):
        rtrecover.probe(w, x)


def test_a_symmetric_tensor_is_what_ufl_sees():
    msh = mesh.create_unit_cube(WORLD, 1, 1, 1)
    element = basix.ufl.element("DG", "tetrahedron", 0, shape=(3, 3), symmetry=True)
    K = fem.Function(fem.functionspace(msh, element), dtype=float)
    K.x.array.reshape(-1, 6)[:] = np.arange(6)
    digits = 10.0 ** np.arange(9).reshape(3, 3)
    form = fem.form(ufl.inner(K, ufl.as_matrix(digits.tolist())) * ufl.dx, dtype=np.float64)
    expected = WORLD.allreduce(fem.assemble_scalar(form))
    assert (rtrecover.probe(K, [0.1, 0.2, 0.6]) * digits).sum() == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_jump_gives_the_mean_over_the_cells_on_any_partition(seed):
    points, cells = grids.perturbed(3)
    rng = np.random.default_rng(seed)
    values, ranks = rng.normal(size=len(cells)), rng.integers(1 + seed, size=len(cells))
    msh = from_arrays(points, cells, ghost_mode=GHOSTED, ranks=ranks)
    u = fem.Function(fem.functionspace(msh, ("DG", 0)), dtype=float)
    u.x.array[u.function_space.dofmap.list[:, 0]] = values[msh.topology.original_cell_index]
    entities = [*np.arange(len(points))[:, None], *cells[:, :2], *cells]
    expected = [values[np.isin(cells, each).sum(axis=1) == len(each)].mean() for each in entities]
    found = rtrecover.probe(u, [points[each].mean(axis=0) for each in entities])
    np.testing.assert_allclose(found, expected, atol=1e-14)
    assert all((found == theirs).all() for theirs in WORLD.allgather(found))


@pytest.mark.parametrize(
    ("sizes", "origin", "miss"),
    [((1e-6, 1e-6), (0, 0), 1e-8), ((10, 10), (5e5, 6e6), 1e-8), ((1000, 1), (0, 0), 1e-8)],
)
def test_the_boundary_in_any_units(sizes, origin, miss):
    def place(x):
        return origin + (x * sizes) @ [[0.8, 0.6], [-0.6, 0.8]]

    points, cells = grids.perturbed(4)
    u = function(from_arrays(place(points), cells), ("Lagrange", 1), lambda x: x[0] - origin[0])
    x = place(scattered(2))
    np.testing.assert_allclose(rtrecover.probe(u, x), x[:, 0] - origin[0], atol=1e-9 * sizes[0])
    with pytest.raises(ValueError, match="outside"):
        rtrecover.probe(u, place(np.array([0.3, 1 + miss])))


def test_curved_cells():
    msh, bend = bent_square(2)
    x = bend(scattered(2, 200))
    for element, degree in ((("Lagrange", 4, (2,)), 2), (("BDM", 3), 1)):
        exact = polynomials(degree, 2, (2,))
        found = rtrecover.probe(function(msh, element, exact), x)
        np.testing.assert_allclose(found, exact(x.T).T, atol=1e-11)
    for beyond in ([0.3, -1e-7], [0.3, 1 + 1e-7]):  # one side bulges, and the other is hollow
        with pytest.raises(ValueError, match="outside"):
            rtrecover.probe(function(msh, element, exact), bend(np.array([beyond])))


@pytest.mark.serial
@pytest.mark.parametrize(("thickness", "shift"), [(1e-4, 0), (1, 0.15)])
def test_thin_bent_cells_and_distorted_ones(thickness, shift):
    rng = np.random.default_rng(0)
    element = TRIANGLE.lagrange(2)
    nodes = element.points + rng.uniform(-shift, shift, (100, 6, 2))
    nodes[..., 1] = thickness * nodes[..., 1] + 0.3 * (1 - thickness) * nodes[..., 0] ** 2
    nodes[..., 0] += 2 * np.arange(100)[:, None]
    at = TRIANGLE.subdivision(4).reshape(-1, 2)
    volumes = np.linalg.det(np.einsum("apn,cnb->cpab", element.tabulate(1, at)[1:, ..., 0], nodes))
    nodes = nodes[volumes.min(axis=1) > 0.03 * volumes.max(axis=1)]  # those that do not fold
    msh = from_arrays(nodes.reshape(-1, 2), np.arange(6 * len(nodes)).reshape(-1, 6), order=2)
    x = (element.tabulate(0, at)[0, ..., 0] @ nodes).reshape(-1, 2)
    found = rtrecover.probe(function(msh, ("Lagrange", 2, (2,)), lambda x: x[:2]), x)
    np.testing.assert_allclose(found, x, atol=1e-11)


@pytest.mark.parametrize("dim", [2, 3])
def test_fluxes_and_scalars_on_distorted_and_curved_bricks(dim):
    distorted = from_arrays(*grids.bricks(3, dim=dim, shift=0.3, turned=True), ghost_mode=GHOSTED)
    curved, bend = bent_bricks(2, dim)
    x = scattered(dim)
    for msh, points in [(distorted, x), (curved, bend(x))]:
        # Piola's map of a trilinear cell costs two degrees.
        for element, shape in [(("Lagrange", 3), ()), (("RT", 4), (dim,)), (("N1curl", 4), (dim,))]:
            exact = polynomials(1, dim, shape)
            found = rtrecover.probe(function(msh, element, exact), points)
            np.testing.assert_allclose(found, exact(points.T).T.squeeze(), atol=1e-11)
    for beyond in np.eye(dim)[-1] * [[-1e-7], [1 + 1e-7]] + 0.3 * np.eye(dim)[0]:
        with pytest.raises(ValueError, match="outside"):
            rtrecover.probe(function(curved, ("DG", 0), lambda x: x[0]), bend(beyond[None]))


def test_thin_warped_layers_in_map_coordinates():
    """Cells of 100 m by 0.2 m, on pillars that are shifted up and down by 10 m."""
    points, cells = grids.bricks(4, dim=3, turned=True)
    rng, origin = np.random.default_rng(0), np.array([5e5, 6e6, -2000])
    pillars = rng.uniform(-10, 10, (5, 5, 3))[tuple(np.rint(4 * points[:, :2].T).astype(int))]
    points = origin + points * [400, 400, 0.8] + pillars
    msh = from_arrays(points, cells)
    u = fem.Function(fem.functionspace(msh, ("DG", 0)), dtype=float)
    u.x.array[u.function_space.dofmap.list[:, 0]] = msh.topology.original_cell_index
    x = HEXAHEDRON.hats(rng.uniform(1e-4, 1 - 1e-4, (20, 3))) @ points[cells]
    found = rtrecover.probe(u, x.reshape(-1, 3))
    np.testing.assert_array_equal(found, np.arange(len(cells)).repeat(20))
    means = [np.flatnonzero((cells == each).any(axis=1)).mean() for each in range(len(points))]
    np.testing.assert_allclose(rtrecover.probe(u, points), means, atol=1e-12)


def test_many_points_and_a_mesh_that_moves():
    msh = mesh.create_unit_square(WORLD, 40, 40)
    u = function(msh, ("Lagrange", 1), lambda x: x[0] - 2 * x[1])
    x = scattered(2, 40_000)
    np.testing.assert_allclose(rtrecover.probe(u, x), x @ [1, -2], atol=1e-13)
    msh.geometry.x[:, 1] += 3
    assert rtrecover.probe(u, [0.5, 3.5]) == pytest.approx(-0.5)


def test_forms_of_points_and_refusals_with_empty_ranks():
    u = function(from_arrays(*tensor([0, 1], [0, 1]), ranks=[1, 1]), ("RT", 1), lambda x: x[:2])
    np.testing.assert_allclose(rtrecover.probe(u, (0.2, 0.7)), [0.2, 0.7], strict=True)
    np.testing.assert_allclose(rtrecover.probe(u, [[1, 1, 0]]), np.ones((1, 2)), strict=True)
    assert rtrecover.probe(u, []).shape == (0, 2)
    for points, message in [
        ([[0, 0], [1.5, 0.25], [2, 2]], r"Point 1, \(1.5, 0.25\), lies outside.*1 more"),
        ([0.5, 0.5, 0.1], "outside"),
        (np.zeros((2, 5)), r"shape \(2, 5\)"),
        ([0, np.nan], "NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            rtrecover.probe(u, points)
    with pytest.raises(TypeError, match="not ndarray"):
        rtrecover.probe(u.x.array, [0, 0])
    if WORLD.size > 1:
        for points in ([0.1 * WORLD.rank, 0], np.zeros((WORLD.rank, 2))):
            with pytest.raises(ValueError, match="ranks disagree on points"):
                rtrecover.probe(u, points)


@pytest.mark.parametrize(("origin", "near", "off"), [(0, 1e-17, 1e-9), (5e6, 1e-9, 1e-5)])
def test_only_rounding_may_lift_a_point_off_a_plane_mesh(origin, near, off):
    points, cells = tensor([0, 1e-3], [0, 1e-3])
    u = function(from_arrays(origin + points, cells), ("DG", 0), lambda x: np.ones(x.shape[1]))
    lifted = [[origin, origin, near], [origin, origin, off]]
    # A point far away must not change what holds for the others.
    for others in ([], [[1e15, 0, 0]]):
        found = rtrecover.probe(u, lifted + others, outside=-1.0)
        np.testing.assert_array_equal(found[:2], [1, -1])


def test_a_flux_with_two_sides_on_a_slit():
    msh = mesh.create_unit_square(WORLD, 4, 4)
    slit = facets_where(msh, lambda x: np.isclose(x[0], 0.5))
    V = slit_space(fem.functionspace(msh, ("RT", 2)), slit)
    side = function(msh, ("DG", 0), lambda x: 1 + 2 * (x[0] > 0.5), default_scalar_type)
    side.x.scatter_forward()
    flux = rtrecover.canonical_interpolant(ufl.as_vector([side, 0]), V)
    found = rtrecover.probe(flux, [[0.499, 0.3], [0.5, 0.3], [0.501, 0.3]])
    np.testing.assert_allclose(found, [[1, 0], [2, 0], [3, 0]], atol=1e-12)
