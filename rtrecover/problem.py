"""The Raviart–Thomas method for a general second-order equation."""

import functools
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import default_real_type, default_scalar_type, fem
from dolfinx.mesh import Mesh, MeshTags

from .bridge.spaces import check_mesh
from .cellwise.fluxes import FluxBasis, FluxWriter
from .cellwise.polynomials import legendre
from .core.methods import HIGHEST_DEGREE
from .equation.boundary import Boundary
from .equation.data import Data, Reader
from .equation.equation import Equation
from .equation.law import read_law
from .equation.wells import read_wells
from .parallel.doubts import Doubts, warn
from .parallel.errors import collective
from .postprocessing.bound import Bound, bound_error
from .postprocessing.conservative import conservative_flux
from .postprocessing.correction import corrected_flux
from .postprocessing.foreign import foreign_solution
from .postprocessing.jumps import warn_of_jumps
from .postprocessing.scalar import as_function, raise_scalar
from .recovery.operator import choices, recover
from .solver.discretisation import Discretisation, Solution
from .solver.solver import check_choice


def _public[Method: Callable](method: Method) -> Method:
    """Raise a method's errors on all ranks, and give each warning once for a problem."""

    @functools.wraps(method)
    def doubting(problem: "MixedProblem", *arguments: Any, **keywords: Any) -> Any:
        with problem._doubts:
            return method(problem, *arguments, **keywords)

    return collective(doubting)  # type: ignore[return-value]


