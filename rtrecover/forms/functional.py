"""An affine function of u, which the terms of a goal add up to."""

import numpy as np

from ..cellwise.fields import Field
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
            ValueError: If the integrand is complex, or if no rule resolves it.
        """
        flow = Source.approximate(self.model.spaces, region, integrand)
        if region[np.iscomplex(flow.datum.integrals).any(axis=1)].count():
            raise ValueError(f"Only real numbers can be enclosed, but {integrand.name} is complex.")
        if integrand.own_rule or region[flow.datum.unresolved].count():
            raise ValueError(f"No quadrature rule resolves {integrand.name}.")
        self.known += flow.flows(np.ones(len(region), bool))
        return flow

    def as_quantity(self, name: str) -> Quantity:
        """The quantity, with its dual model and a name for messages."""
        quantity = weighted(self.model, name, self.weights)
        return quantity._replace(known=quantity.known + self.known)
