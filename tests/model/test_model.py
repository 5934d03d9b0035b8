"""The list of terms, and the inequalities that the gap rests on."""

import basix
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh

import rtrecover
from cases import exact, grids
from meshes import CELLS, WORLD, from_arrays, tag_sides
from rtrecover.model.equilibration import dual_norm
from rtrecover.model.snapshot import Snapshot
from rtrecover.model.term import Term
from rtrecover.model.terms.source import Source


def model_of(*arguments, **data):
    return Snapshot(rtrecover.MixedProblem(*arguments, **data)._equation).model()


@pytest.mark.parametrize("part", sorted(Term.__abstractmethods__))
def test_a_term_that_lacks_a_part_cannot_be_constructed(part):
    parts = {name: None for name in Term.__abstractmethods__ if name != part}
    with pytest.raises(TypeError, match=part):
        type("Partial", (Term,), parts)()


def test_a_model_stays_the_same_object_until_its_data_changes():
    msh = mesh.create_unit_square(WORLD, 2, 2)
    source = fem.Constant(msh, default_scalar_type(1))
    equation = rtrecover.MixedProblem(msh, 1, source)._equation
    first = Snapshot(equation)
    model = first.model()
    assert Snapshot(equation, first).model() is model

    source.value = 2
    later = Snapshot(equation, first)
    assert later.model() is not model
    assert later.model().diffusion.conductivity is model.diffusion.conductivity
    assert later.changed(first, ["mesh", "diffusion", "loads"]) == "loads"


def test_the_resistance_to_the_ground_is_at_least_that_of_the_rod():
    """A unit source in a cell of a rod that is cooled at x = 0 has the energy x / (K A) nearly."""
    msh = mesh.create_rectangle(WORLD, [[0, 0], [12, 2]], [12, 1], mesh.CellType.quadrilateral)
    data = {"dirichlet": {1: 0}, "neumann": 0, "facet_tags": tag_sides(msh)}
    model = model_of(msh, 1, diffusion=5.0, **data)
    cells = model.spaces.cells.cells
    left = mesh.compute_midpoints(msh, 2, cells)[:, 0] - 0.5
    energies = (left + 1 / 3) / (5 * 2)
    # Two steps in each cell, each taken for the whole of it, and (a + b)² ≤ 2 a² + 2 b².
    assert (energies <= model.grounding.resistances).all()
    assert (model.grounding.resistances <= 6.01 * energies).all()


@pytest.mark.serial
def test_a_flux_inside_a_pinched_cell_bounds_the_dual_norm_closely():
    """The dual norm is the energy of the solution in the closed cell, which degree 8 gives."""
    points, cells = grids.bricks(1)
    points[:, 1] = points[:, 1] * (0.02 + points[:, 0]) + 3 * points[:, 0]
    msh = from_arrays(points, cells)
    x, _ = ufl.SpatialCoordinate(msh)
    source = (x - 0.5) / (0.02 + x)  # Its density on the reference cell is linear, with mean zero.
    model = model_of(msh, 1, source, neumann=0)
    [residual] = (term.density for term in model.terms if isinstance(term, Source))
    conductivity = model.diffusion.conductivity

    flux, _ = rtrecover.MixedProblem(msh, 8, source, neumann=0).solve()
    norm = np.sqrt(fem.assemble_scalar(fem.form(ufl.inner(flux, flux) * ufl.dx(degree=30))).real)
    [by_flux] = dual_norm(conductivity, residual, np.zeros(1))
    [by_poincare] = conductivity.inequalities.dual_norm(residual)
    assert norm <= by_flux < 1.5 * norm < by_poincare / 2


@pytest.mark.serial
@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("degree", [1, 2])
def test_the_dual_norm_holds_where_the_diffusion_is_peaked(cell, degree):
    """On each closed cell, the mixed solution of degree 4 has nearly the dual norm as energy."""
    dim = 2 + CELLS.index(cell) // 2
    kind = basix.CellType[cell]
    corners = basix.geometry(kind)
    msh = from_arrays(corners, np.arange(len(corners))[None])
    x = ufl.SpatialCoordinate(msh)
    K = ufl.exp(-6 * x[0])
    source = x[0] ** degree - x[dim - 1] ** degree
    model = model_of(msh, 1, source, K, neumann=0)
    [residual] = (term.density for term in model.terms if isinstance(term, Source))
    conductivity = model.diffusion.conductivity

    flux, _ = rtrecover.MixedProblem(msh, 4, source, K, neumann=0).solve()
    norm = exact.norm(flux / ufl.sqrt(K), 12)
    [by_flux] = dual_norm(conductivity, residual, np.zeros(1))
    assert 0.99 * norm < by_flux < conductivity.inequalities.dual_norm(residual)[0]
