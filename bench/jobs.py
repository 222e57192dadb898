"""The jobs that are timed, in fastfem."""

from pathlib import Path

import numpy as np

import fastfem as ff

DATA = Path(__file__).parents[1] / "examples/data"
ALPHA = 1e-10


def cauchy(n):
    problem = ff.Problem(
        ff.Space(ff.Mesh.rectangle(n, n)),
        source=lambda x, y: (x - 1) * (12 * y**2 - 12 * y + 2),
        boundary={"right": ff.Dirichlet(0), "left": ff.Neumann(ff.Unknown())},
    )
    return problem, ff.Flux(lambda y: -((y * (1 - y)) ** 2), on="right")


def cauchy_estimate(n):
    return ff.invert(*cauchy(n), alpha=ALPHA, penalty="L2").estimate.values


def laplacian(mesh):
    """The matrix with u = 0 on the right."""
    space = ff.Space(mesh)
    free = np.flatnonzero(space.points[:, 0] < 1)
    return space.stiffness()[free][:, free]


def random_columns(matrix, count):
    return np.random.default_rng(0).standard_normal((matrix.shape[0], count))


def rod(times):
    heights, readings = np.loadtxt(DATA / "readings.csv", delimiter=",", skiprows=1, unpack=True)
    space = ff.Space(ff.Mesh.read(DATA / "rod.msh").refined(times), 2, axisymmetric=True)
    boundary = {"wall": ff.Dirichlet(0), "rod": ff.Neumann(ff.Unknown())}
    mill = ff.Flux(readings, "wall", [(0.03, z) for z in heights], noise=1000)
    return ff.Problem(space, boundary=boundary), mill


def mode(x, y):
    return np.sin(np.pi * x) * np.sin(np.pi * y)


def heat(n, times, diffusion=1):
    space = ff.Space(ff.Mesh.rectangle(n, n))
    options = {"boundary": ff.Dirichlet(0), "times": times, "scheme": "crank-nicolson"}
    return ff.solve(ff.Problem(space, diffusion=diffusion, source=mode, **options)).values


def film(x, y, t):
    return np.sin(np.pi * t) ** 2 * mode(x, y)


def source_fit(n, steps):
    space, times = ff.Space(ff.Mesh.rectangle(n, n)), np.linspace(0, 1, steps + 1)
    problem = ff.Problem(space, source=ff.Unknown(), boundary=ff.Dirichlet(0), times=times)
    return ff.invert(problem, ff.Value(film), alpha=1e-3, penalty="L2")


def steel_slab(path):
    """Return the relative root mean square distance from the measured flux."""
    table = np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(4), unpack=True)
    times, temperature, flux, ambient = table
    cooling = ff.Robin(13.5, lambda t: np.interp(t, times, ambient))
    problem = ff.Problem(
        ff.Space(ff.Mesh.interval(20, x=(0, 0.01)), 2),
        diffusion=13.5,
        capacity=7850 * 490,
        boundary={"left": ff.Neumann(ff.Unknown()), "right": cooling},
        initial=temperature[0],
        times=times,
    )
    fit = ff.invert(problem, ff.Value(temperature, at=[0.00445]))
    return np.linalg.norm(fit.estimate(t=times) - flux) / np.linalg.norm(flux)
