"""The couplings of terminals, against closed forms and a Lagrange solution."""

from collections import Counter, namedtuple

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh

import rtrecover
from benchmarks.peers import solve_with_mumps
from cases import grids, shapes
from cases.exact import cell_count
from expectations import warns
from meshes import WORLD, import_gmsh, tag_cells, tag_sides
from problems import driven, square, with_inner
from rtrecover.postprocessing import conductances, pairs
from rtrecover.solver import solver

SERIAL = pytest.mark.serial
REAL = pytest.mark.skipif(default_scalar_type != np.float64, reason="the problem is real")


def assert_encloses(matrix, exact, within):
    assert matrix.shape == np.shape(exact)
    assert (matrix.lower <= exact).all()
    assert (exact <= matrix.upper).all()
    assert matrix.half_width.max() < within * abs(np.asarray(exact)).max()


def layered(seed):
    """Two absorbing layers with a contact, between two terminals; and its exact matrix.

    Each part takes (u, p) on its left to that on its right by a matrix of two rows.
    """
    rng = np.random.default_rng(seed)
    dim = 2 + (seed % 4 == 3)
    cells = [["triangle", "quadrilateral"], ["tetrahedron", "hexahedron"]][dim - 2][rng.integers(2)]
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    msh = create(WORLD, 4, *(dim - 1) * [2], getattr(mesh.CellType, cells))
    tags = with_inner(msh, tag_sides(msh), lambda x: np.isclose(x[0], 0.5), 9)
    diffusion, reaction, films = 10 ** rng.uniform(-1, 1, (3, 2))
    contact = 10 ** rng.uniform(-2, 2)
    is_robin = rng.random(2) < 0.5
    problem = rtrecover.MixedProblem(
        msh,
        int(rng.integers(1, 5 - dim + 1)),
        source=3.0,
        diffusion=dict(enumerate(diffusion)),
        reaction=dict(enumerate(reaction)),
        body_force=np.ones(dim).tolist(),
        dirichlet={tag: 7.0 for tag in (1, 2) if not is_robin[tag - 1]} or None,
        robin={tag: (films[tag - 1], -4.0) for tag in (1, 2) if is_robin[tag - 1]} or None,
        neumann=2.0,
        contact={9: contact},
        wells=[(np.full(dim, 0.3), 1.0, 0.1)],
        facet_tags=tags,
        cell_tags=tag_cells(msh, lambda x: x[0] > 0.5),
    )
    layers = [
        [[np.cosh(m / 2), np.sinh(m / 2) / (k * m)], [k * m * np.sinh(m / 2), np.cosh(m / 2)]]
        for k, m in zip(diffusion, np.sqrt(reaction / diffusion), strict=True)
    ]
    left, right, middle = ([[1, r], [0, 1]] for r in (*(is_robin / films), 1 / contact))
    (a, b), (_, d) = np.linalg.multi_dot([right, layers[1], middle, layers[0], left])
    return problem, np.array([[a, -1], [-1, d]]) / b


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=SERIAL) for n in range(1, 8))])
def test_layers_have_their_exact_couplings_whatever_the_other_data(seed):
    problem, exact = layered(seed)
    matrix = problem.conductance_matrix([1, 2])
    assert_encloses(matrix, exact, within=0.05)  # At k = 1, a cell may span two decay lengths.
    assert matrix.certainty == "proved"


def three_terminals(n=6):
    """Films on the left and on the right and top, and a plate at the bottom; and its arguments."""
    msh, tags = square(n)
    x = ufl.SpatialCoordinate(msh)
    data = {"diffusion": 1 + x[0] * x[1], "facet_tags": tags}
    data |= {"robin": {1: (2.0, 20.0), (2, 4): (0.5, -5.0)}, "dirichlet": {3: 8.0}}
    return rtrecover.MixedProblem(msh, 2, **data), msh, data


