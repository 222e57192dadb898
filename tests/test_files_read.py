"""Meshes from files, against the dimensions and groups that they were made with."""

import codecs
import json
import os
import random
import tracemalloc
import warnings
from pathlib import Path

import meshio
import numpy as np
import pytest
from scipy.spatial import ConvexHull

from fastfem.errors import FastfemWarning
from fastfem.mesh.files import read

DATA = Path(__file__).parent / "data"
SAMPLES = sorted(path.name for path in DATA.glob("*_*.*"))
PLATES = ["overlapping_groups_22.msh", "overlapping_groups_41.msh", "save_all_41.msh"]
SQUARE = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]

# The corners whose mean is each further node of a straight cell, from the VTK manual.
TETRA = ["01", "12", "20", "03", "13", "23"]
HEXAHEDRON = ["01", "12", "23", "30", "45", "56", "67", "74", "04", "15", "26", "37"]
PARENTS = {
    6: TETRA[:3],
    9: [*HEXAHEDRON[:4], "0123"],
    10: TETRA,
    20: HEXAHEDRON,
    27: [*HEXAHEDRON, "0347", "1256", "0145", "2367", "0123", "4567", "01234567"],
}


def volume(mesh, rows=slice(None)):
    corners = mesh.cells.shape[1] - len(PARENTS.get(mesh.cells.shape[1], []))
    cells = mesh.points[mesh.cells[rows, :corners]]
    if corners == cells.shape[2] + 1:
        return abs(np.linalg.det(cells[:, 1:] - cells[:, :1])).sum() / [1, 2, 6][corners - 2]
    return sum(ConvexHull(cell).volume for cell in cells)


def area(mesh, key):
    facets = mesh.points[mesh.boundaries[key]]
    if facets.shape[1] == 2:
        return np.linalg.norm(facets[:, 1] - facets[:, 0], axis=1).sum()
    diagonals = facets[:, 2] - facets[:, 0], facets[:, 3 % facets.shape[1]] - facets[:, 1]
    return np.linalg.norm(np.cross(*diagonals), axis=1).sum() / 2


def coordinates(mesh, key, axis=0):
    return set(mesh.points[mesh.boundaries[key], axis].round(9).ravel())


def assert_straight(mesh):
    parents, nodes = PARENTS.get(mesh.cells.shape[1], []), mesh.points[mesh.cells]
    for node, corners in enumerate(parents, mesh.cells.shape[1] - len(parents)):
        assert np.allclose(nodes[:, node], nodes[:, list(map(int, corners))].mean(axis=1))


@pytest.fixture
def load(tmp_path):
    def load(name, content):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read(str(tmp_path / name))

    return load


def sample(name):
    return (DATA / name).read_text(encoding="utf-8")


def gmsh(points, elements):
    nodes = [f"{7 * (i + 1)} {x} {y} {z}" for i, (x, y, z) in enumerate(points)]
    rows = [
        f"{i + 1} {code} 2 {tag} 1 " + " ".join(str(7 * (node + 1)) for node in cell)
        for i, (code, tag, cell) in enumerate(elements)
    ]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Notes", "$Nodes", "$EndNotes"]
    lines += ["$Nodes", len(nodes), *nodes, "$EndNodes", "$Elements", len(rows), *rows]
    return "\n".join(map(str, [*lines, "$EndElements"]))


def test_outside_meshes_have_their_listed_measures():
    if "FASTFEM_TEST_DATA" not in os.environ:
        pytest.skip("FASTFEM_TEST_DATA does not name a folder of other people's meshes")
    folder = Path(os.environ["FASTFEM_TEST_DATA"]) / "meshes"
    for name, facts in json.loads((folder / "facts.json").read_text()).items():
        mesh = read(folder / name)
        assert mesh.points.shape[1] == facts["dim"], name
        assert volume(mesh) == pytest.approx(facts["measure"]), name
        for group in facts["groups"]:
            key = group["name"].partition(" (")[0] or group["tag"]
            if group["dim"] == facts["dim"]:
                assert volume(mesh, mesh.regions[key]) == pytest.approx(group["measure"]), name
            elif group["dim"] == facts["dim"] - 1 and "second file" not in group["name"]:
                assert len(mesh.boundaries[key]) == group["count"], name
                assert area(mesh, key) == pytest.approx(group["measure"]), name


