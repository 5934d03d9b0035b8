"""`write` replaces a file only when the new one is whole."""

import os
import resource
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest

import rtrecover
from meshes import WORLD
from problems import driven, square
from rtrecover.output import vtu

OLDER = b"the older file"
LAST = WORLD.rank == WORLD.size - 1


@pytest.fixture
def path(tmp_path):
    if WORLD.rank == 0:
        (tmp_path / "a.vtu").write_bytes(OLDER)
    return WORLD.bcast(tmp_path) / "a.vtu"


@pytest.fixture(params=["field", "paths"])
def written(request):
    flux = driven(*square(4)).solve()[0]
    seeds = [[0.9, y / 10] for y in range(1, 10)]
    return flux if request.param == "field" else rtrecover.trace(flux, seeds)


def is_whole(path):
    return path.read_bytes().endswith(b"</VTKFile>\n")


def assert_untouched(path):
    WORLD.barrier()
    assert path.read_bytes() == OLDER
    assert list(path.parent.iterdir()) == [path]


@contextmanager
def size_limit(size, applies):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    if applies:
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("is_limited", [True, LAST], ids=["all ranks", "last rank"])
def test_a_size_limit(is_limited, path, written):
    with pytest.raises(OSError, match=r"a\.vtu.*size limit"), size_limit(2000, is_limited):
        rtrecover.write(path, written)
    assert_untouched(path)


def test_an_interrupt(path, written, monkeypatch):
    def chunks(*_):
        if LAST:
            raise KeyboardInterrupt
        return []

    monkeypatch.setattr(vtu, "chunks", chunks)
    with pytest.raises(KeyboardInterrupt):
        rtrecover.write(path, written)
    assert_untouched(path)


KILLED = """
from mpi4py import MPI
import signal, sys, rtrecover
from dolfinx import fem, mesh
u = fem.Function(fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 2, 2), ("P", 1)))
rtrecover.output.vtu.chunks = lambda *_: signal.raise_signal(signal.SIGKILL)
rtrecover.write(sys.argv[1], u)
"""


@pytest.mark.serial
def test_a_kill(path):
    run = subprocess.run([sys.executable, "-c", KILLED, path], timeout=120)
    assert run.returncode == -signal.SIGKILL
    assert path.read_bytes() == OLDER
    assert list(path.parent.glob("*.vtu")) == [path]


def test_a_link_and_the_permissions_stay(path, written):
    link = path.with_stem("latest")
    if WORLD.rank == 0:
        path.chmod(0o640)
        link.symlink_to(path.name)
    rtrecover.write(link, written)
    assert is_whole(path)
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o640
    assert sorted(path.parent.iterdir()) == [path, link]


def test_only_a_regular_file_is_replaced(path, written):
    pipe = path.with_stem("pipe")
    if WORLD.rank == 0:
        os.mkfifo(pipe)
    with pytest.raises(OSError, match="not a regular file"):
        rtrecover.write(pipe, written)
    assert pipe.is_fifo()


def test_the_home_folder_and_the_longest_name(path, written, monkeypatch):
    monkeypatch.setenv("HOME", str(path.parent))
    monkeypatch.chdir(path.parent)
    name = 251 * "n" + ".vtu"
    rtrecover.write(f"~/{name}", written)
    assert is_whole(path.with_name(name))
    assert sorted(path.parent.iterdir()) == [path, path.with_name(name)]
