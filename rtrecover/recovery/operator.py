"""`recover` for one flux, and `Recovery` for many."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags

from ..bridge.coefficients import values_in
from ..bridge.sharing import new_function
from ..bridge.spaces import recoverable, space_of
from ..fit.blending import Contributions
from ..fit.methods import METHODS, MethodFactory
from ..parallel.errors import collective, together
from . import matrix
from .pipeline import fit_everywhere
from .report import Report

if TYPE_CHECKING:
    from petsc4py import PETSc


@collective
def recover(
    flux: fem.Function,
    method: str = "enriched",
    subdomains: MeshTags | None = None,
    name: str | None = None,
    *,
    bad_vertices: str = "enlarge",
) -> fem.Function:
    """Recover a continuous field of higher order from a Raviart–Thomas or Nédélec one. Collective.

    A polynomial is fitted to the field on the cells around each vertex, and the fits are blended.
    The result is not conservative. The field may be real or complex, in single or double precision.
    Cells may be curved, with Lagrange or serendipity geometry, but the mesh must not be periodic.

    Args:
        flux: A function in ``("RT", k)`` or ``("N1curl", k)``, or that part of a mixed one:
            ``w.sub(i)``. One in ``("BDM", k)`` is recovered as its interpolant in RT_k; on
            quadrilaterals and hexahedra, from its own moments.
        method: ``"enriched"``, or ``"bank-li"`` for the operator of the paper.
        subdomains: Cell tags that name the materials. No fit then crosses an interface. Cells
            without a tag form one more material, as does each combination of tags. Parts that
            share no facet are kept apart.
        name: The result's name; by default the flux's, with ``_recovered`` added.
        bad_vertices: What to do where a vertex's own cells do not determine the fit:
            ``"enlarge"`` the patch, or ``"borrow"`` that of a good neighbour.

    Returns:
        A vector Lagrange function of degree k. With subdomains, or a flux that is two-sided on
        some inner facets, its space is discontinuous, and its values jump only there.

    Warns:
        RuntimeWarning: If a region is too thin to determine polynomials of degree k. Where it is
            one cell thick, degree k − 1 is recovered.

    Example:
        >>> recovered = rtrecover.recover(flux)
        >>> print(f"{rtrecover.probe(recovered, [0.25, 0.5])[0]:.1f}")  # π / √2
        2.2
    """
    make_method, borrow = choices(method, bad_vertices)
    return recover_by(make_method, flux, subdomains, name, borrow)[0]


@collective
def recover_by(
    make_method: MethodFactory,
    flux: fem.Function,
    subdomains: MeshTags | None,
    name: str | None = None,
    borrow: bool = False,
) -> tuple[fem.Function, np.ndarray]:
    """`recover` for a method that is given by its factory. Collective.

    Returns:
        The recovered field, and the owned cells at a vertex whose fit has a reduced degree.
    """
    V = space_of(flux)
    fits = fit_everywhere(V, recoverable(V), make_method, subdomains, borrow, values_in(V, flux))
    out = _new_function(fits.targets.space, flux, name)
    return fits.write(out), fits.reduced_cells


class Recovery:
    """The recovery operator of one space, prepared for many fluxes. Collective.

    It stores every patch's linear map, and fits them again when it finds that the mesh has moved.
    For one flux, `recover` is faster and needs far less memory.

    Args:
        V: A Raviart–Thomas, BDM or N1curl space, or that part of a mixed one: ``W.sub(i)``.
        method: See `recover`.
        subdomains: See `recover`.
        bad_vertices: See `recover`.

    Example:
        >>> recovery = rtrecover.Recovery(flux.function_space)
        >>> recovery.report.patches  # one for each vertex
        81
    """

    @collective
    def __init__(
        self,
        V: fem.FunctionSpace,
        method: str = "enriched",
        subdomains: MeshTags | None = None,
        *,
        bad_vertices: str = "enlarge",
    ) -> None:
        make_method, borrow = choices(method, bad_vertices)
        self._fit = partial(
            fit_everywhere, V, recoverable(V), make_method, subdomains, borrow, None
        )
        self._fits = self._fit()
        self._V = V
        self._mesh = V.mesh
        self._fitted_at = V.mesh.geometry.x.copy()

    @property
    def space(self) -> fem.FunctionSpace:
        """The space of the recovered flux."""
        return self._fits.targets.space

    @property
    def report(self) -> Report:
        """How many patches needed which remedy, and their worst conditioning."""
        return self._fits.report

    @collective
    def __call__(self, flux: fem.Function, out: fem.Function | None = None) -> fem.Function:
        """Recover a flux into ``out``, or into a new function, and return that. Collective.

        Example:
            >>> recovery = rtrecover.Recovery(flux.function_space)
            >>> out = recovery(flux, out=fem.Function(recovery.space))
            >>> np.allclose(out.x.array, rtrecover.recover(flux).x.array)
            True
        """
        owned = values_in(self._V, flux)
        if out is None:
            out = _new_function(self.space, flux, None)
        with together(self._mesh.comm):
            self._fits.targets.check(out, flux.dtype)
        self._follow_mesh()
        contributions = self._contributions(owned)
        fits = self._fits
        with together(self._mesh.comm):
            sums = np.zeros((*fits.sums.shape[:2], owned.shape[1]))
            for batch in contributions:
                batch.add_to(sums)
        return fits._replace(sums=sums).write(out)

    @collective
    def matrix(self) -> "PETSc.Mat":
        """Assemble the operator as a new distributed matrix. Collective.

        It takes ``flux.x.petsc_vec`` to ``recovered.x.petsc_vec``. If V is part of a mixed space,
        the columns are those of the whole mixed vector.

        Under MPI, call its ``destroy()`` on all ranks when you are done with it.

        Example:
            >>> R = rtrecover.Recovery(flux.function_space).matrix()
            >>> R.getSize()  # two values for each vertex, from one for each edge
            (162, 208)
            >>> _ = R.destroy()
        """
        self._follow_mesh()
        return matrix.assemble(self._V, self._fits)

    def _follow_mesh(self) -> None:
        """Fit all patches again if the mesh has moved on any rank. Collective."""
        x = self._mesh.geometry.x
        if self._mesh.comm.allreduce(not np.array_equal(x, self._fitted_at), op=MPI.LOR):
            self._fits = self._fit()
            self._fitted_at = x.copy()

    def _contributions(self, owned: np.ndarray) -> Iterator[Contributions]:
        """Apply each batch's stencils to a field with the values owned[dof, part]. Collective."""
        if self._fits.to_rt is not None:
            owned = self._fits.to_rt @ owned
        # All messages go first, so that no rank waits for a neighbour's arithmetic.
        pieces = [(source.read(owned), batches) for source, batches in self._fits.by_piece]
        tasks = [(batch, values) for values, batches in pieces for batch in batches]
        return self._fits.map(lambda task: task[0].apply(task[1]), tasks)


def choices(method: str, bad_vertices: str) -> tuple[MethodFactory, bool]:
    """Read two arguments of `recover`: return the method, and whether bad vertices borrow."""
    for name, value, known in (
        ("method", method, list(METHODS)),
        ("bad_vertices", bad_vertices, ["enlarge", "borrow"]),
    ):
        if value not in known:
            raise ValueError(f"Unknown {name} {value!r}. Use {' or '.join(map(repr, known))}.")
    return METHODS[method], bad_vertices == "borrow"


def _new_function(space: fem.FunctionSpace, flux: fem.Function, name: str | None) -> fem.Function:
    return new_function(space, flux.dtype, name or f"{flux.name}_recovered")
