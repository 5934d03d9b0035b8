"""The tail of a Dirichlet formula is proved by its slopes, or the lifting says why it is not."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh

import rtrecover
from meshes import CELLS, irregular, tag_sides
from periodic import periodic
from rtrecover.model.lifting import expansion
from rtrecover.reference.rules import drawn_in


@pytest.fixture
def lifted(monkeypatch, unsharpened):
    """Bound a problem, and return the total with the last arguments and result of the proof."""
    calls = []
    prove = expansion.prove_tail

    def spy(*arguments):
        calls.append((arguments, prove(*arguments)))
        return calls[-1][1]

    def run(msh, dirichlet, **data):
        problem = rtrecover.MixedProblem(msh, 1, dirichlet=dirichlet, **data)
        return problem.error_bound().total, *calls[-1]

    monkeypatch.setattr(expansion, "prove_tail", spy)
    # Without higher degrees the tail is large, and the sides are cut.
    monkeypatch.setattr(expansion, "_AFFORDABLE", 0)
    return run


def coordinates(msh):
    return [ufl.real(each) for each in ufl.SpatialCoordinate(msh)]


def series_by_samples(sides, basis, terms, levels):
    """(side) The first levels of the tail's series, from all stencils of its lattices."""
    side = basis.reference
    groups = [*side.edges, *([] if side.is_simplex else [np.arange(4)])]
    total = 0
    for level in range(levels):
        squares = 0
        for group in groups:
            ends = side.subdivision(2**level)[:, group]
            points = np.concatenate([ends, ends.mean(axis=1, keepdims=True)], axis=1)
            points = points[np.unique(points[:, -1].round(9), axis=0, return_index=True)[1]]
            rule = drawn_in(side, points.reshape(-1, side.dim), 1e-12)
            tail = (sides.sample(rule) - terms @ basis(rule.points).T).reshape(
                -1, *points.shape[:2]
            )
            squares += (abs(tail[..., -1] - tail[..., :-1].mean(axis=2)) ** 2).sum(axis=1)
        total += np.sqrt(squares * 2.0 ** (-(level + 1) * (side.dim - 1)))
    return total


DATA = {
    "smooth": lambda x, y: ufl.sin(5 * x) * ufl.exp(y),
    "steep": lambda x, y: ufl.atan(60 * (x + 0.2 * y - 0.65)),
    "kink": lambda x, y: abs(x - 0.3 + 0.1 * y),
}


@pytest.mark.filterwarnings("ignore:.*does not resolve")
@pytest.mark.parametrize("name", DATA)
@pytest.mark.parametrize(
    "cell", [*CELLS[:2], *(pytest.param(each, marks=pytest.mark.slow) for each in CELLS[2:])]
)
def test_the_proved_amplitude_is_just_above_the_sampled_series(cell, name, lifted):
    is_flat = cell in CELLS[:2]
    msh = irregular(cell, 2 if is_flat else 1, order=1 + is_flat)
    _, (sides, basis, terms, *_), tail = lifted(msh, DATA[name](*coordinates(msh)[:2]))
    sampled = series_by_samples(sides, basis, terms, 10 if is_flat else 5)
    assert (sampled <= tail.amplitudes + 1e-9).all()  # That is the rounding of so many samples.
    assert msh.comm.allreduce(tail.amplitudes.sum() - 4 * sampled.sum()) < 0


@pytest.mark.filterwarnings("ignore:.*does not resolve")
@pytest.mark.parametrize("place", [0.43, 0.375, 0.5], ids=["anywhere", "on a cut", "at a vertex"])
def test_a_spike_between_all_samples_counts(lifted, place):
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    x, y = coordinates(msh)
    total, _, _ = lifted(msh, 300 + ufl.exp(-((x - place) ** 2 + y**2) / 1e-14))
    # On a half plane, it has the energy 1 at any width. On a lattice point, 20 levels each see it.
    assert 1 < total < 40


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.serial
@pytest.mark.parametrize("start", [0.43, 0.375], ids=["anywhere", "on a cut"])
def test_a_jump_inside_a_facet_has_no_proof(lifted, start):
    msh = mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    x, _ = coordinates(msh)
    _, _, reason = lifted(msh, ufl.conditional(x > start, 1e-6 * ufl.sin(x), 0) + ufl.cos(9 * x))
    assert reason.startswith("dirichlet may jump, or has no bounded slope, in 2 facets")


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_two_formulas_must_be_shown_to_agree_along_their_seam(lifted):
    msh = mesh.create_unit_cube(MPI.COMM_WORLD, 1, 1, 1, mesh.CellType.hexahedron)
    _, y, z = coordinates(msh)
    wave = ufl.sin(np.pi * y) * ufl.sin(np.pi * z)
    total, _, tail = lifted(msh, {1: wave, 3: 0}, facet_tags=tag_sides(msh), neumann=0)
    assert total < np.inf
    assert not isinstance(tail, str)
    spike = ufl.exp(-(y**2 + (z - 0.43) ** 2) / 1e-10)
    _, _, reason = lifted(msh, {1: wave + spike, 3: 0}, facet_tags=tag_sides(msh), neumann=0)
    assert reason.startswith("dirichlet[1] is too rough to rule out a jump at the edges of")


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.slow
def test_one_formula_must_be_shown_to_agree_with_itself_across_a_periodic_seam(lifted):
    msh = periodic(3, 3, bricks=True)
    x, y, z = coordinates(msh)
    spike = ufl.exp(-(x**2 + y**2 + (z - 0.43) ** 2) / 1e-10)  # It is missing at x = 1.
    _, _, reason = lifted(msh, spike)
    assert reason.endswith("a jump at the edges of the facet at (0.166667, 0, 0.5)")


@pytest.mark.filterwarnings("ignore:.*does not resolve")
def test_a_ripple_is_not_lost_in_the_rounding_of_a_large_u_elsewhere(unsharpened):
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2, mesh.CellType.quadrilateral)
    x, y = coordinates(msh)
    height, waves = 5e-4, 8 * np.pi
    problem = rtrecover.MixedProblem(
        msh,
        1,
        diffusion=ufl.conditional(x > 0.5, 1e-10, 1),  # Behind this layer, u rises to 5e9.
        dirichlet={1: height * ufl.cos(waves * y)},
        neumann={2: 1, 3: 0, 4: 0},
        facet_tags=tag_sides(msh),
    )
    bound = problem.error_bound()
    # No facet's moments see the ripple, so all of it is error. It falls off as exp(−waves x).
    assert bound.certainty == "proved"
    assert 1 < bound.total / (height * np.sqrt(waves / 2)) < 3


@pytest.mark.serial
def test_a_small_jump_at_a_vertex_is_not_lost_in_the_slope_beside_it():
    msh = mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    tags = tag_sides(msh)
    msh.geometry.x[:, :2] += 5e6
    x, y = (each - 5e6 for each in coordinates(msh))
    dirichlet = {1: ufl.sin(y), 3: ufl.sin(x) + 1e-5}
    problem = rtrecover.MixedProblem(msh, 1, dirichlet=dirichlet, neumann=0, facet_tags=tags)
    with pytest.warns(RuntimeWarning, match="the Dirichlet data jumps"):
        assert problem.error_bound().total == np.inf


@pytest.mark.serial
def test_a_python_function_is_named(lifted):
    msh = mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    assert lifted(msh, lambda x: np.sin(x[0]))[2] == "dirichlet is a Python function"
