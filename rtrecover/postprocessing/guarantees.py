"""The bounds and enclosures of a problem. They share one pair for as long as its data stays."""

from collections.abc import Callable

import numpy as np
from dolfinx import fem

from ..bridge.shapes import deviation_of
from ..certificate.certificate import Certificate
from ..certificate.enclosure import change_over_move, enclose, enclose_known
from ..certificate.errors import bound_flux, bound_function
from ..certificate.pair import Pair, refuse_if_unproved
from ..certificate.shape import on_true_shape
from ..equation.spaces import Spaces
from ..faceting.hadamard import warn_if_faceted
from ..model.model import Model
from ..model.quantities import Quantity
from ..model.radial.loads import KeptLoads
from ..model.trial import Flux
from ..parallel.warning import WarningScope
from ..solver.conditioning import warn_of_rough_diffusion
from ..solver.discretisation import Discretisation, Solution
from ..solver.stages import stage
from .external import continuous_degree, nodal_values
from .multiples import multiple_of
from .pairs import PairFinder, solved_pair
from .results import Bound, Enclosure, as_bound, as_enclosure
from .sharpening import sharpened


class Guarantees:
    """Bounds the errors and encloses the quantities of one problem. All methods are collective."""

    def __init__(self, discretisation: Discretisation) -> None:
        self._discretisation = discretisation
        self._finder: PairFinder | None = None
        self._kept = KeptLoads()
        self._warnings = WarningScope()

    def forget(self) -> None:
        """Drop the pair, and with it the solver that found it. The wells' loads may serve again."""
        self._finder = None

    def finder(self, solution: Solution) -> PairFinder:
        """The finder for a solution. That of the last solve is kept while its model stays."""
        kept = self._finder.solution if self._finder else None
        if self._finder and kept and kept.model is solution.model and kept.flux is solution.flux:
            return self._finder
        finder = PairFinder(solution, self._kept)
        last = self._discretisation.solution
        if last and last.flux is solution.flux:
            self._finder = finder
        return finder

    def bound_flux(self, solution: Solution, flux: Flux) -> Bound:
        """Both bounds of a flux's error, by the pair of a solution for the present data."""
        certificate = self._sharpened(solution, lambda pair: bound_flux(pair, flux))
        if not certificate.flaw:
            diffusion = solution.model.diffusion.conductivity.datum
            warn_of_rough_diffusion(
                solution.solver.system, diffusion, solution.flux, certificate.lower
            )
        return as_bound(solution.model.spaces.mesh, certificate)

    def bound_other_flux(self, flux: Flux) -> Bound:
        """Both bounds of the error of a flux from elsewhere, for the present data."""
        # A flux with bubbles is an order more accurate, and so must the pair be.
        degree = flux.basis.degree + (flux.basis.bubbles.start < len(flux.basis))
        degree = min(degree, max(flux.basis.degree, flux.basis.reference.highest_degree))
        return self.bound_flux(self._discretisation.present_solution(degree), flux)

    def bound_function(self, spaces: Spaces, scalar: fem.Function) -> Bound:
        """Both bounds of a continuous function's error, for the present data."""
        degree = continuous_degree(spaces, scalar)
        # On distorted bricks a flux's divergence loses an order, and the gap would lose it too.
        degree += not (spaces.reference.is_simplex or spaces.cells.geometry.is_affine)
        degree = min(max(degree, spaces.degree), spaces.reference.highest_degree)

        def certify(pair: Pair) -> Certificate:
            return bound_function(pair, nodal_values(pair.model.spaces, scalar))

        solution = self._discretisation.present_solution(degree)
        return as_bound(spaces.mesh, self._sharpened(solution, certify))

    def enclose(self, solution: Solution, quantity: Quantity) -> Enclosure:
        """The enclosure of a quantity, by a solution for the present data."""
        model = solution.model
        _refuse_complex(model, "the problem's data")
        if quantity.place and quantity.place.move:
            change = change_over_move(self.finder(solution).pair, quantity.place)
            quantity = quantity._replace(known=quantity.known + change)
        if quantity.dual is None:
            return self._result(model, quantity, enclose_known(model, quantity), None)
        refuse_if_unproved(quantity.dual)
        refuse_if_unproved(model)
        _refuse_complex(quantity.dual, "the weight")
        system = solution.solver.system
        with stage(system.comm, system.unknowns, f"enclosing the {quantity.name}"):
            _refuse_adrift(quantity.dual, quantity.name)
            primal = self.finder(solution).pair
            dual = multiple_of(primal, quantity.dual)
            dual = dual or solved_pair(solution, quantity.dual, self._kept)
            if not dual.split:
                _refuse_jumps(dual)
            pairs = primal, dual
            certificate = enclose(*pairs, quantity)
        return self._result(model, quantity, certificate, pairs)

    def _result(
        self, model: Model, quantity: Quantity, found: Certificate, pairs: tuple[Pair, Pair] | None
    ) -> Enclosure:
        """The enclosure that a certificate gives, after a look at the facets that it is for."""
        msh = model.spaces.mesh
        if not found.flaw and deviation_of(msh) is None:
            with self._warnings:
                warn_if_faceted(model, quantity, found, pairs)
        return as_enclosure(msh, found)

    def _sharpened(self, solution: Solution, certify: Callable[[Pair], Certificate]) -> Certificate:
        """The bounds on the true shape by a solution's pair, or by better ones if need be."""
        system = solution.solver.system
        with stage(system.comm, system.unknowns, "bounding the error"):
            finder = self.finder(solution)
            return on_true_shape(finder.pair, sharpened(finder, certify))


def _refuse_adrift(dual: Model, name: str) -> None:
    """Refuse a dual model whose loads do not add up to zero in a floating part. Collective."""
    loads = dual.loads(dual.spaces.rt)
    adrift = dual.spaces.cells[dual.grounding.floating.unbalanced(loads)]
    if adrift.count():
        raise ValueError(
            f"The {name} is not defined, since nothing fixes the level of u in the part of the "
            f"mesh with {adrift.describe()}. Ask for a difference, by a weight whose integral over "
            "that part is zero. Or give Dirichlet or Robin data there."
        )


def _refuse_complex(model: Model, name: str) -> None:
    """Refuse a model whose loads have an imaginary part. Collective."""
    if model.spaces.dtype.kind != "c":
        return
    arrays = model.loads(model.spaces.extended).arrays
    if model.spaces.comm.allreduce(sum(np.iscomplex(each).any() for each in arrays)):
        raise ValueError(
            f"Only real numbers can be enclosed, but {name} is complex. Enclose the real and the "
            "imaginary part apart."
        )


def _refuse_jumps(dual: Pair) -> None:
    """Refuse an inflow whose facets touch other Dirichlet data, where the dual values jump."""
    lifting = dual.trial.potential.lifting
    assert lifting
    cells = dual.model.spaces.cells[lifting.jumps]
    if cells.count():
        raise ValueError(
            "The inflow through these facets is not bounded by the energy, since they meet other "
            f"Dirichlet facets at {cells.describe()}. Name all Dirichlet facets that touch, as in "
            "inflow=(1, 2). Or put a wall between them, or give Robin data there."
        )
