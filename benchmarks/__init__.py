"""Benchmarks. Run each from the top folder, as `python -m benchmarks.<name>`."""

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")  # before any library starts its threads

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheels need it first)
