import base64
import re

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import cpp, fem, mesh

import rtrecover
from cases import grids
from communicators import few_communicators
from meshes import WORLD, from_arrays, shuffled, tag_cells, tag_sides, tensor
from rtrecover.bridge import topology
from shapes import bent_bricks, bent_square, function, polynomials

meshio = pytest.importorskip("meshio")


@pytest.fixture(autouse=True)
def lenient_decoding(monkeypatch):
    """Stop base64 at its first padding, as meshio expects but not every Python does."""
    decode = base64.b64decode
    monkeypatch.setattr(base64, "b64decode", lambda text: decode(re.match("[^=]*=*", text)[0]))


@pytest.fixture
def path(tmp_path):
    return WORLD.bcast(tmp_path) / "new folder" / "fields.vtu"


@pytest.mark.parametrize("dim", [2, 3])
def test_fields_come_back_under_their_names(dim, path):
    points, cells = shuffled(*grids.perturbed(2, dim=dim))
    msh = from_arrays(points, cells, ghost_mode=mesh.GhostMode.shared_facet)
    kinds = {
        "raw": (("RT", 2), polynomials(1, dim, (dim,))),
        'a <"σ"> & more': (("BDM", 2), polynomials(2, dim, (dim,))),
        "u\tin\n'K'": (("Lagrange", 3), polynomials(3, dim)),
        "K": (("DG", 1, (dim, dim)), polynomials(1, dim, (dim, dim))),
    }
    wave = polynomials(1, dim, dtype=complex)
    fields = [function(msh, *kind, name=name) for name, kind in kinds.items()]
    rtrecover.write(path, *fields, function(msh, ("DG", 0), wave, np.complex128, "wave"))

    file = meshio.read(path)
    x, (block,) = file.points.T, file.cells
    assert len(block.data) == len(cells)
    for field, (_, exact) in zip(fields, kinds.values(), strict=True):
        rank = len(field.ufl_shape)
        expected = exact(x).T.reshape(-1, *field.ufl_shape)
        expected = np.pad(expected, [(0, 0)] + rank * [(0, 3 - dim)])
        found = file.point_data[field.name].reshape(expected.shape)
        np.testing.assert_allclose(found, expected, atol=1e-11)
    found = file.cell_data["wave_real"][0] + 1j * file.cell_data["wave_imag"][0]
    np.testing.assert_allclose(found, wave(x[:, block.data].mean(axis=2))[0], atol=1e-13)


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (2, 6), (3, 1), (3, 2), (3, 5)])
def test_cells_are_positive_and_their_nodes_in_vtks_order(dim, degree, path):
    msh = from_arrays(*shuffled(*grids.perturbed(2, dim=dim)))
    rtrecover.write(path, fem.Function(fem.functionspace(msh, ("DG", degree))))
    file = meshio.read(path)
    x = file.points[file.cells[0].data, :dim]
    edges = x[:, 1 : dim + 1] - x[:, :1]
    assert np.linalg.det(edges).sum() == pytest.approx(2 if dim == 2 else 6)
    element = basix.create_element(
        basix.ElementFamily.P, msh.basix_cell(), degree, basix.LagrangeVariant.equispaced
    )
    order = np.argsort(cpp.io.perm_vtk(msh.topology.cell_type, element.dim))
    np.testing.assert_allclose(x, x[:, :1] + element.points[order] @ edges, atol=1e-14)


