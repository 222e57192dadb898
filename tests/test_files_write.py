"""Written files, read back with meshio."""

import io
import subprocess
import sys
from pathlib import Path

import meshio
import numpy as np
import pytest

from fastfem.errors import FastfemWarning
from fastfem.mesh.files import Series, read, write

NAME = "θ <&\"'> ?> é"
TRIANGLE = [[0, 0], [1, 0], [0, 1]], "triangle", [[0, 1, 2]]
NODES = {"vertex": 1, "line": 2, "line3": 3, "triangle": 3, "triangle6": 6, "quad": 4, "quad9": 9}
NODES |= {"tetra": 4, "tetra10": 10, "hexahedron": 8, "hexahedron27": 27}


def steps(path):
    with meshio.xdmf.TimeSeriesReader(path) as reader:
        reader.read_points_cells()
        found = map(reader.read_data, range(reader.num_steps))
        return [(time, data[NAME].tolist()) for time, data, _ in found]


def long_line(count):
    return np.arange(count)[:, None] / 3, "line", np.arange(count - 1)[:, None] + [0, 1]


@pytest.mark.parametrize("cell_type", NODES)
def test_every_cell_type_reads_back_exactly(tmp_path, cell_type):
    generator, count = np.random.default_rng(0), NODES[cell_type]
    points, values = generator.random((count + 1, 3)), generator.random((2, count + 1))
    cells = np.arange(count) + np.array([[0], [1]])
    for name in ("a.vtu", "b.VTU", "a.xdmf", "b.XMF"):
        write(tmp_path / name, points, cell_type, cells, {NAME: values[0]})
        mesh = meshio.read(tmp_path / name)
        assert np.array_equal(mesh.points, points)
        assert np.array_equal(mesh.cells_dict[cell_type], cells)
        assert np.array_equal(mesh.point_data[NAME], values[0])
    write(tmp_path / "a.xdmf", points, cell_type, cells, {NAME: values}, times=[0, 0.1])
    assert steps(tmp_path / "a.xdmf") == list(zip([0, 0.1], values.tolist(), strict=True))


def test_own_files_are_meshes_even_without_h5py(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    write(tmp_path / "a.vtu", *TRIANGLE, {})
    write(tmp_path / "a.xdmf", *TRIANGLE, {NAME: [1, 2, 3]})
    write(tmp_path / "b.xdmf", *TRIANGLE, {NAME: np.eye(3)}, times=range(3))
    with Series(tmp_path / "c.xdmf", *TRIANGLE):
        pass
    assert [read(path).points.tolist() for path in tmp_path.iterdir()] == [TRIANGLE[0]] * 4


def test_large_arrays_go_to_a_folder_that_moves_with_the_file(tmp_path):
    mesh, name = long_line(100_001), "rün 1.xdmf"
    values = mesh[0][:, 0]
    (tmp_path / "old").mkdir()
    for _ in range(2):
        with Series(tmp_path / "old" / name, *mesh) as series:
            series.append(0, {NAME: values})
            series.append(1, {NAME: -values})
    path = (tmp_path / "old").rename(tmp_path / "new") / name
    with pytest.raises(ValueError, match="increasing"):
        write(path, *mesh, {NAME: [values, values]}, times=[1, 0])
    assert len(list(tmp_path.rglob("*.h5"))) == 4
    assert steps(path) == [(0, values.tolist()), (1, (-values).tolist())]
    assert np.array_equal(read(path).points, mesh[0])
    write(path, *TRIANGLE, {})
    assert list(path.parent.iterdir()) == [path]


def test_too_much_inline_data_is_reported(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    points = np.random.default_rng(0).random((180_000, 3))
    with pytest.warns(FastfemWarning, match="h5py"):
        write(tmp_path / "a.xdmf", points, "vertex", [[0]], {})


@pytest.mark.parametrize(
    ("name", "data", "times", "message"),
    [
        ("a.vtu", {"u": np.eye(3)}, [0, 1, 2], "a.xdmf"),
        ("a.csv", {}, None, ".vtu, .xdmf"),
        ("a.vtu", {"u": [1, 2]}, None, "each of 3 points"),
        ("a.xdmf", {"\0": [1, 2, 3]}, None, "printable"),
        ("a.xdmf", {"u": np.eye(3)}, [0, 1], r"shape \(2, 3\)"),
        ("a.xdmf", {"u": np.eye(3)}, [0, 1, np.nan], "finite"),
    ],
)
def test_failed_write_keeps_the_old_file(tmp_path, name, data, times, message):
    (tmp_path / name).write_text("old")
    with pytest.raises(ValueError, match=message):
        write(tmp_path / name, *TRIANGLE, data, times)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_series_survives_a_sudden_exit(tmp_path):
    script = f"""
import os, sys
from fastfem.mesh.files import Series
with Series(sys.argv[1], *{TRIANGLE}) as series:
    for time in range(3):
        series.append(time, {{{NAME!a}: [time] * 3}})
    os._exit(0)
"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "a.xdmf"], check=True)
    assert steps(tmp_path / "a.xdmf") == [(time, [time] * 3) for time in range(3)]


@pytest.mark.parametrize("interrupted_write", range(3))
@pytest.mark.parametrize("share", [0, 0.1, 0.5, 0.9])
def test_series_survives_a_cut_within_a_step(tmp_path, monkeypatch, interrupted_write, share):
    class Interrupted(io.FileIO):
        writes = 0

        def write(self, content):
            self.writes += 1
            if self.writes > interrupted_write:
                # The system does not split a write of a few bytes.
                super().write(content[: int(share * len(content)) * (len(content) > 64)])
                raise KeyboardInterrupt
            return super().write(content)

    path = tmp_path / "a.xdmf"
    with Series(path, *TRIANGLE) as series:
        assert steps(path) == []
        series.append(0, {NAME: [1, 2, 3]})
        with monkeypatch.context() as patch:
            patch.setattr(Path, "open", lambda path, mode: Interrupted(path, mode))
            with pytest.raises(KeyboardInterrupt):
                series.append(1, {NAME: [1 / 3] * 3})
        assert steps(path) == [(0, [1, 2, 3])]
        series.append(2, {NAME: [7, 8, 9]})
    assert steps(path) == [(0, [1, 2, 3]), (2, [7, 8, 9])]
