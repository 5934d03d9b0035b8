"""Count what the busiest rank fetches and sends, for k = 2 on a square of perturbed triangles."""

import subprocess
import sys
from unittest.mock import patch

from mpi4py import MPI

import numpy as np

import rtrecover
from rtrecover.parallel import halo, messages

from .timing import grid, header, row, smooth_flux

WORLD = MPI.COMM_WORLD


def sent_during(call):
    """The result, and the ranks, messages and bytes that were sent to others."""
    with patch.object(messages, "_send", wraps=messages._send) as send:
        result = call()
    outgoing = (each for call in send.call_args_list for each in call.args[1].items())
    sent = [(rank, array.nbytes) for rank, array in outgoing if rank != WORLD.rank]
    return result, [len({rank for rank, _ in sent}), len(sent), sum(size for _, size in sent)]


def count(n):
    """The figures of the table, each the largest on any rank."""
    flux, fetched, around = smooth_flux(grid("unstructured", n), 2), [], halo.Halo.around

    def recording(*arguments):
        records, frontier = around(*arguments)
        fetched.append(records["cell"])
        return records, frontier

    with patch.object(halo.Halo, "around", recording):
        recovery, set_up = sent_during(lambda: rtrecover.Recovery(flux.function_space))
    _, again = sent_during(lambda: recovery(flux))
    topology, cells = flux.function_space.mesh.topology, np.unique(np.concatenate(fetched))
    first, end = topology.index_map(2).local_range
    foreign, cut = (
        int(((cells < first) | (cells >= end)).sum()),
        len(topology.interprocess_facets()),
    )
    figures = [end - first, cut, foreign, foreign / cut, *set_up, *again[1:]]
    return np.max(WORLD.allgather(figures), axis=0)


def report(most):
    row(
        WORLD.size,
        *(f"{figure:,.0f}" for figure in most[:3]),
        f"{most[3]:.1f}",
        f"{most[4]:.0f}",
        *(f"{number:.0f}, {size / 1e3:,.0f} kB" for number, size in most[5:].reshape(2, 2)),
    )


if __name__ == "__main__":
    if WORLD.size > 1:
        for n in (100, 400):
            report(count(n))
    else:
        header(
            "Ranks",
            "Owned cells",
            "Cut edges",
            "Halo cells",
            "Halo / cut",
            "Neighbours",
            "Messages to set up",
            "Messages a call",
        )
        for ranks in (2, 4, 8, 16):
            subprocess.run(
                ["mpiexec", "-n", str(ranks), sys.executable, "-m", __spec__.name], check=True
            )
