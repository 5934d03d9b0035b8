"""An affine function of u, which the terms of a goal add up to."""

from dataclasses import replace

import numpy as np

from ..cellwise.fields import ZERO, Field
from ..cellwise.integrals import Integral
from ..cellwise.regions import Region
from ..equation.composite import Patchwork
from ..model.model import Model
from ..model.quantities import Quantity, Weights, weighted
from ..model.terms.source import Source


class Functional:
    """Weighted integrals of a model's solution, and a known number. All methods are collective.

    Attributes:
        model: The problem.
        weights: Those of the integrals.
        known: (cell) The number, with its uncertainty.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.weights = Weights()
        self.known = Integral()
        self._known_inside = np.zeros(len(model.spaces.cells))
        self._unresolved = np.zeros(len(model.spaces.cells), bool)

    def add(self, weights: Weights) -> None:
        """Add the integrals with these weights."""
        self.weights = self.weights.plus(weights)

    def add_on_sides(self, weight: Field, sides: Region) -> None:
        """Add the integral of a weight times u over some sides."""
        marks = sides.marks()
        self.add(Weights(on_sides=Patchwork(weight.name, [(weight, marks)]), sides=marks))

    def add_known(self, integrand: Field, region: Region) -> Source:
        """Add a plain integral over some cells or sides, and return its approximation.

        Raises:
            ValueError: If the integrand is complex, or known at quadrature points only.
        """
        flow = Source.approximate(self.model.spaces, region, integrand)
        if region[np.iscomplex(flow.datum.integrals).any(axis=1)].count():
            raise ValueError(f"Only real numbers can be enclosed, but {integrand.name} is complex.")
        if integrand.own_rule:
            raise ValueError(f"Nothing is known of {integrand.name} between its quadrature points.")
        self._unresolved[region.cells[flow.datum.unresolved()]] = True
        integral = flow.flows(np.ones(len(region), bool))
        self.known += integral
        if region.sides is None:
            self._known_inside += integral.value
        return flow

    def as_quantity(self, name: str) -> Quantity:
        """The quantity, with its dual model and a name for messages."""
        quantity = weighted(self.model, name, self.weights)
        dual = quantity.dual
        spaces = self.model.spaces
        if dual and spaces.cells[self._unresolved].count():
            # A load of zero carries that doubt into the dual pair, whose flaw it becomes.
            zero = Source.approximate(spaces, spaces.cells, ZERO)
            doubt = replace(zero, datum=zero.datum._replace(unresolved=self._unresolved.copy))
            dual = replace(dual, others=(*dual.others, doubt))
        return quantity._replace(
            dual=dual,
            known=quantity.known + self.known,
            unresolved=self._unresolved,
            known_inside=quantity.known_inside + self._known_inside,
        )
