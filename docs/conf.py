import os
import shutil
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))  # for the gallery's simulators
_HAS_MODFLOW = shutil.which("mf6") or os.environ.get("XRDA_REQUIRE_MODFLOW")

project = "xrda"
author = "The xrda developers"
copyright = author
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
myst_heading_anchors = 3
default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
sphinx_gallery_conf = {
    "examples_dirs": "../examples/gallery",
    "gallery_dirs": "gallery",
    "within_subsection_order": "FileNameSortKey",
    "filename_pattern": "/plot_" if _HAS_MODFLOW else "/plot_(?!9_modflow)",
    "abort_on_example_error": True,
    "write_computation_times": False,
    "show_signature": False,
    "ignore_repr_types": r"matplotlib\.|<class 'list'>",
}
html_title = "xrda"
html_theme = "pydata_sphinx_theme"
html_show_sourcelink = False
html_theme_options = {"header_links_before_dropdown": 6}
html_sidebars = {"index": [], "primer": [], "tutorial": []}
