"""The tables by which the kernel moves particles: a velocity with one flow through each facet."""

import math

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, MeshTags
from ufl.core.expr import Expr

from ..algebra.batched import chunks
from ..bridge.meshes import check_geometry
from ..cellwise.functions import updated_ghosts
from ..cellwise.regions import Region
from ..equation.data import Data, Reader
from ..jit.compiler import read_only
from ..parallel.errors import together
from .bernstein import Bernstein, bernstein, multiplications, nodal_rule, partners
from .kernels.particles import BOUNDARY_SIDE, WALL, Tables, Terms
from .kernels.radial import RadialTables
from .neighbours import Neighbours
from .pores import pore_densities
from .sinks import find_sinks
from .velocity import functions_in, height_rates, is_flux, split_factor
from .wells.closure import RadialFlux
from .wells.tables import flows_in, radial_tables

# A flow through a side is none if it is this share of the cell's greatest, in either precision.
_NOISE = {np.dtype(np.float64): 1e-9, np.dtype(np.float32): 1e-5}
_FEW_TERMS = 9  # Loops over so many terms are unrolled: up to a biquadratic polynomial's.
_DEAD = 1e-13  # a cell whose flow is this share of its neighbour's holds only rounding
_SAME_FLOW = 1e-3  # the share by which two sides with their own unknowns may differ


