"""The manual's Sphinx settings. `make docs` builds it into build/docs."""

project = "glopss-torch"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", project, False
default_role = "code"  # the docstrings mark code as Markdown does
myst_heading_anchors = 3
autodoc_default_options = {"members": True, "show-inheritance": True}
autodoc_inherit_docstrings, autodoc_member_order = False, "bysource"
napoleon_use_ivar = True
