"""`recover` for one flux, and `Recovery` for many."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags

from ..bridge.spaces import space_of, values_in
from ..core.methods import METHODS, Family
from ..core.stencils import Terms
from . import matrix
from .pipeline import fit_everywhere
from .report import Report

if TYPE_CHECKING:
    from petsc4py import PETSc


def recover(
    flux: fem.Function,
    method: str = "enriched",
    subdomains: MeshTags | None = None,
    name: str | None = None,
    *,
    bad_vertices: str = "enlarge",
) -> fem.Function:
    """Recover a continuous flux of higher order from a Raviart–Thomas one. Collective.

    Args:
        flux: A function in ``("RT", k)``, or that part of a mixed one: ``w.sub(i)``.
        method: ``"enriched"``, or ``"bank-li"`` for the operator of the paper.
        subdomains: Cell tags that name the materials. No fit then crosses an interface. Cells
            without a tag form one more material.
        name: The result's name; by default the flux's, with ``_recovered`` added.
        bad_vertices: What to do where a vertex's own cells do not determine the fit:
            ``"enlarge"`` the patch, or ``"borrow"`` that of a good neighbour.

    Returns:
        A vector Lagrange function of degree k. With subdomains its space is discontinuous, and
        its values are continuous within each material.

    Warns:
        RuntimeWarning: If a region is too thin to determine polynomials of degree k.
    """
    family, borrow = _choices(method, bad_vertices)
    return recover_by(family, flux, subdomains, name, borrow)


def recover_by(
    family: Family,
    flux: fem.Function,
    subdomains: MeshTags | None,
    name: str | None = None,
    borrow: bool = False,
) -> fem.Function:
    """`recover`, for any method. It fits and blends without keeping the operator."""
    V = space_of(flux)
    fits = fit_everywhere(V, family, subdomains, borrow, values_in(V, flux))
    out = _new_function(fits.output.space, flux, name)
    return fits.blend((terms for _, batches in fits.by_piece for terms in batches), out)


class Recovery:
    """The recovery operator of one space, prepared for many fluxes. Collective.

    It stores every patch's linear map, for the mesh's coordinates at this moment. For one flux,
    `recover` is faster and needs far less memory.

    Args:
        V: A Raviart–Thomas space, or that part of a mixed one: ``W.sub(i)``.
        method: See `recover`.
        subdomains: See `recover`.
        bad_vertices: See `recover`.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        method: str = "enriched",
        subdomains: MeshTags | None = None,
        *,
        bad_vertices: str = "enlarge",
    ) -> None:
        family, borrow = _choices(method, bad_vertices)
        self._V, self._fits = V, fit_everywhere(V, family, subdomains, borrow, None)

    @property
    def space(self) -> fem.FunctionSpace:
        """The space of the recovered flux."""
        return self._fits.output.space

    @property
    def report(self) -> Report:
        """How many patches needed which remedy, and their worst conditioning."""
        return self._fits.report

    def __call__(self, flux: fem.Function, out: fem.Function | None = None) -> fem.Function:
        """Recover a flux into ``out``, or into a new function, and return that. Collective."""
        owned = values_in(self._V, flux)
        if out is None:
            out = _new_function(self.space, flux, None)
        self._fits.output.check(out, flux.dtype)
        return self._fits.blend(self._terms(owned), out)

    def matrix(self) -> "PETSc.Mat":
        """Assemble the operator as a new distributed matrix. Collective.

        It takes ``flux.x.petsc_vec`` to ``recovered.x.petsc_vec``. If V is part of a mixed space,
        the columns are those of the whole mixed vector.
        """
        return matrix.assemble(self._V, self._fits)

    def _terms(self, owned: np.ndarray) -> Iterator[Terms]:
        # All messages go first, so that no rank waits for a neighbour's arithmetic.
        pieces = [(source.read(owned), batches) for source, batches in self._fits.by_piece]
        tasks = [(batch, values) for values, batches in pieces for batch in batches]
        return self._fits.map(lambda task: task[0].apply(task[1]), tasks)


def _choices(method: str, bad_vertices: str) -> tuple[Family, bool]:
    """The method, and whether bad vertices borrow."""
    for name, value, choices in (
        ("method", method, list(METHODS)),
        ("bad_vertices", bad_vertices, ["enlarge", "borrow"]),
    ):
        if value not in choices:
            raise ValueError(f"Unknown {name} {value!r}. Use {' or '.join(map(repr, choices))}.")
    return METHODS[method], bad_vertices == "borrow"


def _new_function(space: fem.FunctionSpace, flux: fem.Function, name: str | None) -> fem.Function:
    return fem.Function(space, name=name or f"{flux.name}_recovered", dtype=flux.dtype)
