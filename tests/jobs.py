"""Start a job of several ranks from a serial test."""

import os
import shutil
import sys

import pytest

needs_mpiexec = pytest.mark.skipif(not shutil.which("mpiexec"), reason="needs mpiexec")


def job(script, ranks=2, **variables):
    """The arguments with which `subprocess` runs a script, with more environment variables."""
    # Open MPI would take this for a rank of the job that the tests' own MPI has started.
    outside = ("OMPI_", "PMIX_", "ORTE_", "PRTE_")
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(outside) or "ALLOW" in name or "rmaps" in name
    }
    command = ["mpiexec", "-n", str(ranks), sys.executable, "-c", script]
    return {"args": command, "env": environment | variables, "text": True}
