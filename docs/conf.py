"""Sphinx's settings. The pages are plain Markdown, and what only the site needs is added here.

The source is the whole repository, so a link means the same on the site as in a clone.
"""

import inspect
import re
import shutil
from pathlib import Path

import rtrecover
from rtrecover.adaptivity.curving import Curved
from rtrecover.adaptivity.estimator import Estimate
from rtrecover.adaptivity.loop import Step
from rtrecover.adaptivity.refinement import Refined
from rtrecover.analysis.structure import MeshStructure
from rtrecover.postprocessing.arrays import EnclosureArray
from rtrecover.postprocessing.results import Bound, Enclosure
from rtrecover.recovery.report import Report
from rtrecover.tracing.paths import Paths
from rtrecover.variational.meter import Result

RESULTS = [Enclosure, Result, EnclosureArray, Bound, Estimate, Step]
RESULTS += [Refined, Curved, Paths, Report, MeshStructure]
# Beside the calls, a docstring finds these by their bare names.
vars(rtrecover).update({each.__name__: each for each in RESULTS})

project = "rtrecover"
release = rtrecover.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "docs", "docs/*.md"]
myst_heading_anchors = 3
highlight_language = "none"  # Indented blocks are formulas.

nitpicky = True
nitpick_ignore_regex = [("py:(class|exc)", ".*")]  # Links to other manuals would need the network.
default_role = "py:obj"
add_module_names = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"rtrecover {release}"
html_show_copyright = False
html_copy_source = False
html_theme_options = {"light_css_variables": {"code-font-size": "73%"}}  # 100 columns then fit.


def with_contents(readme):
    """The README, whose table of pages also fills the side bar."""
    pages = re.findall(r"^\| \[(.+?)\]\((docs/\w+)\.md\) \|", readme, re.MULTILINE)
    entries = "".join(f"{title} <{page}>\n" for title, page in pages)
    return f"{readme}\n```{{toctree}}\n:hidden:\n{entries}```\n"


def with_sources(gallery):
    """The gallery, with each demo's source folded away at the end of its section."""

    def extended(section):
        demo = re.search(r"\((\.\./demos/\w+\.py)\)", section[0])[1]
        source = f"```{{literalinclude}} {demo}\n:language: python\n```"
        return f"{section[0]}\n<details><summary>Source</summary>\n\n{source}\n\n</details>\n\n"

    return re.sub(r"^## .*?(?=^## |\Z)", extended, gallery, flags=re.MULTILINE | re.DOTALL)


def with_docstrings(reference):
    """The reference's page, with a section of docstrings for each row of its table."""

    def section(title, directives):
        return f"\n## {title}\n\n```{{eval-rst}}\n{directives}\n```\n"

    def entry(name):
        if inspect.isclass(getattr(rtrecover, name)):
            return f".. autoclass:: {name}\n   :members:\n   :special-members: __call__\n"
        return f".. autofunction:: {name}\n"

    rows = re.findall(r"^\| (.+?) \| (`.+) \|$", reference, re.MULTILINE)
    groups = {title: re.findall(r"`(\w+)`", names) for title, names in rows}
    groups["What the calls return"] = [each.__name__ for each in RESULTS]
    page = re.sub(r"`(\w+)`(?=.*\|$)", r"{py:obj}`~rtrecover.\1`", reference, flags=re.MULTILINE)
    page += section("The examples' names", ".. automodule:: rtrecover")
    for title, names in groups.items():
        page += section(title, "\n".join([".. currentmodule:: rtrecover\n", *map(entry, names)]))
    return page


def extend(app, name, source):
    steps = {"README": with_contents, "docs/gallery": with_sources, "docs/api": with_docstrings}
    source[0] = steps.get(name, str)(source[0])


def hide_constructors(app, what, name, documented, *_):
    """Only the package makes results, so their arguments are left out."""
    return ("", None) if documented in RESULTS else None


def add_index(app, error):
    """A server looks for the front page under this name."""
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", extend)
    app.connect("autodoc-process-signature", hide_constructors)
    app.connect("build-finished", add_index)
