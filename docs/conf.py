"""How Sphinx makes a site of these pages. `scripts/build_site.py` runs it."""

import re
import sys
from html.parser import HTMLParser
from pathlib import Path

from sphinx.errors import ConfigError
from sphinx.util.logging import getLogger

from pdeopt import __version__

# One file with every extension and its glyphs, so that a formula needs no font and no server.
MATHJAX = Path(sys.prefix, "lib", "mathjax", "es5", "tex-svg-full.js")
if not MATHJAX.exists():
    raise ConfigError(f"{MATHJAX} is missing. Install conda-forge's mathjax=3 beside Sphinx.")

project, release = "pdeopt", __version__
extensions = ["myst_parser"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 6  # the same anchors as a Git host gives them
highlight_language = "text"
smartquotes = False  # quotes and dashes in the text are often those of Python or a shell

html_theme = "furo"
html_title = f"pdeopt {release}"
html_static_path = [str(MATHJAX), str(Path(__file__).with_name("site.css"))]
html_css_files = ["site.css"]
html_copy_source = html_show_copyright = html_use_index = False
mathjax_path = MATHJAX.name
mathjax3_config = {"options": {"enableMenu": False}}  # its entries fetch further scripts

_REMOTE = re.compile(r"\s*(https?:)?//")


def add_navigation(app, name, source):
    """Each section of index.md is one of the sidebar, with the pages that begin its table's rows.

    So the pages need no directive of Sphinx's. One that the index leaves out fails the build.
    """
    if name != "index":
        return
    for section in re.split(r"(?m)^## ", source[0])[1:]:
        if links := re.findall(r"(?m)^\| \[([^]]+)\]\(([\w/-]+)\.md\)", section):
            pages = "".join(f"{title.replace('`', '')} <{page}>\n" for title, page in links)
            caption = section.partition("\n")[0]
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}```\n"


class Loads(HTMLParser):
    """The addresses that a browser fetches to show a page. It follows a link only when asked."""

    def __init__(self, html):
        super().__init__()
        self.addresses = []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        loading = {"src", "srcset", "data", "poster"} | ({"href"} if tag != "a" else set())
        self.addresses += [value for name, value in attributes if name in loading and value]


def require_no_network(app, error):
    for page in () if error else Path(app.outdir).rglob("*.html"):
        for address in filter(_REMOTE.match, Loads(page.read_text()).addresses):
            getLogger(__name__).warning("%s loads %s from the network", page.name, address)


def setup(app):
    app.connect("source-read", add_navigation)
    app.connect("build-finished", require_no_network)
