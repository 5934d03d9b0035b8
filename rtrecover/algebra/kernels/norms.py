"""The norms by which `solver.system.System.error` judges a solution of the mixed system."""

from typing import NamedTuple

from numpy import ndarray

from ...jit.compiler import inlined, kernel


class Weights(NamedTuple):
    """The system's diagonal, which makes flows and drops in the scalar comparable.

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
    """The squared magnitude of a real or complex number."""
    return z.real * z.real + z.imag * z.imag


@kernel(
    weights={"resistances": "cell, _ <= unknown", "conductances": "cell", "reactions": "cell"},
    load="cell, unknown",
    x="cell, unknown",
    residual="cell, unknown",
)
def squared_norms(
    weights: Weights, epsilon: float, load: ndarray, x: ndarray, residual: ndarray
) -> tuple:
    """Sum the squared norms of a solution and its residual over the cells.

    Args:
        weights: The system's diagonal.
        epsilon: The relative rounding of the arrays.
        load: (cell, unknown) The right-hand side, with the flux's unknowns first.
        x: (cell, unknown) The solution.
        residual: (cell, unknown) Its residual.

    Returns:
        The energies of the constitutive law's residual, of the flux, and of the scalar's rounding;
        then the cells' imbalance and throughput, first as flows and then as drops.
    """
    law = flux = rounding = imbalances = throughputs = imbalance_drops = throughput_drops = 0.0
    fluxes = weights.resistances.shape[1]
    for cell in range(len(x)):
        scalar = flux_load = throughput = imbalance = 0.0
        for i in range(fluxes):
            law += square(residual[cell, i]) / weights.resistances[cell, i]
            flux += square(x[cell, i]) * weights.resistances[cell, i]
            throughput += square(x[cell, i])
            flux_load += square(load[cell, i])
        for i in range(fluxes, x.shape[1]):
            scalar += square(x[cell, i])
            throughput += square(load[cell, i])
            imbalance += square(residual[cell, i])
        conductance = weights.conductances[cell]
        rounding += (scalar + flux_load) * conductance * square(epsilon)
        throughput += scalar * (square(epsilon * conductance) + square(weights.reactions[cell]))
        imbalances += imbalance
        throughputs += throughput
        imbalance_drops += imbalance / square(conductance)
        throughput_drops += throughput / square(conductance)
    return law, flux, rounding, imbalances, throughputs, imbalance_drops, throughput_drops
