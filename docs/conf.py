"""The settings of the manual. development.md has the command that builds it."""

import sys
from pathlib import Path

from unfolded_ncjt import __version__

sys.path.insert(0, str(Path(__file__).parent / "_extensions"))

project = "unfolded-ncjt"
release = __version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",  # copies MathJax and its fonts into the site, so it needs no network
    "sphinx_gallery.gen_gallery",
    "command_reference",
    "python_reference",
    "repository_links",
]
exclude_patterns = ["_build"]
default_role = "literal"  # backticks mean code in a docstring, as they do in Markdown
smartquotes_action = "D"  # dashes only, so that a quoted value can be copied into code

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4

autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"  # the docstrings give shapes, which say more than "Tensor"
autodoc_inherit_docstrings = False
add_module_names = False
toc_object_entries_show_parents = "hide"
napoleon_use_ivar = True
napoleon_use_rtype = False

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "within_subsection_order": "gallery_order.tutorials_first",
    "download_all_examples": False,
    "write_computation_times": False,
    "show_signature": False,
    "remove_config_comments": True,
}

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False
