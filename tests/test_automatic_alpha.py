"""Default settings on problems that tempt a rule to take signal for noise."""

import numpy as np
import pytest
from cases import CAUCHY, bump, cauchy, relative_error, unit_mesh

import fastfem as ff

pi = np.pi


def square(n, order, **options):
    return ff.Problem(ff.Space(unit_mesh("quad", n), order), **options)


@pytest.mark.parametrize(("k", "penalty"), [(1, "auto"), (1, "H1"), (2, "auto")])
def test_cg_on_an_exact_image(k, penalty):
    def source(x, y):
        return np.sin(k * pi * x) * np.sin(k * pi * y)

    problem = square(28, 1, source=ff.Unknown(), boundary=ff.Dirichlet(0))
    fit = ff.invert(
        problem, ff.Value(lambda x, y: source(x, y) / (2 * (k * pi) ** 2)), penalty=penalty
    )
    assert fit.iterations
    assert relative_error(fit.estimate, source) < 0.04


@pytest.mark.parametrize("frequency", [3, 20, 60])
@pytest.mark.parametrize("noise", [0, 1e-3])
def test_cg_finds_what_the_reduction_finds(frequency, noise):
    def flux(t):
        return np.sin(frequency * t)

    def bar(datum, steps):
        space, times = ff.Space(ff.Mesh.interval(20), 2), np.linspace(0, 1, steps + 1)
        return ff.Problem(space, boundary={"left": ff.Neumann(datum)}, times=times)

    problem = bar(ff.Unknown(), 100)
    data = ff.solve(bar(flux, 800))(0.1, t=problem.times) + np.random.default_rng(0).normal(
        0, noise, 101
    )
    fits = [ff.invert(problem, ff.Value(data, at=[0.1]), method=m) for m in ("reduced", "cg")]
    dense, iterated = (relative_error(fit.estimate, flux) for fit in fits)
    assert dense < 0.25
    assert iterated < 1.5 * dense + 0.01


@pytest.mark.parametrize("case", CAUCHY)
def test_cg_does_not_blow_up_on_exact_cauchy_data(case):
    assert ff.invert(*cauchy(case, 32, 2), method="cg").estimate.error(bump) < 2e-3


@pytest.mark.parametrize("size", [3, 5, 7, 9, None])
@pytest.mark.parametrize("swing", [0, 1])
@pytest.mark.parametrize("offset", [0, 300])
def test_few_unknowns_and_accurate_data(size, swing, offset):
    y = np.linspace(0.05, 0.95, 20)
    data = 0.7 * (1 + offset) + swing * np.cos(pi * y) * np.sinh(0.7 * pi) / pi / np.cosh(pi)
    problem = square(
        16, 2, boundary={"left": ff.Neumann(ff.Unknown(size=size)), "right": ff.Dirichlet(0)}
    )
    fit = ff.invert(problem, ff.Value(data, at=np.column_stack([0.3 + 0 * y, y])))
    error = fit.estimate.error(lambda y: 1 + offset + swing * np.cos(pi * y))
    assert error < (1e-3 if size is None else 1 / size**2)


@pytest.mark.parametrize("waves", [4, 9, 14])
@pytest.mark.parametrize("noise", [0, 1e-4])
def test_a_wavy_history_on_an_offset_is_not_taken_for_model_error(waves, noise):
    def bar(datum, steps):
        space, times = ff.Space(ff.Mesh.interval(20), 2), np.linspace(0, 1, steps + 1)
        return ff.Problem(space, boundary={"left": ff.Dirichlet(datum)}, initial=300, times=times)

    def surface(t):
        return 300 + np.sin(2 * pi * waves * t)

    problem = bar(ff.Unknown(), 200)
    data = ff.solve(bar(surface, 1600))(0.2, t=problem.times)
    data += np.random.default_rng(0).normal(0, noise, 201)
    assert ff.invert(problem, ff.Value(data, at=[0.2])).estimate.error(surface) < 0.1


def test_three_sensors_keep_their_stated_noise():
    y = np.linspace(0.1, 0.8, 3)
    data, at = np.cos(pi * y) * np.cosh(0.7 * pi) / np.cosh(pi), np.column_stack([0.3 + 0 * y, y])
    problem = square(12, 2, boundary={"left": ff.Dirichlet(ff.Unknown())})
    assert ff.invert(problem, ff.Value(data, at=at, noise=1e-3)).estimate(0, 0) == pytest.approx(
        1, abs=0.05
    )
    with pytest.warns(ff.FastfemWarning, match="so few readings"):
        ff.invert(problem, ff.Value(data, at=at))


def test_sensors_and_a_whole_boundary_together():
    def exact(x, y):
        return 1 - x + np.cos(pi * y) * np.sinh(pi * (1 - x)) / pi / np.cosh(pi)

    at = np.column_stack([np.full(16, 0.2), np.linspace(0, 1, 16)])
    data = exact(*at.T) + np.random.default_rng(0).normal(0, 1e-3, 16)
    problem = square(12, 2, boundary={"left": ff.Neumann(ff.Unknown()), "right": ff.Dirichlet(0)})
    sensors = ff.Value(data, at=at, noise=1e-3)
    fit = ff.invert(problem, sensors, ff.Value(exact, on="top", noise=1e-3))
    assert fit.estimate.error(lambda y: 1 + np.cos(pi * y)) < 0.03
    with pytest.warns(ff.FastfemWarning, match="give each its noise"):
        ff.invert(problem, sensors, ff.Value(exact, on="top"))
