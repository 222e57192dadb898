"""Hybrid insulation: the charge on a coated rod, from a field mill on the cylinder around it.

The readings are computed, with noise of 1000 V/m, from the field in `true_flux`.

The flux du/dn out of the air is the electric field that leaves the coating, so the charge that
this field shows is the permittivity of air times it. That assumes no space charge in the air, and
leaves out the charge whose field ends inside the coating, on the earthed rod. For a thin coating
of thickness d and permittivity e, that further charge is e u / d, with u = fit.solution.
"""

import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import fastfem as ff

DATA = Path(__file__).parent / "data"
PERMITTIVITY = 8.854e-12  # F/m


def true_flux(z):
    return 6e5 * np.exp(-(((z - 0.045) / 0.025) ** 2)) + 3e5 * np.exp(-(((z - 0.125) / 0.022) ** 2))


start = time.perf_counter()
heights, readings = np.loadtxt(DATA / "readings.csv", delimiter=",", skiprows=1, unpack=True)
space = ff.Space(ff.Mesh.read(DATA / "rod.msh"), order=2, axisymmetric=True)
problem = ff.Problem(space, boundary={"wall": ff.Dirichlet(0), "rod": ff.Neumann(ff.Unknown())})
mill = ff.Flux(readings, on="wall", at=[(0.03, z) for z in heights], noise=1000)
fit = ff.invert(problem, mill)
seconds = time.perf_counter() - start

error = fit.estimate.error(true_flux) / fit.estimate.error(0)
print(fit)
print(f"alpha {fit.alpha:.3g}, relative error {error:.3f}, {seconds:.1f} s (a first run compiles)")
print(f"peak surface charge {1e6 * PERMITTIVITY * fit.estimate.values.max():.2f} µC/m²")
print(f"total charge {1e9 * PERMITTIVITY * fit.solution.flux('rod'):.1f} nC")

z, flux, band = fit.estimate.points[:, 1], fit.estimate.values / 1e3, 2 * fit.std.values / 1e3
figure, ax = plt.subplots(figsize=(7, 3.6), layout="constrained")
ax.fill_between(z, flux - band, flux + band, alpha=0.25, linewidth=0, label="± 2 std")
ax.plot(z, flux, label="recovered on the rod")
ax.plot(z, true_flux(z) / 1e3, "k--", linewidth=1, label="true")
ax.plot(heights, -readings / 1e3, ".", label="read on the wall")
ax.set(xlabel="height z (m)", ylabel="normal field (kV/m)")
to_charge = 1e9 * PERMITTIVITY
charge = ax.secondary_yaxis("right", functions=(lambda e: e * to_charge, lambda q: q / to_charge))
charge.set_ylabel("surface charge (µC/m²)")
ax.legend()
figure.savefig("rod.png", dpi=110)
print("saved rod.png")