@pytest.mark.parametrize("name", SAMPLES)
def test_samples_have_measure_two_and_vtk_node_order(name):
    mesh = read(DATA / name)
    assert volume(mesh) == pytest.approx(2)
    assert np.array_equal(np.unique(mesh.cells), np.arange(len(mesh.points)))
    assert_straight(mesh)
    if "body" in mesh.regions:
        assert volume(mesh, mesh.regions["body"]) == pytest.approx(2)
        assert area(mesh, "left") == pytest.approx(1)
        assert coordinates(mesh, "left") == {0}


@pytest.mark.parametrize("name", PLATES)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "latin-1", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_overlapping_groups_however_saved(load, name, encoding, newline):
    mesh = load("PLATE.MSH", sample(name).replace("\n", newline).encode(encoding))
    sides = {key: coordinates(mesh, key) for key in mesh.boundaries}
    assert sides == {"Wärme quelle": {0}, "cold": {2}, "ends": {0, 2}}
    assert area(mesh, "ends") == pytest.approx(2)
    assert {key: len(rows) for key, rows in mesh.regions.items()} == {"plate": 86, "steel": 86}
    assert mesh.cells.shape == (86, 3)


@pytest.mark.parametrize("name", [name for name in SAMPLES if name.endswith(("inp", "mesh"))])
def test_other_formats_from_windows(load, name):
    content = codecs.BOM_UTF8 + sample(name).replace("\n", "\r\n").encode()
    assert volume(load(name.upper(), content)) == pytest.approx(2)


def test_line_mesh_along_y(load):
    points = [[3, 0, 0], [9, 9, 9], [3, 2, 0], [3, 1, 0]]
    mesh = load("a.msh", gmsh(points, [(15, 1, [2]), (8, 1, [0, 2, 3])]))
    assert mesh.points.tolist() == [[0], [2], [1]]
    assert mesh.cells.tolist() == [[0, 1, 2]]
    assert mesh.boundaries[1].tolist() == [[1]]
    assert [type(key) for key in mesh.regions] == [int]


@pytest.mark.parametrize("shift", range(4))
def test_concave_quadrilateral_is_cut_inside(load, shift):
    points = [[0, 0, 0], [4, 0, 0], [1, 1, 0], [0, 4, 0], [0, -1, 0]]
    mesh = load("a.msh", gmsh(points, [(3, 1, np.roll(range(4), shift)), (2, 2, [0, 4, 1])]))
    assert volume(mesh, mesh.regions[1]) == pytest.approx(4)
    assert volume(mesh, mesh.regions[2]) == pytest.approx(2)


def test_second_order_mixture(load):
    plane = [(0, 0), (2, 0), (2, 2), (0, 2), (1, 0), (2, 1), (1, 2), (0, 1), (4, 0), (3, 0), (3, 1)]
    elements = [(16, 1, range(8)), (9, 2, [1, 8, 2, 9, 10, 5])]
    mesh = load("a.msh", gmsh([(x, y, 0) for x, y in plane], elements))
    assert mesh.cells.shape == (3, 6)
    assert volume(mesh, mesh.regions[1]) == pytest.approx(4)
    assert_straight(mesh)


def test_freefem_labels(load):
    plate = read(DATA / "plate_freefem.msh")
    assert (coordinates(plate, 1), coordinates(plate, 2)) == ({0}, {2})
    assert plate.regions[8].tolist() == [2, 3]
    solid = load("a.msh", "4 1 1\n0 0 0 1\n1 0 0 1\n0 1 0 1\n0 0 6 1\n1 2 3 4 0\n1 2 3 5\n")
    assert (volume(solid), area(solid, 5)) == pytest.approx((1, 0.5))


def test_abaqus_instance_sets_and_surfaces():
    mesh = read(DATA / "plate_assembly.inp")
    assert np.allclose([mesh.points.min(axis=0), mesh.points.max(axis=0)], [[9, 0], [10, 2]])
    volumes = {key: volume(mesh, rows) for key, rows in mesh.regions.items()}
    assert volumes == pytest.approx({"Steel": 1, "Kupfer weiß": 1, "Both": 2})
    areas = {key: area(mesh, key) for key in mesh.boundaries}
    assert areas == pytest.approx({"Hot": 1, "Cold": 1, "Ends": 2, "Skin": 3})
    assert (coordinates(mesh, "Hot", 1), coordinates(mesh, "Cold", 1)) == ({0}, {2})


