"""Writable folders for the caches of DOLFINx, Numba and Matplotlib, whatever the home is like."""

import fcntl
import os
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

VARIABLES = ("XDG_CACHE_HOME", "MPLCONFIGDIR", "NUMBA_CACHE_DIR")


def redirect_caches() -> None:
    """Point each cache that cannot be written at a spare folder, and copy there what it holds.

    The copy is what lets a read-only image start from the forms that were compiled into it.
    """
    if os.path.expanduser("~") == "~":  # a user without a name, for whom Path.home() raises
        os.environ["HOME"] = "/nonexistent"
    cache = cache_home()
    if not usable(cache / "fenics"):
        _redirect("XDG_CACHE_HOME", cache, ("fenics/pdeopt", "pdeopt"))
    config = Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config")
    try:
        (config / "dolfinx").stat()
    except FileNotFoundError:
        pass
    except OSError:  # DOLFINx fails on a folder of settings that it may not look into
        _redirect("XDG_CONFIG_HOME", config, ())
    chosen = os.environ.get("MPLCONFIGDIR")
    folders = [Path(chosen)] if chosen else [config / "matplotlib", cache / "matplotlib"]
    if not all(map(writable, folders)):
        _redirect("MPLCONFIGDIR", folders[0])
    # Without this variable Numba writes beside the source, or else under XDG_CACHE_HOME.
    if (chosen := os.environ.get("NUMBA_CACHE_DIR")) and not writable(Path(chosen)):
        _redirect("NUMBA_CACHE_DIR", Path(chosen))


def cache_home() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")


def writable(folder: Path) -> bool:
    """Tried, since permissions say nothing of quotas and full disks."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"0")
    except OSError:
        return False
    return True


def usable(folder: Path) -> bool:
    """Whether compiled code can be written there, and then loaded."""
    return writable(folder) and not os.statvfs(folder).f_flag & getattr(os, "ST_NOEXEC", 0)


def spare_folder() -> Path | None:
    """A usable folder that belongs to this user alone, and lasts from run to run."""
    for parent in (os.environ.get("TMPDIR") or "/tmp", "/tmp", "/var/tmp", "."):
        folder = Path(parent, f"pdeopt-cache-{os.getuid()}").absolute()
        with suppress(OSError):
            folder.mkdir(mode=0o700, exist_ok=True)
            if folder.lstat().st_uid == os.getuid() and usable(folder):  # never load another's code
                return folder
    return None


def _redirect(variable: str, original: Path, parts: tuple[str, ...] = ("",)) -> None:
    if root := spare_folder():
        spare = root / variable.lower()
        os.environ[variable] = str(spare)
        with suppress(OSError), open(root / "lock", "w") as lock:
            spare.mkdir(exist_ok=True)
            fcntl.flock(lock, fcntl.LOCK_EX)
            for part in parts:
                _copy_missing(original / part, spare / part)


def _copy_missing(source: Path, target: Path) -> None:
    for folder, _, names in os.walk(source):
        there = target / Path(folder).relative_to(source)
        there.mkdir(parents=True, exist_ok=True)
        for name in names:
            if not name.endswith((".o", ".lock")) and not (there / name).exists():
                copy = Path(shutil.copy2(Path(folder, name), there / ".part"))
                copy.chmod(0o700)
                copy.replace(there / name)
