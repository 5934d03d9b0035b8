"""Fit the patches on every piece of a rank's work."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags
from scipy.sparse import csr_array

from ..bridge.bdm import restriction
from ..bridge.elements import Elements
from ..bridge.nodes import is_affine
from ..bridge.targets import Targets
from ..bridge.validity.verdict import verdict_on
from ..fit.blending import Contributions, Stencils
from ..fit.fitter import Fitter
from ..fit.methods import HIGHEST_ACCURATE_DEGREE, MethodFactory
from ..fit.remedies import Outcome, PatchSearch
from ..jit import compiler
from ..parallel.errors import together
from ..parallel.threads import map_in_threads, spare_cores
from ..parallel.warning import warn
from .pieces import DofSource, Pieces
from .report import Report, report_on
from .tabulation import tabulate_scheme

_CELLS_FOR_A_THREAD = 20_000  # Fewer cells do not pay for starting a thread.
_FIRST_DEPTH = 2  # The first ring of cells is the star, and the second shows that it is complete.

# The compiler knows nothing of MPI, and would report each compilation from every rank.
compiler.logger.addFilter(lambda _: MPI.COMM_WORLD.rank == 0)


class Fits(NamedTuple):
    """The results of all fits on a rank.

    Attributes:
        to_rt: Takes a BDM flux's owned values to those that the sources read.
        by_piece: Each piece's source; and its `Stencils`, if no values were given.
        sums: (target, axis, part) The recovered field, if values were given.
        targets: The nodes at which the field is recovered, and their space.
        report: How the patches fared.
        reduced_cells: The owned cells at a vertex whose patch was reduced.
        map: Runs tasks on this rank's spare cores.
    """

    to_rt: csr_array | None
    by_piece: list[tuple[DofSource, list[Stencils]]]
    sums: np.ndarray
    targets: Targets
    report: Report
    reduced_cells: np.ndarray
    map: Callable

    def write(self, out: fem.Function) -> fem.Function:
        """Write the recovered field into ``out``, and return that. Collective."""
        rows = math.prod(out.ufl_shape[:-1])
        parts = 2 if np.iscomplexobj(out.x.array) else 1
        self.targets.write(self.sums.reshape(*self.sums.shape[:2], rows, parts), out)
        return out


def fit_everywhere(
    V: fem.FunctionSpace,
    elements: Elements,
    make_method: MethodFactory,
    subdomains: MeshTags | None,
    borrow: bool,
    owned: np.ndarray | None,
) -> Fits:
    """Fit the patch of every vertex on this rank, and blend the fits. Collective.

    Args:
        V: The space that numbers the field's coefficients.
        elements: The field's element and the mesh's.
        make_method: Gives the constants of the fit.
        subdomains: The materials, whose interfaces no patch crosses.
        borrow: Whether a bad vertex takes a neighbour's patch, instead of enlarging its own.
        owned: (dof, part) This rank's coefficients. With None, each patch's linear map is kept
            instead, to be applied to any field.
    """
    comm = V.mesh.comm
    _check_degree(comm, elements)
    owned_cells = V.mesh.topology.index_map(elements.dim).size_local
    affine = is_affine(V.mesh)
    with together(comm):
        method = make_method(elements.cell.kind.name, elements.degree, elements.is_covariant)
        scheme = tabulate_scheme(elements.fitted(), method, affine)
        to_rt = restriction(V, elements)
        if owned is not None and to_rt is not None:
            owned = to_rt @ owned
    threads = min(spare_cores(comm), owned_cells // _CELLS_FOR_A_THREAD)
    threaded_map = partial(map_in_threads, threads)

    pieces = Pieces(V, elements, subdomains)
    flaw = verdict_on(V.mesh).reason
    by_piece = []
    outcomes = []
    conditioning = []
    reduced = []
    with together(comm):
        parts = 0 if owned is None else owned.shape[1]
        sums = np.zeros((pieces.targets.count, elements.dim, parts))
    add = partial(Contributions.add_to, out=sums)
    piece = pieces.local()
    depth = _FIRST_DEPTH
    while True:
        values = None if owned is None else piece.source.read(owned)
        with together(comm), _blaming(flaw):
            stencils: list[Stencils] = []
            collect = stencils.append if owned is None else add
            fitter = Fitter(piece.cells, scheme, piece.frontier, collect, values, threaded_map)
            search = PatchSearch(fitter)
            search.run(piece.centres, borrow)
            by_piece.append((piece.source, stencils))

            # The owner of a vertex's first cell counts its patch.
            fitted = search.outcomes != Outcome.NOT_FITTED
            first = piece.first_cells()
            mine = fitted & (first >= 0) & (first < owned_cells)
            outcomes.append(search.outcomes[mine])
            conditioning.append(search.conditioning[mine])
            left_over = piece.centres[~fitted[piece.centres]]
            reduced.append(piece.corners(np.flatnonzero(search.outcomes == Outcome.REDUCED)).cells)
        if not comm.allreduce(len(left_over) > 0, op=MPI.LOR):
            break
        piece = pieces.around(piece.corners(left_over), depth)
        depth = 2 * depth

    report = report_on(comm, np.concatenate(outcomes), np.concatenate(conditioning))
    if report.reduced:
        warn(
            comm,
            "thin",
            f"{report.reduced} of {report.patches} patches lie in a mesh or material too small or "
            f"thin to determine a polynomial of degree {elements.degree}. The recovered flux is "
            "of lower order there. Refine until each region is two cells thick.",
        )
    cells = np.unique(np.concatenate(reduced))
    cells = cells[cells < owned_cells]
    return Fits(to_rt, by_piece, sums, pieces.targets, report, cells, threaded_map)


@contextmanager
def _blaming(flaw: str | None) -> Iterator[None]:
    """A block whose algebra, if it fails on a mesh with this flaw, names the flaw as the cause."""
    try:
        yield
    except np.linalg.LinAlgError as error:
        if flaw is None:
            raise
        raise ValueError(f"Nothing can be recovered, since {flaw}") from error


def _check_degree(comm: MPI.Comm, elements: Elements) -> None:
    """Refuse a degree that is not supported, and warn of one that loses digits. Collective."""
    highest = elements.cell.highest_degree
    if elements.degree > highest:
        raise ValueError(
            f"The flux has degree {elements.degree}, but on {elements.cell} cells recovery is "
            f"supported up to degree {highest}. Use a lower degree on a finer mesh."
        )
    if elements.degree > HIGHEST_ACCURATE_DEGREE:
        warn(
            comm,
            "degree",
            f"The flux has degree {elements.degree}. Beyond degree {HIGHEST_ACCURATE_DEGREE}, "
            "rounding leaves the recovered flux only about six digits. Use a lower degree on a "
            "finer mesh.",
        )
