"""The manual's site. From the top of the repository: sphinx-build -W -c docs . build/site"""

from pathlib import Path

import hmle

project, release = "hmle", hmle.__version__
copyright = "2026, the hmle developers"

# The source is the whole repository, so that one set of relative links serves the site and a code host.
root_doc = "docs/index"
include_patterns = ["README.md", "CONTRIBUTING.md", "datasets", "datasets/README.md", "docs", "docs/**"]
exclude_patterns = [".*", "build", "docs/_templates"]
templates_path = [str(Path(__file__).with_name("_templates"))]

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "py:obj"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_param = napoleon_use_rtype = False

html_theme, html_title = "furo", "hmle"
html_copy_source = False
toc_object_entries_show_parents = "hide"


def _skip(app, what, name, member, skip, options):
    """Leave out what a class inherits from other packages."""
    home = getattr(getattr(member, "fget", member), "__module__", None) or ""
    return True if not home.startswith("hmle") or name.startswith("set_") else None


def setup(app):
    app.connect("autodoc-skip-member", _skip)
