"""The site: ``sphinx-build -W -c docs . build/site``, from the project's root."""

import causalcombo

project, release = "causalcombo", causalcombo.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", f"{project} {release}", False

# The pages stay where GitHub shows them, so their relative links work in both places.
root_doc = "index"
include_patterns = ["*.md", "docs/**", "vignettes/*.ipynb", "causalcombo/datasets/data/README.md"]
myst_heading_anchors = 3
# The tests run the notebooks; the site shows their stored output.
nb_execution_mode = "off"

default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "groupwise"
autodoc_class_signature = "separated"
autodoc_default_options = {"members": True, "exclude-members": "__init__, __new__"}
napoleon_use_ivar = True
