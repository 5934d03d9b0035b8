import basix.ufl
import numpy as np
import pytest
from dolfinx import mesh

import rtrecover
from cases import grids
from fields import largest
from meshes import WORLD, from_arrays, shuffled, tensor
from rtrecover.bridge import versions
from shapes import noise


def assert_same(fine, coarse, tolerance=1e-12):
    """Compare at a point in every new cell, by DOLFINx's evaluation there, ghosts included."""
    msh = fine.function_space.mesh
    dim = msh.topology.dim
    cells = np.arange(len(fine.function_space.dofmap.list), dtype=np.int32)
    weights = np.random.default_rng(0).dirichlet(np.full(dim + 1, 5), len(cells))
    x = np.einsum("ci,cia->ca", weights, msh.geometry.x[versions.geometry_nodes(msh)])
    everyones = WORLD.allgather(x)
    first = sum(map(len, everyones[: WORLD.rank]))
    expected = rtrecover.probe(coarse, np.vstack(everyones))[first : first + len(x)]
    assert largest(fine.eval(x, cells).ravel() - expected.ravel()) <= tolerance
    assert (fine.name, fine.dtype) == (coarse.name, coarse.dtype)


@pytest.mark.parametrize("ghost_mode", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
@pytest.mark.parametrize("dim", [2, 3])
def test_functions_stay_the_same_through_repartitioning(dim, ghost_mode):
    points, cells = shuffled(*grids.perturbed(5 - dim, dim=dim))
    msh = from_arrays(points, cells, ghost_mode=ghost_mode, ranks=np.arange(len(cells)) % 2)
    cell = msh.basix_cell()
    legendre = basix.ufl.element("DG", cell, 2, lagrange_variant=basix.LagrangeVariant.legendre)
    parts = [basix.ufl.element("RT", cell, 2), basix.ufl.element("P", cell, 3, shape=(dim,))]
    w = noise(msh, basix.ufl.mixed_element(parts))
    first = fields = {
        "K": noise(msh, ("DG", 0, (dim, dim))),
        "u": noise(msh, ("Lagrange", 4), np.complex128),
        "v": noise(msh, ("Lagrange", 1, (dim,))),
        "modes": noise(msh, legendre),
        "part": w.sub(1),
        "component": w.sub(1).sub(1),
    }
    before = w.x.array.copy()
    for _ in range(2):
        marked = np.arange(msh.topology.index_map(dim).size_local)[::4]
        refined = rtrecover.refine(msh, marked, fields=fields)
        msh = refined.mesh
        fields = refined.fields
    assert list(fields) == list(first)
    for name, coarse in first.items():
        assert_same(fields[name], coarse, 1e-11)
    assert np.isin(fields["K"].x.array, np.concatenate(WORLD.allgather(first["K"].x.array))).all()
    np.testing.assert_array_equal(w.x.array, before)


def test_empty_ranks_in_single_precision():
    points, cells = tensor([0, 1], [0, 1])
    msh = from_arrays(points.astype(np.float32), cells, ranks=[1, 1])
    u = noise(msh, ("Lagrange", 2), np.float32)
    assert_same(rtrecover.refine(msh, [], fields={"u": u}).fields["u"], u, 1e-5)
    assert rtrecover.refine(msh, []).fields == {}


def test_refusals():
    msh, other = (mesh.create_unit_square(WORLD, 2, 2) for _ in range(2))
    mixed = basix.ufl.mixed_element(2 * [basix.ufl.element("P", "triangle", 1)])
    for fields, error, message in [
        ({"p": noise(msh, ("RT", 1))}, ValueError, r"fields\['p'\] is not a Lagrange"),
        ({"p": noise(msh, ("iso", 1))}, ValueError, "not a Lagrange"),
        ({"w": noise(msh, mixed)}, ValueError, "its parts"),
        ({"K": noise(other, ("DG", 0))}, ValueError, "another mesh"),
        ({"K": 1.0}, TypeError, "must be a Function"),
        ([noise(msh, ("DG", 0))], TypeError, "must be a dict"),
    ]:
        with pytest.raises(error, match=message):
            rtrecover.refine(msh, [], fields=fields)
