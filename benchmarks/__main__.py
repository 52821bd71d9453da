"""`python -m benchmarks [NAME ...]` runs the named benchmarks, or all, one process each."""

import subprocess
import sys
from pathlib import Path

from pdeopt.errors import unknown

FOLDER = Path(__file__).parent


def main() -> int:
    known = sorted(
        path.stem for path in FOLDER.glob("[a-z]*.py") if "\ndef main(" in path.read_text()
    )
    for name in sys.argv[1:]:
        if name not in known:
            print(unknown("benchmark", name, known), file=sys.stderr)
            return 2
    failed = 0
    for name in sys.argv[1:] or known:
        print(f"\n## {name}", flush=True)
        command = [sys.executable, "-m", f"benchmarks.{name}"]
        failed += subprocess.run(command, cwd=FOLDER.parent).returncode != 0
    return int(failed > 0)


if __name__ == "__main__":
    raise SystemExit(main())