@pytest.mark.serial
@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (2, 5), (3, 1), (3, 2), (3, 4)])
def test_bricks_are_positive_and_their_nodes_in_vtks_order(dim, degree, path):
    msh = from_arrays(*grids.bricks(2, dim=dim, shift=0.3, turned=True))
    exact = polynomials(degree, dim)
    rtrecover.write(path, function(msh, ("Lagrange", degree), exact))
    file = meshio.read(path)
    np.testing.assert_allclose(file.point_data["f"], exact(file.points.T)[0], atol=1e-12)
    (block,), cell = file.cells, topology.reference_of(msh)
    names = [("quad", "VTK_LAGRANGE_QUADRILATERAL"), ("hexahedron", "VTK_LAGRANGE_HEXAHEDRON")]
    assert (block.type, len(block.data)) == (names[dim - 2][degree > 1], 2**dim)

    element = cell.lagrange(degree, basix.LagrangeVariant.equispaced)
    order = np.argsort(cpp.io.perm_vtk(msh.topology.cell_type, element.dim))
    if dim == 3:  # DOLFINx has the order of file version 2.1, in which the last two edges swap
        edges = order[8 : 8 + 12 * (degree - 1)].reshape(12, degree - 1)
        edges[[10, 11]] = edges[[11, 10]]
    x = file.points[block.data, :dim][:, np.argsort(order)]
    corners = x[:, : 2**dim]
    np.testing.assert_allclose(x, cell.hats(element.points) @ corners, atol=1e-14)
    assert (np.linalg.det(corners[:, cell.axis_ends] - corners[:, :1]) > 0).all()


@pytest.mark.parametrize("dim", [2, 3])
def test_a_flux_and_cell_data_on_curved_bricks(dim, path):
    msh, _ = bent_bricks(1, dim)  # one cell, so that other ranks are empty
    exact = polynomials(1, dim, (dim,))
    constant = function(msh, ("DG", 0), lambda x: 7 + 0 * x[0], name="K")
    rtrecover.write(path, function(msh, ("RT", 4), exact), constant)
    file = meshio.read(path)
    np.testing.assert_allclose(file.point_data["f"][:, :dim], exact(file.points.T).T, atol=1e-11)
    assert file.cell_data["K"][0].tolist() == [7]


def test_jumps_of_a_mixed_function_with_empty_ranks(path):
    msh = from_arrays(*tensor([0, 1], [0, 1]), ranks=[2, 0])
    elements = [basix.ufl.element(name, "triangle", 1) for name in ("RT", "DG")]
    w = fem.Function(
        fem.functionspace(msh, basix.ufl.mixed_element(elements)), name="w", dtype=float
    )
    cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
    for cell, (x, y, _) in zip(cells, mesh.compute_midpoints(msh, 2, cells), strict=True):
        side = np.sign(x - y)
        w.sub(0).interpolate(lambda x, side=side: side + 0 * x[:2], cells[[cell]])
        w.sub(1).interpolate(lambda x, side=side: side + x[0], cells[[cell]])
    rtrecover.write(path, *w.split())
    file = meshio.read(path)
    x = file.points[file.cells[0].data]
    sides = np.sign((x[..., 0] - x[..., 1]).sum(axis=1, keepdims=True))
    flux, scalar = (file.point_data[name][file.cells[0].data] for name in ("w_0", "w_1"))
    np.testing.assert_allclose(flux - sides[..., None] * [1, 1, 0], 0, atol=1e-14)
    np.testing.assert_allclose(scalar, sides + x[..., 0], atol=1e-14)


def test_curved_cells_replace_a_longer_file(path):
    msh, bend = bent_square(2)
    exact = polynomials(1, 2, (2,))
    rtrecover.write(path, function(msh, ("BDM", 3), exact))
    file = meshio.read(path)
    np.testing.assert_allclose(file.point_data["f"][:, :2], exact(file.points.T).T, atol=1e-12)
    WORLD.barrier()
    rtrecover.write(path, function(msh, ("DG", 0), lambda x: x[0]))
    lattice = bend(tensor(*2 * [np.linspace(0, 1, 5)])[0])
    distances = np.linalg.norm(meshio.read(path).points[:, None, :2] - lattice, axis=2)
    assert max(distances.min(axis=0).max(), distances.min(axis=1).max()) < 1e-14


