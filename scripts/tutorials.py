"""Follow a tutorial as its reader does, and write the real output and pictures into its page.

    ./run python scripts/tutorials.py [NAME ...] [--image FILE]

A page's Python blocks begin with the name of their file, as `# case.py`. Its `console` blocks hold
commands after `$ `, and their output. A picture's title names the file that it shows.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from small_pictures import write_small

ROOT = Path(__file__).resolve().parent.parent
PAGES = {page.stem: page for page in sorted((ROOT / "docs/tutorials").glob("*.md"))}
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```", re.DOTALL | re.MULTILINE)
PICTURE = re.compile(r'!\[[^]]*\]\((\S+) "([^"]+)"\)')
NEEDS_CLUSTER = re.compile(r"\b(apptainer|sbatch)\b")
SECONDS = 1200  # for one command

Perform = Callable[[str, Path], str]
"""Runs a command in a folder, and returns what it printed."""


def in_shell(command: str, folder: Path) -> str:
    """The reader's `../` is the checkout, and this Python's programs are those of `../run`."""
    command = command.replace("../run ", "").replace("../", f"{ROOT}/")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-c", command],
        cwd=folder,
        env=os.environ | {"PATH": path},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=SECONDS,
    )
    if done.returncode:
        raise RuntimeError(f"{command} ended with {done.returncode}:\n{done.stdout}")
    return done.stdout


def follow(text: str, folder: Path, perform: Perform = in_shell, cluster: bool = False) -> str:
    """The page with what its commands print now. Without a cluster, it stops where one is due."""
    going = True

    def redo(block: re.Match[str]) -> str:
        nonlocal going
        kind, body = block.groups()
        going &= cluster or kind == "python" or not NEEDS_CLUSTER.search(body)
        if not going:
            return block[0]
        if kind == "python":
            with (folder / re.match(r"# (\w+\.py)", body)[1]).open("a", encoding="utf-8") as file:
                file.write(f"{body}\n\n")
            return block[0]
        commands = re.findall(r"^\$ (.*)", body, re.MULTILINE)
        printed = "".join(f"$ {command}\n{perform(command, folder)}" for command in commands)
        shortened = re.sub(r"(?m)(^iteration .*\n)+", "...\n", printed)
        return f"```console\n{shortened}```"

    return BLOCK.sub(redo, text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(PAGES)}")
    parser.add_argument("--image", type=Path, help="an Apptainer image: go on under Slurm too")
    parser.add_argument("--folder", type=Path, help="work there, and leave the files")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(PAGES):
        parser.error(f"there is no tutorial {', '.join(sorted(unknown))}")
    for name in arguments.names or PAGES:
        with tempfile.TemporaryDirectory() as scratch:
            page, folder = PAGES[name], Path(arguments.folder or scratch, name)
            folder.mkdir(parents=True)
            if arguments.image:
                (folder / "pdeopt.sif").symlink_to(arguments.image.resolve())
            text = follow(page.read_text(encoding="utf-8"), folder, cluster=bool(arguments.image))
            page.write_text(text, encoding="utf-8")
            for target, source in PICTURE.findall(text):
                if (folder / source).exists():
                    write_small((folder / source).read_bytes(), page.parent / target)


if __name__ == "__main__":
    main()
