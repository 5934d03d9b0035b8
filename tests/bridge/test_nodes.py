"""Serendipity cells give what the Lagrange cells with the same maps give, in every call."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import io, mesh

import rtrecover
from cases import grids
from expectations import warns
from meshes import WORLD, from_arrays
from rtrecover.bridge import topology, versions
from rtrecover.cellwise.geometry import Geometry
from rtrecover.reference.cell import QUADRILATERAL
from shapes import function

# Basix's number for each node of XDMF's hexahedron.
XDMF_ORDER = [0, 1, 3, 2, 4, 5, 7, 6, 8, 11, 13, 9, 16, 18, 19, 17, 10, 12, 15, 14]
ROUNDING = {"rtol": 0, "atol": 1e-9}  # of results of order one, after a solve and a fit


def bend(x):
    """A quadratic map that keeps the planes x = 0 and x = 1. Both kinds of cell hold it exactly."""
    bent = x.copy()
    bent[:, 1] += 0.3 * x[:, 0] * (0.8 - x[:, 0]) + 0.1 * x[:, 0] * x[:, -1]
    return bent


def hexahedra_from_xdmf(folder, points, cells):
    """The mesh that DOLFINx reads from a file with the corners and edge nodes of these cells."""
    used, numbers = np.unique(cells[:, XDMF_ORDER], return_inverse=True)

    def item(table):
        rows = "\n".join(" ".join(map(repr, row)) for row in table.tolist())
        return (
            f'<DataItem Dimensions="{len(table)} {table.shape[1]}" Format="XML">{rows}</DataItem>'
        )

    path = WORLD.bcast(folder) / "mesh.xdmf"
    if WORLD.rank == 0:
        path.write_text(
            '<Xdmf Version="3.0"><Domain><Grid Name="mesh"><Topology TopologyType="Hexahedron_20">'
            f"{item(numbers.reshape(len(cells), -1))}</Topology>"
            f'<Geometry GeometryType="XYZ">{item(points[used])}</Geometry>'
            "</Grid></Domain></Xdmf>"
        )
    WORLD.barrier()
    with io.XDMFFile(WORLD, path, "r", io.XDMFFile.Encoding.ASCII) as file:
        return file.read_mesh(mesh.GhostMode.none)


def quadrilaterals(points, cells):
    """The same for quadrilaterals, which DOLFINx cannot read from XDMF."""
    space = basix.create_element(
        basix.ElementFamily.serendipity,
        QUADRILATERAL.kind,
        2,
        basix.LagrangeVariant.legendre,
        basix.DPCVariant.legendre,
    )
    nodal = QUADRILATERAL.lagrange(2)
    element = basix.ufl.custom_element(
        QUADRILATERAL.kind,
        (),
        space.wcoeffs,
        [*nodal.x[:2], [np.zeros((0, 2))]],
        [*nodal.M[:2], [np.zeros((0, 1, 0, 1))]],
        0,
        basix.MapType.identity,
        basix.SobolevSpace.H1,
        False,
        1,
        2,
    )
    used, numbers = np.unique(cells[:, :8], return_inverse=True)
    mine = slice(None if WORLD.rank == 0 else 0)
    domain = ufl.Mesh(basix.ufl.blocked_element(element, (2,)))
    return mesh.create_mesh(WORLD, numbers.reshape(-1, 8)[mine], e=domain, x=points[used][mine])


@pytest.fixture(params=[2, 3])
def twins(request, tmp_path):
    """A mesh of serendipity cells, and one of Lagrange cells with the same maps."""
    if dolfinx.__version__.startswith("0.9"):
        pytest.skip("DOLFINx 0.9 reads no serendipity cells")
    dim = request.param
    points, cells = grids.quadratic(*grids.bricks(6 - dim, dim=dim, turned=True))
    points = bend(points)
    if dim == 2:
        serendipity = quadrilaterals(points, cells)
    else:
        serendipity = hexahedra_from_xdmf(tmp_path, points, cells)
    assert versions.geometry_nodes(serendipity).shape[1] == {2: 8, 3: 20}[dim]
    return serendipity, from_arrays(points, cells, order=2)


def tag_ends(msh):
    """Tag the plane x = 0 with 1."""
    dim = msh.topology.dim - 1
    facets = mesh.locate_entities_boundary(msh, dim, lambda x: x[0] == 0)
    return mesh.meshtags(msh, dim, facets, np.ones_like(facets))


def results(msh):
    """Numbers from each call that reads the geometry, none of which depends on the numbering."""
    dim = msh.topology.dim
    seeds = bend(np.random.default_rng(0).uniform(0.1, 0.9, (5, dim)))
    problem = rtrecover.MixedProblem(
        msh, 2, lambda x: x[1], dirichlet={1: 0}, neumann=0.1, facet_tags=tag_ends(msh)
    )
    flux, scalar = problem.solve()
    u = function(msh, ("Lagrange", 2), lambda x: np.sin(x[0] + 2 * x[1]))
    fine = rtrecover.refine(msh, topology.owned_cells(msh), fields={"u": u})
    fields = {
        "flux": flux,
        "recover": rtrecover.recover(flux),
        "Recovery": rtrecover.Recovery(flux.function_space)(flux),
        "corrections": problem.recover(1),
        "gradient": rtrecover.recover_gradient(u),
        "scalar": rtrecover.recover_scalar(flux, scalar),
        "defect": rtrecover.flux_defect(flux),
        "formula": ufl.grad(u) * ufl.SpatialCoordinate(msh)[1],
        "interpolant": rtrecover.canonical_interpolant(lambda x: x[:dim] ** 3, flux.function_space),
        "refine": fine.fields["u"],
    }
    found = {name: rtrecover.probe(field, seeds) for name, field in fields.items()}
    found["estimate"] = rtrecover.estimate(flux).total
    found["inflow"] = problem.inflow(1)
    found["trace"] = rtrecover.trace(-flux, seeds).ends
    # These stop their iterations early, at a point that may depend on the numbering.
    iterated = {
        "bound": problem.error_bound().total,
        "enclosure": problem.enclose(weight=1).value,
        "conservative": rtrecover.probe(problem.recover_conservative(), seeds),
    }
    return found, iterated


def test_each_call_gives_the_result_of_the_lagrange_cells(twins):
    (found, iterated), (expected, expected_iterated) = map(results, twins)
    for name, value in expected.items():
        np.testing.assert_allclose(found[name], value, **ROUNDING, err_msg=name)
    for name, value in expected_iterated.items():
        assert np.abs(iterated[name] - value).max() < 0.02 * np.abs(value).max(), name


def test_the_added_nodes_follow_the_mesh_and_stay_in_its_planes(twins):
    msh = twins[0]
    geometry = Geometry(msh)
    before = geometry.nodes(geometry.cells)
    msh.geometry.x[:, 0] += 5e6 + 0.1
    geometry.follow(msh)
    after = geometry.nodes(geometry.cells)
    np.testing.assert_allclose(after - [5e6 + 0.1, 0, 0], before, rtol=0, atol=1e-8)
    assert (after[..., 0][before[..., 0] == 0] == 5e6 + 0.1).all()


def test_a_file_holds_the_curved_cells(twins, tmp_path):
    meshio = pytest.importorskip("meshio")
    msh = twins[0]
    path = WORLD.bcast(tmp_path) / "fields.vtu"
    rtrecover.write(path, function(msh, ("Lagrange", 2), lambda x: x[1], name="y"))
    file = meshio.read(path)
    np.testing.assert_allclose(file.point_data["y"].ravel(), file.points[:, 1], **ROUNDING)


@pytest.mark.parametrize("twins", [2], indirect=True)
def test_plot_and_adapt(twins):
    figures = pytest.importorskip("matplotlib.figure")
    outlines, totals = [], []
    for msh in twins:
        ax = rtrecover.plot(msh, figures.Figure().subplots())
        if WORLD.rank == 0:
            drawn = np.vstack([path.vertices[:-1] for path in ax.collections[0].get_paths()])
            outlines.append(np.sort(drawn, axis=0))
        with warns("no hanging nodes"):
            steps = rtrecover.adapt(
                lambda each: rtrecover.MixedProblem(each, 1, 1.0).solve()[0], msh, max_steps=2
            )
            totals.append([step.estimate.total for step in steps])
    np.testing.assert_allclose(*totals, **ROUNDING)
    np.testing.assert_allclose(*WORLD.bcast(outlines), **ROUNDING)
