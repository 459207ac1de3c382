"""Sphinx's settings for `make book`. The site's root is the checkout, so the links of its pages work as they stand."""

import inspect
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import icelib

project = html_title = "icelib"
author = "The icelib developers"
release = icelib.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "book/index"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "data/README.md", "book/*.md", "notebooks/*.ipynb"]
nb_execution_mode = "off"  # `make notebooks` has stored their output
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"
autodoc_typehints = "none"  # the docstrings give the types, with their units
html_theme = "sphinx_book_theme"
html_theme_options = {"use_download_button": False, "navbar_persistent": []}  # the sidebar already has a search box
html_math_renderer = "mathml"  # which browsers draw themselves; Sphinx's default, MathJax, needs the network
html_show_copyright = False
html_static_path = ["book.css"]
html_css_files = ["book.css"]

# The modules whose every exported name is in the reference.
MODULES = ("icelib", "icelib.problem", "icelib.filters", "icelib.neural", "icelib.datasets", "icelib.plots")


def _entries(module_name: str) -> str:
    module = __import__(module_name, fromlist=["__all__"])
    lines = []
    for name in module.__all__:
        thing = getattr(module, name)
        if inspect.isclass(thing):
            lines.append(
                f".. autoclass:: {module_name}.{name}\n   :members:\n   :exclude-members: {', '.join(_fields(thing))}"
            )
        elif inspect.isfunction(thing):
            lines.append(f".. autofunction:: {module_name}.{name}")
    return f"\n## `{module_name}`\n\n```{{eval-rst}}\n" + "\n\n".join(lines) + "\n```\n"


def _fields(kind: type) -> list[str]:
    """Those of a named tuple, which its docstring describes already."""
    return [*getattr(kind, "_fields", ()), "__init__"]


def _add_reference(_, page: str, source: list[str]) -> None:
    if Path(page).name == "reference":
        source[0] += "".join(map(_entries, MODULES))
    if Path(page).name == "api":  # only the book has a reference to link to
        source[0] = source[0].replace("Docstrings give", "[The reference](../book/reference.md) gives")


def _write_formula(translator, node: nodes.math | nodes.math_block) -> None:
    displayed = isinstance(node, nodes.math_block)
    formula = convert(node.astext(), display="block" if displayed else "inline")
    translator.body.append(f"<p>{formula}</p>" if displayed else formula)
    raise nodes.SkipNode


def setup(app) -> None:
    app.add_html_math_renderer("mathml", (_write_formula, None), (_write_formula, None))
    app.connect("source-read", _add_reference)
