"""Elements on a mesh: coefficients, assembly and fields."""
