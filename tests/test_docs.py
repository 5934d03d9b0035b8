"""Every Python example in the manual runs, and every link leads somewhere."""

import re
from pathlib import Path

import numpy as np
import pytest
from dolfinx import default_scalar_type

from meshes import WORLD

TOP = Path(__file__).parents[1]
PAGES = {page.name: page for page in [TOP / "README.md", *sorted(TOP.glob("docs/*.md"))]}


@pytest.mark.skipif(default_scalar_type != np.float64, reason="the examples are real")
@pytest.mark.parametrize("name", [name for name in PAGES if "```python" in PAGES[name].read_text()])
def test_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(WORLD.bcast(tmp_path))
    script = "\n".join(re.findall(r"```python\n(.*?)```", PAGES[name].read_text(), re.DOTALL))
    names = {}
    exec(compile(script, name, "exec"), names)
    if "flux.vtu" in script:
        assert np.isfinite(names["recovered"].x.array).all()
        assert Path("flux.vtu").stat().st_size > 10_000
    else:
        assert "\nassert " in script, "a page's examples must check their own results"


@pytest.mark.serial
@pytest.mark.parametrize("name", PAGES)
def test_links(name):
    for path, anchor in re.findall(r"\]\(([^)#:]+)#?([^):]*)\)", PAGES[name].read_text()):
        target = PAGES[name].parent / path
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
