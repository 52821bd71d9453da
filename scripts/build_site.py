"""Build the manual as a site that needs no network. A broken link or anchor fails the build."""

import argparse
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--out", type=Path, default=ROOT / "build" / "site", help="the site's folder"
    )
    parser.add_argument("--pages", type=Path, default=ROOT / "docs", help="the Markdown's folder")
    given = parser.parse_args()
    if not all(map(find_spec, ("sphinx", "myst_parser", "furo"))):
        sys.exit(
            "The site needs sphinx, myst-parser, furo and mathjax=3 from conda-forge. ./run"
            " installs them, unless it uses a DOLFINx of your own."
        )
    from sphinx.cmd.build import build_main

    # With nothing kept from an earlier build, every link is checked anew.
    with tempfile.TemporaryDirectory() as cache:
        options = ["--quiet", "--fail-on-warning", "--write-all", "--doctree-dir", cache]
        options += ["--conf-dir", str(ROOT / "docs")]
        status = build_main([*options, str(given.pages), str(given.out)])
    print("The site has faults: see above." if status else f"Open {given.out / 'index.html'}")
    return status


if __name__ == "__main__":
    sys.exit(main())
