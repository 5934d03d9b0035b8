"""The Raviart–Thomas method for a general second-order equation."""

import functools
import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import ArrayLike

from .bridge.meshes import check_geometry
from .cellwise.fluxes import FluxWriter
from .cellwise.regions import Region
from .equation.conditions import read_boundary
from .equation.containers import Containers
from .equation.cracks import named_sides, warn_of_cracks
from .equation.data import Data, Reader
from .equation.equation import Equation
from .equation.law import read_law
from .equation.sections import downstream_shares
from .equation.spaces import check_degree
from .equation.wells import Well, read_wells
from .forms.corners import inflow_between_corners
from .forms.pins import Pins, refuse_if_level_counts
from .forms.reading import check_unknown, read_equation, tags_of
from .forms.statement import read_statement
from .model.quantities import check_request, find_quantity
from .model.sections import flow_across
from .model.snapshot import CONDITIONS, read_again
from .parallel.errors import collective, refuse_if_unlike, together
from .parallel.warning import WarningScope, warn
from .postprocessing.arrays import EnclosureArray
from .postprocessing.conductances import conductance_matrix
from .postprocessing.conservative import conservative_flux
from .postprocessing.correction import corrected_flux
from .postprocessing.external import external_flux
from .postprocessing.guarantees import Guarantees
from .postprocessing.jumps import warn_of_jumps
from .postprocessing.pairs import PairFinder
from .postprocessing.results import Bound, Enclosure
from .postprocessing.scalar import as_function, check_scalar, raised_scalar
from .recovery.operator import choices, recover
from .reference.fluxes import FluxBasis
from .solver.discretisation import Discretisation, Solution
from .solver.options import Settings, read_settings
from .tracing.paths import Paths, read_seeds, trace_solution

_ROUNDS = 3  # With so many, the conservative flux is that of the pair, and is found only once.


class _Returned(NamedTuple):
    """What a solve has handed out. The user may change the functions, so only names are read."""

    flux: fem.Function
    scalar: fem.Function
    write_flux: FluxWriter


def _public[Method: Callable](method: Method) -> Method:
    """Raise a method's errors on all ranks, and give each warning once for a problem."""

    @functools.wraps(method)
    def scoped(problem: "MixedProblem", *arguments: Any, **keywords: Any) -> Any:
        with problem._warnings:
            return method(problem, *arguments, **keywords)

    return collective(scoped)  # type: ignore[return-value]


