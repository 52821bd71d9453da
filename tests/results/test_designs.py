import numpy as np
import pytest

from pdeopt import DesignSpace, InputError
from pdeopt.results.designs import read_design, read_start

VALUES = [0.5, -1.25, 3.0, 0.001]
SPACE = DesignSpace.of(np.zeros(4))


def grid_space(nx, ny, cell=1.0):
    points = cell * (np.indices((nx, ny)).reshape(2, -1).T + 0.5)
    return DesignSpace.of(np.zeros(nx * ny), points=points)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "0.5\n-1.25\n3\n1e-3\n",
        "0.5,-1.25,3,0.001",
        "0.5, -1.25, 3, 0.001,,\r\n,,,,,\r\n",
        "0.5 -1.25   3\t0.001".replace("\t", " "),
        "0.5\t-1.25\t3\t0.001\r",
        "densité\r\n0,5\r\n-1,25\r\n3\r\n1,00E-03\r\n\r\n",
        "sep=;\na;b;c;d\n0,5;-1,25;3;0,001\n",
        '"0,5","-1,25","3","0,001"\n',
        "Design of run 7\n\nx1,x2,x3,x4\n0.5,-1.25,3,0.001\n",
        "# saved by NumPy\n0.5\n-1.25\n3\n0.001\n",
        ",value\n0,0.5\n1,-1.25\n2,3.0\n3,0.001\n",
        "0,1,2,3\n0.5,-1.25,3,0.001\n",
        "name;value\na;0,5\nb;-1,25\nc;3\nd;0,001\n",
        "value,note\n0.5,ok\n-1.25\n3,\n0.001,small\n",
        ",0.5\n,-1.25\n,3\n,0.001\n",
        "[0.5, -1.25, 3, 0.001]",
    ],
)
def test_text_as_people_save_it_gives_the_same_design(tmp_path, text, encoding):
    (tmp_path / "design.csv").write_bytes(text.encode(encoding))
    assert read_design(tmp_path / "design.csv", SPACE).tolist() == VALUES


@pytest.mark.parametrize(
    "content, words",
    [
        (b"", "no numbers"),
        (b"0.5\n1\n2\n", "3 numbers, and the design has 4"),
        (b"0.5\nhalf\n2\n3\n", "line 2: 'half' is not a number"),
        (b"0.5\n#N/A\n2\n3\n4\n", "line 2: '#N/A' is not a number"),
        (b"0.5;;2;3", "line 1: '' is not a number"),
        (b"0.5\nnan\n2\n3\n", "NaN"),
        (b"1,234\n2\n3\n4\n", "decimals or thousands"),
        (b"0.5;1\n2;3\n", "one row or one column"),
        (b"PK\x03\x04\0\0", "save it as CSV"),
        (b"\x93NUMPY\x01", "no whole array"),
    ],
)
def test_a_file_that_is_no_design_names_the_cause(tmp_path, content, words):
    (tmp_path / "design.txt").write_bytes(content)
    with pytest.raises(InputError, match=words):
        read_design(tmp_path / "design.txt", SPACE)


def test_an_array_of_the_grids_shape_is_read_and_its_transpose_is_refused(tmp_path):
    density = np.arange(12.0).reshape(6, 2)
    np.save(tmp_path / "right.npy", density)
    np.save(tmp_path / "turned.npy", density.T)
    assert read_design(tmp_path / "right.npy", grid_space(6, 2)).tolist() == list(range(12))
    with pytest.raises(InputError, match=r"or the shape \(6, 2\)"):
        read_design(tmp_path / "turned.npy", grid_space(6, 2))


@pytest.mark.parametrize("with_points", [True, False])
def test_a_start_from_a_coarser_mesh_fills_the_cells_it_covers(tmp_path, with_points):
    coarse = np.arange(27.0).reshape(9, 3)
    np.save(tmp_path / "design.npy", coarse.ravel())
    if with_points:
        np.save(tmp_path / "points.npy", grid_space(9, 3).points)
    start = read_start(tmp_path / "design.npy", grid_space(18, 6))
    np.testing.assert_array_equal(start.reshape(18, 6), np.kron(coarse, np.ones((2, 2))))
    with pytest.raises(InputError, match="27 numbers"):
        read_design(tmp_path / "design.npy", grid_space(18, 6))
