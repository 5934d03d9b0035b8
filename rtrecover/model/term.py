"""What every term of a model must provide.

The weak form is Σ (W (D u − G), D v) = ℓ(v). A term with an energy has a weight W, an operator D
and a datum G, and D s − G is the *drop* of a potential s. A `Load` adds only to ℓ.
"""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from ..cellwise.integrals import Integral
from .constraints import Constraints
from .datum import Datum
from .distortion import Distortion
from .fit import PotentialFit
from .gap import Gap
from .inequalities import Inequalities
from .mixed import Loads, Matrices
from .network import Links
from .trial import Potential, Trial


class Term(ABC):
    """One term of the equation, or one condition. All methods are collective.

    Every method is abstract, so that no term can leave its part out of a bound unnoticed. Integrals
    are real parts, summed on each owned cell, and conjugate their second argument.
    """

    @property
    @abstractmethod
    def data(self) -> tuple[Datum, ...]:
        """The approximations of the user's data that it is made from."""

    @abstractmethod
    def add_matrix(self, matrices: Matrices) -> None:
        """Add its part of the mixed method's matrices. The diffusion has added its own."""

    @abstractmethod
    def add_load(self, loads: Loads) -> None:
        """Add its part of the mixed method's right-hand sides."""

    @abstractmethod
    def dual(self, values: np.ndarray) -> "Term | None":
        """The term in a dual model, whose boundary values or ambients are values[cell, side].

        It keeps its coefficient and has no other load. None stands for a term that vanishes.
        """

    @abstractmethod
    def work(self, s: Potential, test: Trial) -> Integral:
        """Its part of ℓ(t), less ⟨given value − s, τ·n⟩ where s is given, for the test (t, τ)."""

    @abstractmethod
    def energy(self, s: Potential, dual: Self, t: Potential) -> Integral:
        """(W · drop of s, drop of t), where t has the datum of the ``dual`` term."""

    @abstractmethod
    def misfit(self, trial: Trial, dual: Self, test: Trial) -> Integral:
        """The product of two trials' misfits, where it has a term in the flux's energy norm."""

    @abstractmethod
    def add_residual(self, gap: Gap, trial: Trial) -> None:
        """Add its part of the flows that do not balance, in the cells or on their sides."""

    @abstractmethod
    def add_share(self, gap: Gap, trial: Trial) -> None:
        """Add its share of the gap. All terms have added their residuals, which it may absorb."""

    @abstractmethod
    def add_distortion(self, distortion: Distortion, s: Potential) -> None:
        """Add how far the true shape changes it, and the energy of its drop of s."""

    @abstractmethod
    def add_links(self, links: Links, inequalities: Inequalities) -> None:
        """Add its ways to the ground, or the lengths of its ways between cells."""

    @abstractmethod
    def add_constraints(self, constraints: Constraints) -> None:
        """Say where it gives a potential its values, or forbids it to jump."""

    @abstractmethod
    def add_fit(self, fit: PotentialFit) -> None:
        """Add its share of the gap to what a good potential makes least."""


class Load(Term):
    """A term with no energy and no misfit. By default it has no matrix and fixes nothing."""

    def add_matrix(self, matrices: Matrices) -> None:
        """A load has no matrix."""

    def energy(self, s: Potential, dual: Self, t: Potential) -> Integral:
        """Zero, since a load has no weight."""
        return Integral()

    def misfit(self, trial: Trial, dual: Self, test: Trial) -> Integral:
        """Zero, since a load has no weight."""
        return Integral()

    def add_links(self, links: Links, inequalities: Inequalities) -> None:
        """A load opens no way to the ground."""

    def add_constraints(self, constraints: Constraints) -> None:
        """A load leaves the potential free."""

    def add_fit(self, fit: PotentialFit) -> None:
        """A load's share of the gap does not depend on the potential."""
