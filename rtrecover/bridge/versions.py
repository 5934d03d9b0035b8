"""The only file that knows DOLFINx's versions, or touches its private parts.

It serves DOLFINx 0.9, 0.10 and 0.11, and what is published of 0.12, which has not been run.
"""

import inspect
import logging
from collections.abc import Callable, Iterable
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import common, cpp, fem, graph, la
from dolfinx import mesh as dolfinx_mesh
from dolfinx.mesh import GhostMode, Mesh, MeshTags, RefinementOption
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ..requirements import release

_RELEASE = release(dolfinx.__version__)[:2]
_INDEX_MAP_TAG = 7473  # Any MPI tag serves that no other message uses.


def _show_warnings() -> None:
    """Older FFCx sends all of Python's warnings to a log, which by default drops them."""
    handlers = logging.getLogger("py.warnings").handlers + logging.getLogger().handlers
    if all(isinstance(each, logging.NullHandler) for each in handlers):
        logging.captureWarnings(False)


if _RELEASE < (0, 11):
    _show_warnings()


def _unwrapped(thing: Any) -> Any:
    """The C++ object inside a wrapper, or else the thing itself. Each release wraps more."""
    return getattr(thing, "_cpp_object", thing)


def cell_types(msh: Mesh) -> list[dolfinx_mesh.CellType]:
    """The kinds of the mesh's cells. From 0.10 on, a mesh can have several."""
    topology = msh.topology
    return [topology.cell_type] if _RELEASE < (0, 10) else topology.entity_types[topology.dim]


def geometry_nodes(msh: Mesh) -> np.ndarray:
    """(cell, node) The rows of ``msh.geometry.x`` in the owned and ghost cells."""
    return msh.geometry.dofmap if _RELEASE < (0, 11) else msh.geometry.dofmaps[0]


def coordinate_element(msh: Mesh) -> fem.CoordinateElement:
    """The element that maps the reference cell to the mesh's cells."""
    return msh.geometry.cmap if _RELEASE < (0, 11) else msh.geometry.cmaps[0]


def interpolation_points(V: fem.FunctionSpace) -> np.ndarray:
    """(point, axis) The reference points at which interpolation into V needs values."""
    points = V.element.interpolation_points
    return points() if _RELEASE < (0, 10) else points


def collapse(V: fem.FunctionSpace) -> tuple[fem.FunctionSpace, np.ndarray]:
    """A part of a mixed space on its own, and each of its dofs in the whole. Collective."""
    space, dofs = V.collapse()
    return space, np.asarray(dofs if _RELEASE < (0, 11) else dofs[0], np.int32)


def new_index_map(
    comm: MPI.Comm, owned: int, ghosts: np.ndarray, owners: np.ndarray
) -> common.IndexMap:
    """An index map from a count, and the ghosts' global numbers and ranks. Collective."""
    ghosts = np.ascontiguousarray(ghosts, np.int64)
    owners = np.ascontiguousarray(owners, np.int32)
    if hasattr(common, "index_map"):
        return common.index_map(comm, owned, ghosts=(ghosts, owners), tag=_INDEX_MAP_TAG)
    tag = [] if _RELEASE < (0, 10) else [_INDEX_MAP_TAG]
    return common.IndexMap(comm, owned, ghosts, owners, *tag)


def with_dofmap(V: fem.FunctionSpace, dofmap: fem.DofMap) -> fem.FunctionSpace:
    """V's element on V's mesh, numbered by another dofmap, wrapped or C++."""
    compiled = V._cpp_object
    dofmap = _unwrapped(dofmap)
    shape = [compiled.value_shape] if _RELEASE < (0, 10) else []
    joined = type(compiled)(compiled.mesh, compiled.element, dofmap, *shape)
    return fem.FunctionSpace(V.mesh, V.ufl_element(), joined)


def renumbered(
    V: fem.FunctionSpace, index_map: common.IndexMap, cell_dofs: np.ndarray
) -> fem.FunctionSpace:
    """V's element on V's mesh, with the degrees of freedom cell_dofs[cell, i] of a new map."""
    old = V.dofmap
    lists = cpp.graph.AdjacencyList_int32(cell_dofs)
    layout = _unwrapped(old.dof_layout)
    index_map = _unwrapped(index_map)
    return with_dofmap(V, cpp.fem.DofMap(layout, index_map, old.index_map_bs, lists, old.bs))


def with_geometry(msh: Mesh, element: Any, dofmap: fem.DofMap, x: np.ndarray) -> Mesh:
    """A mesh that shares another's topology, and so its numbering and its tags. Collective.

    DOLFINx's own ``interpolate_geometry`` does this only from 0.11 on.

    Args:
        msh: The other mesh.
        element: The scalar UFL element of the cells' maps.
        dofmap: That of its space on the other mesh.
        x: (degree of freedom, axis) The owned and ghost nodes.
    """
    numbers = dofmap.index_map.local_to_global(np.arange(len(x), dtype=np.int32))
    cmap = fem.coordinate_element(element.basix_element)
    parts = _unwrapped(dofmap.index_map), np.array(dofmap.list), _unwrapped(cmap), x, numbers
    geometry = type(_unwrapped(msh.geometry))(*parts)
    compiled = type(msh._cpp_object)(msh.comm, _unwrapped(msh.topology), geometry)
    other = Mesh(compiled, ufl.Mesh(basix.ufl.blocked_element(element, x.shape[1:])))
    other.name = msh.name
    return other