def test_abaqus_two_instances_and_an_included_file(load, tmp_path):
    part, assembly = sample("plate_assembly.inp").split("*Assembly, name=Assembly")
    (tmp_path / "part.inc").write_text(part, encoding="utf-8")
    second = "*Assembly\n*Instance, name=Other, part=PLATE\n*End Instance"
    with pytest.warns(FastfemWarning, match="not joined"):
        mesh = load("a.inp", f"*Include, input=part.inc\n{second}{assembly}*Tie, name=Glue\n")
    assert volume(mesh) == pytest.approx(4)
    assert coordinates(mesh, "Other.Hot") == {0}
    assert coordinates(mesh, "Plate-1.Hot") == {9, 10}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.vtu", {"binary": False}),
        ("a.vtu", {"compression": None}),
        ("a.vtu", {"compression": "lzma"}),
        ("a.xdmf", {"data_format": "XML"}),
        ("a.xdmf", {"data_format": "Binary"}),
        ("a.xdmf", {"data_format": "HDF"}),
    ],
)
def test_cell_data_becomes_groups(tmp_path, name, options):
    cells = [("line", [[0, 3], [0, 1]]), ("triangle", [[0, 1, 2], [0, 2, 3]])]
    tags = {"gmsh:geometrical": [[1, 2], [3, 3]], "gmsh:physical": [[5, 0], [5, 6]]}
    meshio.Mesh(np.array(SQUARE, float), cells, cell_data=tags).write(tmp_path / name, **options)
    mesh = read(tmp_path / name)
    assert {key: rows.tolist() for key, rows in mesh.boundaries.items()} == {5: [[0, 3]]}
    assert {key: rows.tolist() for key, rows in mesh.regions.items()} == {5: [0], 6: [1]}


def vtu(*pieces):
    array = '<DataArray type="Int32" Name="{}">{}</DataArray>'.format
    body = "".join(
        f'<Piece NumberOfPoints="4" NumberOfCells="1"><Points>{array("Points", points)}</Points>'
        f"<Cells>{array('connectivity', '0 1 2 3')}{array('offsets', 4)}{array('types', code)}"
        f"</Cells><CellData>{''.join(array(name, 1) for name in names)}</CellData></Piece>"
        for points, code, names in pieces
    )
    return f"<VTKFile><UnstructuredGrid>{body}</UnstructuredGrid></VTKFile>"


LEFT, RIGHT_PIXEL = "0 0 0 1 0 0 1 1 0 0 1 0", "1 0 0 2 0 0 1 1 0 2 1 0"
XDMF = """<Xdmf><Domain><Grid><Topology Type="Mixed"><DataItem Dimensions="8">4 0 1 2 4 0 2 3
</DataItem></Topology><Geometry Type="XY"><DataItem Dimensions="4 2">0 0 2 0 2 1 0 1</DataItem>
</Geometry></Grid><Grid><Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>
<Topology Type="PolyLine"><DataItem Dimensions="1 2">1 2</DataItem></Topology>
<Attribute Name="f" Center="Cell"><DataItem NumberType="Int" Dimensions="1">4</DataItem>
</Attribute></Grid></Domain></Xdmf>"""


def test_vtu_pieces_are_joined(load):
    mesh = load("a.vtu", vtu((LEFT, 9, ["paint"]), (RIGHT_PIXEL, 8, ["paint"])))
    assert mesh.points[mesh.cells[1]].tolist() == [[1, 0], [2, 0], [2, 1], [1, 1]]
    assert (len(mesh.points), mesh.regions[1].tolist()) == (6, [0, 1])


def test_ambiguous_cell_data_is_reported(load):
    with pytest.warns(FastfemWarning, match="paint.*age"):
        assert not load("a.vtu", vtu((LEFT, 9, ["paint", "age"]))).regions


def test_xdmf_facet_tags_in_a_second_grid(load):
    assert coordinates(load("a.xdmf", XDMF), 4) == {2}


