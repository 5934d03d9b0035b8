"""What the benchmarks print and draw, on any number of ranks."""

import os
from pathlib import Path

from mpi4py import MPI

from matplotlib.figure import Figure

WORLD = MPI.COMM_WORLD


def say(*words):
    """Print on rank 0."""
    if WORLD.rank == 0:
        print(*words, flush=True)


def result(name):
    """A path in the folder $RTRECOVER_RESULTS, or else in ./results."""
    folder = Path(os.environ.get("RTRECOVER_RESULTS", "results"))
    folder.mkdir(parents=True, exist_ok=True)
    return folder / name


def panels(count, width=4.2, height=4.4):
    """A figure, and a row of axes in it."""
    figure = Figure(figsize=(count * width, height), dpi=110, layout="constrained")
    return figure, figure.subplots(1, count)


def save(figure, name):
    """Write rank 0's figure."""
    if WORLD.rank == 0:
        figure.savefig(result(name))
    say("wrote", result(name))


def draw_curves(axes, cells, curves, title):
    """Draw named errors against the number of cells."""
    for name, errors in curves.items():
        axes.loglog(cells, errors, marker="o", markersize=3, label=name)
    axes.set(xlabel="cells", title=title)
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.grid(alpha=0.3)
    legend_below(axes)


def legend_below(axes):
    """A legend that hides no curve."""
    axes.legend(
        loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=2, fontsize="small", frameon=False
    )
