"""Meshes that gmsh makes from a geometry: .geo text, or a Python function."""

import re
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

from pdeopt.core.settings import Positive
from pdeopt.meshes.conversion.elements import Elements, about
from pdeopt.meshes.conversion.preparation import prepared_mesh
from pdeopt.meshes.mesh import Mesh, MeshMaker
from pdeopt.meshes.meshing.mesher import Job, open_file, run_script
from pdeopt.system.errors import InputError, require

_OTHER_FILE = re.compile(r'\b((?:Include|Merge|ShapeFromFile)[\s(]*")([^"]+)"')


@dataclass(frozen=True)
class Geo(MeshMaker):
    """A mesh that gmsh makes from the text of a .geo file. Its physical groups name the parts.

    Not collective.

    Args:
        text: The script. It is a program: use only scripts that you trust.
        parameters: Values for its variables, in the script's units. The script gives their defaults
            by `DefineConstant`. Default: the script's own.
        size_factor: A factor on the width of the cells: 4 gives a coarse mesh of the same body.
            Default: 1.0.

    Example:
        >>> DISC = '''
        ... SetFactory("OpenCASCADE");
        ... DefineConstant[ radius = 1 ];
        ... Disk(1) = {0, 0, 0, radius};
        ... Physical Curve("rim") = {1};
        ... '''
        >>> list(Geo(DISC, {"radius": 2.0}).make().boundaries)
        ['rim']
    """

    text: str
    parameters: Mapping[str, float] = field(default_factory=dict, hash=False)
    size_factor: Positive = 1.0

    def make(self) -> Mesh:
        with about("Geo"):
            job = Job(dict(self.parameters), self.size_factor)
            return prepared_mesh(geo_elements(self.text, Path.cwd(), job))


@dataclass(frozen=True)
class GmshScript(MeshMaker):
    """A mesh that gmsh makes from a Python function. Its physical groups name the parts.

    Not collective.

    Args:
        function: Called as `function(gmsh, **parameters)`, it builds a geometry and its groups. It
            neither initializes nor finalizes gmsh, and need not generate the mesh.
        parameters: Its further arguments. Default: none.
        size_factor: A factor on the width of the cells: 4 gives a coarse mesh of the same body.
            Default: 1.0.

    Example:
        >>> def disc(gmsh, radius):
        ...     gmsh.model.occ.addDisk(0, 0, 0, radius, radius)
        ...     gmsh.model.occ.synchronize()
        ...     gmsh.model.addPhysicalGroup(1, [1], name="rim")
        >>> list(GmshScript(disc, {"radius": 2.0}).make().boundaries)
        ['rim']
    """

    function: Callable[..., object]
    parameters: Mapping[str, Any] = field(default_factory=dict, hash=False)
    size_factor: Positive = 1.0

    def make(self) -> Mesh:
        with about(getattr(self.function, "__name__", "GmshScript")):
            build = partial(self.function, **self.parameters)
            return prepared_mesh(run_script(build, self.size_factor))


def geo_elements(text: str, folder: Path, job: Job) -> Elements:
    """Mesh .geo text whose relative paths start at `folder`."""
    for name, value in job.parameters.items():
        require(isinstance(value, Real), f"the parameter {name}={value!r} must be a number.")
        used = re.search(rf"\b({re.escape(name)}|Include)\b", text)
        require(used, f"the script has no parameter {name!r}.")
    text = _OTHER_FILE.sub(lambda found: f'{found[1]}{folder / found[2]}"', text)
    text = re.sub(r"\bCurrentDir(ectory)?\b", lambda _: f'"{folder}/"', text)
    return open_copy(f"{text}\n".encode(), ".geo", job)


def open_copy(content: bytes, suffix: str, job: Job) -> Any:
    """Give gmsh the content as a file of its own."""
    with tempfile.TemporaryDirectory(prefix="pdeopt-mesh-") as folder:
        copy = Path(folder) / f"mesh{suffix}"
        copy.write_bytes(content)
        try:
            return open_file(copy, job)
        except InputError as error:
            raise InputError(re.sub(rf" ?'{re.escape(str(copy))}',?", "", str(error))) from None
