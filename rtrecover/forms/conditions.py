"""Read a ``dirichletbc`` as a condition of the continuous problem, and impose it on any space.

DOLFINx keeps only the degrees of freedom that a condition fixes. Its facets are found from those.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import reduce

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy.spatial import KDTree
from ufl.core.expr import Expr

from ..bridge import topology, versions
from ..bridge.places import describe
from ..bridge.sharing import new_function
from ..bridge.spaces import scalar_spaces
from ..parallel.errors import refuse_if_any, together
from .facets import facets_of_condition

type Formula = Expr | Callable[[np.ndarray], np.ndarray]
Path = tuple[int, ...]

# Three nodes of a component stop all rigid motions of a body. This leaves room for a few bodies.
_MOST_PINS = 12


@dataclass(frozen=True, eq=False)
class Condition:
    """A Dirichlet condition on one part of the unknown.

    Attributes:
        path: The indices that lead from the unknown's space to that part, which is never mixed:
            () for all of it, and (0, 1) for ``V.sub(0).sub(1)``.
        facets: The local numbers of its owned and ghost facets, rising. Some may be inner ones.
        pins: (node, 3) The places of the fixed nodes on none of those facets, alike on all ranks.
        value: The Constant or Function of that part. It follows the user's own when that changes.
        formula: What the Function only interpolates, as UFL or as a function of points; or None.
    """

    path: Path
    facets: np.ndarray
    pins: np.ndarray
    value: fem.Constant | fem.Function
    formula: Formula | None = None

    def dofs(self, V: fem.FunctionSpace) -> np.ndarray:
        """The entries of a vector of V, owned and ghost, that the condition fixes. Collective.

        Args:
            V: A space on the condition's mesh with the parts of the unknown's, of any degree.
        """
        is_fixed = np.zeros(_size(V), bool)
        for leaf in scalar_spaces(subspace(V, self.path)):
            is_fixed[_dofs_of_facets(leaf)[self.facets]] = True
            is_fixed[_nearest_dofs(leaf, self.pins)] = True
        return np.flatnonzero(_on_any_rank(V, is_fixed)).astype(np.int32)

    def on(self, V: fem.FunctionSpace) -> fem.DirichletBC:
        """The condition on a space as in `dofs`, with its formula or else its value. Collective."""
        values = new_function(V, self.value.dtype)
        data = self.value if self.formula is None else self.formula
        interpolate(reduce(fem.Function.sub, self.path, values), data)
        dofs = self.dofs(V)
        return fem.dirichletbc(values, [dofs, dofs], V)


def read_conditions(
    bcs: Iterable[fem.DirichletBC],
    V: fem.FunctionSpace,
    exact: Mapping[fem.Function, Formula],
    loaded: list[np.ndarray],
) -> tuple[Condition, ...]:
    """The conditions that some ``dirichletbc`` objects put on V, in their order. Collective.

    Where two meet, the later one holds, as in DOLFINx. One that fixes nothing is left out, and one
    on a mixed space gives a condition for each part.

    Args:
        bcs: Conditions on V or its subspaces.
        V: The space of the unknown.
        exact: The formulas that some Functions only interpolate.
        loaded: For each tag of the equation's boundary integrals, (facet) whether it has that tag.
    """
    conditions: list[Condition] = []
    for index, bc in enumerate(bcs):
        if not isinstance(bc, fem.DirichletBC):
            raise TypeError(f"bcs[{index}] is a {type(bc).__name__}. Pass a fem.dirichletbc.")
        path = versions.path_of(bc, V)
        if path is None:
            raise ValueError(
                f"bcs[{index}] is not on the space of the unknown, so DOLFINx would ignore it. "
                "Make it on that space, or on a subspace V.sub(i) that is not collapsed."
            )
        is_fixed = np.zeros(_size(V), bool)
        is_fixed[bc.dof_indices()[0]] = True
        value = versions.value_of(bc, subspace(V, path), exact)
        is_fixed = _on_any_rank(V, is_fixed)
        for its_path, *data in _parts(V, is_fixed, path, value, exact.get(value)):
            support = _support(V, scalar_spaces(subspace(V, its_path))[0], is_fixed, loaded)
            conditions.append(Condition(its_path, *support, *data))
    return tuple(conditions)


def subspace(V: fem.FunctionSpace, path: Path) -> fem.FunctionSpace:
    """The part of V to which some indices lead."""
    return reduce(fem.FunctionSpace.sub, path, V)


def interpolate(target: fem.Function, data: Formula) -> None:
    """Interpolate a Constant, a Function, UFL or a function of points into a target. Collective."""
    V = target.function_space
    if isinstance(data, fem.Constant):
        column = np.reshape(data.value, (-1, 1))
        target.interpolate(lambda x: np.repeat(column, x.shape[1], axis=1))
    elif isinstance(data, Expr) and not isinstance(data, fem.Function):
        points = versions.interpolation_points(V)
        target.interpolate(fem.Expression(data, points, comm=V.mesh.comm, dtype=target.dtype))
    else:
        with together(V.mesh.comm):
            target.interpolate(data)
    target.x.scatter_forward()


def part_of(formula: Formula, V: fem.FunctionSpace, index: int) -> Formula:
    """The components of a formula for all of V that belong to ``V.sub(index)``."""
    sizes = [int(np.prod(V.sub(i).value_shape)) for i in range(index + 1)]
    rows = np.arange(sum(sizes[:-1]), sum(sizes))
    if not isinstance(formula, Expr):
        return lambda x: np.asarray(formula(x))[rows]
    entries = np.empty(formula.ufl_shape, object)
    for place in np.ndindex(entries.shape):
        entries[place] = formula[place]
    return ufl.as_tensor(entries.ravel()[rows].reshape(V.sub(index).value_shape).tolist())


def _parts(
    V: fem.FunctionSpace,
    is_fixed: np.ndarray,
    path: Path,
    value: fem.Constant | fem.Function,
    formula: Formula | None,
) -> Iterator[tuple[Path, fem.Constant | fem.Function, Formula | None]]:
    """The largest parts of a subspace whose components are all fixed alike, with their data."""
    space = subspace(V, path)
    if not space.ufl_element().is_mixed:
        first, *others = (is_fixed[leaf.dofmap.list] for leaf in scalar_spaces(space))
        if V.mesh.comm.allreduce(all((first == each).all() for each in others), op=MPI.LAND):
            if V.mesh.comm.allreduce(first.any(), op=MPI.LOR):
                yield path, value, formula
            return
    for i in range(space.num_sub_spaces):
        its_formula = None if formula is None else part_of(formula, space, i)
        yield from _parts(V, is_fixed, (*path, i), value.sub(i), its_formula)


def _support(
    V: fem.FunctionSpace, leaf: fem.FunctionSpace, is_fixed: np.ndarray, loaded: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The facets on which one component of V is fixed, and the places of its other fixed nodes."""
    dofs = _dofs_of_facets(leaf)

    def covered_by(facets: np.ndarray) -> np.ndarray:
        is_covered = np.zeros_like(is_fixed)
        is_covered[dofs[facets]] = True
        return _on_any_rank(V, is_covered)

    def is_explained_by(facets: np.ndarray) -> np.ndarray:
        return covered_by(facets)[dofs].all(axis=1)

    is_full = is_fixed[dofs].all(axis=1) & (dofs.shape[1] > 0)
    is_taken = facets_of_condition(V.mesh, is_full, is_explained_by, loaded)
    pins = _places(leaf, is_fixed & ~covered_by(is_taken))
    return np.flatnonzero(is_taken).astype(np.int32), pins


