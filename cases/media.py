"""Rough permeabilities: SPE10's layers, and log-normal fields."""

import os
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from scipy.ndimage import gaussian_filter

import rtrecover

BLOCK = np.array([20.0, 10.0, 2.0])  # SPE10's, in feet


def spe10(layer):
    """(x, y) A layer's permeability in mD, from the folder $RTRECOVER_SPE10; None without it."""
    folder = os.environ.get("RTRECOVER_SPE10")
    if not folder:
        return None
    return (
        np.loadtxt(Path(folder) / f"layer{layer:02}.csv.gz", delimiter=",")[:, 0].reshape(220, 60).T
    )


def spe10_model():
    """(x, y, z) All blocks' kx = ky, and their kz; None without $RTRECOVER_SPE10/whole.npz."""
    path = Path(os.environ.get("RTRECOVER_SPE10", ""), "whole.npz")
    if not path.is_file():
        return None
    with np.load(path) as arrays:
        return arrays["kx"].T.astype(float), arrays["kz"].T.astype(float)


def log_normal(shape, contrast, seed=0, correlation=1.0):
    """Blocks whose logarithms are smoothed noise, scaled to span this contrast."""
    noise = gaussian_filter(np.random.default_rng(seed).normal(size=shape), correlation)
    return contrast ** ((noise - noise.min()) / np.ptp(noise))


def reservoir(blocks, comm=MPI.COMM_WORLD, vertical=None, **options):
    """The mesh of these blocks, each cell's permeability, and tags: 1 at y = 0, and 2 opposite.

    With the blocks' `vertical` permeability it is a diagonal tensor. The options are DOLFINx's.
    """
    dim = blocks.ndim
    extent = BLOCK[:dim] * blocks.shape
    create = mesh.create_rectangle if dim == 2 else mesh.create_box
    msh = create(comm, [np.zeros(dim), extent], blocks.shape, **options)
    cells = np.arange(msh.topology.index_map(dim).size_local, dtype=np.int32)
    middles = mesh.compute_midpoints(msh, dim, cells)[:, :dim]
    index = tuple((middles / BLOCK[:dim]).astype(int).T)
    permeability = blocks[index]
    if vertical is not None:
        diagonals = np.column_stack([permeability, permeability, vertical[index]])
        permeability = diagonals[:, :, None] * np.eye(3)
    ends = mesh.locate_entities_boundary(
        msh, dim - 1, lambda x: np.isclose(abs(x[1] - extent[1] / 2), extent[1] / 2)
    )
    far = mesh.compute_midpoints(msh, dim - 1, ends)[:, 1] > 1
    return msh, permeability, mesh.meshtags(msh, dim - 1, ends, (1 + far).astype(np.int32))


def driven(msh, permeability, tags, degree, **more):
    """U = 1 on the tag 1 and u = 0 on the tag 2, between walls."""
    return rtrecover.MixedProblem(
        msh,
        degree,
        diffusion=permeability,
        dirichlet={1: 1, 2: 0},
        neumann=0,
        facet_tags=tags,
        **more,
    )
