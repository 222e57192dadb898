"""Sparse linear solves for many columns. Nothing here knows of meshes."""
