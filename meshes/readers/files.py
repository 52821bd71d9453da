"""The user's own mesh files."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np

from pdeopt.core.settings import Positive
from pdeopt.meshes.conversion.elements import Elements, about
from pdeopt.meshes.conversion.faces import Face, faces_of
from pdeopt.meshes.conversion.preparation import prepared_mesh
from pdeopt.meshes.conversion.tags import Names
from pdeopt.meshes.mesh import Mesh, MeshMaker
from pdeopt.meshes.meshing.cad import CAD_SUFFIXES
from pdeopt.meshes.meshing.geometry import geo_elements, open_copy
from pdeopt.meshes.meshing.mesher import Job
from pdeopt.meshes.readers import abaqus_deck
from pdeopt.meshes.readers import nastran as nastran_reader
from pdeopt.meshes.readers.abaqus import read_abaqus
from pdeopt.meshes.readers.text import decoded, find_file, with_includes
from pdeopt.meshes.readers.vtu import read_vtu
from pdeopt.meshes.readers.xdmf import read_xdmf
from pdeopt.system.errors import InputError, require

_XDMF = (".xdmf", ".xmf")
_DECKS = {".inp": (abaqus_deck.INCLUDE, read_abaqus)} | dict.fromkeys(
    (".bdf", ".nas", ".dat", ".fem", ".blk"), (nastran_reader.INCLUDE, nastran_reader.read_nastran)
)
_SUFFIXES = (".msh", ".geo", ".vtu", *_XDMF, *_DECKS, *CAD_SUFFIXES)
_MSH_HEADER = re.compile(rb"\s*\$MeshFormat\s+(\S+)\s+([01])\s")


@dataclass(frozen=True)
class MeshFile(MeshMaker):
    """A mesh from a file of gmsh, XDMF, VTK, Abaqus or Nastran, or from a geometry.

    The file's groups, sets or tags name the boundaries and regions. One without a name goes by its
    number, and so does a face of a file that has no boundaries: `faces()` tells where each lies.
    The file is not read until the mesh is needed. Not collective. See docs/meshes.md.

    Args:
        path: A .msh, .xdmf, .vtu, .inp, .bdf or .nas mesh, or a .geo, .step, .iges or .brep
            geometry. A relative path starts at the working folder, or else beside the case file.
        parameters: Values for the variables of a .geo file, in the file's units. Default: the
            file's own.
        size_factor: A factor on the width of a geometry's cells: 3 gives a coarse mesh of the same
            body. Default: 1.0.
        names: Names for numbers or for the file's own names: `{"inlet": 1, "holes": [4, 5]}`.
            Default: none.
        facets: A second XDMF file, with the tagged facets. Default: none.
        size: The width of the cells of a CAD file, in the mesh's units, so after `scale`. Tight
            curves get 12 cells to a circle, down to a fifth of this width. Default: a tenth of the
            body's diagonal.
        order: 2 or 3 curves a geometry's cells to follow it. One that would fold is made flatter,
            with a warning. Default: straight cells, or as a .geo file asks.
        scale: A factor on all coordinates. STEP and IGES files are read in millimetres, whatever
            unit they state, so 0.001 gives metres. Default: 1.0.

    Example:
        >>> names = {"clamp": 1, "hole": 7}
        >>> fine = MeshFile("plate.step", names=names, scale=0.001, size=0.002, order=2)
        >>> coarse = MeshFile("plate.step", names=names, scale=0.001, size=0.002, size_factor=3)
    """

    path: str | os.PathLike
    parameters: Mapping[str, float] = field(default_factory=dict, hash=False)
    size_factor: Positive = 1.0
    names: Names = field(default_factory=dict, hash=False)
    facets: str | os.PathLike | None = None
    size: Positive | None = None
    order: Literal[1, 2, 3] | None = None
    scale: Positive = 1.0

    def validate(self) -> None:
        object.__setattr__(self, "path", os.fspath(self.path))
        if self.facets is not None:
            object.__setattr__(self, "facets", os.fspath(self.facets))
        suffix = _suffix(self.path)
        with about(str(self.path)):
            require(
                suffix in _SUFFIXES,
                f"a mesh file must end in one of {' '.join(_SUFFIXES)}. gmsh and meshio convert"
                " others.",
            )
            require(
                suffix in (".geo", *CAD_SUFFIXES)
                or (self.size_factor, self.size, self.order) == (1, None, None),
                "this mesh is already made; only a geometry takes a size, size_factor or order.",
            )
            require(suffix == ".geo" or not self.parameters, "only a .geo file takes parameters.")
            require(
                suffix != ".geo" or self.size is None,
                "a .geo file sets its own sizes. Change them with size_factor.",
            )
            require(
                suffix in _XDMF or self.facets is None,
                "only an XDMF file takes its facets from a second file.",
            )

    def data_files(self) -> list[Path]:
        """The files that a run folder keeps, and that a resumed run must find unchanged.

        Returns:
            The mesh file, the `facets`, an XDMF file's arrays, and what a deck includes.
        """
        named = [find_file(name) for name in (self.path, self.facets) if name]
        others = [path.with_suffix(".h5") for path in named if _suffix(path) in _XDMF]
        if _suffix(self.path) in _DECKS:
            with suppress(InputError, OSError):  # `make` tells of it
                others += with_includes(named[0], _DECKS[_suffix(self.path)][0])[1]
        return [path for path in named + others if path.is_file()]

    def faces(self) -> list[Face]:
        """List the faces that `names` can pick. A CAD file is not meshed for this.

        Returns:
            The number, kind and place of each.
        """
        if _suffix(self.path) not in CAD_SUFFIXES:
            return faces_of(replace(self, names={}).make())
        with about(str(self.path)):
            job = Job(scale=self.scale, list_faces=True)
            return open_copy(_cad_text(_content(find_file(self.path))), _suffix(self.path), job)

    def make(self) -> Mesh:
        with about(str(self.path)):
            elements = self._read(self.path)
        if self.facets is not None:
            with about(str(self.facets)):
                facets = self._read(self.facets)
                require(
                    np.array_equal(facets.points, elements.points),
                    f"its points are not those of {self.path}. Write both from the same mesh.",
                )
            elements = Elements(elements.points, elements.blocks + facets.blocks)
        with about(str(self.path)):
            return prepared_mesh(replace(elements, points=self.scale * elements.points), self.names)

    def _read(self, name: str | os.PathLike) -> Elements:
        path, suffix = find_file(name), _suffix(name)
        content = _content(path)
        job = Job(dict(self.parameters), self.size_factor, self.size, self.order, self.scale)
        if suffix == ".msh":
            return open_copy(_checked_msh(content), suffix, job)
        if suffix == ".geo":
            return geo_elements(decoded(content), path.parent, job)
        if suffix in CAD_SUFFIXES:
            return open_copy(_cad_text(content), suffix, job)
        if suffix in _DECKS:
            include, read = _DECKS[suffix]
            return read(with_includes(path, include)[0])
        if suffix == ".vtu":
            return read_vtu(content)
        return read_xdmf(decoded(content).lstrip(), path.parent)


def _suffix(name: str | os.PathLike) -> str:
    return Path(name).suffix.lower()


def _content(path: Path) -> bytes:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the mesh file: {error.strerror}.") from None
    require(content.strip(), "the file is empty.")
    return content


def _cad_text(content: bytes) -> bytes:
    """One byte to a character, since IGES counts columns."""
    return (decoded(content).strip("\n") + "\n").encode("latin-1", errors="replace")


def _checked_msh(content: bytes) -> bytes:
    """The content as gmsh needs it. gmsh would run anything without the header as a script."""
    header = _MSH_HEADER.match(content)
    if header and header[2] == b"1":
        require(
            b"\r" not in header[0],
            "a transfer in text mode changed the line ends of this binary file, and so its"
            " numbers. Copy it again as binary.",
        )
    else:
        content = f"{decoded(content).strip()}\n".encode()
        header = _MSH_HEADER.match(content)
    require(header, "this is no gmsh mesh: it does not start with $MeshFormat. Save it as 4.1.")
    require(
        b"$EndElements" in content,
        "the file has no $EndElements: it was cut short, or saved before meshing.",
    )
    return content
