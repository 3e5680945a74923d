import os

# Otherwise PETSc, which is handed Sphinx's arguments, lists them as unused.
os.environ["FIREDRAKE_DISABLE_OPTIONS_LEFT"] = "1"

project = "melt_adjoint"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
html_theme = "furo"
html_title = project
html_show_copyright = False