CUBE = [*SQUARE, *([x, y, 1] for x, y, _ in SQUARE)]
HUGE = "1000000000"
ASSEMBLY = sample("plate_assembly.inp")
REFUSALS = [
    ("a.msh", "", "empty"),
    ("a.msh", '(0 "Fluent")', "not a Gmsh"),
    ("a.mesh", "MFEM mesh v1.0", "MFEM"),
    ("a.vtu", b"\x89PNG\r\n", "PNG"),
    ("a.vtu", '<VTKFile type="PolyData"/>', "PolyData"),
    ("a.msh", "$MeshFormat\n4 0 8\n$EndMeshFormat\n", "4.1 or 2.2"),
    ("a.msh", gmsh(CUBE, [(6, 1, range(6))]), "prisms"),
    ("a.msh", gmsh(CUBE, [(7, 1, range(5))]), "pyramids"),
    ("a.msh", gmsh(CUBE, [(26, 1, range(4))]), "order higher than 2"),
    ("a.msh", gmsh(CUBE, [(2, 1, [0, 1, 6])]), "surface embedded"),
    ("a.msh", gmsh(CUBE, [(1, 1, [0, 2])]), "curve embedded"),
    ("a.msh", gmsh(CUBE, [(5, 1, range(8)), (4, 1, [0, 1, 2, 4])]), "hexahedron and tetra"),
    ("a.msh", gmsh(CUBE, [(3, 1, [0, 2, 1, 3]), (2, 1, [0, 1, 2])]), "tangled"),
    ("a.msh", gmsh(CUBE, [(2, 1, [0, 1, 2]), (1, 4, [0, 3])]), "boundary 4"),
    ("a.msh", gmsh(SQUARE, [(2, 1, [0, 1, 4])]), "node 35 is never defined"),
    ("a.msh", gmsh([*SQUARE, ["nan", 0, 0]], [(2, 1, [0, 1, 4])]), "not finite"),
    ("a.msh", gmsh(SQUARE, []).replace("\n4\n", f"\n{HUGE}\n"), "claims"),
    ("a.msh", f"{HUGE} 1 1\n0 0 0\n", "claims"),
    ("a.mesh", f"MeshVersionFormatted 2 Dimension 2 Vertices {HUGE} End", "claims"),
    ("a.mesh", "MeshVersionFormatted 2 Prisms 1 1 2 3 4 5 6 0 End", "prisms"),
    ("a.xdmf", XDMF.replace('"8"', f'"{HUGE}"'), "claims"),
    ("a.xdmf", XDMF.replace("Mixed", "Wedge"), "prisms"),
    ("a.xdmf", XDMF.replace('"8">', '"8" Format="HDF">gone.h5:/'), "gone.h5.*missing"),
    ("a.vtu", vtu((LEFT, 14, [])), "pyramids"),
    ("a.vtu", vtu((LEFT, 9, [])).replace('Points="4', f'Points="{HUGE}'), "holds 12 values"),
    ("a.inp", ASSEMBLY.replace("DC2D4", "DC3D6"), "prisms"),
    ("a.inp", ASSEMBLY.replace("DC2D4", "U1"), "type U1"),
    ("a.inp", ASSEMBLY.replace("*Node", "*System\n1, 0, 0\n*Node"), "SYSTEM"),
    ("a.inp", "*Include, input=a.inp\n", "includes itself"),
    ("a.inp", "*Node\n1,0\n2,1\n23,2\n*Element, type=T2D2\n1,1,2\n2,2,2", "truncated"),
]


@pytest.mark.parametrize(("name", "content", "cause"), REFUSALS, ids=[r[2] for r in REFUSALS])
def test_refusals_name_the_file_and_the_cause(load, capfd, name, content, cause):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"{name}.*{cause}"):
            load(name, content)
        assert tracemalloc.get_traced_memory()[1] < 1e7
    finally:
        tracemalloc.stop()
    assert capfd.readouterr() == ("", "")


def test_missing_file(tmp_path):
    with pytest.raises(FileNotFoundError):
        read(tmp_path / "nothing.msh")


FUZZED = {name: (DATA / name).read_bytes() for name in SAMPLES}
FUZZED |= {"inline.xdmf": XDMF.encode(), "inline.vtu": vtu((LEFT, 9, ["paint"])).encode()}
JUNK = [b"", b"-1", b"0", b"9" * 12, b"9" * 25, b"nan", b"1e999", b"\n", b",", b"\xff" * 4, b"*"]


@pytest.mark.parametrize("name", FUZZED)
def test_damaged_files_raise_only_value_error(load, capfd, name):
    generator, content = random.Random(name), FUZZED[name]
    for _ in range(int(os.environ.get("FASTFEM_FUZZ_ROUNDS", "50"))):
        start = generator.randrange(len(content) - 4)
        junk = generator.choice([*JUNK, generator.randbytes(1), content[start // 2 :][:20]])
        end = start + generator.choice([0, 1, len(junk), 30])
        for damaged in (content[:start], content[:start] + junk + content[end:]):
            try:
                with warnings.catch_warnings(action="ignore", category=FastfemWarning):
                    mesh = load(name, damaged)
            except ValueError as error:
                assert name in str(error)
            else:
                # Only Abaqus files have nothing that marks their end.
                assert len(damaged) > start or name.endswith(".inp")
                assert np.isfinite(mesh.points[mesh.cells]).all()
    assert capfd.readouterr() == ("", "")
