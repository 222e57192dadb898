"""Numba kernels: arrays in, arrays out. They check no bounds, so callers do."""