class Flow:
    """A velocity and a porosity on the owned cells. Collective.

    Args:
        msh: The mesh.
        velocity: A function or an expression.
        porosity: Scalar data.
        cell_tags: The tags that the porosity may refer to.
        radial: Radial parts to add to the velocity's function, which must then be a flux or its
            opposite.

    Attributes:
        cells: Those cells.
        neighbours: The twins of their sides.
        ownership: Numbers the cells of all ranks.
        basis: That of the rates.
        holes: (cell) Whether the velocity is not finite there. Such a cell is left out.
        inflows: (cell, side) What enters through each side, in some unit.
        speeds: (cell) The greatest rate, in the same unit.
        spread_sources: (cell) Whether it holds a source that is as concentrated as a well.
        tables: What the kernel needs of the polynomials.
        radial: What it needs of the radial parts, if there are any.
    """

    def __init__(
        self,
        msh: Mesh,
        velocity: Expr,
        porosity: Data = 1.0,
        cell_tags: MeshTags | None = None,
        radial: RadialFlux | None = None,
    ) -> None:
        check_geometry(msh)
        functions = functions_in(velocity)
        precision = msh.geometry.x.dtype
        self.cells = Region.whole(msh)
        neighbours = Neighbours(msh)
        self.neighbours = neighbours
        self.ownership = neighbours.ownership
        self._noise = _NOISE[precision]
        read = Reader(msh, np.result_type(precision, *(f.dtype for f in functions)), cell_tags)
        with updated_ghosts(*functions, *functions_in(porosity)):
            velocity, factor, sign = split_factor(velocity, self.cells, read)
            self.basis, rates = height_rates(velocity, self.cells, read)
            pores = pore_densities(
                self.cells, read(porosity, "porosity"), factor, self.basis.degree
            )
        rates *= sign
        self.holes = ~np.isfinite(rates).all(axis=(1, 2))
        rates[self.holes] = 0

        holes = np.broadcast_to(self.holes[:, None], neighbours.cells.shape).astype(np.uint8)
        is_parted = (holes | neighbours.across(holes)) > 0
        for function in functions_in(velocity):
            is_parted |= neighbours.parted_by(function.function_space)
        beyond = self._join(rates, neighbours, is_parted)
        passages = neighbours.passages()
        with together(msh.comm):
            self.radial = self._add_radial(radial, sign, beyond) if radial else None
        greatest = msh.comm.allreduce(self.speeds.max(initial=0), op=MPI.MAX)
        noise = self._noise * self.speeds + _DEAD * greatest
        sinks, self.spread_sources = find_sinks(self.cells, self.inflows, noise, is_flux(velocity))
        with together(msh.comm):
            self.tables = self._tables(rates, *pores, beyond, passages, sinks)

    def rates(self, cells: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """(point, side) The rates at which the heights change, relative to the cell's speed.

        Args:
            cells: (point) The owned cell of each point.
            heights: (point, side) Where it lies in that cell.
        """
        rates = np.empty_like(heights)
        for part in chunks(len(cells), self.basis.exponents.size):
            terms = self.basis(heights[part]) / self.basis.multiples
            rates[part] = np.einsum("pst,pt->ps", self.tables.rates[cells[part]], terms)
        return rates

    def _join(self, rates: np.ndarray, neighbours: Neighbours, is_parted: np.ndarray) -> np.ndarray:
        """Give twins exactly opposite rates, and walls none; return what lies beyond each side.

        Where the velocity's space parts the twins, they are joined only if they carry the same
        flow. Otherwise the facet is a slit, whose sides are boundary. The rates are changed in
        place, and `inflows` and `speeds` are set from them.
        """
        terms = neighbours.terms_on_sides(self.basis)
        own = np.take_along_axis(rates, terms, axis=2)
        speeds = np.broadcast_to(_largest(rates)[:, None], is_parted.shape)
        theirs = -neighbours.across(own)
        their_speeds = neighbours.across(speeds)
        is_dead = speeds <= _DEAD * _largest(their_speeds)[:, None]
        rates[is_dead[:, 0]] = 0
        speeds = np.where(is_dead, 0, speeds)
        own[is_dead] = 0
        their_speeds = neighbours.across(speeds)

        allowed = _SAME_FLOW * np.maximum(_largest(own, 2), _largest(theirs, 2))
        allowed += _DEAD * np.maximum(speeds, their_speeds)
        is_same = _largest(own - theirs, 2) <= allowed
        is_joined = (neighbours.cells >= 0) & (is_same | ~is_parted)

        # The slower cell has the smaller error, and so the greater say.
        sums = (speeds + their_speeds).clip(min=np.finfo(float).tiny)
        means = (their_speeds / sums)[..., None] * own + (speeds / sums)[..., None] * theirs
        means[np.minimum(speeds, their_speeds) == 0] = 0
        own = np.where(is_joined[..., None], means, own)
        scales = np.where(is_joined, np.minimum(speeds, their_speeds), speeds)
        is_wall = _largest(own, 2) <= self._noise * scales
        own[is_wall] = 0

        # The other heights make up for the change, each in the terms that vanish on its side.
        np.put_along_axis(rates, terms, own, axis=2)
        shares = self.basis.exponents.T / self.basis.degree
        for sides in np.unique(partners(self.cells.reference), axis=0):
            excess = sum(rates[:, side] for side in sides)
            for side in sides:
                rates[:, side] -= shares[side] * excess
        self.inflows = own.mean(axis=2)
        self.speeds = _largest(rates)
        return np.where(is_wall, WALL, np.where(is_joined, neighbours.cells, BOUNDARY_SIDE))

    def _add_radial(self, radial: RadialFlux, sign: int, beyond: np.ndarray) -> RadialTables:
        """Count the radial parts among the flows, open the sides that they pass, and table them."""
        near = radial.near.cells
        inflows, speeds = flows_in(radial)
        self.inflows[near] += sign * inflows
        self.speeds[near] += speeds
        passed = np.where(radial.is_fixed, BOUNDARY_SIDE, self.neighbours.cells[near])
        beyond[near] = np.where(radial.is_passed, passed, beyond[near])
        return radial_tables(radial, sign, self.speeds)

    def _tables(
        self,
        rates: np.ndarray,
        pore_basis: Bernstein,
        pores: np.ndarray,
        beyond: np.ndarray,
        passages: np.ndarray,
        sinks: np.ndarray,
    ) -> Tables:
        """The kernel's tables, with each cell's rates and pores scaled to about one."""
        cell = self.cells.reference
        geometry = self.cells.geometry
        speeds = np.where(self.speeds > 0, self.speeds, 1)
        volumes = pores.mean(axis=1)
        rates *= self.basis.multiples
        rates /= speeds[:, None, None]
        pores = pores * pore_basis.multiples / np.where(volumes > 0, volumes, 1)[:, None]
        products, (rate_terms, pore_terms) = multiplications(self.basis, pore_basis)

        shape_basis = bernstein(cell, geometry.degree)
        shape_products, [shape_terms] = multiplications(shape_basis)
        fit = shape_basis.fit(nodal_rule(cell, geometry.element.points)) * shape_basis.multiples
        nodes = geometry.nodes(geometry.cells)[..., : cell.dim].swapaxes(1, 2)
        shapes = np.dstack([np.tensordot(nodes - nodes[..., :1], fit, 1), nodes[..., :1]])
        return Tables(
            rates=read_only(rates, np.float64),
            pores=read_only(pores, np.float64),
            paces=read_only(volumes / speeds, np.float64),
            shapes=read_only(shapes, np.float64),
            beyond=read_only(beyond, np.int64),
            passages=read_only(passages, np.uint8),
            sinks=read_only(sinks, np.uint8),
            sides=tuple(range(len(cell.sides))),
            axes=tuple(range(cell.dim)),
            partners=read_only(partners(cell), np.uint8),
            products=read_only(products, np.uint32),
            rate_terms=_terms(rate_terms),
            pore_terms=_terms(pore_terms),
            shape_products=read_only(shape_products, np.uint32),
            shape_terms=_terms(shape_terms),
            first=self.ownership.first,
            degree=max(self.basis.degree, pore_basis.degree),
        )


def _terms(entries: np.ndarray) -> Terms:
    unsigned = read_only(entries, np.uint32)
    return tuple(unsigned) if len(entries) <= _FEW_TERMS else unsigned


def _largest(values: np.ndarray, axes: int = 1) -> np.ndarray:
    """The greatest magnitude of the values, for each index of their first ``axes`` axes."""
    rows = values.reshape(*values.shape[:axes], math.prod(values.shape[axes:]))
    # NumPy is slow to reduce along a short last axis.
    return np.abs(np.moveaxis(rows, -1, 0), order="C").max(axis=0)
