"""Inverse problems: measurements, reduction, regularisation and the fit."""
