"""Writing a mesh and its fields as XDMF, the same to the byte for the same values."""

from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from pdeopt.arrays import Array
from pdeopt.errors import require
from pdeopt.health import load_h5py
from pdeopt.meshes.mesh import Mesh

_TOPOLOGIES = {"interval": "Polyline"}


def write_xdmf(
    path: Path, mesh: Mesh, cells: Mapping[str, Array], vertices: Mapping[str, Array]
) -> None:
    """Fields have one row a cell or a vertex. The arrays go to an HDF5 file beside `path`."""
    root = ElementTree.Element("Xdmf", Version="3.0")
    grid = ElementTree.SubElement(ElementTree.SubElement(root, "Domain"), "Grid", Name="mesh")
    store = path.with_suffix(".h5")
    arrays: dict[str, NDArray] = {}

    def add(tag: str, values: NDArray, **attributes: str) -> None:
        key = f"data{len(arrays)}"
        arrays[key] = values
        item = ElementTree.SubElement(
            ElementTree.SubElement(grid, tag, attributes),
            "DataItem",
            DataType="Float" if values.dtype.kind == "f" else "Int",
            Precision=str(values.itemsize),
            Dimensions=" ".join(map(str, values.shape)),
            Format="HDF",
        )
        item.text = f"{store.name}:/{key}"

    add("Geometry", _in_space(mesh.points), GeometryType="XYZ")
    add(
        "Topology",
        _right_handed(mesh),
        TopologyType=_TOPOLOGIES.get(mesh.cell_type, mesh.cell_type.title()),
        NumberOfElements=str(len(mesh.cells)),
        NodesPerElement=str(mesh.cells.shape[1]),
    )
    for centre, fields, rows in (("Cell", cells, mesh.cells), ("Node", vertices, mesh.points)):
        for name, field in fields.items():
            require(
                field.shape[:1] == rows.shape[:1],
                f"the field {name!r} has the shape {field.shape}, but needs {len(rows)} rows.",
            )
            values = _in_space(field) if set(field.shape[1:]) == {mesh.dimension} else field
            values = values.reshape(len(rows), -1).astype(float)
            kind = {1: "Scalar", 3: "Vector", 9: "Tensor"}.get(values.shape[1], "Matrix")
            values = values[:, 0] if kind == "Scalar" else values
            add("Attribute", values, Name=name, AttributeType=kind, Center=centre)

    # A new file, since HDF5 cannot overwrite one that a viewer holds open.
    store.unlink(missing_ok=True)
    with store.open("w+b") as stream, load_h5py().File(stream, "w") as file:
        for key, values in arrays.items():
            file.create_dataset(key, data=values, track_times=False)
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def _in_space(values: Array) -> Array:
    """Vectors and tensors padded with zeros to three dimensions, as ParaView's filters need."""
    return np.pad(values, [(0, 0)] + [(0, 3 - size) for size in values.shape[1:]])


def _right_handed(mesh: Mesh) -> NDArray:
    """The cells in XDMF's order, mirrored where a viewer would find a negative volume."""
    cells = mesh.cells.copy()
    corners = np.arange(cells.shape[1])
    mirror = np.append([1, 0], corners[2:]) if mesh.reference.simplex else corners ^ 1
    if not mesh.grid:
        inverted = mesh.jacobians()[:, 0] < 0
        cells[inverted] = cells[inverted][:, mirror]
    return cells[:, mesh.reference.round_order]
