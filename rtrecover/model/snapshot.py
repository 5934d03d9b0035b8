"""Approximate the user's data as it is now, and notice what has changed since an earlier moment.

A datum whose arrays are as they were keeps its approximation. A Python function may return anything
at any time, so it is approximated again, and its integrals stand for its arrays.
"""

import functools
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from ..cellwise.fields import Field
from ..equation.equation import Equation, digest
from .conductivity import Conductivity
from .mixed import Matrices
from .model import Model
from .terms.contact import Contact
from .terms.diffusion import Diffusion, approximate_force
from .terms.dirichlet import Dirichlet
from .terms.drift import Drift
from .terms.natural import Natural
from .terms.neumann import Neumann
from .terms.reaction import Reaction
from .terms.robin import Robin
from .terms.sheet import Sheet
from .terms.source import Source
from .terms.wells import Wells

# The keyword of each kind of condition, and its term.
CONDITIONS: dict[str, Any] = {
    "dirichlet": Dirichlet,
    "neumann": Neumann,
    "robin": Robin,
    "contact": Contact,
}
# Forms state two more kinds, which have no keyword.
_KINDS: dict[str, Any] = CONDITIONS | {"natural": Natural, "sheet": Sheet}

IN_MATRICES = ("mesh", "diffusion", "drift", "reaction", "robin")
ALL = (*IN_MATRICES, "body_force", "loads")
_OF_THE_MODEL = ("robin", "loads")  # These are no single datum, so only the whole model shows them.


def read_again(method: str, matrices: Matrices) -> list[str]:
    """The data that a method of the problem samples again, beside a solution with these matrices.

    Such a method refuses if one of them has changed. Any other change leaves its answer as it was.
    """
    for_scalar = ["drift", "body_force"]  # Postprocessing u needs these beside the diffusion.
    for_drift = [] if matrices.drift is None else for_scalar
    is_pure_diffusion = matrices.drift is None and matrices.reaction is None
    for_defect = [] if is_pure_diffusion else [*for_scalar, "reaction"]
    return {
        "recover": ["mesh"],
        "recover with corrections": ["mesh", "diffusion", *for_defect],
        "recover_scalar": ["mesh", "diffusion", *for_scalar],
        "recover_conservative": ["mesh", "diffusion", *for_drift],
        "trace": ["mesh", "diffusion", *for_drift],
    }[method]


class _Entry(NamedTuple):
    """An approximation, and the fingerprint of its arrays or else of its integrals."""

    value: Any
    fingerprint: bytes


