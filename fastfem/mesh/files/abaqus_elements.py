"""The element types of Abaqus, and the tables that list elements."""

import re

import numpy as np

from fastfem.mesh.files.abaqus_cards import Card
from fastfem.mesh.files.cells import CELL_TYPES, PRISMS, PYRAMIDS, Integers, unsupported
from fastfem.mesh.files.decoding import parse_numbers

# An element's name is a family, a number that fixes the shape, and letters that do not.
_FAMILIES = {
    r"(?:(?:C|DC|DCC|AC|EC|EMC|Q|QEC|COH|F)3D|SC|CSS)(\d+)": {
        4: "tetra",
        5: PYRAMIDS,
        6: PRISMS,
        8: "hexahedron",
        10: "tetra10",
        15: PRISMS,
        20: "hexahedron20",
        27: "hexahedron27",
    },
    r"(?:CPS|CPEG?|(?:CG?|DCC?|AC|COH)AX|(?:DCC?|AC|EMC|COH)2D|D?S|STRI|(?:M|SFM|R)3D)(\d)5?": {
        2: "line",
        3: "triangle",
        4: "quad",
        6: "triangle6",
        8: "quad8",
        9: "quad9",
    },
    r"(?:(?:T|R|RB)[23]D|(?:DC|DCC|AC)1D|RAX)(\d)": {2: "line", 3: "line3"},
    r"(?:B[23]|PIPE[23]|D?SAX|MAX)(\d)": {1: "line", 2: "line3", 3: "line"},
}
_WITHOUT_EXTENT = r"MASS|ROTARYI|HEATCAP|(SPRING|DASHPOT|CONN|DCOUP|D?GAP|JOINT)\w*"
_VTK_ORDER = {"line3": [0, 2, 1], "hexahedron27": [*range(20), 26, 24, 23, 25, 21, 22, 20]}


def read_elements(card: Card) -> tuple[str, Integers, Integers]:
    """Return the cell type, the labels, and the node labels in VTK order.

    Masses, springs and the like fill no space, so they give empty tables.
    """
    name = card.require("type").upper()
    if re.fullmatch(_WITHOUT_EXTENT, name):
        return "vertex", np.empty(0, np.int64), np.empty((0, 1), np.int64)
    cell_type = _cell_type(name)
    table = _element_table(card, 1 + CELL_TYPES[cell_type].nodes)
    return cell_type, table[:, 0], table[:, 1:][:, _VTK_ORDER.get(cell_type, slice(None))]


def _cell_type(name: str) -> str:
    for pattern, types in _FAMILIES.items():
        match = re.fullmatch(pattern + r"(?:[A-Z]\w*)?", name)
        if match and (cell_type := types.get(int(match[1]))):
            if cell_type not in CELL_TYPES:
                raise unsupported(f"{cell_type} ({name})")
            return cell_type
    raise unsupported(f"elements of type {name}")


def _element_table(card: Card, width: int) -> Integers:
    """Return a row for each element, which may take several lines but must end with one."""
    lines = card.data.replace(b",", b" ").split(b"\n")
    line_ends = np.cumsum([len(line.split()) for line in lines])
    values = parse_numbers(b" ".join(lines), np.int64)
    if len(values) % width or not np.isin(np.arange(width, len(values), width), line_ends).all():
        raise ValueError(
            f"a {card.require('type')} element does not have {width - 1} nodes (truncated?)"
        )
    return values.reshape(-1, width)
