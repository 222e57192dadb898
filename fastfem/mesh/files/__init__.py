"""Reading meshes from files, and writing fields for ParaView."""

from fastfem.mesh.files.reading import read
from fastfem.mesh.files.tidying import MeshData

__all__ = ["MeshData", "read"]
