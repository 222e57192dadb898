"""Reading meshes from files, and writing fields for ParaView."""

from fastfem.mesh.files.reading import read
from fastfem.mesh.files.tidying import MeshData
from fastfem.mesh.files.writing import Series, write

__all__ = ["MeshData", "Series", "read", "write"]
