"""The sums of squares by which a solution and its residual are judged."""

from typing import NamedTuple

from numpy import ndarray

from ...jit.compiler import inlined, kernel


class Units(NamedTuple):
    """What makes flows and drops in the scalar comparable.

    Attributes:
        resistances: (cell, flux function) The drop for a unit of flow.
        conductances: (cell) The flow out of the cell, or into its reaction, for a unit of scalar.
        reactions: (cell) The reaction's part of that.
    """

    resistances: ndarray
    conductances: ndarray
    reactions: ndarray


@inlined
def square(z: complex) -> float:
    """|z|²."""
    return z.real * z.real + z.imag * z.imag


@kernel
def sum_squares(units: Units, rounding: float, load: ndarray, x: ndarray, rest: ndarray) -> tuple:
    """Seven sums over the arrays [cell, unknown], of which ``rest`` is the residual.

    Returns:
        The energies of the law's residual, of the flux, and of the scalar's rounding; then the
        cells' imbalance and throughput, first as flows and then as drops.
    """
    law = flux = noise = imbalances = throughputs = imbalance_drops = throughput_drops = 0.0
    fluxes = units.resistances.shape[1]
    for cell in range(len(x)):
        level = driving = through = imbalance = 0.0
        for i in range(fluxes):
            law += square(rest[cell, i]) / units.resistances[cell, i]
            flux += square(x[cell, i]) * units.resistances[cell, i]
            through += square(x[cell, i])
            driving += square(load[cell, i])
        for i in range(fluxes, x.shape[1]):
            level += square(x[cell, i])
            through += square(load[cell, i])
            imbalance += square(rest[cell, i])
        conductance = units.conductances[cell]
        noise += (level + driving) * conductance * square(rounding)
        through += level * (square(rounding * conductance) + square(units.reactions[cell]))
        imbalances, throughputs = imbalances + imbalance, throughputs + through
        imbalance_drops += imbalance / square(conductance)
        throughput_drops += through / square(conductance)
    return law, flux, noise, imbalances, throughputs, imbalance_drops, throughput_drops