class MixedProblem:
    """A diffusion problem, with a mixed solver and guaranteed error bounds. Collective.

    The equation is −div p + reaction u = source + wells, and it is solved in RT_k × DG_(k−1). The
    flux is p = diffusion (∇u − body_force) + drift u, so a Darcy velocity is −p.

    Data are numbers, Constants, Functions or UFL expressions; lists of these; arrays with a value
    for each local cell; Python functions of x; or ``{cell tag: data}``.

    A condition is ``{facet tag: value}``, or one value for all of the boundary that no other
    condition names. Where none applies, u = 0. A key may be a tuple of tags, or a physical group of
    gmsh. On an inner facet, a condition holds for each of the two sides.

    Each solve reads the present values of all Constants, Functions and arrays, and of the mesh's
    coordinates. The other methods answer for the last solve. One that would mix that solution with
    data that has changed since raises a ``ValueError``.

    Args:
        mesh: Triangles, quadrilaterals, tetrahedra or hexahedra.
        degree: The degree k of the flux's space RT_k, from 1.
        source: What a unit of volume produces; a scalar.
        diffusion: The conductivity or permeability; a scalar or a tensor.
        drift: Minus the velocity that carries u; a vector.
        reaction: The rate at which u is taken up; a scalar.
        dirichlet: The value of u.
        neumann: The outward flux p·n, or a vector whose normal component it is. In a part of the
            mesh where nothing fixes its level, u has mean zero.
        facet_tags: The tags that the conditions refer to.
        petsc_options: PETSc's options for the route that ``solver`` names, without a prefix. With
            ``"auto"`` they choose the saddle-point system.
        robin: Pairs (coefficient, ambient), for p·n = coefficient (ambient − u).
        wells: Triples (centre, rate, radius). A positive rate injects; it may be a Constant.
            In 3D, ((top, bottom), rate, radius) is a screen between two points. The cells share its
            rate by their conductivity across it times its length in them.
        body_force: The gradient of u at which nothing flows, as under gravity; a vector.
        cell_tags: The tags that data of the form ``{tag: data}`` refers to.
        contact: ``{facet tag: conductance}`` on inner facets. The flow across them is the
            conductance times the jump in u. Zero makes a wall.
        solver: ``"direct"`` or ``"iterative"`` for the hybridised system, ``"saddle-point"``, or
            ``"auto"`` for the fastest that succeeds.

    Example:
        >>> cooled = rtrecover.MixedProblem(
        ...     msh, 1, dirichlet={1: 100.0}, robin={2: (3.0, 20.0)}, neumann=0.0, facet_tags=walls
        ... )
        >>> print(f"{cooled.enclose(surface_mean=2).value:.3f}")
        40.000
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
        contact: Mapping[Any, Data] | None = None,
    ) -> None:
        check_degree(mesh, degree)
        settings = read_settings(solver, petsc_options)
        read = Reader(mesh, default_scalar_type, cell_tags)
        conditions: Any = {
            "dirichlet": dirichlet,
            "neumann": neumann,
            "robin": robin,
            "contact": contact,
        }
        readers = {kind: term.read for kind, term in CONDITIONS.items()}
        self._warnings = WarningScope()
        cells = Region.whole(mesh)
        with self._warnings:
            check_geometry(mesh)
            equation = Equation(
                cells,
                int(degree),
                np.result_type(default_scalar_type, np.float64),
                read_law(read, diffusion, drift, body_force),
                read.optional(reaction, "reaction"),
                read(source, "source"),
                read_wells(wells, mesh.topology.dim, read),
                read_boundary(cells, conditions, readers, facet_tags, read),
            )
            named = named_sides(cells, equation.boundary, conditions)
            self._set_up(equation, settings, cell_tags, named, Pins(cells, [], []))

        # The reader watches each datum. These are the containers around the data.
        self._containers = read.containers
        self._containers.watch_entries(petsc_options, "petsc_options")
        self._containers.watch_entries(wells, "wells", depth=2)
        for well in wells if isinstance(wells, list | tuple) else ():
            self._containers.watch_numbers(well[0], "wells")
        for name, condition in conditions.items():
            depth = isinstance(condition, Mapping) + (name == "robin")  # a dict, and then a pair
            self._containers.watch_entries(condition, name, depth)

    @classmethod
    def from_forms(
        cls,
        a: ufl.Form,
        L: ufl.Form,
        bcs: Iterable[fem.DirichletBC],
        *,
        degree: int | None = None,
        exact: Mapping[fem.Function, Any] | None = None,
    ) -> Self:
        """The problem that DOLFINx solves as ``a == L`` with Lagrange elements. Collective.

        The flux p is what multiplies ∇v, with the sign that makes the diffusion positive. The tags
        of the forms' measures serve `inflow` and `enclose`. Constants and Functions are followed.

        Args:
            a: A bilinear form of second order, on a scalar, continuous space.
            L: A linear form, or 0.
            bcs: Dirichlet conditions on that space. One node alone may fix the level of u.
            degree: The degree k of the flux's space RT_k; by default that of the forms' space.
            exact: ``{function: formula}`` for Functions that only interpolate a formula, in UFL or
                as a Python function of x. Any other Function is exact data.

        Raises:
            ValueError: If an integral cannot be read. The message names it.

        Example:
            >>> read = rtrecover.MixedProblem.from_forms(a, L, bcs, degree=2)
            >>> 2 / np.pi in read.enclose(weight=1.0)
            True
        """
        if not (isinstance(a, ufl.Form) and len(a.arguments()) == 2):
            raise TypeError(
                "a must be a UFL form with a trial and a test function. Do not compile it with "
                "fem.form, and split a residual with ufl.lhs and ufl.rhs."
            )
        V = a.arguments()[1].ufl_function_space()
        problem = cls.__new__(cls)
        problem._warnings = WarningScope()
        with together(V.mesh.comm), problem._warnings:
            refuse_if_unlike(V.mesh.comm, degree, "degree")
            check_unknown(V)
            degree = V.ufl_element().degree if degree is None else degree
            check_degree(V.mesh, degree)
            statement = read_statement(a == L, fem.Function(V, name="u"), bcs, exact=exact)
            facet_tags = tags_of((a, L), "exterior_facet", "interior_facet")
            equation, pins, _, named = read_equation(statement, int(degree), facet_tags)
            cell_tags = tags_of((a, L), "cell")
            problem._set_up(equation, read_settings("auto", None), cell_tags, named, pins)
            problem._containers = Containers(V.mesh.comm)
            problem._check_data()
        return problem

    def _set_up(
        self,
        equation: Equation,
        settings: Settings,
        cell_tags: MeshTags | None,
        named: np.ndarray,
        pins: Pins,
    ) -> None:
        """Become the problem of an equation, whose conditions name the sides named[cell, side]."""
        warn_of_cracks(equation.cells, named)
        self._mesh = equation.cells.mesh
        self._equation = equation
        self._cell_tags = cell_tags
        self._named_sides = named
        self._pins = pins
        self._discretisation = Discretisation(equation, settings)
        self._guarantees = Guarantees(self._discretisation)
        self._returned: _Returned | None = None
        self._writers: dict[FluxBasis, FluxWriter] = {}

    def __setattr__(self, name: str, value: Any) -> None:
        # A subclass may keep data of its own under these names.
        if name in _ARGUMENTS and type(self) is MixedProblem:
            raise AttributeError(
                f"The {name} of a MixedProblem cannot be set. State a new problem. Or give data as "
                "a Constant, a Function or an array, change its values, and solve again."
            )
        super().__setattr__(name, value)

    @_public
    def solve(self) -> tuple[fem.Function, fem.Function]:
        """Return a new flux and scalar for the present values of all data. Collective.

        The factorisation or preconditioner is kept until a coefficient or the mesh changes.

        Raises:
            RuntimeError: If the solver fails.

        Example:
            >>> flux, scalar = problem.solve()
            >>> flux.ufl_shape, scalar.ufl_shape
            ((2,), ())
        """
        self._check_data()
        self._returned = None
        self._guarantees.forget()
        warn_of_cracks(self._equation.cells, self._named_sides)  # The mesh may have moved.
        solution = self._discretisation.solve()
        self._pins.set_level(solution)
        write = self._writer(solution.model.spaces.rt)
        flux = write(solution.flux, default_scalar_type, "flux")
        scalars = solution.model.spaces.scalars
        scalar = as_function(self._mesh, scalars, solution.scalar, default_scalar_type, "scalar")
        self._returned = _Returned(flux, scalar, write)
        return flux, scalar

    @_public
    def inflow(self, tag: Any, into: Any = None) -> Any:
        """∫ p·n in the last solve: the heat or fluid that enters through some facets. Collective.

        Args:
            tag: A facet tag, a tuple of them, or a physical group. On inner facets with a
                condition, both sides count.
            into: For any other inner facets, the sense in which the flow of −p across them counts:
                a direction, or the tag of the cells that it enters. Several tags go in a set.

        Example:
            >>> print(f"{problem.inflow((1, 2)):.3f}")  # what the source makes, 2π, flows out
            -6.283
        """
        shares = self._shares(tag, into)
        flows = self._solved().flux[:, self._equation.spaces.rt.on_sides[:, 0]]
        return self._mesh.comm.allreduce((shares * flows).sum().item())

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

        Raises:
            ValueError: If the mesh has changed since the solve, or for corrections a coefficient.

        Warns:
            RuntimeWarning: If the diffusion has jumps that spoil the fit. Also if the rounds stop
                contracting; the best one is then returned.

        Example:
            >>> recovered = problem.recover(corrections=2)
            >>> print(f"{rtrecover.probe(recovered, [0.25, 0.5])[0]:.1f}")  # π / √2
            2.2
        """
        _check_count(corrections, "corrections")
        choices(method, bad_vertices)
        solution = self._solved("recover with corrections" if corrections else "recover")
        flux = last_flux(self)
        diffusion = self._equation.law.diffusion
        # A new diffusion says nothing about the old flux. To check a Python function for a
        # change would cost more than the recovery, and a warning is not worth that.
        if diffusion.state() is None or not self._changed(["diffusion"]):
            warn_of_jumps(flux, diffusion, subdomains, inverted=True)
        name = name or f"{flux.name}_recovered"
        if corrections:
            write = self._last().write_flux
            flux = corrected_flux(solution, flux, write, corrections, subdomains)
        return recover(flux, method, subdomains, name, bad_vertices=bad_vertices)

    @_public
    def recover_scalar(self, name: str | None = None) -> fem.Function:
        """The scalar of the last solve, one degree higher; see `rtrecover.recover_scalar`.

        Args:
            name: The result's name; by default the scalar's, with ``_recovered`` added.

        Raises:
            ValueError: If the mesh, diffusion, drift or body force has changed since the solve.

        Example:
            >>> print(f"{rtrecover.probe(problem.recover_scalar(), [0.5, 0.5]):.1f}")
            1.0
        """
        basis, raised = raised_scalar(self._solved("recover_scalar"))
        name = name or f"{self._last().scalar.name}_recovered"
        return as_function(self._mesh, basis, raised, default_scalar_type, name)

    @_public
    def recover_conservative(self, rounds: int = _ROUNDS, name: str | None = None) -> fem.Function:
        """A flux with the divergence of the last solve's, and a smaller error. Collective.

        It needs no tags, however rough the diffusion is. It meets Neumann data to degree k if a
        bound shows that the error still falls, and otherwise to degree k − 1, as the solve does.

        Args:
            rounds: Each comes closer to the best such flux, by two solves with the
                factorisation at hand; the first needs one. With none, the work is local.
            name: The result's name; by default the flux's, with ``_conservative`` added.

        Returns:
            A function in ``("BDM", k)``; on quadrilaterals and hexahedra, in ``("RT", k + 1)``.

        Raises:
            ValueError: If the mesh or a coefficient that it needs has changed since the solve.

        Example:
            >>> better = problem.recover_conservative()
            >>> problem.error_bound(better).total < problem.error_bound().lower / 3
            True
        """
        _check_count(rounds, "rounds")
        solution = self._solved("recover_conservative")
        local = self._conservative(solution, rounds)
        name = name or f"{self._last().flux.name}_conservative"
        return self._writer(solution.model.spaces.extended)(local, default_scalar_type, name)

    @_public
    def trace(
        self,
        points: ArrayLike,
        porosity: Data = 1.0,
        *,
        backward: bool = False,
        max_time: float = math.inf,
    ) -> Paths:
        """Follow particles that move at −p / porosity of the last solve. Collective.

        They follow the conservative flux, in which each well that is thinner than its cells has its
        radial flow in closed form. So a well captures the flow that it pumps, however weak it is.
        A path that it captures ends on its bore. See `rtrecover.trace` for the rest.

        Args:
            points: (point, axis) The seeds, with gdim or 3 axes. The same on all ranks.
            porosity: Scalar data, nowhere negative. In 2D, the porosity times the thickness.
            backward: Whether to move against the flow. From a bore, that gives its capture zone.
            max_time: The time at which the remaining particles stop.

        Returns:
            The `Paths` of all particles, on every rank.

        Raises:
            ValueError: If the mesh or a coefficient that it needs has changed since the solve.

        Warns:
            RuntimeWarning: If paths meet a small source or sink that is no thin well, or if the
                mesh is too coarse for a well in an oblique corner.

        Example:
            >>> paths = problem.trace([[0.75, 0.5]], porosity=0.25)
            >>> print(paths.stops[0], paths.ends[0].round(2))
            boundary [1.  0.5]
        """
        x = read_seeds(self._mesh, points, max_time)
        solution = self._solved("trace")
        flux = self._conservative(solution, _ROUNDS)
        write = self._writer(solution.model.spaces.extended)
        return trace_solution(
            solution, flux, write, x, porosity, self._cell_tags, backward, max_time
        )

    @_public
    def error_bound(
        self, flux: fem.Function | None = None, scalar: fem.Function | None = None
    ) -> Bound:
        """Bound the error of the last solve's flux in the energy norm, both ways. Collective.

        Args:
            flux: Another flux to bound instead, in RT_k or BDM_k, from any solver; or a
                conservative flux. Beyond RT_k the lower bound may be near zero.
            scalar: With a flux, its scalar, which the bounds do not need. Without a
                flux: any continuous function u_h, such as a Lagrange solution. The bounds are
                then those of w = u − u_h, in the norm (∫ K∇w·∇w + ∫ c w² + ∫_Robin α w²)^½.
                A contact adds its conductance times the squared jump of w.

        Returns:
            A `Bound`.

        Raises:
            ValueError: For a drift, a negative reaction, or coefficients that are not real,
                symmetric and definite. No bound is proved for these.

        Warns:
            RuntimeWarning: If no finite bound can be proved. The bounds are then 0 and ∞.
                Also if the data has changed since the solve. The bounds are then those of the old
                flux's distance from the exact solution for the new data.

        Example:
            >>> bound = problem.error_bound()
            >>> print(f"{bound.lower:.2f}, {bound.certainty}")
            0.25, proved
            >>> bound.total < 1.05 * bound.lower
            True
        """
        self._check_data()
        self._equation.follow_mesh()
        spaces = self._equation.spaces
        if flux is None and scalar is not None:
            return self._guarantees.bound_function(spaces, scalar)
        if flux is None:
            if solution := self._current():
                return self._guarantees.bound_flux(solution, solution.raw)
            warn(
                self._mesh.comm,
                "changed",
                "The data has changed since the last solve, so this bounds the distance of the "
                "old flux from the new solution. Solve again first, or call error_bound before "
                "changing the data.",
            )
            flux = last_flux(self)
        given = external_flux(spaces, flux)
        if scalar is None:
            self._last()
        else:
            check_scalar(scalar, self._mesh)
        return self._guarantees.bound_other_flux(given)

    @_public
    def enclose(
        self,
        *,
        inflow: Any = None,
        mean: Any = None,
        surface_mean: Any = None,
        point: ArrayLike | None = None,
        radius: float | None = None,
        weight: Data | None = None,
        well: int | None = None,
        into: Any = None,
    ) -> Enclosure:
        """Bound one quantity of the exact solution from both sides. Collective.

        It solves first if there was no solve. Further quantities share half of the work.

        Args:
            inflow: A facet tag, for ∫ p·n over its facets; see `inflow`.
            mean: A cell tag, for the mean of u over its cells.
            surface_mean: A facet tag, for the mean of u over its facets, inner or outer.
            point: A point, for the value of u there. It may lie on a boundary or an interface,
                but not on a slit or a contact, and in 3D not on a Robin facet.
            radius: With a point, for the mean of u over the mesh's part of that disc or ball.
            weight: Scalar data, for ∫ weight u.
            well: A place in ``wells``, for the mean of u in that bore or screen. A screen's cells
                count as they share its rate.
            into: With ``inflow``, the sense of the flow across inner facets; see `inflow`.

        Returns:
            An `Enclosure` of the one quantity that is named.

        Raises:
            ValueError: If the quantity is not defined or not bounded, if the data has changed
                since the solve, or for a problem that `error_bound` refuses.

        Warns:
            RuntimeWarning: If no finite enclosure can be proved.

        Example:
            >>> -np.pi in problem.enclose(inflow=1)
            True
            >>> 1 in problem.enclose(point=(0.5, 0.3))
            True
        """
        asked = {"inflow": inflow, "mean": mean, "surface_mean": surface_mean, "point": point}
        name, value = check_request(asked | {"weight": weight, "well": well}, radius)
        if into is not None and name != "inflow":
            raise TypeError(f"into goes with inflow, not with {name}. Leave it out.")
        self._check_data()
        solution = self._current()
        if solution is None:
            raise _refusal("enclose", "data")
        model = solution.model
        if into is not None:
            quantity = flow_across(model, self._shares(inflow, into))
        else:
            quantity = find_quantity(model, self._cell_tags, name, value, radius)
            if name == "inflow":
                sides = self._shares(inflow, None)
                quantity = inflow_between_corners(model, self._equation, sides) or quantity
        if self._pins:
            refuse_if_level_counts(quantity)
        return self._guarantees.enclose(solution, quantity)

    @_public
    def conductance_matrix(self, tags: Iterable[Any]) -> EnclosureArray:
        """Enclose the couplings of some terminals, such as capacitances. Collective.

        The entry [i, j] is the inflow through the terminal ``tags[i]``, if ``tags[j]`` has the
        value 1 and all other data is zero: the other values and ambients, and the sources, wells,
        Neumann data and body force. The matrix is symmetric, and no entry off its diagonal is
        positive. It is for the present coefficients, needs no solve before it, and leaves the last
        one as it is. The terminals share the factorisation, and each takes one pair.

        Args:
            tags: For each terminal a facet tag, a tuple of them, or a physical group. Its facets
                have a Dirichlet condition, or a Robin condition whose ambient is then its value.

        Returns:
            An `EnclosureArray`, whose rows and columns are in the order of ``tags``.
            It may be the goal of `adapt`.

        Raises:
            ValueError: If terminals overlap or have another condition, if a Dirichlet terminal
                touches other Dirichlet facets, or for a problem that `error_bound` refuses.

        Warns:
            RuntimeWarning: If no finite enclosure can be proved.

        Example:
            >>> G = problem.conductance_matrix([1, 2])
            >>> 1 in -G[0, 1]
            True
            >>> from_left, from_right = G @ [20.0, -5.0]
            >>> 25 in from_left
            True
        """
        self._check_data()
        solver, snapshot = self._discretisation.update()
        return conductance_matrix(self._equation, snapshot.model(), solver, tags)

    def _conservative(self, solution: Solution, rounds: int) -> np.ndarray:
        """(cell, function) The conservative flux of the last solution, in the extended basis."""

        def present() -> PairFinder | None:
            current = self._discretisation.current_solution()
            return self._guarantees.finder(current) if current else None

        return conservative_flux(self._guarantees.finder(solution), rounds, present)

    def _shares(self, tag: Any, into: Any) -> np.ndarray:
        """(cell, side) The weight of each side's inflow in the flow that `inflow` names."""
        spaces = self._equation.spaces
        if into is None:
            return spaces.boundary.sides_of(tag, "inflow")
        tagged = spaces.boundary.tagged_sides(tag, "inflow")
        return downstream_shares(spaces.cells, tagged, into, self._cell_tags)

    def _check_data(self) -> None:
        """Warn of changed containers, and refuse pins that the present data gives no meaning."""
        self._containers.report()
        if self._pins:
            solver, snapshot = self._discretisation.update()
            self._pins.check(solver.system, snapshot.model())

    def _current(self) -> Solution | None:
        """The last solution, solving first if there was none; None if the data has changed."""
        if self._returned is None:
            return self._solved()
        return self._discretisation.current_solution()

    def _last(self) -> _Returned:
        """What the last solve returned, solving first if there was none."""
        if self._returned is None:
            self.solve()
        assert self._returned is not None
        return self._returned

    def _solved(self, method: str | None = None) -> Solution:
        """The last solution, solving first if there was none.

        Args:
            method: The caller's name, if it reads data beside the solution. A change of that data
                since the solve then raises a ``ValueError``.
        """
        is_new = self._returned is None
        self._last()
        solution = self._discretisation.solution
        assert solution is not None
        if method and not is_new:
            name = self._changed(read_again(method, solution.model.matrices))
            if name:
                raise _refusal(method, name)
        return solution

    def _changed(self, names: list[str]) -> str | None:
        """The first of the named data that is not as it was in the last solve, if any."""
        return self._discretisation.changed(self._discretisation.snapshot(), names)

    def _writer(self, basis: FluxBasis) -> FluxWriter:
        """The writer of fluxes in this basis into Functions, which share one space.

        It is made anew after the mesh has moved, which may turn cells over.
        """
        orientations = self._equation.spaces.orientations
        old = self._writers.get(basis)
        if old is None or old.orientations is not orientations:
            V = old.space if old else self._equation.boundary.space(*basis.space)
            self._writers[basis] = FluxWriter(V, basis, orientations)
        return self._writers[basis]


_ARGUMENTS = frozenset(inspect.signature(MixedProblem).parameters)


def last_flux(problem: MixedProblem) -> fem.Function:
    """A new function with the last solve's flux, solving first if there was none. Collective."""
    returned = problem._last()
    return returned.write_flux(problem._solved().flux, default_scalar_type, returned.flux.name)


def wells_of(problem: MixedProblem) -> list[Well]:
    """A problem's wells, as it has read and checked them."""
    return problem._equation.wells


def _refusal(method: str, name: str) -> ValueError:
    """The error for a method that would mix the last solution with changed data."""
    return ValueError(
        f"The {name} has changed since the last solve, and {method} would mix it with the old "
        f"solution. Solve again first, or call it before the {name} is changed."
    )


def _check_count(value: int, name: str) -> None:
    if not isinstance(value, Integral) or value < 0:
        raise ValueError(f"{name} must be a whole number from 0, not {value!r}.")
