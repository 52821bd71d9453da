"""The only code that talks to gmsh.

Files are opened in a process of their own: gmsh ends its process on some damaged files and on a
script's `Exit`, and some builds of it start an MPI that hangs beside the launcher's.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from pdeopt.errors import InputError, require
from pdeopt.health import load_gmsh, without_launcher
from pdeopt.meshes.elements import SAVE_THE_CELLS, SHAPES, Block, Elements

_SHAPES = {size: shape for shape, size in SHAPES.items()}


def run_script(build: Callable[[Any], object], size_factor: float) -> Elements:
    """Mesh the model that `build(gmsh)` makes, in this process."""
    with _session() as gmsh:
        return _generate(gmsh, lambda: build(gmsh), size_factor)


def open_file(path: Path, parameters: Mapping[str, float], size_factor: float) -> Elements:
    """Read a .msh file or mesh a .geo file, in another process."""
    with tempfile.TemporaryDirectory(prefix="pdeopt-mesh-") as folder:
        answer = Path(folder) / "answer"
        done = subprocess.run(
            [sys.executable, "-m", __name__, str(answer)],
            input=pickle.dumps((path, dict(parameters), size_factor)),
            env={**without_launcher(os.environ), "PYTHONPATH": os.pathsep.join(sys.path)},
            capture_output=True,
        )
        if not answer.exists():
            said = done.stderr.decode(errors="replace").strip().splitlines()[-1:]
            cause = "The file may be damaged." if done.returncode else "Remove its Exit command."
            raise InputError(" ".join(["gmsh stopped before it gave a mesh.", cause, *said]))
        result = pickle.loads(answer.read_bytes())
    if isinstance(result, InputError):
        raise result
    return result


def _open_here(path: Path, parameters: Mapping[str, float], size_factor: float) -> Elements:
    def parse() -> None:
        for name, value in parameters.items():
            gmsh.parser.setNumber(name, [value])
        gmsh.merge(str(path))
        for name, value in parameters.items():
            require(
                list(gmsh.parser.getNumber(name)) == [value],
                f"the script overwrites the parameter {name}. Give its default as"
                f" DefineConstant[ {name} = ... ];",
            )

    with _session() as gmsh:
        if path.suffix == ".geo":
            return _generate(gmsh, parse, size_factor)
        gmsh.merge(str(path))
        return _elements(gmsh, everything=True)


@contextmanager
def _session() -> Iterator[Any]:
    gmsh = load_gmsh()
    require(not gmsh.isInitialized(), "gmsh is already in use: call gmsh.finalize() first.")
    # Neither a user's settings nor threads may change a mesh, and the signals stay ours.
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("General.NumThreads", 1)
        yield gmsh
    except Exception as error:
        if type(error) is not Exception:  # gmsh raises the base class itself
            raise
        raise InputError(f"gmsh: {error}") from None
    finally:
        gmsh.finalize()


def _generate(gmsh: Any, build: Callable[[], object], size_factor: float) -> Elements:
    gmsh.option.setNumber("Mesh.MeshSizeFactor", size_factor)
    gmsh.option.setNumber("Mesh.FlexibleTransfinite", size_factor != 1)
    build()
    if not gmsh.model.getEntities():
        gmsh.model.occ.synchronize()
        gmsh.model.geo.synchronize()
    dimension = gmsh.model.getDimension()
    require(dimension > 0, "the geometry holds no curve, surface or volume.")
    if not len(gmsh.model.mesh.getElementTypes(dimension)):  # else the script meshed by itself
        if (own := gmsh.option.getNumber("Mesh.MeshSizeFactor")) != size_factor:
            gmsh.option.setNumber("Mesh.MeshSizeFactor", own * size_factor)
        gmsh.model.mesh.generate(dimension)
    grouped = gmsh.model.getPhysicalGroups(dimension) and not gmsh.option.getNumber("Mesh.SaveAll")
    return _elements(gmsh, everything=not grouped)


def _elements(gmsh: Any, everything: bool) -> Elements:
    """The current model's elements: all, or as gmsh saves them, those of physical groups."""
    model = gmsh.model
    tags, coordinates, _ = model.mesh.getNodes()
    order = np.argsort(tags)
    blocks = []
    for dimension, entity in model.getEntities():
        groups = np.abs(model.getPhysicalGroupsForEntity(dimension, entity)).tolist()
        names = tuple(model.getPhysicalName(dimension, tag).strip() or str(tag) for tag in groups)
        if not (names or everything):
            continue
        for kind, _, nodes in zip(*model.mesh.getElements(dimension, entity), strict=True):
            title, _, _, count, _, corners = model.mesh.getElementProperties(kind)
            require((dimension, corners) in _SHAPES, f"elements of type {title} cannot be used.")
            rows = np.searchsorted(tags, nodes, sorter=order).reshape(-1, count)
            blocks.append(Block(_SHAPES[dimension, corners], rows, names))
    if everything and blocks and blocks[-1].dimension < model.getDimension():
        raise InputError(
            f"the body is {model.getDimension()}-D, but has no cells. {SAVE_THE_CELLS}"
        )
    return Elements(coordinates.reshape(-1, 3)[order], blocks)


def main() -> None:
    result: Elements | InputError
    try:
        result = _open_here(*pickle.load(sys.stdin.buffer))
    except InputError as error:
        result = error
    Path(sys.argv[1]).write_bytes(pickle.dumps(result))


if __name__ == "__main__":
    main()
