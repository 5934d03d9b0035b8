"""What the checks add to a solve on 100,000 cells, and to a further time step.

Each figure is a share of the processor time within one run, so a busy machine does not spoil it.
"""

import contextlib
import time
from unittest import mock

import numpy as np
from dolfinx import fem

import rtrecover
from rtrecover.cellwise.regions import QuadraturePoints
from rtrecover.cellwise.rules import adaptive
from rtrecover.equation import containers, equation
from rtrecover.model import conductivity, snapshot
from rtrecover.solver import discretisation, options, system

from .solver import ours
from .timing import grid, header, row

CHECKS = {
    "Mesh": [
        (rtrecover.problem, "check_geometry"),
        (rtrecover.problem, "warn_of_cracks"),
        (equation, "check_geometry"),
        (system, "FloatingParts"),
    ],
    "Data": [
        (conductivity, "properties_of"),
        (adaptive, "summarise_data"),
        (discretisation, "warn_of_flat_cells"),
        (discretisation, "warn_of_dominant_drift"),
    ],
    "True residual": [(system.System, "residual"), (system.System, "error")],
    "Changes": [
        (equation, "digest"),
        (snapshot, "digest"),
        (containers.Containers, "report"),
        (options.Settings, "with_database"),
    ],
}


def timed(function, seconds):
    def wrapper(*arguments):
        if isinstance(arguments[0], QuadraturePoints):
            _ = arguments[0].volume  # is cached, and the integral needs it anyway
        start = time.process_time()
        result = function(*arguments)
        is_load = function.__name__ == "residual" and arguments[-1] is None
        seconds.append(0 if is_load else time.process_time() - start)
        return result

    return wrapper


def calls_during(task):
    """The seconds of each call of each patched function, and those of the whole task."""
    calls = {place: [] for places in CHECKS.values() for place in places}
    with contextlib.ExitStack() as patches:
        for (owner, name), seconds in calls.items():
            wrapper = timed(getattr(owner, name), seconds)
            patches.enter_context(mock.patch.object(owner, name, wrapper))
        start = time.process_time()
        task()
        return calls, time.process_time() - start


def shares(task):
    """Each kind's time, over that of the rest of the task."""
    calls, whole = calls_during(task)
    seconds = [sum(sum(calls[place]) for place in places) for places in CHECKS.values()]
    return [each / (whole - sum(seconds)) for each in seconds]


def transport(msh, degree):
    """A step of implicit Euler whose every coefficient is an array, and so must be looked at."""
    dim = msh.topology.dim
    ones = np.ones(msh.topology.index_map(dim).size_local)
    old = fem.Function(fem.functionspace(msh, ("DG", degree - 1)))
    old.x.array[:] = 1
    vectors = np.outer(ones, np.eye(dim)[0])
    return rtrecover.MixedProblem(msh, degree, old, ones, vectors, 100 * ones, body_force=vectors)


def median(runs):
    middle = sorted(runs, key=sum)[len(runs) // 2]
    return [*middle, sum(middle)]


def measure(dim, n, degree, repeats=5):
    """The shares in Poisson's problem; and in the first and a further step of a transport."""
    for warm_up in (ours, lambda *given: transport(*given).solve()):
        warm_up(grid("structured", 3, dim), degree)
    meshes = [grid("structured", n, dim) for _ in range(repeats)]
    poisson = [shares(lambda: ours(meshes.pop(), degree)) for _ in range(repeats)]
    problem = transport(grid("structured", n, dim), degree)
    first, *further = [shares(problem.solve) for _ in range(1 + repeats)]
    runs = {"Poisson": poisson, "Transport": [first], "A further step": further}
    return {name: median(each) for name, each in runs.items()}


if __name__ == "__main__":
    header("Dimension", "k", "Solve", *CHECKS, "All")
    for dim, n, degree in ((2, 224, 1), (2, 224, 2), (2, 224, 3), (3, 26, 1)):
        for name, figures in measure(dim, n, degree).items():
            row(dim, degree, name, *(f"{share:.1%}" for share in figures))