class MixedProblem:
    """−div p + reaction u = source + wells, in RT_k × DG_(k−1). Collective.

    The flux is p = diffusion (∇u − body_force) + drift u, so a Darcy velocity is −p.

    Data are numbers, Constants, Functions or UFL expressions; lists of these; arrays with a value
    for each local cell; Python functions of x; or ``{cell tag: data}``.

    A condition is ``{facet tag: value}``, or one value for all of the boundary that no other
    condition names. Where none applies, u = 0. A key may be a tuple of tags, or a physical group of
    gmsh. On an inner facet, a condition holds for each of the two sides.

    Args:
        mesh: Triangles or tetrahedra.
        degree: k, from 1.
        source: A scalar.
        diffusion: A scalar or a tensor.
        drift: A vector.
        reaction: A scalar.
        dirichlet: u.
        neumann: The outward flux p·n, or a vector whose normal component it is. In a part of the
            mesh where nothing fixes its level, u has mean zero.
        facet_tags: The tags that the conditions refer to.
        petsc_options: Options without a prefix, for a solve of the saddle-point system.
        robin: Pairs (coefficient, ambient), for p·n = coefficient (ambient − u).
        wells: Triples (centre, rate, radius). A positive rate injects; it may be a Constant.
        body_force: A vector.
        cell_tags: The tags that data of the form ``{tag: data}`` refers to.
        solver: ``"direct"`` or ``"iterative"`` for the hybridised system, ``"saddle-point"``, or
            ``"auto"`` for the fastest. PETSc's options with the prefix ``rtrecover_`` tune the
            first two.
    """

    @collective
    def __init__(
        self,
        mesh: Mesh,
        degree: int,
        source: Data = 0.0,
        diffusion: Data = 1.0,
        drift: Data | None = None,
        reaction: Data | None = None,
        dirichlet: Data | None = None,
        neumann: Data | None = None,
        facet_tags: MeshTags | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        *,
        robin: Data | None = None,
        wells: Iterable[tuple] | None = None,
        body_force: Data | None = None,
        cell_tags: MeshTags | None = None,
        solver: str = "auto",
    ) -> None:
        _check_space(mesh, degree)
        check_choice(solver, options := dict(petsc_options or {}))
        read = Reader(mesh, default_scalar_type, cell_tags)
        conditions: Any = {"dirichlet": dirichlet, "neumann": neumann, "robin": robin}
        self._mesh, self._doubts = mesh, Doubts()
        self._equation = Equation(
            mesh,
            int(degree),
            np.result_type(default_scalar_type, np.float64),
            read_law(read, diffusion, drift, body_force),
            read.optional(reaction, "reaction"),
            read(source, "source"),
            read_wells(wells, mesh.topology.dim, read),
            Boundary(mesh, conditions, facet_tags, read),
        )
        self._discretisation = Discretisation(self._equation, solver, options)
        self._solution: Solution | None = None
        self._last: tuple[fem.Function, fem.Function] | None = None
        self._writers: dict[str, FluxWriter] = {}

    @_public
    def solve(self) -> tuple[fem.Function, fem.Function]:
        """Return a new flux and scalar for the present values of all data. Collective.

        The factorisation or preconditioner is kept until a coefficient or the mesh changes.

        Raises:
            RuntimeError: If the solver fails.
        """
        self._solution = None  # frees an outdated factorisation first
        equation, dtype = self._equation, default_scalar_type
        solution = self._solution = self._discretisation.solve()
        self._last = (
            self._writer("RT", equation.rt)(solution.flux, dtype, "flux"),
            as_function(self._mesh, equation.scalars, solution.scalar, dtype, "scalar"),
        )
        return self._last

    @_public
    def inflow(self, tag: Any) -> Any:
        """∫ p·n in the last solve: the heat or fluid that enters through some facets. Collective.

        Args:
            tag: A facet tag, a tuple of them, or a physical group. On inner facets, which must
                have a condition, both sides count.
        """
        sides = self._equation.boundary.sides_of(tag, "inflow")
        flows = self._solved().flux[:, self._equation.rt.on_sides[:, 0]]
        return self._mesh.comm.allreduce(flows[sides].sum().item())

    @_public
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
            RuntimeWarning: If the diffusion has jumps that spoil the fit. Also if the rounds stop
                contracting; the best one is then returned.
        """
        _check_count(corrections, "corrections")
        choices(method, bad_vertices)
        solution, (flux, _) = self._solved(), self._results()
        warn_of_jumps(flux, self._equation.law.diffusion, subdomains, inverted=True)
        name = name or f"{flux.name}_recovered"
        if corrections:
            flux = corrected_flux(solution, flux, self._writers["RT"], corrections, subdomains)
        return recover(flux, method, subdomains, name, bad_vertices=bad_vertices)

    @_public
    def recover_scalar(self, name: str | None = None) -> fem.Function:
        """The scalar of the last solve, one degree higher; see `rtrecover.recover_scalar`."""
        equation, fields = self._equation, self._solved().fields()
        raised = raise_scalar(equation.cells, equation.law, *fields, equation.degree)
        basis = legendre(equation.cells.dim, equation.degree)
        name = name or f"{self._results()[1].name}_recovered"
        return as_function(self._mesh, basis, raised, default_scalar_type, name)

    @_public
    def recover_conservative(self, rounds: int = 3, name: str | None = None) -> fem.Function:
        """A flux with the divergence of the last solve's, and a smaller error. Collective.

        It needs no tags, however rough the diffusion is. It meets Neumann data to degree k.

        Args:
            rounds: Each comes closer to the solution in BDM_k, by two solves with the
                factorisation at hand; the first needs one. With none, the work is local.
            name: The result's name; by default the flux's, with ``_conservative`` added.

        Returns:
            A function in ``("BDM", k)``.
        """
        _check_count(rounds, "rounds")
        solution = self._solved()
        if self._discretisation.solver_for(solution.loads.conditions) is not solution.solver:
            raise ValueError(
                "A coefficient or the mesh has changed since the last solve. Solve again first."
            )
        local = conservative_flux(solution, rounds)
        name = name or f"{self._results()[0].name}_conservative"
        return self._writer("BDM", self._equation.bdm)(local, default_scalar_type, name)

    @_public
    def error_bound(
        self, flux: fem.Function | None = None, scalar: fem.Function | None = None
    ) -> Bound:
        """Bound the error of the last solve's flux in the energy norm, both ways. Collective.

        Args:
            flux: Another flux to bound instead, in RT_k or BDM_k, from any solver. For one in BDM_k
                the lower bound may be near zero.
            scalar: The scalar that goes with it; by default that of the last solve.

        Raises:
            ValueError: For a drift, a negative reaction, or coefficients that are not real,
                symmetric and definite. No bound is proved for these.

        Warns:
            RuntimeWarning: If the mesh does not resolve the data. The bounds are then 0 and ∞.
        """
        if flux is None and scalar is not None:
            raise TypeError("Pass the flux that goes with the scalar: error_bound(flux, scalar).")
        last = self._solved() if scalar is None else None
        solver, loads = self._discretisation.present()
        if last and flux is None:
            changed = solver is not last.solver or not loads.equals(last.loads)
            if self._mesh.comm.allreduce(changed, op=MPI.LOR):
                warn(
                    self._mesh.comm,
                    "changed",
                    "The data has changed since the last solve, so this bounds the distance of the "
                    "old flux from the new solution. Call error_bound before changing the data.",
                )
            return bound_error(last._replace(solver=solver, loads=loads), self._doubts)
        scalar = self._results()[1] if scalar is None else scalar
        return bound_error(foreign_solution(solver, loads, flux, scalar), self._doubts)

    def _solved(self) -> Solution:
        self._results()
        assert self._solution is not None
        return self._solution

    def _results(self) -> tuple[fem.Function, fem.Function]:
        return self._last if self._solution and self._last else self.solve()

    def _writer(self, family: str, basis: FluxBasis) -> FluxWriter:
        """Into the same space each time. Moving the mesh may turn its cells over."""
        orientations, old = self._equation.orientations, self._writers.get(family)
        if old is None or old.orientations is not orientations:
            V = old.space if old else self._equation.boundary.space(family, self._equation.degree)
            self._writers[family] = FluxWriter(V, basis, orientations)
        return self._writers[family]


def last_flux(problem: MixedProblem) -> fem.Function:
    """The flux of the last solve, solving first if there was none. Collective."""
    return problem._results()[0]


def _check_space(msh: Mesh, degree: int) -> None:
    check_mesh(msh)
    if not isinstance(degree, Integral) or degree < 1:
        raise ValueError(
            f"degree must be a whole number from 1, not {degree!r}. As in DOLFINx, the lowest "
            "Raviart–Thomas element has degree 1."
        )
    if degree > (highest := HIGHEST_DEGREE[msh.topology.dim]):
        raise ValueError(
            f"The degree is {degree}, but {msh.topology.cell_name()} meshes are supported up to "
            f"degree {highest}. Use a lower degree on a finer mesh."
        )
    if msh.geometry.x.dtype != default_real_type:
        raise ValueError(
            f"The mesh is {msh.geometry.x.dtype}, but this PETSc solves in "
            f"{np.dtype(default_real_type)}. Create the mesh with that dtype."
        )


def _check_count(value: int, name: str) -> None:
    if not isinstance(value, Integral) or value < 0:
        raise ValueError(f"{name} must be a whole number from 0, not {value!r}.")