@REAL
@SERIAL
def test_three_terminals_agree_with_a_lagrange_solution():
    problem, *_ = three_terminals()
    matrix = problem.conductance_matrix([(2, 4), 3, 1])

    # The energy product of two solutions is their coupling. The corners limit its accuracy.
    msh, tags = square(12)
    x = ufl.SpatialCoordinate(msh)
    ds = ufl.Measure("ds", msh, subdomain_data=tags)
    V = fem.functionspace(msh, ("Lagrange", 5))
    plate = fem.locate_dofs_topological(V, 1, tags.find(3))

    def product(u, ambients, v, others):
        form = (1 + x[0] * x[1]) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        form += 0.5 * (u - ambients[0]) * (v - others[0]) * ds((2, 4))
        return form + 2 * (u - ambients[2]) * (v - others[2]) * ds(1)

    solutions = []
    for values in np.eye(3):
        unit = fem.Constant(msh, values)
        a, L = ufl.system(product(ufl.TrialFunction(V), unit, ufl.TestFunction(V), [0, 0, 0]))
        u = solve_with_mumps(a, L, [fem.dirichletbc(values[1], plate, V)], "cholesky")
        solutions.append((u, unit))
    exact = [[fem.assemble_scalar(fem.form(product(*u, *v))) for u in solutions] for v in solutions]
    assert_encloses(matrix, exact, within=1e-3)


def test_the_matrix_times_the_values_holds_the_inflows():
    problem, msh, data = three_terminals()
    terminals = [1, (2, 4), 3]
    matrix = problem.conductance_matrix(terminals)
    finer = rtrecover.MixedProblem(msh, 5, **data)
    for inflow, tag in zip(matrix @ [20.0, -5.0, 8.0], terminals, strict=True):
        assert finer.enclose(inflow=tag) in inflow
        assert inflow.half_width < 0.01 * abs(inflow.value)
    assert all(0 in each for each in matrix.sum(axis=0))
    assert 0 in matrix.sum()


@REAL
@SERIAL
@pytest.mark.slow
def test_the_couplings_of_the_balcony_give_its_inflows():
    pytest.importorskip("matplotlib")
    import balcony

    msh = grids.distribute(*balcony.building(0.03))
    middles = mesh.compute_midpoints(msh, 3, np.arange(cell_count(msh), dtype=np.int32))
    data = {"diffusion": balcony.conductivity(middles.T), "robin": balcony.AIR, "neumann": 0.0}
    problem = rtrecover.MixedProblem(msh, 2, facet_tags=balcony.tag_surfaces(msh), **data)
    inflows = problem.conductance_matrix([1, 2, 3]) @ [20.0, 15.0, 0.0]
    assert_encloses(inflows, [46.09, 13.89, -59.98], within=1e-3)  # ISO 10211, case 3


def test_n_terminals_take_n_pairs_and_one_factorisation(monkeypatch):
    counts = Counter()

    def count(owner, name):
        original = getattr(owner, name)

        def counted(*arguments, **keywords):
            counts[name] += 1
            return original(*arguments, **keywords)

        monkeypatch.setattr(owner, name, counted)

    count(pairs, "make_pair")
    count(solver, "Hybrid")
    count(conductances, "solve_model")
    msh, tags = square(4)
    problem = rtrecover.MixedProblem(msh, 1, robin=(1.0, 0.0), facet_tags=tags)
    matrix = problem.conductance_matrix(range(1, 5))
    assert counts == {"make_pair": 4, "solve_model": 4, "Hybrid": 1}
    assert (matrix.lower == matrix.lower.T).all()
    assert (matrix.upper == matrix.upper.T).all()


def test_it_is_for_the_present_coefficients_and_leaves_the_last_solve():
    msh, tags = square(2)
    diffusion = fem.Constant(msh, default_scalar_type(2.0))
    problem = driven(msh, tags, diffusion=diffusion)
    problem.solve()
    diffusion.value = 3.0
    assert_encloses(problem.conductance_matrix([2, 1]), [[3, -3], [-3, 3]], within=1e-11)
    assert problem.inflow(1) == pytest.approx(2)


def test_an_inner_plate_is_a_terminal_with_two_sides():
    msh, tags = square(4)
    tags = with_inner(msh, tags, lambda x: np.isclose(x[0], 0.25), 9)
    problem = driven(msh, tags, dirichlet={(1, 2, 9): 0.0}, diffusion=8.854e-12)
    exact = 8.854e-12 * np.array([[4, -4, 0], [-4, 16 / 3, -4 / 3], [0, -4 / 3, 4 / 3]])
    assert_encloses(problem.conductance_matrix([1, 9, 2]), exact, within=1e-11)
    # A terminal that is left out is grounded.
    assert_encloses(problem.conductance_matrix([9]), exact[1:2, 1:2], within=1e-11)


