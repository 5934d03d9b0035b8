"""Make a dual pair from the primal one, where its solution is a multiple of that plus a constant.

That is so for the flow between two terminals, and for the work of a source. The new pair's gap is
measured like any other, so no bound rests on the comparison of the loads.
"""

from mpi4py import MPI

import numpy as np

from ..certificate.pair import Pair, Potentials, make_pair
from ..model.model import Model
from ..model.trial import Flux
from .projection import FLUX_ROUNDING

_ALIKE = 1e-10  # Loads that differ by this share add its square to a relative width.


def multiple_of(pair: Pair, dual: Model) -> Pair | None:
    """A pair for a dual of the pair's model, if it takes no solve; or else None. Collective."""
    found = None if pair.split or dual.wells else _factor_and_level(pair.model, dual)
    if found is None:
        return None
    factor, level = found
    potential, flux = pair.trial
    local = factor * potential.local + level
    nearest = Potentials.of(dual, local[:, 0]).nearest(local)
    return make_pair(dual, nearest, Flux(flux.basis, factor * flux.local))


def _factor_and_level(model: Model, dual: Model) -> tuple[float, float] | None:
    """The a and b for which a u + b solves the dual model, as far as the mixed method can tell."""
    spaces = model.spaces
    given = [each.real for each in model.loads(spaces.extended).arrays]
    wanted = [each.real for each in dual.loads(spaces.extended).arrays]
    # A constant solves the model whose boundary values it is, unless a reaction drains it.
    ones = np.full(spaces.no_sides().shape, float(model.matrices.reaction is None))
    constant = [each.real for each in model.dual(values=ones).loads(spaces.extended).arrays]

    def share(part: list[np.ndarray], whole: list[np.ndarray]) -> float:
        """The multiple of a part that comes nearest to the whole."""
        products = [float(sum(map(np.vdot, part, each))) for each in (whole, part)]
        overlap, square = spaces.comm.allreduce(np.array(products))
        return float(overlap / (square or 1))

    def less(whole: list[np.ndarray], factor: float, part: list[np.ndarray]) -> list[np.ndarray]:
        return [a - factor * b for a, b in zip(whole, part, strict=True)]

    varying = less(given, share(constant, given), constant)
    factor = share(varying, less(wanted, share(constant, wanted), constant))
    left = less(wanted, factor, given)
    level = share(constant, left)

    # The three kinds of loads have different units, so each is judged by its own size.
    loads = less(left, level, constant), given, wanted
    sizes = np.array([[abs(each).max(initial=0) for each in arrays] for arrays in loads])
    spaces.comm.Allreduce(MPI.IN_PLACE, sizes, op=MPI.MAX)
    misfits, given_sizes, wanted_sizes = sizes
    rounding = FLUX_ROUNDING * abs(factor) * given_sizes
    allowed = _ALIKE * np.maximum(wanted_sizes, [abs(level), 0, 0])
    return (factor, level) if (misfits + rounding <= allowed).all() else None
