"""Find a potential whose misfit with a given flux is small.

Any potential gives a bound, so nothing here need converge. Each cell's own best fit is averaged at
the nodes, and then improved by conjugate gradients.
"""

import numpy as np

from ..algebra import batched
from ..algebra.flexible_cg import flexible_cg
from ..certificate.pair import Potentials
from ..model.fit import PotentialFit
from ..model.model import Model
from ..model.trial import Flux, Potential, Trial
from .preconditioner import product_and_preconditioner
from .scalar import with_mean

_MOST_STEPS = 150  # Ten to thirty are usual. Beyond this many, a higher degree gains more.


def find_potential(model: Model, flux: Flux, scalar: np.ndarray, negligible: float) -> Potential:
    """A potential for a flux and the scalar[cell, function] that goes with it. Collective.

    The steps stop once they lower the squared gap by less than a ``negligible`` amount.
    """
    spaces = model.spaces
    potentials = Potentials.of(model, scalar[:, 0])
    sign = model.matrices.sign
    stiffness, load = model.diffusion.normal_equations(spaces.potentials, flux, sign)
    load = load.astype(spaces.dtype, copy=False)

    fitted = np.empty_like(load)
    for cells in batched.chunks(len(load), len(spaces.potentials) ** 2):
        fitted[cells] = with_mean(
            spaces.potentials, stiffness[cells], load[cells], scalar[cells, 0]
        )
    start = potentials.nearest(fitted, stiffness.diagonals())  # The better conductor counts more.
    del fitted  # On a large mesh, the peak of memory is yet to come.

    fit = PotentialFit(Trial(start, flux), scalar, sign, model.side_resistances(), stiffness, load)
    for term in model.terms:
        term.add_fit(fit)
    nodes = potentials.nodes
    free = nodes.without(potentials.lifting.fixed[nodes.numbers])
    apply, precondition = product_and_preconditioner(spaces, fit, free)
    load = free.assemble(fit.load)
    del fit  # The cells' loads make room for the iteration.
    step, _ = flexible_cg(apply, precondition, free.dot, load, _MOST_STEPS, negligible)
    free.gather(step, add_to=start.local)
    return start
