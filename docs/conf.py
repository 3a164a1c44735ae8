"""Sphinx's settings for the site that scripts/docs builds."""

import logging
import sys
import warnings
from pathlib import Path

from sphinx_gallery.sorting import ExplicitOrder

from cheap_ensemble import __version__

sys.path.insert(0, str(Path(__file__).with_name("_site")))
# Keeps Lightning's banners, and a warning about its own code, out of the gallery.
logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
warnings.filterwarnings("ignore", ".*LeafSpec")

project, release = "cheap_ensemble", __version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
    # Ours, in _site/.
    "mathml",
    "offline_check",
    "plain_docstrings",
    "public_members",
    "repository_links",
]
exclude_patterns = ["_site"]
templates_path = ["_site/templates"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only: a quoted value must stay as it is typed

default_role = "literal"  # docstrings mark code as Markdown does
add_module_names = False
autodoc_inherit_docstrings = True
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": ExplicitOrder(
        [
            "boston_housing.py",
            "image_classifier.py",
            "mean_and_variance.py",
            "fine_tuning.py",
            "grouped_rows.py",
            "*",
        ]
    ),
    "abort_on_example_error": True,
    "capture_repr": (),
    "download_all_examples": False,
    "write_computation_times": False,
}
# The order above is an object, which Sphinx cannot keep between builds.
suppress_warnings = ["config.cache"]

html_theme = "furo"
html_title = "cheap_ensemble"
html_static_path = ["_site/static"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"
html_copy_source = html_show_copyright = False
