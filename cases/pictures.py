"""Pictures and files that work on any number of ranks."""

import os
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, io
from matplotlib import image, tri
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from rtrecover.bridge import versions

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


def write_for_paraview(name, *functions):
    """Write Lagrange functions of one element to a VTX folder."""
    with io.VTXWriter(WORLD, result(name), list(functions)) as writer:
        writer.write(0.0)
    say("wrote", result(name))


def panels(count, width=4.2, height=3.9):
    """A figure, and a row of axes in it."""
    figure = Figure(figsize=(count * width, height), dpi=110, layout="constrained")
    return figure, figure.subplots(1, count)


def save(figure, name):
    """Write a PNG. Every rank has drawn its own cells on white, so the darkest pixel wins."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = WORLD.reduce(np.array(canvas.buffer_rgba()), op=np.minimum)
    if WORLD.rank == 0:
        image.imsave(result(name), pixels)
    say("wrote", result(name))


def _frame(axes, msh, title):
    """Set the same limits on all ranks; return the owned cells' corners."""
    owned = msh.topology.index_map(2).size_local
    x = msh.geometry.x[versions.geometry_nodes(msh)[:owned, :3], :2]
    low = WORLD.allreduce(x.min(axis=(0, 1), initial=np.inf), op=np.minimum)
    high = WORLD.allreduce(x.max(axis=(0, 1), initial=-np.inf), op=np.maximum)
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal", title=title)
    return x


def _triangles(x):
    return tri.Triangulation(*x.reshape(-1, 2).T, np.arange(3 * len(x)).reshape(-1, 3))


def draw_mesh(axes, msh, title):
    """Draw the edges."""
    x = _frame(axes, msh, title)
    if len(x):
        axes.triplot(_triangles(x), color="black", linewidth=0.25)


def draw_field(axes, msh, scalar, title, scale):
    """Draw a UFL scalar, linear on each cell, in the colours of a `ScalarMappable`."""
    x, corners = _frame(axes, msh, title), np.array([[0.0, 0], [1, 0], [0, 1]])
    values = fem.Expression(scalar, corners).eval(msh, np.arange(len(x), dtype=np.int32))
    if len(x):
        colours = {"norm": scale.norm, "cmap": scale.cmap}
        axes.tripcolor(_triangles(x), values.real.ravel(), shading="gouraud", **colours)


def draw_curves(axes, cells, curves, title):
    """Draw named errors against the number of cells."""
    for name, errors in curves.items():
        axes.loglog(cells, errors, marker="o", markersize=3, label=name)
    axes.set(xlabel="cells", title=title)
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")
