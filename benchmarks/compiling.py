"""Time the README's example with empty caches, beside that of a release. It needs git's history.

The wait for the compiler is the first run's time less the second's.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from .timing import header, row

TOP, RELEASE = Path(__file__).parents[1], "4b1b124"


def wait_for_compiler(tree):
    """The seconds that the example in a tree's README takes more with empty caches."""
    example = subprocess.check_output([tree / ".ci/readme-example"], text=True)
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        settings = os.environ | {"XDG_CACHE_HOME": folder, "NUMBA_CACHE_DIR": folder}
        settings["PYTHONPATH"] = os.pathsep.join([str(tree), os.environ.get("PYTHONPATH", "")])
        for _ in range(2):
            start = time.perf_counter()
            command = [sys.executable, "-c", example]
            subprocess.run(command, cwd=folder, env=settings, check=True, capture_output=True)
            seconds.append(time.perf_counter() - start)
    return seconds[0] - seconds[1]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as released:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=TOP)
        subprocess.run(["tar", "-x", "-C", released], input=archive, check=True)
        # The two take turns, so that noise hits both alike.
        turns = [[wait_for_compiler(tree) for tree in (TOP, Path(released))] for _ in range(3)]
    ours, theirs = map(min, zip(*turns, strict=True))
    header("Seconds", f"At {RELEASE}", "Ratio")
    row(f"{ours:.1f}", f"{theirs:.1f}", f"{ours / theirs:.2f}")
