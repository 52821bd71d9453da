"""The user's own mesh files."""

import codecs
import os
import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from pdeopt.errors import InputError, require
from pdeopt.meshes.elements import Elements, about
from pdeopt.meshes.geometry import geo_elements, open_copy
from pdeopt.meshes.mesh import Mesh, MeshMaker
from pdeopt.meshes.xdmf_reader import read_xdmf
from pdeopt.settings import Positive

_SUFFIXES = (".msh", ".geo", ".xdmf", ".xmf")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MSH_HEADER = re.compile(rb"\s*\$MeshFormat\s+(\S+)\s+([01])\s")


@dataclass(frozen=True)
class MeshFile(MeshMaker):
    """A gmsh .msh file (2.2 or 4.1, ASCII or binary), a .geo script, or an XDMF file.

    Physical groups name the boundaries and regions. A group or tag without a name goes by its
    number, or by what `names` calls it: {"inlet": 1}. `facets` is a second XDMF file with the
    tagged facets. `parameters` and `size_factor` are those of `Geo`. A relative path starts at
    the working folder, or else beside the case file.
    """

    path: str | os.PathLike
    parameters: Mapping[str, float] = field(default_factory=dict, hash=False)
    size_factor: Positive = 1.0
    names: Mapping[str, int] = field(default_factory=dict, hash=False)
    facets: str | os.PathLike | None = None

    def validate(self) -> None:
        object.__setattr__(self, "path", os.fspath(self.path))
        if self.facets is not None:
            object.__setattr__(self, "facets", os.fspath(self.facets))
        suffix = Path(self.path).suffix.lower()
        with about(str(self.path)):
            require(
                suffix in _SUFFIXES,
                "a mesh file must end in .msh, .geo or .xdmf. gmsh and meshio convert others.",
            )
            require(
                suffix == ".geo" or (not self.parameters and self.size_factor == 1),
                "this mesh is already made; only a .geo file takes parameters and a size_factor.",
            )
            require(
                suffix.startswith(".x") or self.facets is None,
                "only an XDMF file takes its facets from a second file.",
            )

    def data_files(self) -> list[Path]:
        """What a run folder keeps, and a resumed run must find unchanged."""
        named = [_find(Path(name).expanduser()) for name in (self.path, self.facets) if name]
        heavy = [path.with_suffix(".h5") for path in named if path.suffix.lower().startswith(".x")]
        return [path for path in named + heavy if path.is_file()]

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
            return _renamed(elements, self.names).mesh()

    def _read(self, name: str | os.PathLike) -> Elements:
        path = _find(Path(name).expanduser())
        try:
            content = path.read_bytes()
        except OSError as error:
            raise InputError(f"cannot read the mesh file: {error.strerror}.") from None
        require(content.strip(), "the file is empty.")
        if path.suffix.lower() == ".msh":
            return open_copy(_checked_msh(content), ".msh", {}, 1.0)
        if path.suffix.lower() == ".geo":
            return geo_elements(_text(content), path.parent, self.parameters, self.size_factor)
        return read_xdmf(_text(content).lstrip(), path.parent)


def _find(path: Path) -> Path:
    """A case file's folder is on the import path, so its meshes are found like its modules."""
    places = (Path(folder, path) for folder in ["", *sys.path])
    return next((place for place in places if place.exists()), path).absolute()


def _text(content: bytes) -> str:
    """Text as editors save it: with or without a byte-order mark, and with any line ends."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    require("\0" not in text, "this is no text that can be read. Save it as UTF-8.")
    return re.sub(r"\r+\n?", "\n", text).replace("\xa0", " ").rstrip("\x1a")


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
        content = f"{_text(content).strip()}\n".encode()
        header = _MSH_HEADER.match(content)
    require(header, "this is no gmsh mesh: it does not start with $MeshFormat. Save it as 4.1.")
    require(
        b"$EndElements" in content,
        "the file has no $EndElements: it was cut short, or saved before meshing.",
    )
    return content


def _renamed(elements: Elements, names: Mapping[str, int]) -> Elements:
    found = sorted({name for block in elements.blocks for name in block.names})
    for name, tag in names.items():
        require(
            str(tag) in found,
            f"there is no tag {tag} to call {name!r}. There are: {', '.join(found) or 'none'}.",
        )

    def called(old: str) -> list[str]:
        return [name for name, tag in names.items() if str(tag) == old] or [old]

    blocks = [
        replace(block, names=tuple(new for old in block.names for new in called(old)))
        for block in elements.blocks
    ]
    return Elements(elements.points, blocks)
