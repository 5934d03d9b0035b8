"""No array reaches a kernel in a shape that the kernel does not expect."""

import contextlib
import copy
import inspect
import sys
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest

import rtrecover
from cases import grids
from meshes import from_arrays, irregular
from rtrecover.algebra import batched
from rtrecover.jit.entry import Kernel
from rtrecover.jit.shapes import Shapes

pytestmark = pytest.mark.serial

# The axes that may be empty, as "kernel array axis".
FREE = {
    # The kernel takes its loop's length from them.
    *("add_product matrices 1", "add_product matrices 2", "add_product x 1", "invert matrices 0"),
    *("advance particles 0", "advance trail 0", "product out 1", "offsets out 2"),
    *("evaluate images 1", "evaluate monomials 1"),
    *("join_cells facets 1", "pair_cells facets 0"),
    *("grow links.cell.supports 1", "squared_norms weights.resistances 1"),
    # It does not read them.
    *("grow links.cell.edges_at 1", "grow mesh.dofs 1", "grow mesh.points 0", "grow mesh.points 1"),
    *(f"has_periodic_vertex mesh.{name} 1" for name in ("dofs", "facets", "targets")),
    *(f"place_targets mesh.{name} 1" for name in ("dofs", "facets", "vertices")),
    *(f"tabulate_entities mesh.{name} 1" for name in ("facets", "points", "targets", "vertices")),
    "tabulate_entities mesh.points 0",
    *(f"{fit} batch.targets.members.dofs 0" for fit in ("fit_values", "fit_stencils")),
    # They are indexed by tables for the whole mesh, too long to search in every call.
    *("grow marks.targets 0", "pick weight_of_code 0", "fit_values values 0"),
    *("evaluate x 0", "jacobians x 0", "offsets x 0"),
    *(f"{fit} batch.entities.members.points 0" for fit in ("fit_values", "fit_stencils")),
}


class Table(NamedTuple):
    values: np.ndarray
    count: int | tuple


def check(declarations, *arguments):
    Shapes("f", list(declarations), declarations).check(arguments)


def test_a_mismatch_names_the_kernel_the_array_and_the_extents():
    message = r"add_product expects x with the axes \(cell, _\), .* shape \(4, 2\).* cell = 5"
    with pytest.raises(ValueError, match=message):
        batched.multiply(np.ones((5, 2, 2)), np.ones((4, 2)))


@pytest.mark.parametrize(
    ("axes", "good", "bad"),
    [
        ("n, n", (3, 3), (3, 2)),
        ("_, _", (1, 2), (1,)),
        ("lane", (8,), (4,)),
        ("_ >= n + 1", (4,), (3,)),
        ("m in (1, n), m", (1, 1), (2, 2)),
    ],
)
def test_axes_are_held_to_their_names_and_comparisons(axes, good, bad):
    declarations = {"a": axes, "count": "n"}
    check(declarations, np.empty(good), (0, 1, 2))
    with pytest.raises(ValueError, match="expects"):
        check(declarations, np.empty(bad), (0, 1, 2))


def test_indices_are_checked_in_every_call():
    shapes = Shapes("f", ["indices", "x"], {"indices": "_ -> n", "x": "n"})
    shapes.check((np.array([-1, 2]), np.empty(3)))
    with pytest.raises(IndexError, match="holds the index 3"):
        shapes.check((np.array([0, 3]), np.empty(3)))


def test_each_member_of_a_tuple_has_its_own_extents():
    declarations = {"tables": [{"values": "n, dim", "count": "n"}], "out": "_ == sum(n), dim"}
    first = Table(np.empty((2, 3)), (0, 1))
    check(declarations, (first, Table(np.empty((4, 3)), 4)), np.empty((6, 3)))
    for shape, count, rows in [((4, 3), 2, 6), ((4, 2), 4, 6), ((4, 3), 4, 4)]:
        with pytest.raises(ValueError, match="expects"):
            check(declarations, (first, Table(np.empty(shape), count)), np.empty((rows, 3)))


def cut_short(value, label):
    """Yield copies of a value in which one axis of one array is empty, and a label for each."""
    if isinstance(value, np.ndarray) and value.size:
        for axis in range(value.ndim):
            yield value.take([], axis), f"{label} {axis}"
    elif isinstance(value, tuple):
        for i, member in enumerate(value):
            name = f"{label}.{value._fields[i]}" if hasattr(value, "_fields") else label
            for short, where in cut_short(member, name):
                yield getattr(value, "_make", tuple)((*value[:i], short, *value[i + 1 :])), where


@pytest.fixture(scope="module")
def calls():
    """The arguments of the first call of each kernel, in a run that needs them all."""
    calls = {}
    call = Kernel.__call__

    def record(kernel, *arguments):
        if kernel not in calls:
            calls[kernel] = copy.deepcopy(arguments)
        return call(kernel, *arguments)

    with mock.patch.object(Kernel, "__call__", record):
        msh = from_arrays(*grids.perturbed(4))
        diffusion = np.array([[2.0, 1.0], [1.0, 3.0]])
        problem = rtrecover.MixedProblem(msh, 2, diffusion=diffusion, source=1.0, dirichlet=0.0)
        flux, _ = problem.solve()
        problem.enclose(weight=1.0)
        pumped = rtrecover.MixedProblem(msh, 1, wells=[((0.0, 0.4), 1, 0.01)])
        pumped.trace([[0.5, 0.5]])
        pumped.enclose(well=0)
        rtrecover.recover(flux)
        rtrecover.Recovery(flux.function_space)(flux)
        rtrecover.MixedProblem(irregular("quadrilateral", 2, order=2), 1, dirichlet=0.0)
    return calls


def test_every_kernel_refuses_an_array_that_is_cut_short(calls):
    modules = [module for name, module in sys.modules.items() if name.startswith("rtrecover.")]
    kernels = {x for module in modules for x in vars(module).values() if isinstance(x, Kernel)}
    assert {kernel.__name__ for kernel in kernels - calls.keys()} == set()
    passed = set()
    for kernel, arguments in calls.items():
        kernel.shapes.check(arguments)
        names = inspect.signature(kernel).parameters
        for i, name in enumerate(names):
            for short, label in cut_short(arguments[i], f"{kernel.__name__} {name}"):
                with contextlib.suppress(ValueError, IndexError):
                    kernel.shapes.check((*arguments[:i], short, *arguments[i + 1 :]))
                    passed.add(label)
    assert sorted(passed - FREE) == []
