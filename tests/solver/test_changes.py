"""Whatever changes after a solve, each method answers for one set of data, or refuses."""

import contextlib
import copy
import functools
import operator

import numpy as np
import pytest
from dolfinx import default_scalar_type, fem

import rtrecover
from cases import grids
from expectations import warns
from fields import largest
from meshes import WORLD, from_arrays, tag_cells, tag_sides
from problems import driven, square
from solving import by, inflow_by, serial, slow

VALUES = {
    "diffusion": [[2.0, 0.3], [0.3, 1.0]],
    "drift": [0.5, -0.3],
    "reaction": 3.0,
    "body_force": [0.2, -1.0],
    "source": 2.0,
    "dirichlet": 1.0,
    "neumann": 0.4,
    "transfer": 5.0,
    "ambient": 0.3,
    "rate": 0.7,
}
FORMS = ["Constant", "array", "cells", "Function", "function of x", "by tag"]
# The second map stretches the mesh, and the third turns its cells over.
MAPS = [np.eye(3), np.diag([1.1, 0.9, 1]), np.eye(3)[[1, 0, 2]]]

METHODS = {
    "inflow": lambda problem: np.array([problem.inflow(1), problem.inflow(2)]),
    "recover": lambda problem: problem.recover(),
    "corrections": lambda problem: problem.recover(1),
    "recover_scalar": lambda problem: problem.recover_scalar(),
    "recover_conservative": lambda problem: problem.recover_conservative(1),
}


def may_refuse(method, names):
    """The manual's table, for a problem that has these data."""
    law = {"mesh", "diffusion", "drift", "body_force"}
    return {
        "inflow": set(),
        "recover": {"mesh"},
        "corrections": law | {"reaction"}
        if names & {"drift", "reaction"}
        else law - {"body_force"},
        "recover_scalar": law,
        "recover_conservative": law if "drift" in names else law - {"body_force"},
    }[method]