def _places(leaf: fem.FunctionSpace, is_pinned: np.ndarray) -> np.ndarray:
    """(node, 3) Where the pinned nodes of one component are, on all ranks. Collective."""
    comm = leaf.mesh.comm
    if not comm.allreduce(is_pinned[leaf.dofmap.list].any(), op=MPI.LOR):
        return np.empty((0, 3))
    refuse_if_any(
        comm,
        not leaf.element.interpolation_ident,
        "A condition fixes moments of the unknown that make up no whole facet. Locate its degrees "
        "of freedom with locate_dofs_topological, on facets.",
    )
    dofs, places = _owned_nodes(leaf)
    pins = places[is_pinned[dofs]]
    if comm.allreduce(len(pins)) > _MOST_PINS:
        where = describe(comm, pins[:, : leaf.mesh.geometry.dim], "node")
        raise ValueError(
            f"A condition fixes {where}, that make up no whole facet, so it is no condition of an "
            "exact problem. Locate the degrees of freedom with locate_dofs_topological, on facets. "
            "In a discontinuous space, impose the condition weakly."
        )
    return np.concatenate(comm.allgather(pins))


def _nearest_dofs(leaf: fem.FunctionSpace, pins: np.ndarray) -> np.ndarray:
    """Of the nodes of one component that are nearest to some places, those that this rank owns."""
    if not len(pins):
        return np.empty(0, np.int32)
    comm = leaf.mesh.comm
    dofs, places = _owned_nodes(leaf)
    distances, nearest = KDTree(places).query(pins)
    return dofs[nearest[np.argmin(comm.allgather(distances), axis=0) == comm.rank]]


def _owned_nodes(leaf: fem.FunctionSpace) -> tuple[np.ndarray, np.ndarray]:
    """The owned entries of the whole vector in one component, and their places. Collective."""
    alone, dofs = versions.collapse(leaf) if leaf.component() else (leaf, np.arange(_size(leaf)))
    owned = alone.dofmap.index_map.size_local
    return dofs[:owned], alone.tabulate_dof_coordinates()[:owned]


def _dofs_of_facets(leaf: fem.FunctionSpace) -> np.ndarray:
    """(facet, i) One component's dofs on each local facet, with those on its rim. Collective."""
    dim = leaf.mesh.topology.dim - 1
    facets = topology.entities_of_cells(leaf.mesh, dim)
    layout = leaf.dofmap.dof_layout
    closures = np.array([layout.entity_closure_dofs(dim, i) for i in range(facets.shape[1])], int)
    count = topology.local_count(topology.index_map(leaf.mesh, dim))
    dofs = np.empty((count, closures.shape[1]), np.int32)
    dofs[facets] = leaf.dofmap.list[:, closures]
    return dofs


def _size(V: fem.FunctionSpace) -> int:
    return topology.local_count(V.dofmap.index_map) * V.dofmap.index_map_bs


def _on_any_rank(V: fem.FunctionSpace, flags: np.ndarray) -> np.ndarray:
    """Whether any rank has flagged each entry of a vector of V. Collective."""
    by_node = flags.reshape(-1, V.dofmap.index_map_bs)
    return topology.sum_over_ranks(V.dofmap.index_map, by_node).ravel() > 0
