"""`mesh FILE`: what a mesh or CAD file holds, and where its faces are."""

import json
import sys
import warnings
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path

import numpy as np

from pdeopt.meshes.conversion.faces import Face, faces_of
from pdeopt.meshes.mesh import Mesh
from pdeopt.meshes.meshing.cad import CAD_SUFFIXES
from pdeopt.meshes.readers.files import MeshFile
from pdeopt.system.words import counted

_ROUNDING = 1e-6  # of the body's width: smaller coordinates are shown as 0


def mesh_command(arguments: Namespace) -> int:
    file = MeshFile(arguments.file, facets=arguments.facets, scale=arguments.scale)
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as heard:
        mesh = None if Path(file.path).suffix.lower() in CAD_SUFFIXES else file.make()
        faces = file.faces() if mesh is None else faces_of(mesh)
    for warning in heard or []:
        print(f"warning: {warning.message}", file=sys.stderr)
    if arguments.json:
        print(json.dumps([asdict(face) for face in faces]))
        return 0
    if mesh is not None:
        print(_contents(mesh))
    elif Path(file.path).suffix.lower() != ".brep" and file.scale == 1:
        print("Lengths are in millimetres. --scale 0.001 gives metres.")
    print(_table(faces))
    if numbers := [face.name for face in faces if isinstance(face.name, int)]:
        scale = f", scale={file.scale}" if file.scale != 1 else ""
        facets = f", facets={file.facets!r}" if file.facets else ""
        call = f"MeshFile({file.path!r}{facets}{scale}, names={{'wall': {numbers[0]}}})"
        print(f"To name a face: {call}")
    return 0


def _contents(mesh: Mesh) -> str:
    lines = [f"{len(mesh.cells):,} {mesh.cell_type} cells, {len(mesh.points):,} vertices"]
    lines += [
        f"region {name}: {counted(len(cells), 'cell')}" for name, cells in mesh.regions.items()
    ]
    lines += [
        f"mark {name}: {counted(len(vertices), 'vertex', 'vertices')}"
        for name, vertices in mesh.marks.items()
    ]
    return "\n".join(lines)


def _table(faces: list[Face]) -> str:
    width = np.ptp([corner for face in faces for corner in (face.lower, face.upper)], axis=0).max()

    def shown(vector: tuple[float, ...] | None, unit: float = width) -> str:
        numbers = (x if abs(x) > _ROUNDING * unit else 0 for x in vector or ())
        return ", ".join(f"{x:.4g}" for x in numbers)

    size = "area" if len(faces[0].centre) == 3 else "length"
    rows = [["face", "kind", size, "centre", "from", "to", "normal"]]
    for face in faces:
        places = map(shown, (face.centre, face.lower, face.upper))
        rows.append([str(face.name), face.kind, f"{face.area:.4g}", *places, shown(face.normal, 1)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