def copy_vector(vector: la.Vector) -> la.Vector:
    """A copy that shares the original's communicators, where a new vector would take its own."""
    return la.Vector(type(vector._cpp_object)(vector._cpp_object))


def kept_with(owner: Mesh | fem.FunctionSpace) -> dict:
    """A place for what should live exactly as long as one of DOLFINx's objects."""
    return vars(owner).setdefault("_rtrecover", {})


def same(a: Mesh | fem.DofMap, b: Mesh | fem.DofMap) -> bool:
    """Whether two Python objects wrap one mesh, or one dofmap."""
    return a._cpp_object is b._cpp_object


def formula_belongs_to(formula: Expr, msh: Mesh) -> bool:
    """Whether a UFL expression refers to no other mesh."""
    return all(domain.ufl_cargo() is msh._cpp_object for domain in extract_domains(formula))


def tags_belong_to(tags: MeshTags, msh: Mesh) -> bool:
    """Whether the tags were made on this mesh."""
    return _unwrapped(tags.topology) is msh.topology._cpp_object


def cell_permutations(msh: Mesh) -> np.ndarray:
    """(cell) The bits that say how each entity is turned against its global order. Collective."""
    if hasattr(msh.topology, "create_cell_permutations"):
        msh.topology.create_cell_permutations()
    else:
        msh.topology.create_entity_permutations()
    return msh.topology.get_cell_permutation_info()


def partitioning(ghost_mode: GhostMode, function: Callable) -> dict[str, Any]:
    """The keyword arguments that make DOLFINx's ``create_mesh`` or ``refine`` partition a mesh."""
    if not hasattr(dolfinx_mesh, "create_cell_partitioner"):
        return {"partitioner": graph.partitioner(), **_ghosting(ghost_mode, function)}
    try:
        return {"partitioner": dolfinx_mesh.create_cell_partitioner(ghost_mode, 2)}
    except TypeError:  # Older versions do not ask how many cells may share a facet.
        return {"partitioner": dolfinx_mesh.create_cell_partitioner(ghost_mode)}


def _ghosting(ghost_mode: GhostMode, function: Callable) -> dict[str, GhostMode]:
    """After 0.11, the ghost mode is no longer a part of the partitioner."""
    takes_it = "ghost_mode" in inspect.signature(function).parameters
    return {"ghost_mode": ghost_mode} if takes_it else {}


def refine(
    msh: Mesh, edges: np.ndarray, *, ghosted: bool, repartition: bool
) -> tuple[Mesh, np.ndarray, np.ndarray]:
    """Split some edges, and as many more as conformity needs. Collective.

    Args:
        msh: Straight simplices.
        edges: Local numbers of the edges to split.
        ghosted: Whether ``msh`` has ghost cells on any rank. The new mesh then has them too.
        repartition: Whether to partition anew. Otherwise children stay on their parents' ranks,
            except with ghosts in 0.9, which can make those only by partitioning.

    Returns:
        The new mesh; each child's parent; and, flat, the parent's facet that holds each facet of
        a child, or -1. The parents' ranks list the children, in the order of the new mesh's
        ``original_cell_index``.
    """
    mode = GhostMode.shared_facet if ghosted else GhostMode.none
    if repartition or (ghosted and _RELEASE < (0, 10)):
        placement = partitioning(mode, dolfinx_mesh.refine)
    else:
        placement = _ghosting(mode, dolfinx_mesh.refine) if ghosted else {"partitioner": None}
    option = RefinementOption.parent_cell_and_facet
    return dolfinx_mesh.refine(msh, edges, option=option, **placement)


def path_of(bc: fem.DirichletBC, V: fem.FunctionSpace) -> tuple[int, ...] | None:
    """The indices that lead from V to the subspace of a condition; None if it is not in V."""
    space = _unwrapped(bc.function_space)
    return tuple(space.component()) if V._cpp_object.contains(space) else None


def value_of(
    bc: fem.DirichletBC, space: fem.FunctionSpace, known: Iterable[fem.Function]
) -> fem.Function | fem.Constant:
    """The Function or Constant of a condition on a space, which DOLFINx keeps only in C++.

    It is one of the known Functions, or else a new object that shares the values of the user's.
    """
    value = _unwrapped(bc.g)
    if not hasattr(value, "function_space"):
        constant = fem.Constant(space.mesh, value.value)
        constant._cpp_object = value
        return constant
    for each in known:
        if each._cpp_object is value:
            return each
    home = fem.FunctionSpace(space.mesh, space.ufl_element(), value.function_space)
    return fem.Function(home, la.Vector(value.x), name=value.name)
