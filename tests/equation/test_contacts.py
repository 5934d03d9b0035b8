"""Contacts between cells, and the flow across inner facets."""

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh

import rtrecover
from cases.exact import norm
from cases.search import TOLERANCE, bound_a_scalar, enclose_some, examine
from expectations import warns
from meshes import CELLS, WORLD, from_arrays, tag_cells, tag_sides, tensor
from problems import driven, square, with_inner
from solving import serial

MIDDLE = 9
real_only = pytest.mark.skipif(default_scalar_type != np.float64, reason="the cases are real")


def halves(cell="triangle", n=4):
    """The unit square or cube, its tags with the plane x = ½, and its materials 1 and 2."""
    dim = 2 + CELLS.index(cell) // 2
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    msh = create(WORLD, *dim * [n], mesh.CellType[cell])
    tags = with_inner(msh, tag_sides(msh), lambda x: np.isclose(x[0], 0.5), MIDDLE)
    return msh, tags, tag_cells(msh, lambda x: 1 + (x[0] > 0.5))


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("solver", ["direct", "iterative", "saddle-point"])
def test_copper_on_steel_is_three_resistors_in_series(cell, solver):
    msh, tags, materials = halves(cell)
    msh.geometry.x[:] *= 0.02
    data = {"diffusion": {1: 400.0, 2: 15.0}, "dirichlet": {1: 373, 2: 293}, "solver": solver}
    problem = driven(msh, tags, contact={MIDDLE: 2500.0}, cell_tags=materials, **data)
    density, dim = 80 / (0.01 / 400 + 1 / 2500 + 0.01 / 15), msh.geometry.dim
    heat = density * 0.02 ** (dim - 1)
    for into in (2, np.eye(dim)[0] + 0.3):
        assert problem.inflow(MIDDLE, into=into) == pytest.approx(heat, rel=1e-8)
    assert problem.inflow(MIDDLE, into=1) == pytest.approx(-heat, rel=1e-8)
    beside = np.outer([0.01 - 1e-9, 0.01 + 1e-9], np.eye(dim)[0]) + 0.003 * (1 - np.eye(dim)[0])
    left, right = rtrecover.probe(problem.recover_scalar(), beside)
    assert left - right == pytest.approx(density / 2500, rel=1e-5)
    enclosure = problem.enclose(inflow=1)
    assert enclosure.lower < heat < enclosure.upper < (1 + 1e-6) * heat


def waves(msh, alpha):
    """A harmonic u on either side of x = ½, whose tangential flux jumps there."""
    x, y = ufl.SpatialCoordinate(msh)
    shift = ufl.conditional(x > 0.5, 1, -1) * np.pi / (2 * alpha) * ufl.cosh(np.pi * (x - 0.5))
    u = (ufl.sinh(np.pi * (x - 0.5)) + shift) * ufl.cos(np.pi * y)
    return u, ufl.grad(u)


@pytest.mark.parametrize("degree", [1, *serial(2)])
@pytest.mark.parametrize("alpha", [3.0, *serial(1e-3, 1e4, 1e8, 1e30)])
def test_every_flux_and_bound_across_a_contact(alpha, degree):
    msh, tags, _ = halves(n=16)
    u, p = waves(msh, fem.Constant(msh, default_scalar_type(alpha)))
    problem = driven(msh, tags, degree, dirichlet={(1, 2): u}, contact={MIDDLE: alpha})
    fluxes = problem.solve()[0], problem.recover(1), problem.recover_conservative()
    raw, recovered, conservative = (norm(p - each, 8) for each in fluxes)
    assert max(recovered, conservative) < 0.25 * raw
    bound = problem.error_bound()
    assert 0.8 * raw < bound.lower < raw < bound.total < 1.1 * raw
    assert conservative < problem.error_bound(fluxes[2]).total < 0.3 * raw

    weight = ufl.cos(np.pi * ufl.SpatialCoordinate(msh)[1]) * ufl.SpatialCoordinate(msh)[0]
    exact = WORLD.allreduce(fem.assemble_scalar(fem.form(u * weight * ufl.dx(degree=14)))).real
    enclosure = problem.enclose(weight=weight)
    assert enclosure.lower < exact < enclosure.upper < exact * (1 + 10.0 ** (-2 - degree))


def test_zero_is_a_wall_and_a_huge_value_is_no_contact():
    msh, tags = square(8)
    tags = with_inner(msh, tags, lambda x: np.isclose(x[0], 0.5) & (x[1] < 0.6), MIDDLE)
    alpha = fem.Constant(msh, default_scalar_type(0.0))
    problem = driven(msh, tags, 2, source=1, contact={MIDDLE: alpha})
    for alpha.value, neumann in [(0, {None: 0, MIDDLE: 0}), (1e25, 0)]:
        same = driven(msh, tags, 2, source=1, neumann=neumann)
        assert norm(problem.solve()[0] - same.solve()[0], 6) < 1e-12
        assert norm(problem.recover_conservative() - same.recover_conservative(), 6) < 1e-9
        assert problem.error_bound().total == pytest.approx(
            same.error_bound().total, rel=0.02, abs=1e-9
        )


