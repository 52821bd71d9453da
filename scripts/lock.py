"""Write versions.lock anew, after a change of containers/environment.yml or pyproject.toml.

The versions that it holds are kept, unless --upgrade is given. Run it on Linux on x86-64.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import tempfile
from pathlib import Path

import conda_forge
from install import LOCK, OLDEST_GLIBC, ROOT, locked, wanted, wanted_for_docs

HEADER = """\
# The versions that ./run, CI and the images install on Linux on x86-64, tested together.
# Written by: python3 scripts/lock.py [--upgrade]
"""


def conda_packages(prefix: Path) -> list[str]:
    """Names, versions and builds, but no addresses, which would tie users to one mirror."""
    records = (json.loads(path.read_bytes()) for path in prefix.glob("conda-meta/*.json"))
    return sorted("{name}={version}={build}".format(**record) for record in records)


def pip_packages(prefix: Path, pins: list[str], scratch: Path) -> list[str]:
    """What pip would add for pdeopt, its tests and the wing."""
    constraints, report = scratch / "pins.txt", scratch / "report.json"
    constraints.write_text("\n".join(pins))
    command = [prefix / "bin" / "python", "-I", "-m", "pip", "install", "--prefer-binary"]
    command += ["--dry-run", "--no-build-isolation", "--report", report, "-c", constraints]
    subprocess.run([*command, "--editable", f"{ROOT}[test,wing]"], check=True)
    added = (item["metadata"] for item in json.loads(report.read_bytes())["install"])
    return sorted(f"{p['name'].lower()}=={p['version']}" for p in added if p["name"] != "pdeopt")


def agreeing(pins: list[str], docs: list[str]) -> list[str]:
    """The images leave `docs` out. Where pip then adds one of them, it takes the same version."""
    versions = dict(pin.split("==") for pin in pins) | dict(pin.split("=")[:2] for pin in docs)
    return [f"{name}=={version}" for name, version in versions.items()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--upgrade", action="store_true", help="take the newest versions that fit")
    keep = not parser.parse_args().upgrade
    # For the oldest machine that the lock serves, not for the one at hand.
    os.environ["CONDA_OVERRIDE_GLIBC"] = ".".join(map(str, OLDEST_GLIBC))
    os.environ.update(CONDA_OVERRIDE_ARCHSPEC="x86_64", CONDA_OVERRIDE_CUDA="")
    pins = {section: locked(section) if keep else [] for section in ("conda", "docs", "pip")}
    with tempfile.TemporaryDirectory() as folder:
        scratch, prefix = Path(folder), Path(folder, "env")
        specs = wanted() + pins["conda"]
        conda_forge.create(scratch / "all", specs + wanted_for_docs() + pins["docs"], scratch)
        conda_forge.create(prefix, specs, scratch)
        needed = {pin.partition("=")[0] for pin in conda_packages(prefix)}
        together = conda_packages(scratch / "all")
        conda = [pin for pin in together if pin.partition("=")[0] in needed]
        docs = [pin for pin in together if pin not in conda]
        pip = pip_packages(prefix, agreeing(pins["pip"], docs), scratch)
    sections = ["[conda]", *conda, "", "[docs]", *docs, "", "[pip]", *pip, ""]
    LOCK.write_text("\n".join([HEADER, *sections]))


if __name__ == "__main__":
    main()