def test_expressions_under_given_or_counted_names(path):
    msh = from_arrays(*shuffled(*tensor([0, 0.5, 1], [0, 0.3, 1])))
    flux = function(msh, ("RT", 1), lambda x: x[:2])
    u, x = function(msh, ("P", 2), lambda x: x[0] * x[1]), ufl.SpatialCoordinate(msh)
    named = {"velocity": -ufl.conditional(x[0] < 0.5, 1, 100) * flux, "u": u, "z": 1j * u}
    rtrecover.write(path, ufl.sin(u.dx(0)), named, ufl.div(flux), flux)
    file = meshio.read(path)
    at, cells = file.points, file.cells[0].data
    assert set(file.point_data) == {"expression_1", "velocity", "u", "z_real", "z_imag", "f"}
    np.testing.assert_allclose(file.point_data["expression_1"], np.sin(at[:, 1]), atol=1e-13)
    np.testing.assert_allclose(file.point_data["z_imag"], at[:, 0] * at[:, 1], atol=1e-13)
    np.testing.assert_allclose(file.cell_data["expression_2"][0], 2)
    K = np.where(at[cells, 0].mean(axis=1) < 0.5, 1, 100)[:, None, None]
    # The nodes move into their cells by a share of 1e-7, to find their side of the jump.
    np.testing.assert_allclose(file.point_data["velocity"][cells] / K, -at[cells], atol=1e-7)


def test_cell_tags_that_are_whole_missing_or_stacked(path):
    msh = mesh.create_unit_square(WORLD, 4, 2)
    whole = tag_cells(msh, lambda x: np.where(x[0] < 0.5, 7, -2))
    whole.name, left = "rock", whole.find(7)
    stacked = mesh.meshtags(msh, 2, left.repeat(2), np.tile(np.int32([4, 3]), len(left)))
    rtrecover.write(path, whole, {"some": mesh.meshtags(msh, 2, left, 5), "two": stacked})
    file = meshio.read(path)
    is_left = file.points[file.cells[0].data, 0].mean(axis=1) < 0.5
    [rock], [some], [two] = (file.cell_data[name] for name in ("rock", "some", "two"))
    np.testing.assert_array_equal(rock, np.where(is_left, 7, -2).astype(np.int32), strict=True)
    np.testing.assert_array_equal(some, np.where(is_left, 5, np.nan))
    np.testing.assert_array_equal(two, np.where(is_left[:, None], [3, 4], np.nan))


@pytest.mark.parametrize(
    ("dim", "bricks", "kind"),
    [(2, False, "line"), (2, True, "line"), (3, False, "triangle"), (3, True, "quad")],
)
def test_tagged_facets_are_written_once_each(dim, bricks, kind, path):
    if bricks:
        msh = from_arrays(*grids.bricks(2, dim=dim, turned=True))
    else:
        msh = (mesh.create_unit_square, mesh.create_unit_cube)[dim - 2](WORLD, *dim * [2])
    inner = mesh.locate_entities(msh, dim - 1, lambda x: np.isclose(x[0], 0.5))
    rtrecover.write(path, {"side": tag_sides(msh), "cut": mesh.meshtags(msh, dim - 1, inner, 9)})
    file = meshio.read(path)
    (block,) = file.cells
    assert block.type == kind
    x = file.points[block.data]
    # The shoelace formula gives a facet's area only if its corners follow each other.
    areas = np.cross(x, np.roll(x, -1, axis=1)).sum(axis=1) / 2 if dim == 3 else x[:, 1] - x[:, 0]
    areas = np.linalg.norm(areas, axis=1)
    [side], [cut] = file.cell_data["side"], file.cell_data["cut"]
    assert (np.isnan(side) == (cut == 9)).all()
    for chosen, axis, place in [(cut == 9, 0, 0.5)] + [
        (side == 2 * axis + 1 + end, axis, end) for axis in range(dim) for end in (0, 1)
    ]:
        np.testing.assert_allclose(x[chosen, :, axis], place, atol=1e-14)
        assert areas[chosen].sum() == pytest.approx(1)


