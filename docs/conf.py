"""The site: ``sphinx-build -W docs site``."""

import batchjax

project, release = "batchjax", batchjax.__version__
copyright = "The batchjax contributors"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = f"batchjax {release}"
html_static_path, html_css_files = ["style.css"], ["style.css"]
myst_heading_anchors = 3
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_param = False
smartquotes = False


def setup(app):
    from pygments.lexers import TextLexer

    app.add_lexer("csv", TextLexer)