def test_a_closed_contact_leaves_a_part_afloat():
    msh, tags, _ = halves()
    problem = driven(msh, tags, dirichlet={1: 5}, contact={MIDDLE: 0})
    assert rtrecover.probe(problem.solve()[1], [[0.2, 0.3], [0.8, 0.3]]) == pytest.approx([5, 0])
    with pytest.raises(ValueError, match="no solution"):
        driven(msh, tags, source=1, dirichlet={1: 5}, contact={MIDDLE: 0}).solve()


def test_a_conductance_that_ends_within_a_facet_is_still_enclosed():
    def enclosed(ys):
        msh = from_arrays(*tensor(np.linspace(0, 1, 9), ys))
        tags = with_inner(msh, tag_sides(msh), lambda x: np.isclose(x[0], 0.5), MIDDLE)
        return driven(msh, tags, 2, contact={MIDDLE: lambda x: 4.0 * (x[1] > 0.4)}).enclose(
            inflow=1
        )

    fitted = enclosed(np.linspace(0, 1, 11))
    with warns("falls to zero within 2 facets"):
        cut = enclosed(np.linspace(0, 1, 9))
    assert cut.lower < fitted.lower < fitted.upper < cut.upper < 1.3 * cut.lower


def test_conductances_by_cell_are_halves_in_series():
    msh, tags, materials = halves()
    problem = driven(msh, tags, contact={MIDDLE: {1: 0.5, 2: 1e12}}, cell_tags=materials)
    assert problem.inflow(1) == pytest.approx(1 / (1 + 1 / (2 * 0.5)))
    assert problem.error_bound().total < 1e-6


def test_particles_cross_a_membrane():
    msh, tags, _ = halves()
    flux = driven(msh, tags, contact={MIDDLE: 0.25}).recover_conservative()
    assert rtrecover.trace(-flux, [[0, 0.3], [0, 0.5]]).times == pytest.approx([5, 5])


def test_multigrid_is_not_held_up_by_a_contact():
    msh, tags, _ = halves(n=48)
    counts = []
    for contact in (None, {MIDDLE: 1e-4}, {MIDDLE: 1e8}):
        problem = driven(msh, tags, source=1, contact=contact, solver="iterative")
        problem.solve()
        counts.append(problem._solved().solver.iterations)
    assert max(counts) < 1.5 * counts[0]


@real_only
@pytest.mark.parametrize(
    ("seed", "bricks"),
    [
        (2, False),
        *(pytest.param(*x, marks=pytest.mark.slow) for x in [(8, False), (14, True), (21, True)]),
    ],
)
def test_drawn_problems_are_no_counterexamples(seed, bricks):
    assert examine(seed, bricks=bricks, contact=True).hold
    assert all(each.miss <= 1 for each in enclose_some(seed, bricks=bricks, contact=True))
    lower, upper, _ = bound_a_scalar(seed, bricks=bricks, contact=True)
    assert lower - TOLERANCE < 1 < upper + TOLERANCE < np.inf


def test_the_flow_across_a_section_is_what_entered_before_it():
    msh, tags, materials = halves()
    problem = driven(msh, tags, 2, source=3, diffusion=lambda x: 1 + x[1], cell_tags=materials)
    across = problem.inflow(1) + 3 / 2
    assert problem.inflow(MIDDLE, into=[1, 0]) == pytest.approx(across, rel=1e-12)
    assert problem.inflow(MIDDLE, into={1}) == pytest.approx(-across, rel=1e-12)
    assert problem.inflow(2, into=(1, 0, 0)) == pytest.approx(-problem.inflow(2), rel=1e-12)
    for into, cause in [
        (None, "add into="),
        ((0, 1), "lies in 8 facets"),
        ({1, 2}, "on both sides"),
        ("up", "Pass a direction"),
        (7, "no cell in cell_tags has it"),
    ]:
        with pytest.raises(ValueError, match=cause):
            problem.inflow(MIDDLE, into=into)


def test_bad_contacts_are_refused():
    msh, tags, _ = halves()
    with pytest.raises(TypeError, match="facet tag: conductance"):
        driven(msh, tags, contact=5.0)
    with pytest.raises(ValueError, match=r"on the boundary.*use robin"):
        driven(msh, tags, contact={3: 5.0})
    with pytest.raises(ValueError, match="contact conductance does not have the diffusion's sign"):
        driven(msh, tags, contact={MIDDLE: -1.0}).solve()
    drained = driven(msh, tags, dirichlet={1: 1, (2, MIDDLE): 0}).solve()
    with pytest.raises(ValueError, match="does not fit the contact"):
        driven(msh, tags, contact={MIDDLE: 1.0}).error_bound(*drained)
