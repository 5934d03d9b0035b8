"""The rule for data that changes after a solve.

A solution keeps its own loads, matrices and solver. But some methods read the mesh again, or sample
a coefficient again. Such a method refuses if what it reads differs from what the solve read. Any
other change leaves its answer as it was.
"""

from collections.abc import Collection, Mapping

from mpi4py import MPI

import numpy as np

from ..cellwise.fields import Field
from ..equation.conditions import BoundaryConditions
from ..equation.equation import Equation, digest
from ..equation.loads import Loads, integrate_loads
from ..equation.matrices import Matrices, integrate_matrices

Fingerprints = Mapping[str, bytes]

IN_MATRICES = ("mesh", "diffusion", "drift", "reaction", "robin")
ALL = (*IN_MATRICES, "body_force")


def read_again(method: str, matrices: Matrices) -> list[str]:
    """The data that a method of the problem reads beside the solution with these matrices."""
    for_scalar = ["drift", "body_force"]  # what postprocessing u needs beside the diffusion
    for_drift = [] if matrices.drift is None else for_scalar
    is_pure_diffusion = matrices.drift is None and matrices.reaction is None
    for_defect = [] if is_pure_diffusion else [*for_scalar, "reaction"]
    return {
        "recover": ["mesh"],
        "recover with corrections": ["mesh", "diffusion", *for_defect],
        "recover_scalar": ["mesh", "diffusion", *for_scalar],
        "recover_conservative": ["mesh", "diffusion", *for_drift],
    }[method]


class Snapshot:
    """The data as it is during one call. It is integrated on demand, and once. Collective.

    Args:
        equation: Is brought up to date with its mesh.
        conditions: Those of an earlier solve, if the present ones are of no interest.
        earlier: The fingerprints and the loads of an earlier solve, which may still hold.
    """

    def __init__(
        self,
        equation: Equation,
        conditions: BoundaryConditions | None = None,
        earlier: tuple[Fingerprints, Loads] | None = None,
    ) -> None:
        equation.follow_mesh()
        self._equation, self._conditions, self._earlier = equation, conditions, earlier
        self._fields = equation.law._asdict() | {"reaction": equation.reaction}
        self._fingerprints: dict[str, bytes] = {"mesh": equation.fingerprint}
        # cached_property would put a foreign frame between a warning and the user's line.
        self._loads: Loads | None = None
        self._matrices: Matrices | None = None

    @property
    def loads(self) -> Loads:
        """The integrals of the right-hand sides."""
        self._loads = self._loads or self._earlier_loads() or integrate_loads(self._equation)
        return self._loads

    def _earlier_loads(self) -> Loads | None:
        """Those of the earlier solve, if all that they came from is known to be the same."""
        if self._earlier is None:
            return None
        before, loads = self._earlier
        is_known = all(field.state() is not None for field in self._in_loads())
        is_known = self._equation.mesh.comm.allreduce(is_known, op=MPI.LAND)
        return loads if is_known and not self.changed(before, ["mesh", "loads"]) else None

    def _in_loads(self) -> list[Field]:
        """The data of the loads. A screen's rate is shared out by the diffusion."""
        equation, parts = self._equation, self._equation.boundary.parts
        fields = [equation.source, equation.law.body_force, *(well.rate for well in equation.wells)]
        fields += [field for part in parts for field in (part.value, part.coefficient)]
        fields += [equation.law.diffusion] if equation.wells else []
        return [field for field in fields if field]

    @property
    def matrices(self) -> Matrices:
        """The integrals of the coefficients."""
        conditions = self._conditions or self.loads.conditions
        self._matrices = self._matrices or integrate_matrices(self._equation, conditions)
        return self._matrices

    def fingerprints(self) -> Fingerprints:
        """The fingerprints of all data. That of the loads misses what only sampling can tell."""
        return {name: self._fingerprint(name) for name in (*ALL, "loads")}

    def changed(self, before: Fingerprints, names: Collection[str]) -> str | None:
        """The first of these data that differs on some rank, if any does."""
        comm = self._equation.mesh.comm
        for name in names:
            if comm.allreduce(self._fingerprint(name) != before.get(name)):
                return name
        return None

    def _fingerprint(self, name: str) -> bytes:
        if name not in self._fingerprints:
            self._fingerprints[name] = digest(self._arrays(name))
        return self._fingerprints[name]

    def _arrays(self, name: str) -> list[np.ndarray]:
        if name == "loads":
            return [array for field in self._in_loads() for array in field.state() or []]
        if name == "robin":
            return [self.loads.conditions.transfer]
        field = self._fields[name]
        state = field.state() if field else []
        if state is not None:
            return state
        # A Python function may return anything at any time, so only its integrals can tell.
        if name == "diffusion":
            return [self.matrices.mass.factors]
        integrals = getattr(self.loads if name == "body_force" else self.matrices, name)
        return [] if integrals is None else [integrals]


def refusal(method: str, name: str) -> ValueError:
    """The error for a method that would read changed data."""
    return ValueError(
        f"The {name} has changed since the last solve, and {method} would mix it with the old "
        f"solution. Solve again first, or call it before the {name} is changed."
    )