class Case:
    """A problem on its own mesh, whose data can each be put at a level from 0 to 2."""

    def __init__(self, forms, levels=(), route="direct"):
        points, cells = grids.perturbed(3)
        self.mesh = msh = from_arrays(points, cells, ranks=np.arange(len(cells)) // 6)
        self.route, self.levels = route, dict.fromkeys([*forms, "mesh"], 0)
        self._x, self._setters = msh.geometry.x.copy(), {}
        # Values for each cell change on one rank only.
        self._halves = tag_cells(msh, lambda x: x[1] > 0.5)
        self._mine = WORLD.rank == 0
        data = {name: self._datum(name, form) for name, form in forms.items()}
        self.problem = rtrecover.MixedProblem(
            msh,
            1,
            dirichlet={1: data.pop("dirichlet")},
            neumann={(3, 4): data.pop("neumann")},
            robin={2: (data.pop("transfer"), data.pop("ambient"))},
            wells=[((0.5, 0.5), data.pop("rate"), 1.5)],
            facet_tags=tag_sides(msh),
            cell_tags=self._halves,
            solver=route,
            **data,
        )
        for name, level in (self.levels | dict(levels)).items():
            self.put(name, level)

    def _datum(self, name, form):
        value = np.array(VALUES[name], default_scalar_type)
        held = value.copy()
        datum, scale = held, 1
        if form == "Constant":
            datum = fem.Constant(self.mesh, value.copy())
            held = datum.value
        elif form == "function of x":
            # Neumann data that varies along a facet makes the conservative flux read all data.
            slope = 0.01 * (name != "neumann")
            datum = lambda x: np.multiply.outer(held, 1 + slope * x[0])  # noqa: E731
        elif form == "by tag":
            datum = {0: held, 1: VALUES[name]}
        elif form == "cells":
            datum = held = np.multiply.outer(np.ones(len(self._halves.values)), value)
            scale = self._mine
        elif form == "Function":
            datum = fem.Function(fem.functionspace(self.mesh, ("DG", 0, value.shape)))
            held, scale = datum.x.array.reshape(-1, *value.shape), self._mine
        # The steps are too small for the warning of jumps.
        self._setters[name] = lambda level: np.copyto(held, value * (1 + 0.004 * level * scale))
        return datum

    def put(self, name, level):
        self.levels[name] = level
        if name == "mesh":
            self.mesh.geometry.x[:] = self._x @ MAPS[level]
        else:
            self._setters[name](level)

    def solve(self):
        return by(self.route, self.problem)


def forms_for(rng, absent):
    """A rate is the same everywhere. Only rank 0 changes cells, and it may lack a boundary."""
    choices = dict.fromkeys(["dirichlet", "neumann", "transfer", "ambient"], FORMS[:2] + FORMS[4:5])
    choices["rate"] = FORMS[:2]
    return {name: rng.choice(choices.get(name, FORMS)) for name in VALUES if name not in absent}


def numbers(result):
    """A copy of a result's values. The result itself is then spoiled, as a user might."""
    if isinstance(result, fem.Function):
        values = result.x.array.copy()
        result.x.array[:] = np.nan
        return values
    if isinstance(result, tuple):
        return np.concatenate([numbers(each) for each in result])
    if isinstance(result, np.ndarray):
        return result
    return np.append(numbers(result.indicators), [result.lower, result.total])


def assert_same(found, expected):
    """A step of the data moves any result by 1e-6 or more. Runs differ by rounding alone."""
    assert largest(found - expected) <= 1e-9 * largest(expected)


def refusal():
    return pytest.raises(ValueError, match=r"has changed since the last solve.*Solve again")


@pytest.mark.parametrize("seed", [0, 1, *slow(*range(2, 9))])
def test_random_changes_and_calls_against_a_fresh_problem(seed):
    rng = np.random.default_rng(seed)
    forms = forms_for(rng, [["drift"], [], ["drift", "reaction"]][seed % 3])
    route = ["direct", "saddle-point", "iterative"][seed // 3]
    case, warned = Case(forms, route=route), False
    fresh = functools.cache(lambda levels: Case(forms, levels, route))
    solved = None  # the levels at the last solve

    for _ in range(20):
        if solved and rng.random() < 0.3:
            for name, level in solved:
                case.put(name, level)
        else:
            for name in rng.choice(list(case.levels), rng.integers(3)):
                case.put(name, rng.integers(3))
        now = tuple(case.levels.items())
        call = rng.choice([*METHODS, "solve", "solve", *["error_bound"] * ("drift" not in forms)])
        solved = now if call == "solve" or not solved else solved
        changed = {name for name, _ in set(now) - set(solved)}

        if call == "solve":
            assert_same(numbers(case.solve()), numbers(fresh(now).solve()))
        elif call == "error_bound" and changed:
            # This is the bound of the old flux, as if another solver had given it for the new data.
            old = fresh(now).solve()
            for ours, theirs in zip(old, fresh(solved).solve(), strict=True):
                ours.x.array[:] = theirs.x.array
            with contextlib.nullcontext() if warned else warns("changed since the last solve"):
                found, warned = numbers(case.problem.error_bound()), True
            assert_same(found, numbers(fresh(now).problem.error_bound(*old)))
        elif call != "error_bound" and changed & may_refuse(call, set(forms)):
            with refusal():
                METHODS[call](case.problem)
        else:
            method = METHODS.get(call, rtrecover.MixedProblem.error_bound)
            assert_same(numbers(method(case.problem)), numbers(method(fresh(solved).problem)))


@pytest.mark.serial
@pytest.mark.parametrize("form", ["Constant", "function of x"])
@pytest.mark.parametrize("absent", [[], ["drift"], ["drift", "reaction"]], ids=str)
def test_each_method_after_each_change(absent, form):
    forms = {name: form for name in VALUES if name not in absent} | {"rate": "Constant"}
    case = Case(forms)
    numbers(case.solve())
    before = {name: numbers(method(case.problem)) for name, method in METHODS.items()}
    for datum in case.levels:
        case.put(datum, 1)
        for name, method in METHODS.items():
            if datum in may_refuse(name, set(forms)):
                with pytest.raises(ValueError, match=f"The {datum} has changed since the last"):
                    method(case.problem)
            else:
                assert_same(numbers(method(case.problem)), before[name])
        case.put(datum, 0)


def test_a_bound_notices_each_datum_although_it_may_keep_the_loads():
    case = Case({name: "Constant" for name in VALUES if name != "drift"} | {"source": "cells"})
    case.solve()
    before = numbers(case.problem.error_bound())
    for datum in case.levels:
        case.put(datum, 1)
        case.problem._warnings.given.clear()
        with warns("changed since the last solve"):
            assert largest(numbers(case.problem.error_bound()) - before) > 1e-7 * largest(before)
        case.put(datum, 0)
    assert_same(numbers(case.problem.error_bound()), before)


@pytest.mark.serial
@pytest.mark.parametrize("name", ["diffusion", "reaction", "transfer", "body_force", "mesh"])
def test_a_change_that_is_undone_leaves_no_trace(name):
    case = Case({each: "array" for each in VALUES if each != "drift"})
    case.solve()
    methods = [rtrecover.MixedProblem.error_bound, *METHODS.values()]
    before = [numbers(method(case.problem)) for method in methods]
    case.put(name, 2)
    with warns("changed since the last solve"):
        case.problem.error_bound()
    case.put(name, 0)
    case.problem._warnings.given.clear()  # so that a second warning would show
    for method, expected in zip(methods, before, strict=True):
        assert_same(numbers(method(case.problem)), expected)


@pytest.mark.serial
def test_the_scalar_after_a_new_diffusion():
    msh, tags = square(4)
    diffusion = fem.Constant(msh, default_scalar_type(1))
    problem = driven(msh, tags, diffusion=diffusion, dirichlet={1: 0, 2: 1})
    by("direct", problem)
    for diffusion.value in (0.1, np.nan):
        with refusal():
            problem.recover_scalar()
    diffusion.value = 0.1
    assert inflow_by("direct", problem) == pytest.approx(-0.1, rel=1e-12)
    assert rtrecover.probe(problem.recover_scalar(), [1.0, 0.4]) == pytest.approx(1, rel=1e-12)


def test_a_function_of_x_that_changes_in_a_sliver_of_the_cells():
    edge = [0.5]
    problem = driven(*square(2), diffusion=lambda x: 1 + 1e-3 * (x[0] > edge[0]))
    by("direct", problem)
    edge[0] = 0.51
    with refusal():
        problem.recover_scalar()


def test_new_jumps_say_nothing_about_the_old_flux():
    msh, tags = square(6)
    upper = tag_cells(msh, lambda x: x[1] > 0.5).values == 1
    diffusion = np.ones(len(upper))
    problem = driven(msh, tags, diffusion=diffusion)
    by("direct", problem)
    diffusion[upper] = 0
    with warns():
        assert rtrecover.probe(problem.recover(), [0.3, 0.5]) == pytest.approx([-1, 0], abs=1e-11)


@pytest.mark.serial
def test_results_that_the_user_has_changed():
    msh, tags = square(4)
    problem = driven(msh, tags, source=1, reaction=1)
    flux, scalar = by("direct", problem)
    kept, values = flux.copy(), flux.x.array.copy()
    expected = problem.error_bound(kept, scalar).total
    flux.x.array[:] *= -1
    scalar.x.array[:], flux.name, scalar.name = 7, "q", "head"
    assert problem.error_bound(kept).total == pytest.approx(expected, rel=1e-9)
    assert_same(problem.recover().x.array, rtrecover.recover(kept).x.array)
    [step] = rtrecover.adapt(lambda _: problem, msh, max_steps=1)
    assert_same(step.flux.x.array, values)
    assert_same(flux.x.array, -values)
    named = problem.recover(), problem.recover_scalar(), problem.recover_conservative(0)
    assert [each.name for each in named] == ["q_recovered", "head_recovered", "q_conservative"]


@pytest.mark.serial
def test_no_answer_is_left_from_before_a_failed_solve():
    diffusion = np.array(1.0)
    problem = driven(*square(3), diffusion=diffusion)
    by("direct", problem)
    diffusion[...] = 0
    for call in (problem.solve, problem.recover):
        with pytest.raises(ValueError, match="zero or singular"):
            call()
    diffusion[...] = 3
    assert problem.inflow(1) == pytest.approx(3, rel=1e-12)


@pytest.mark.serial
def test_arrays_of_every_shape_are_followed():
    msh, tags = square(3)
    halves = tag_cells(msh, lambda x: x[1] > 1 / 3)
    cells = np.ones(len(halves.values))
    arrays = [np.array(1.0), np.eye(2), np.eye(2, dtype=int), np.eye(4)[::2, ::2], cells.copy()]
    arrays += [np.outer(cells, [1, 5]), np.multiply.outer(cells, np.eye(2))]
    for array in arrays:
        whole = driven(msh, tags, diffusion=array)
        part = driven(msh, tags, diffusion={0: array, 1: 1.0}, cell_tags=halves)
        assert [inflow_by("direct", each) for each in (whole, part)] == pytest.approx([1, 1])
        array *= 3
        assert [inflow_by("direct", each) for each in (whole, part)] == pytest.approx([3, 5 / 3])


CONTAINERS = {
    "a condition's value": ("dirichlet", {1: 1, 2: 0}, [1], 2),
    "a new condition": ("neumann", {3: 0, 4: 0}, [None], 1),
    "a pair": ("robin", {3: [0, 1]}, [3, 0], 1),
    "a material": ("diffusion", {0: 1, 1: 1}, [1], 5),
    "a tensor's entry": ("diffusion", [[1, 0], [0, 1]], [0, 0], 5),
    "a material's entry": ("diffusion", {0: 1, 1: [[1, 0], [0, 1]]}, [1, 0, 0], 5),
    "a row": ("diffusion", [np.array([1.0, 0]), np.array([0.0, 1])], [0, 0], 5),
    "a ragged list": ("body_force", [0, 0], [1], [1, 2]),
    "a new well": ("wells", [], [slice(0)], [((0.5, 0.5), 1, 0.1)]),
    "a rate": ("wells", [[(0.5, 0.5), 0, 0.9]], [0, 1], 1),
    "a centre": ("wells", [(np.array([0.5, 0.5]), 0, 0.9)], [0, 0, 1], 0.2),
    "an option": ("petsc_options", {"pc_type": "lu"}, ["pc_type"], "none"),
}


@pytest.mark.parametrize("case", [*list(CONTAINERS)[:2], *serial(*list(CONTAINERS)[2:])])
def test_a_changed_container_is_reported(case):
    name, container, path, value = copy.deepcopy(CONTAINERS[case])
    msh, tags = square(2)
    problem = driven(msh, tags, cell_tags=tag_cells(msh, lambda x: x[1] > 0.5), **{name: container})
    route = "saddle-point" if name == "petsc_options" else "direct"
    by(route, problem)
    if WORLD.rank == WORLD.size - 1:
        functools.reduce(operator.getitem, path[:-1], container)[path[-1]] = value
    with warns(f"dict or list given as {name}.* has changed.*Constant"):
        for _ in range(2):
            assert inflow_by(route, problem) == pytest.approx(1, rel=1e-12)


@pytest.mark.serial
def test_a_list_of_constants_follows_their_values_and_reports_a_new_entry():
    msh, tags = square(2)
    along = fem.Constant(msh, default_scalar_type(1))
    diffusion, ends = [[along, 0], np.array([0.0, 1])], {1: 1.0, 2: 0}
    problem = driven(msh, tags, diffusion=diffusion, dirichlet=ends)
    along.value, ends[1] = 2, float("1")  # an equal number is no change
    assert inflow_by("direct", problem) == pytest.approx(2, rel=1e-12)
    for row in diffusion:
        problem = driven(msh, tags, diffusion=diffusion)
        row[1] += 0.1
        with warns("given as diffusion has changed"):
            problem.error_bound()
        row[1] -= 0.1


@pytest.mark.serial
def test_an_argument_cannot_be_set_as_an_attribute():
    class Own(rtrecover.MixedProblem):
        def __init__(self, msh):
            super().__init__(msh, 1)
            self.mesh = msh

    msh, tags = square(2)
    problem = driven(msh, tags)
    for name in ("diffusion", "dirichlet", "mesh", "solver"):
        with pytest.raises(
            AttributeError, match=f"{name} of a MixedProblem cannot be set.*Constant"
        ):
            setattr(problem, name, 5)
    problem.label = "a note of the user's"
    assert Own(msh).mesh is msh
    assert inflow_by("direct", problem) == pytest.approx(1, rel=1e-12)
