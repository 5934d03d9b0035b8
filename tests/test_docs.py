"""Every Python example in the manual and the docstrings runs, and every link leads somewhere."""

import doctest
import inspect
import re
from pathlib import Path

import dolfinx
import numpy as np
import pytest
from matplotlib import pyplot

import rtrecover
from meshes import WORLD
from rtrecover.requirements import release

TOP = Path(__file__).parents[1]
PAGES = {page.name: page for page in [TOP / "README.md", *sorted(TOP.glob("docs/*.md"))]}
DOLFINX = release(dolfinx.__version__)[:2]

real = pytest.mark.skipif(dolfinx.default_scalar_type != np.float64, reason="the examples are real")


def public_calls():
    """Each public function, class and method, by its name."""
    calls = {name: getattr(rtrecover, name) for name in rtrecover.__all__}
    for owner in filter(inspect.isclass, list(calls.values())):
        for name, method in inspect.getmembers(owner, inspect.isroutine):
            if name in vars(owner) and (name == "__call__" or not name.startswith("_")):
                calls[f"{owner.__name__}.{name}"] = method
    return calls


def script_of(page):
    """A page's examples, with the changes that an older DOLFINx needs."""
    script = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    if DOLFINX < (0, 10):
        if "create_geometry" in script:
            pytest.skip("DOLFINx 0.9 cannot build a periodic mesh")
        return re.sub(r', petsc_options_prefix="\w+"', "", script)
    return script.replace(" cmap, ", " cmap._cpp_object, ") if DOLFINX == (0, 10) else script


@real
@pytest.mark.parametrize("name", [name for name in PAGES if "```python" in PAGES[name].read_text()])
def test_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(WORLD.bcast(tmp_path))
    script = script_of(PAGES[name])
    names = {}
    exec(compile(script, name, "exec"), names)
    if name != "README.md":
        assert "\nassert " in script, "a page's examples must check their own results"
        return
    odd = np.arange(1, 2000, 2)
    series = 1 / 12 - 16 / np.pi**5 * (np.tanh(odd * np.pi / 2) / odd**5.0).sum()
    assert series in names["integral"]
    assert names["integral"].certainty == "proved"
    assert np.isfinite(names["recovered"].x.array).all()
    assert Path("flux.vtu").stat().st_size > 10_000


def run_examples(documented, names):
    """Run the examples of a docstring, and return the names that they leave."""
    examples = doctest.DocTestParser().get_doctest(documented.__doc__, names, "example", None, 0)
    report = []
    outcome = doctest.DocTestRunner().run(examples, out=report.append, clear_globs=False)
    assert outcome.attempted, "every public call needs an example"
    assert not outcome.failed, "".join(report)
    return examples.globs


@pytest.fixture(scope="module")
def shared_names():
    yield run_examples(rtrecover, {})
    pyplot.close("all")


@real
@pytest.mark.serial
@pytest.mark.parametrize("name", public_calls())
def test_each_public_call_has_an_example_that_runs(name, shared_names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(public_calls()[name], shared_names)


@pytest.mark.serial
def test_the_reference_and_the_gallery_leave_nothing_out():
    table = PAGES["api.md"].read_text().partition("| --- |")[2]
    assert sorted(re.findall(r"`(\w+)`", table)) == sorted(rtrecover.__all__)
    gallery = PAGES["gallery.md"].read_text()
    for demo in TOP.glob("demos/*.py"):
        assert f"(../demos/{demo.name})" in gallery
        assert f"(images/{demo.stem}.png)" in gallery


@pytest.mark.serial
@pytest.mark.parametrize("name", PAGES)
def test_links(name):
    for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", PAGES[name].read_text()):
        target = PAGES[name].parent / path if path else PAGES[name]
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
