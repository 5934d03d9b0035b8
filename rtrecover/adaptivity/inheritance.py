"""Pass tags and functions from parents to children, which may have moved to other ranks."""

from functools import cached_property

import basix
import numpy as np
from dolfinx import fem
from dolfinx import mesh as dolfinx_mesh
from dolfinx.mesh import Mesh, MeshTags

from ..bridge import topology, versions
from ..bridge.sharing import new_function
from ..bridge.spaces import is_macro, same_mesh
from ..bridge.tags import NO_TAG, background, tag_table
from ..cellwise.functions import FunctionField, updated_ghosts
from ..parallel.messages import Fetch, Ownership


def check_inheritable(msh: Mesh, field: fem.Function, name: str) -> None:
    """Refuse what the children cannot inherit exactly."""
    if not isinstance(field, fem.Function):
        raise TypeError(
            f"{name} must be a Function, not {type(field).__name__}. Interpolate it into a "
            "Lagrange or DG space; numbers and formulas need no carrying."
        )
    if not same_mesh(field.function_space.mesh, msh):
        raise ValueError(f"{name} is on another mesh. Pass the function on this one.")
    element = field.ufl_element()
    if element.is_mixed:
        raise ValueError(f"{name} is a mixed function. Pass its parts, such as w.sub(1).")
    if element.element_family != basix.ElementFamily.P or is_macro(element):
        raise ValueError(
            f"{name} is not a Lagrange or DG function. Interpolate it into a DG space first: "
            'a flux of degree k fits exactly into ("DG", k, (gdim,)).'
        )


class Inheritance:
    """The passage from a mesh to its refinement. Collective.

    Args:
        coarse: The parents' mesh.
        fine: The children's mesh.
        parents: (child) Each child's parent, as the parents' ranks list them.
    """

    def __init__(self, coarse: Mesh, fine: Mesh, parents: np.ndarray) -> None:
        self._coarse, self._fine, self._parents = coarse, fine, parents
        listed, self._order = np.unique(topology.input_numbers(fine), return_inverse=True)
        self._fetch = Fetch(Ownership(coarse.comm, len(parents)), listed)
        self._spaces: dict[object, fem.FunctionSpace] = {}

    def _deliver(self, listed: np.ndarray) -> np.ndarray:
        """Send a row for each child from its parent's rank to all that hold the child."""
        return self._fetch(listed)[self._order]

    def tags(self, tags: MeshTags, parts: np.ndarray) -> MeshTags:
        """Tag the new mesh. A child's entity i lies in its parent's entity parts[child, i].

        A facet inside the parent has the part −1. It gets only the tags' `background`, if any.
        """
        coarse, fine, dim = self._coarse, self._fine, tags.dim
        on_cells = dim == coarse.topology.dim
        table = tag_table(coarse, tags, dim, "cell_tags" if on_cells else "facet_tags")
        rows = table[topology.entities_of_cells(coarse, dim)[self._parents[:, None], parts]]
        if not on_cells:
            rows[parts < 0] = [background(coarse, table), *[NO_TAG] * (table.shape[1] - 1)]
        inherited = np.empty((topology.local_count(topology.index_map(fine, dim)), table.shape[1]))
        inherited[topology.entities_of_cells(fine, dim)] = self._deliver(rows)
        children, layers = np.nonzero(inherited < NO_TAG)
        values = inherited[children, layers].astype(tags.values.dtype)
        result = dolfinx_mesh.meshtags(fine, dim, children.astype(np.int32), values)
        result.name = tags.name
        return result

    def function(self, field: fem.Function) -> fem.Function:
        """The same Lagrange or DG function on the new mesh."""
        element, key = field.function_space.element.basix_element, field.ufl_element()
        with updated_ghosts(field):
            coefficients = self._deliver(FunctionField(field).coefficients(self._parents))

        if element.degree > 0:
            weights = topology.reference_of(self._fine).hats(element.points)
            for corners, children in self._shapes:
                basis = element.tabulate(0, (weights @ corners).astype(element.dtype))[0, ..., 0]
                coefficients[children] = (
                    element.interpolation_matrix @ basis @ coefficients[children]
                )

        if key not in self._spaces:
            self._spaces[key] = fem.functionspace(self._fine, key)
        result = new_function(self._spaces[key], field.dtype, field.name)
        result.x.array.reshape(-1, coefficients.shape[2])[self._spaces[key].dofmap.list] = (
            coefficients
        )
        result.x.scatter_forward()
        return result

    @cached_property
    def _shapes(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each way to lie in a parent: reference corners[corner, axis], and the children."""
        dim = self._fine.topology.dim
        outer = self._deliver(topology.corners(self._coarse)[self._parents]).astype(np.float64)
        inner = self._fine.geometry.x[versions.geometry_nodes(self._fine), :dim]
        places = (inner - outer[:, :1]) @ np.linalg.inv(outer[:, 1:] - outer[:, :1])
        # A child's corners are its parent's, or midpoints, whatever rounding did to them.
        halves = np.rint(2 * places).astype(np.int64)
        codes = halves.reshape(-1, (dim + 1) * dim) @ 3 ** np.arange((dim + 1) * dim)
        order = codes.argsort()
        groups = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
        return [(halves[children[0]] / 2, children) for children in groups if len(children)]
