"""Dirichlet and Neumann data, by facet tag."""

from collections.abc import Mapping
from numbers import Real

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import Mesh, MeshTags, meshtags

from ..bridge import topology
from ..bridge.forms import Data, as_coefficient, assemble_vector

BoundaryData = Data | Mapping[int, Data] | None


class Boundary:
    """The boundary, in numbered parts with one condition each. Collective.

    Attributes:
        all_neumann: Whether the scalar is given nowhere.
    """

    def __init__(
        self, msh: Mesh, dirichlet: BoundaryData, neumann: BoundaryData, tags: MeshTags | None
    ) -> None:
        self._mesh, facets = msh, topology.boundary_facets(msh)
        conditions = _conditions(dirichlet, neumann)
        if tags is not None:
            topology.check_tags(msh, tags, msh.topology.dim - 1, "facet_tags")
        parts = np.zeros(len(facets), dtype=np.int32)
        self._given: dict[str, dict[int, ufl.core.expr.Expr]] = {"dirichlet": {}, "neumann": {}}
        for part, (tag, (kind, value)) in enumerate(conditions.items()):
            if tag is not None:
                parts[self._tagged(facets, tags, tag, kind)] = part
            ranks = (0,) if kind == "dirichlet" else (0, 1)
            self._given[kind][part] = as_coefficient(value, kind, msh, default_scalar_type, ranks)
        self._neumann_facets = facets[np.isin(parts, list(self._given["neumann"]))]
        self.all_neumann = not msh.comm.allreduce(len(facets) - len(self._neumann_facets))
        self._ds = ufl.ds(
            domain=msh, subdomain_data=meshtags(msh, msh.topology.dim - 1, facets, parts)
        )

    def _tagged(self, facets: np.ndarray, tags: MeshTags | None, tag: int, kind: str) -> np.ndarray:
        if not isinstance(tag, Real):
            raise TypeError(f"{kind} has the key {tag!r}. Give one entry for each facet tag.")
        if tags is None:
            raise ValueError(f"{kind} is given by tag. Pass the facet_tags that it refers to.")
        found = np.isin(facets, tags.indices[tags.values == tag])
        if not self._mesh.comm.allreduce(int(found.sum())):
            raise ValueError(
                f"{kind} names the tag {tag!r}, but no boundary facet in facet_tags has it."
            )
        return found

    def dirichlet_load(self, q: ufl.Argument) -> ufl.Form:
        """⟨g, q·n⟩ where the scalar is g."""
        normal_flux = ufl.dot(q, ufl.FacetNormal(self._mesh))
        given = self._given["dirichlet"].items()
        return sum(ufl.inner(g, normal_flux) * self._ds(part) for part, g in given)

    def neumann_conditions(self, W: fem.FunctionSpace) -> list[fem.DirichletBC]:
        """Fix the normal moments of the flux ``W.sub(0)`` to the data's present values."""
        if not self._given["neumann"]:
            return []
        n, jacobian = ufl.FacetNormal(self._mesh), ufl.Jacobian(self._mesh)
        # With this weight the normal traces of the basis are orthogonal, on curved facets too.
        area_element = abs(ufl.det(jacobian)) / ufl.sqrt(ufl.dot(jacobian.T * n, jacobian.T * n))
        test = area_element * ufl.dot(ufl.TestFunctions(W)[0], n)

        def moments(data: Mapping[int, ufl.core.expr.Expr]) -> np.ndarray:
            normal = {part: ufl.dot(g, n) if g.ufl_shape else g for part, g in data.items()}
            form = sum(ufl.inner(g, test) * self._ds(part) for part, g in normal.items())
            return assemble_vector(form, default_scalar_type)

        values = fem.Function(W)
        values.x.array[:] = 1
        diagonal = moments(dict.fromkeys(self._given["neumann"], ufl.split(values)[0]))
        dim = self._mesh.topology.dim
        dofs = fem.locate_dofs_topological(W.sub(0), dim - 1, self._neumann_facets)
        values.x.array[dofs] = moments(self._given["neumann"])[dofs] / diagonal[dofs]
        return [fem.dirichletbc(values, dofs)]


def _conditions(dirichlet: BoundaryData, neumann: BoundaryData) -> dict:
    """The kind and value for each tag. The first tag is None: the rest of the boundary."""
    named: dict[int | None, tuple[str, Data]] = {}
    for kind, data in (("dirichlet", dirichlet), ("neumann", neumann)):
        if data is None:
            continue
        for tag, value in data.items() if isinstance(data, Mapping) else [(None, data)]:
            if tag in named:
                place = "the whole boundary" if tag is None else f"the tag {tag}"
                raise ValueError(
                    f"Both dirichlet and neumann are given for {place}. "
                    "Pass them as {tag: value} with different tags."
                )
            named[tag] = (kind, value)
    return {None: ("dirichlet", 0.0)} | named