@REAL
def test_a_problem_from_forms_has_its_terminals():
    msh, tags = square(2)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    ds = ufl.Measure("ds", msh, subdomain_data=tags)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + 4 * u * v * ds(2)
    left = fem.dirichletbc(5.0, fem.locate_dofs_topological(V, 1, tags.find(1)), V)
    problem = rtrecover.MixedProblem.from_forms(a, 80 * v * ds(2), [left])
    assert_encloses(problem.conductance_matrix([1, 2]), [[0.8, -0.8], [-0.8, 0.8]], within=1e-11)


@REAL
def test_the_eccentric_cable_on_its_true_shape():
    case = shapes.cable(origin=1e3)
    matrix = case.solver(3)(case.part.mesh, **case.tags).conductance_matrix([1, 2])
    assert_encloses(matrix, case.exact * np.array([[1, -1], [-1, 1]]), within=1e-3)
    assert matrix.certainty == "sampled"


@REAL
@SERIAL
def test_a_faceted_cable_is_noticed():
    msh, tags = shapes.ring(0.25, 1.0, n=6, layers=4, shift=0.3)
    problem = rtrecover.MixedProblem(msh, 3, dirichlet=0.0, facet_tags=tags)
    with warns("looks like a faceted curve.*through the terminal 1"):
        problem.conductance_matrix([shapes.INNER, shapes.OUTER])


@REAL
@SERIAL
def test_adapt_narrows_each_entry_on_a_mesh_from_gmsh():
    import_gmsh()
    case = shapes.pipe(size=0.05)
    exact = case.exact / 160 * np.array([[1, -1], [-1, 1]])
    steps = rtrecover.adapt(
        case.solver(2),
        case.part.mesh,
        **case.tags,
        goal=lambda problem: problem.conductance_matrix([shapes.INNER, shapes.OUTER]),
        rtol=1e-5,
    )
    *_, last = steps
    assert last.index > 0
    assert last.stop == "tolerance"
    assert_encloses(last.estimate, exact, within=1e-5)


@SERIAL
def test_the_result_computes_and_prints_as_an_array():
    matrix = driven(*square(2), diffusion=2.0).conductance_matrix([1, 2])
    assert f"{matrix:.2f}" == "[[ 2.00 ± 0.01, -2.00 ± 0.01],\n [-2.00 ± 0.01,  2.00 ± 0.01]]"
    assert str(matrix[0, 1]) in str(matrix[0]) == repr(matrix[0])
    assert np.allclose(matrix.value, [[2, -2], [-2, 2]])
    values = np.array([4.0, 1.0])
    assert 18 in values @ matrix @ values
    assert_encloses(values @ matrix, [6, -6], within=1e-11)
    assert_encloses(matrix / matrix[0, 0], [[1, -1], [-1, 1]], within=1e-11)


def test_no_finite_enclosure_gives_a_warning():
    msh, tags = square(2)
    problem = driven(msh, tags, diffusion=ufl.SpatialCoordinate(msh)[1])
    with warns("enclosure is infinite: the diffusion falls to zero"):
        matrix = problem.conductance_matrix([1, 2])
    assert np.isinf((matrix @ [1.0, 0.0]).half_width).all()


Group = namedtuple("Group", ["dim", "tag"])


def test_bad_terminals_are_refused():
    msh, tags = square(2)
    tags = with_inner(msh, tags, lambda x: np.isclose(x[0], 0.5), 9)
    problem = driven(msh, tags, dirichlet={(1, 3): 0.0}, robin={2: (1.0, 0.0)})
    for terminals, message in [
        ([2, 4], "terminal 4 has no Dirichlet or Robin condition on 2 facets"),
        ([(2, 9)], r"terminal \(2, 9\) has no Dirichlet or Robin condition"),
        ([2, 2], "terminals 2 and 2 overlap"),
        ([(1, 2, 3), Group(1, 2)], r"terminals \(1, 2, 3\) and 2 overlap"),
        ([2, 1], "terminal 1 touches other Dirichlet facets"),
        ([7], "names the tag 7, but no facet"),
    ]:
        with pytest.raises(ValueError, match=message):
            problem.conductance_matrix(terminals)
    for terminals in [2, [], {1, 2}, "12", Group(1, 2)]:
        with pytest.raises(TypeError, match="Pass a list with a facet tag for each terminal"):
            problem.conductance_matrix(terminals)
    with pytest.raises(ValueError, match="a drift"):
        driven(msh, tags, drift=[1.0, 0.0]).conductance_matrix([1, 2])
