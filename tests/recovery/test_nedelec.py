"""`recover`, `Recovery` and `estimate` for Nédélec's fields."""

import basix.ufl
import numpy as np
import pytest
import scipy.sparse.linalg
import ufl
from dolfinx import fem, mesh

import rtrecover
from cases import exact
from fields import by_cell, largest, mismatch, polynomial
from meshes import CELLS, WORLD, irregular, tag_cells
from rtrecover.bridge import topology, versions
from rtrecover.reference.moments import entity_map, moment_fields
from rtrecover.reference.rules import gauss

METHODS = ["enriched", "bank-li"]


def canonical(msh, degree, field, dtype=np.float64):
    """Nédélec's interpolant. DOLFINx's own has too few points for distorted cells."""
    E = fem.Function(fem.functionspace(msh, ("N1curl", degree)), dtype=dtype)
    V, cell = E.function_space, topology.reference_of(msh)
    element, geometry = V.element.basix_element, versions.coordinate_element(msh)
    nodes = msh.geometry.x[versions.geometry_nodes(msh)]
    local = np.zeros((len(nodes), element.dim), dtype)
    for dim, entities in enumerate(element.entity_dofs):
        for entity, dofs in enumerate(entities if entities[0] else []):
            rule = gauss(cell.entity(dim), 3 * degree + 4)
            origin, tangents = entity_map(cell, dim, entity)
            table = cell.lagrange(geometry.degree).tabulate(1, origin + rule.points @ tangents)
            x, *slopes = table[..., 0][:, None] @ nodes
            values = field(x.reshape(-1, 3).T).T.reshape(*x.shape[:2], cell.dim)
            along = np.einsum("acqi,cqi->cqa", np.array(slopes)[..., : cell.dim], values)
            tests = moment_fields(element, dim, entity)(rule.points)
            local[:, dofs] = np.einsum("cqa,qai,q->ci", along, tests, rule.weights)
    for part in (local.real, local.imag) if np.iscomplexobj(local) else (local,):
        flat = part.ravel().copy()
        V.element.Tt_inv_apply(flat, topology.orientations(msh), 1)
        part[:] = flat.reshape(part.shape)
    E.x.array[V.dofmap.list] = local
    E.x.scatter_forward()
    return E


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize(
    ("degree", "order"), [(1, 1), (2, 1), (2, 2), pytest.param(3, 1, marks=pytest.mark.serial)]
)
def test_polynomials_are_reproduced(cell, degree, order):
    msh = irregular(cell, order=order)
    field = polynomial(degree, msh.geometry.dim)
    E = canonical(msh, degree, field)
    for method in METHODS:
        assert mismatch(rtrecover.recover(E, method), field) < 1e-10


@pytest.mark.parametrize("cell", CELLS)
def test_a_stored_recovery_takes_complex_fields(cell):
    msh = irregular(cell)
    real, imaginary = (polynomial(2, msh.geometry.dim, seed) for seed in range(2))

    def field(x):
        return real(x) + 1j * imaginary(x)

    E = canonical(msh, 2, field, np.complex128)
    assert mismatch(rtrecover.Recovery(E.function_space)(E), field) < 1e-10


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("is_simplex", [True, False])
def test_the_normal_component_keeps_its_jump_between_materials(dim, is_simplex):
    kind = mesh.CellType[CELLS[2 * (dim - 2) + (not is_simplex)]]
    msh = (mesh.create_unit_square if dim == 2 else mesh.create_unit_cube)(WORLD, *dim * [4], kind)
    smooth, across = polynomial(2, dim), np.eye(dim)[0]
    E = canonical(msh, 2, lambda x: smooth(x) + np.outer(across, x[0] > 0.5))
    recovered = rtrecover.recover(E, subdomains=tag_cells(msh, lambda x: x[0] > 0.5))
    V = recovered.function_space
    x = V.tabulate_dof_coordinates()[V.dofmap.list]
    expected = smooth(x.reshape(-1, 3).T).T.reshape(*x.shape[:2], dim)
    expected += (x[..., 0].mean(axis=1) > 0.5)[:, None, None] * across
    assert largest(by_cell(recovered) - expected) < 1e-10


def test_calls_for_fluxes_refuse_it():
    E = fem.Function(fem.functionspace(irregular("triangle"), ("N1curl", 1)))
    for call in (rtrecover.flux_defect, rtrecover.recover_conservative):
        with pytest.raises(ValueError, match="Raviart–Thomas or BDM space, not in N1curl"):
            call(E)


def test_a_part_of_a_mixed_function():
    msh = irregular("tetrahedron")
    parts = [basix.ufl.element(family, "tetrahedron", 1) for family in ("Lagrange", "N1curl")]
    w = fem.Function(fem.functionspace(msh, basix.ufl.mixed_element(parts)), dtype=np.float64)
    w.sub(1).interpolate(field := polynomial(1, 3))
    assert mismatch(rtrecover.recover(w.sub(1)), field) < 1e-10


@pytest.mark.serial
@pytest.mark.parametrize(("degree", "cells"), [(1, [8, 7, 4]), (2, [5, 4, 3])])
def test_an_eigenmode_of_a_box(degree, cells):
    msh = mesh.create_box(WORLD, [[0, 0, 0], [1, 0.8, 0.5]], cells)
    V, x = fem.functionspace(msh, ("N1curl", degree)), ufl.SpatialCoordinate(msh)
    trial, test = ufl.TrialFunction(V), ufl.TestFunction(V)
    walls = mesh.locate_entities_boundary(msh, 2, lambda x: x[0] > -1)
    free = np.ones(V.dofmap.index_map.size_local, bool)
    free[fem.locate_dofs_topological(V, 2, walls)] = False
    stiffness, mass = (
        fem.assemble_matrix(fem.form(form * ufl.dx, dtype=np.float64)).to_scipy()[free][:, free]
        for form in (ufl.inner(ufl.curl(trial), ufl.curl(test)), ufl.inner(trial, test))
    )
    lowest = np.pi**2 * (1 + 1 / 0.8**2)
    _, modes = scipy.sparse.linalg.eigsh(stiffness, 1, mass, sigma=lowest, v0=np.ones(free.sum()))
    E = fem.Function(V, dtype=np.float64)
    E.x.array[free] = modes[:, 0]
    E.x.array[:] *= np.sign(rtrecover.probe(E, [0.5, 0.4, 0.25])[2])

    mode = ufl.as_vector([0, 0, 10**0.5 * ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1] / 0.8)])
    estimate = rtrecover.estimate(E)
    raw, recovered = (exact.norm(mode - each, 6) for each in (E, estimate.recovered))
    assert recovered < 0.5 * raw
    assert estimate.total == pytest.approx(raw, rel=0.15)
