"""Further formats, which meshio reads correctly."""

import io
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np

from fastfem.mesh.files.cells import CELL_TYPES, PRISMS, PYRAMIDS, RawMesh, unsupported
from fastfem.mesh.files.markup import block_with_tags, choose_tags

FORMATS = {".vtk": "vtk", ".bdf": "nastran", ".nas": "nastran"}


def read_with_meshio(path: Path) -> RawMesh:
    """Read legacy VTK or Nastran. meshio prints what it skips, so whatever it says is an error."""
    import meshio

    said = io.StringIO()
    try:
        with redirect_stdout(said), redirect_stderr(said), warnings.catch_warnings(action="ignore"):
            mesh = getattr(meshio, FORMATS[path.suffix.lower()]).read(path)
    except Exception as error:
        raise ValueError(f"it is damaged or truncated ({error!r})") from None
    if said.getvalue():
        raise ValueError(" ".join(said.getvalue().split()))
    name = choose_tags((key, data[0].dtype.kind in "iu") for key, data in mesh.cell_data.items())
    blocks = []
    for index, block in enumerate(mesh.cells):
        if block.type not in CELL_TYPES:
            raise unsupported({"wedge": PRISMS, "pyramid": PYRAMIDS}.get(block.type, block.type))
        tags = None if name is None else mesh.cell_data[name][index].ravel().astype(np.int64)
        blocks.append(block_with_tags(block.type, block.data.astype(np.int64), tags, name))
    return RawMesh(mesh.points.astype(np.float64), blocks)
