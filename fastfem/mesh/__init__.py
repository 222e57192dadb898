"""Geometry, names, generators, refinement and files."""