@pytest.mark.parametrize(("dim", "name"), [(2, "CURVE"), (3, "QUADRILATERAL")])
def test_a_tagged_facet_keeps_its_curve(dim, name, path):
    msh, bend = bent_bricks(1, dim, order=3)  # one cell, so that other ranks are empty
    lowest = mesh.locate_entities_boundary(msh, dim - 1, lambda x: x[dim - 1] < 0.1)
    rtrecover.write(path, {"floor": mesh.meshtags(msh, dim - 1, lowest, 4)})
    file = meshio.read(path)
    (block,) = file.cells
    assert (block.type, block.data.shape) == (f"VTK_LAGRANGE_{name}", (1, 4 ** (dim - 1)))
    assert file.cell_data["floor"][0].tolist() == [4]
    x = file.points[block.data[0], :dim]
    flat = x * (np.arange(dim) < dim - 1)
    np.testing.assert_allclose(x, bend(flat), atol=1e-13)
    # VTK lists the corners first, and then the first edge's nodes from its start to its end.
    along = flat[0] + np.outer([1, 2], flat[1] - flat[0]) / 3
    np.testing.assert_allclose(flat[2 ** (dim - 1) :][:2], along, atol=1e-13)


def test_the_time_is_where_vtk_looks_for_it(path):
    msh = mesh.create_unit_square(WORLD, 2, 2)
    u = function(msh, ("P", 1), lambda x: x[0])
    for time, expected in [(86400 / 7, 86400 / 7), (0, 0), (fem.Constant(msh, 0.1), 0.1)]:
        rtrecover.write(path, u, time=time)
        file = meshio.read(path)
        WORLD.barrier()
        assert file.field_data["TimeValue"].tolist() == [expected]
        np.testing.assert_allclose(file.point_data["f"], file.points[:, 0], atol=1e-14)
    for time in (np.nan, "1", [1, 2], 1j, np.inf):
        with pytest.raises(ValueError, match="finite real number"):
            rtrecover.write(path, u, time=time)
    if WORLD.size > 1:
        with pytest.raises(ValueError, match="ranks disagree on time"):
            rtrecover.write(path, u, time=WORLD.rank)


def test_a_time_loop_uses_up_no_communicators(path):
    u = function(mesh.create_unit_square(WORLD, 1, 1), ("RT", 1), lambda x: x[:2])
    rtrecover.write(path, u)
    with few_communicators(20):
        for step in range(40):
            rtrecover.write(path.with_stem(f"step:{step}"), u)
    file = meshio.read(path.with_stem("step:39"))
    np.testing.assert_allclose(file.point_data["f"], file.points, atol=1e-14)


def test_refusals(path):
    u, v = (
        fem.Function(fem.functionspace(mesh.create_unit_square(WORLD, 2, 2), ("DG", 0)), name=name)
        for name in "uv"
    )
    iso = fem.Function(fem.functionspace(u.function_space.mesh, ("iso", 1)))
    for arguments, error, message in [
        ((path.with_suffix(".xdmf"), u), ValueError, r"fields\.vtu', not"),
        ((path, u, u), ValueError, "2 of the fields would be called 'u"),
        ((path, u, v), ValueError, "'v' is on another mesh"),
        ((path, fem.Function(u.function_space, name="\beta")), ValueError, "control character"),
        ((path, iso), ValueError, "macro element"),
        ((path, 2 * iso), ValueError, "macro element"),
        ((path, u, tag_sides(u.function_space.mesh)), ValueError, "a file of their own"),
        ((path, u, tag_cells(v.function_space.mesh, lambda x: x[0])), ValueError, "another mesh"),
        ((path, u, {"u": 2 * u}), ValueError, "would be called 'u"),
        ((path, {1: u}), TypeError, "keys of a dict are names"),
        ((path, {}), TypeError, "at least one"),
        ((path,), TypeError, "at least one"),
        ((u, u), TypeError, "path comes first"),
        ((path, u, "u"), TypeError, "not str"),
    ]:
        with pytest.raises(error, match=message):
            rtrecover.write(*arguments)
    if WORLD.size > 1:
        with pytest.raises(ValueError, match="ranks disagree on path"):
            rtrecover.write(path.with_stem(str(WORLD.rank)), u)
    assert not path.parent.exists()
    rtrecover.write(path, u)
    with pytest.raises(OSError, match=r"fields\.vtu"):
        rtrecover.write(path / "inside.vtu", u)
