"""How `make docs` builds the manual with Sphinx."""

import dataclasses
import enum
import functools
import inspect
import re

import treekkt

project, release = "treekkt", treekkt.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

html_theme, html_title = "furo", f"treekkt {release}"
html_show_copyright = False
html_static_path = html_css_files = ["site.css"]
myst_heading_anchors = 3

default_role = "code"
autodoc_typehints = "none"  # The docstrings say the types in words.
napoleon_custom_sections = [("Attributes", "params_style")]  # This style allows several names on a line.
napoleon_use_param = napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"


def _public_signature(_app, what, _name, item, _options, signature, returns):
    """Users get objects of some classes from functions, and never call the constructor."""
    if what != "class":
        return None
    has_parameters = dataclasses.is_dataclass(item) or "Parameters\n" in inspect.getdoc(item)
    return signature if has_parameters and not re.search(r"[( ]_", signature or "") else "", returns


def _skip(_app, _what, name, item, is_skipped, _options):
    """The members of an enum, and properties, say enough by their names."""
    is_listed = isinstance(item, enum.Enum | property | functools.cached_property)
    return False if is_skipped and is_listed and not name.startswith("_") else None


def _without_module_text(_app, what, _name, _item, _options, lines):
    if what == "module":
        lines.clear()


def _readme_is_the_index(_app, _page, source):
    """The site shows the README as its first page."""
    source[0] = source[0].replace("](../README.md", "](index.md")


def setup(app):
    app.connect("source-read", _readme_is_the_index)
    app.connect("autodoc-process-signature", _public_signature)
    app.connect("autodoc-skip-member", _skip)
    app.connect("autodoc-process-docstring", _without_module_text)