class Snapshot:
    """The data during one call. Each datum is approximated on demand, and once. Collective.

    Args:
        equation: The user's data. It is brought up to date with its mesh.
        earlier: A snapshot of the same equation, whose approximations may still hold.
    """

    def __init__(self, equation: Equation, earlier: "Snapshot | None" = None) -> None:
        equation.follow_mesh()
        self._equation = equation
        self._spaces = equation.spaces
        self._mesh_fingerprint = equation.fingerprint
        is_comparable = earlier is not None and earlier._spaces is self._spaces
        self._earlier = dict(earlier._entries) if earlier and is_comparable else {}
        self._earlier_model = earlier._model if earlier and is_comparable else None
        self._entries: dict[str, _Entry] = {}
        self._states: dict[str, bytes | None] = {}
        self._digests: dict[str, bytes] = {}
        self._model: Model | None = None

    def model(self) -> Model:
        """The model of all data. It is the earlier one itself, if nothing has changed."""
        if self._model is None:
            names = [f"condition {i}" for i in range(len(self._equation.boundary.parts))]
            names += ["source", "wells", "body_force", "diffusion", "reaction", "drift"]
            entries = {name: self._entry(name) for name in names}
            fingerprint = b"".join(entry.fingerprint for entry in entries.values())
            earlier = self._earlier_model
            self._earlier = {}
            self._earlier_model = None
            if earlier and self._agree(earlier.fingerprint == fingerprint):
                self._model = earlier
            else:
                values = {name: entry.value for name, entry in entries.items()}
                diffusion = Diffusion(values.pop("diffusion"), values.pop("body_force"))
                others = tuple(term for value in values.values() for term in _terms_in(value))
                self._model = Model(self._spaces, diffusion, others, fingerprint)
        return self._model

    def changed(self, earlier: "Snapshot", names: Collection[str]) -> str | None:
        """The first of these data that differs on some rank from an earlier, whole snapshot's.

        The name "robin" stands for all conductances on sides, and "loads" for the right-hand sides
        as the mixed method sees them.
        """
        for name in names:
            if name in _OF_THE_MODEL and self.model() is earlier.model():
                continue
            if not self._agree(self._digest(name) == earlier._digest(name)):
                return name
        return None

    def _agree(self, is_true: bool) -> bool:
        return self._spaces.comm.allreduce(is_true, op=MPI.LAND)

    def _digest(self, name: str) -> bytes:
        if name == "mesh":
            return self._mesh_fingerprint
        if name not in _OF_THE_MODEL:
            return self._state(name) or self._entry(name).fingerprint
        if name not in self._digests:
            model = self.model()
            if name == "robin":
                arrays = [
                    model.matrices.closed,
                    *(film.resistances for film in model.matrices.films),
                ]
            else:
                arrays = list(model.loads(self._spaces.rt).arrays)
            self._digests[name] = digest(arrays)
        return self._digests[name]

    def _state(self, name: str) -> bytes | None:
        """The fingerprint of the arrays that a datum is made from; None if some are not known."""
        if name not in self._states:
            states = [field.state() for field in self._recipe(name)[0] if field]
            is_known = self._agree(all(each is not None for each in states))
            arrays = (array for each in states for array in each or [])
            self._states[name] = digest(arrays) if is_known else None
        return self._states[name]

    def _entry(self, name: str) -> _Entry:
        """A datum's approximation: the earlier one if its arrays are the same, or a new one."""
        if name not in self._entries:
            state = self._state(name)
            entry = self._earlier.get(name)
            if state is None or entry is None or not self._agree(entry.fingerprint == state):
                fields, approximate = self._recipe(name)
                value = approximate() if all(fields) else None
                entry = _Entry(value, state or digest(_integrals_in(value)))
            self._entries[name] = entry
        return self._entries[name]

    def _recipe(self, name: str) -> tuple[list[Field | None], Callable[[], Any]]:
        """The fields that an entry is made from, of which None is absent, and what makes it."""
        equation = self._equation
        spaces = self._spaces
        diffusion, drift, force = equation.law
        # It binds a field that is None too, but the result is then not called.
        bind: Callable = functools.partial
        if name.startswith("condition"):
            kind, region, fields = equation.boundary.parts[int(name.split()[1])]
            return list(fields), bind(_KINDS[kind].approximate, spaces, region, *fields)
        rates: list = [well.rate for well in equation.wells] or [None]
        if any(well.ends is not None for well in equation.wells):
            rates.append(diffusion)  # It shares out a screen's rate.
        fluxes = spaces.rt.functions
        recipes: dict[str, tuple] = {
            "diffusion": (
                [diffusion],
                bind(Conductivity, spaces.cells, diffusion, fluxes, fluxes, spaces.integrate),
            ),
            "body_force": ([force], bind(approximate_force, spaces, force)),
            "drift": ([diffusion, drift], bind(Drift.approximate, spaces, diffusion, drift)),
            "reaction": (
                [equation.reaction],
                bind(Reaction.approximate, spaces, equation.reaction),
            ),
            "source": (
                [equation.source],
                bind(Source.approximate, spaces, spaces.cells, equation.source),
            ),
            "wells": (
                rates,
                bind(Wells.approximate, spaces, equation.patches, equation.bores, diffusion),
            ),
        }
        return recipes[name]


def _terms_in(value: Any) -> list:
    """The terms of an approximation, which is None, one term, or a list of them."""
    if value is None:
        return []
    return value if isinstance(value, list) else [value]


def _integrals_in(value: Any) -> list[np.ndarray]:
    """The integrals that stand for an approximation of data whose arrays are not known."""
    if isinstance(value, Wells):
        return [value.rates, value.densities]
    return [datum.integrals for term in _terms_in(value) for datum in getattr(term, "data", [term])]
