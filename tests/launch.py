"""Running commands and scripts on one or more ranks, always under a timeout."""

import os
import shutil
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
MPIRUN = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")


def start(arguments, ranks=1, cwd=None, env=None):
    """Start Python with the arguments, in a process group of its own."""
    launcher = [MPIRUN, "-n", str(ranks)] if ranks > 1 else []
    paths = [str(ROOT), str(ROOT / "tests"), *filter(None, [os.environ.get("PYTHONPATH")])]
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, arguments)],
        cwd=cwd,
        env={**os.environ, "PYTHONPATH": os.pathsep.join(paths), **(env or {})},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def finish(process, timeout=600):
    """Wait for a started process; one that hangs is killed and fails the test."""
    try:
        stdout, stderr = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        stdout, stderr = process.communicate()
        raise AssertionError(f"no end after {timeout} s:\n{stdout}\n{stderr}") from None
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def python(*arguments, ranks=1, cwd=None, env=None, status=0, timeout=600):
    """Run Python to its end, and check its exit status."""
    done = finish(start(arguments, ranks, cwd, env), timeout)
    assert done.returncode == status, f"exit {done.returncode}\n{done.stdout}\n{done.stderr}"
    return done


def command(*arguments, **options):
    """Run `python -m pdeopt`."""
    return python("-m", "pdeopt", *arguments, **options)


def script(source, **options):
    """Run source text. An exception on one rank ends all."""
    return python("-m", "mpi4py", "-c", textwrap.dedent(source), **options)


def lacking(what):
    """Skip the test on a user's machine. CI must have everything, so there it fails."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"this machine lacks {what}")


def browser(address, profile):
    """The HTML of a page once Chromium has run its scripts, with no host in reach."""
    program = shutil.which("chromium") or shutil.which("chromium-browser") or lacking("Chromium")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync --dump-dom"
    flags += " --disable-background-networking --disable-component-update"
    flags += " --virtual-time-budget=10000" + " --no-sandbox" * (os.geteuid() == 0)
    words = [program, *flags.split(), "--host-resolver-rules=MAP * ~NOTFOUND"]
    words += [f"--user-data-dir={profile}", address]
    return subprocess.run(words, capture_output=True, text=True, timeout=300).stdout
