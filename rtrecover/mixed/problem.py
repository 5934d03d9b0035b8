"""The Raviart–Thomas method for a general second-order equation."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import default_real_type, default_scalar_type, fem
from dolfinx.mesh import Mesh, MeshTags

from ..bridge.forms import Data, as_coefficient, assemble_scalar, integral
from ..bridge.spaces import check_mesh
from ..recovery.operator import recover
from .boundary import Boundary, BoundaryData
from .constitutive import Law
from .correction import correct, flux_defect
from .scalar import recover_scalar, top_degree
from .system import System


class _Solved(NamedTuple):
    system: System
    flux: fem.Function
    scalar: fem.Function


class MixedProblem:
    """−div(diffusion ∇u + drift u) + reaction u = source, in RT_k × DG_(k−1). Collective.

    The flux is p = diffusion ∇u + drift u, so a Darcy velocity is −p. Coefficients and data are
    numbers, Constants, Functions or UFL expressions.

    Args:
        mesh: Triangles or tetrahedra.
        degree: k, from 1.
        source: A scalar.
        diffusion: A scalar or a tensor.
        drift: A vector.
        reaction: A scalar.
        dirichlet: u on the boundary: ``{tag: value}``, or one value for all of the boundary that
            ``neumann`` does not name. Where neither applies, u = 0.
        neumann: The outward flux p·n, or a vector whose normal component it is; given as
            ``dirichlet`` is. If it covers the boundary and there is no reaction, u has mean zero.
        facet_tags: The tags that the boundary data refers to.
        petsc_options: Options for the solver, without a prefix. The default is MUMPS.
    """

    def __init__(
        self,
        mesh: Mesh,
        degree: int,
        source: Data = 0.0,
        diffusion: Data = 1.0,
        drift: Data | None = None,
        reaction: Data | None = None,
        dirichlet: BoundaryData = None,
        neumann: BoundaryData = None,
        facet_tags: MeshTags | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        self._W, self._degree = _mixed_space(mesh, degree), degree
        self._parts = [self._W.sub(i).collapse() for i in range(2)]
        self._law = Law(mesh, diffusion, drift, default_scalar_type)
        self._reaction = reaction
        if reaction is not None:
            self._reaction = as_coefficient(reaction, "reaction", mesh, default_scalar_type)
        self._boundary = Boundary(mesh, dirichlet, neumann, facet_tags)
        self._options = dict(petsc_options or {})
        self._solved: _Solved | None = None

        (p, u), (q, v) = ufl.TrialFunctions(self._W), ufl.TestFunctions(self._W)
        divergences = ufl.inner(u, ufl.div(q)) + ufl.inner(ufl.div(p), v)
        source, most = as_coefficient(source, "source", mesh, default_scalar_type), 2 * degree + 6
        self._form = fem.form(integral(self._coefficient_terms(p, u) + divergences, most))
        self._load = integral(-ufl.inner(source, v), most) + self._boundary.dirichlet_load(q)

    def solve(self) -> tuple[fem.Function, fem.Function]:
        """Return a new flux and scalar for the present values of all data. Collective.

        Raises:
            RuntimeError: If the solver fails.
        """
        self._solved = None  # frees the old factorisation first
        conditions = self._boundary.neumann_conditions(self._W)
        system = System(self._form, self._W, conditions, self._floats(), self._options)
        solution = system.solve(self._load)
        flux, scalar = self._part(solution, 0, "flux"), self._part(solution, 1, "scalar")
        self._solved = _Solved(system, flux, scalar)
        return flux, scalar

    def recover(
        self,
        corrections: int = 0,
        method: str = "enriched",
        subdomains: MeshTags | None = None,
        name: str | None = None,
        *,
        bad_vertices: str = "enlarge",
    ) -> fem.Function:
        """Recover the flux of the last solve, solving first if there was none. Collective.

        Args:
            corrections: Rounds of defect correction. Two restore the extra order on irregular
                meshes. Each reuses the factorisation, and leaves the solution as it is.
            method: See `rtrecover.recover`.
            subdomains: See `rtrecover.recover`.
            name: See `rtrecover.recover`.
            bad_vertices: See `rtrecover.recover`.

        Warns:
            RuntimeWarning: If the rounds stop contracting. The best one is returned.
        """
        if not isinstance(corrections, Integral) or corrections < 0:
            raise ValueError(f"corrections must be a whole number from 0, not {corrections!r}.")
        system, flux, _ = self._solution()
        needs_scalar = corrections and not (self._law.drift is None and self._reaction is None)
        scalar_defect = top_degree(self.recover_scalar()) if needs_scalar else None

        def gap(corrected: fem.Function) -> np.ndarray:
            terms = self._coefficient_terms(flux_defect(corrected, subdomains), scalar_defect)
            load = integral(-terms, 2 * self._degree + 1)
            return self._part(system.solve(load, homogeneous=True), 0).x.array

        corrected, name = correct(flux, corrections, gap), name or f"{flux.name}_recovered"
        return recover(corrected, method, subdomains, name, bad_vertices=bad_vertices)

    def recover_scalar(self, name: str | None = None) -> fem.Function:
        """The scalar of the last solve, one degree higher; see `rtrecover.recover_scalar`."""
        _, flux, scalar = self._solution()
        return recover_scalar(flux, scalar, self._law.diffusion, self._law.drift, name)

    def _part(self, solution: fem.Function, index: int, name: str | None = None) -> fem.Function:
        """A copy of the flux or the scalar, in the same space each time."""
        space, [dofs] = self._parts[index]
        part = fem.Function(space, name=name)
        part.x.array[:] = solution.x.array[dofs]
        return part

    def _solution(self) -> _Solved:
        if self._solved is None:
            self.solve()
        assert self._solved is not None
        return self._solved

    def _coefficient_terms(
        self, p: ufl.core.expr.Expr, u: ufl.core.expr.Expr
    ) -> ufl.core.expr.Expr:
        """(a p − b u)·q − c u v: the terms that do not commute with interpolation."""
        q, v = ufl.TestFunctions(self._W)
        integrand = ufl.inner(self._law.gradient(p, u), q)
        if self._reaction is not None:
            integrand -= ufl.inner(self._reaction * u, v)
        return integrand

    def _floats(self) -> bool:
        """Whether nothing fixes the scalar's constant."""
        if not self._boundary.all_neumann or self._reaction is None:
            return self._boundary.all_neumann
        msh = self._W.mesh
        return assemble_scalar(abs(self._reaction) * ufl.dx(msh), msh, default_scalar_type) == 0


def _mixed_space(msh: Mesh, degree: int) -> fem.FunctionSpace:
    check_mesh(msh)
    if not isinstance(degree, Integral) or degree < 1:
        raise ValueError(
            f"degree must be a whole number from 1, not {degree!r}. As in DOLFINx, the lowest "
            "Raviart–Thomas element has degree 1."
        )
    if msh.geometry.x.dtype != default_real_type:
        raise ValueError(
            f"The mesh is {msh.geometry.x.dtype}, but this PETSc solves in "
            f"{np.dtype(default_real_type)}. Create the mesh with that dtype."
        )
    cell, legendre = msh.basix_cell(), basix.LagrangeVariant.legendre
    flux = basix.ufl.element("RT", cell, int(degree), legendre, dtype=default_real_type)
    scalar = basix.ufl.element("DG", cell, int(degree) - 1, dtype=default_real_type)
    return fem.functionspace(msh, basix.ufl.mixed_element([flux, scalar]))
