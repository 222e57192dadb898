"""Our own timings, for pytest-benchmark: `make bench-save`, then `make bench-check`."""

import jobs
import numpy as np
import pytest

import fastfem as ff


@pytest.fixture
def measure(benchmark):
    return lambda work, rounds=7: benchmark.pedantic(work, rounds=rounds, warmup_rounds=1)


@pytest.mark.parametrize(("cell", "order"), [("quad", 1), ("triangle", 1), ("triangle", 2)])
@pytest.mark.parametrize("first", [True, False])
def test_assembly(measure, cell, order, first):
    space = ff.Space(ff.Mesh.rectangle(1024 // order, 1024 // order, cell=cell), order)
    matrix = measure(lambda: (ff.Space(space.mesh, order) if first else space).stiffness(), 20)
    assert space.points[:, 0] @ matrix @ space.points[:, 0] == pytest.approx(1)


def test_factorisation(measure):
    matrix = jobs.laplacian(ff.Mesh.rectangle(512, 512))
    solver, b = measure(lambda: ff.Solver(matrix, "direct")), jobs.random_columns(matrix, 1)
    assert np.abs(matrix @ solver.solve(b) - b).max() < 1e-8


@pytest.mark.parametrize("method", ["amg", "direct"])
@pytest.mark.parametrize("count", [1, 32])
def test_columns(measure, method, count):
    matrix = jobs.laplacian(ff.Mesh.rectangle(512, 512))
    solver, b = ff.Solver(matrix, method), jobs.random_columns(matrix, count)
    assert np.abs(matrix @ measure(lambda: solver.solve(b)) - b).max() < 1e-8


def test_point_location(measure):
    space, points = (
        ff.Space(ff.Mesh.rectangle(1000, 1000)),
        np.random.default_rng(0).random((2, 10**5)),
    )
    assert np.allclose(measure(lambda: ff.Field(space, space.points[:, 0])(*points)), points[0])


def test_cauchy_inversion(measure):
    # The jobs' alpha lets in some of this mesh's error, but not into the total flux.
    estimate = measure(lambda: jobs.cauchy_estimate(512))
    assert np.trapezoid(estimate, dx=1 / 512) == pytest.approx(1 / 30, rel=1e-6)


def test_new_data_set(measure):
    assert measure(ff.reduce(*jobs.rod(0)).solve, 50).estimate.values.max() == pytest.approx(
        6e5, rel=0.05
    )


@pytest.mark.parametrize("diffusion", [1, lambda x, t: 1 + 0 * x * t], ids=["constant", "changing"])
def test_heat(measure, diffusion):
    values = measure(lambda: jobs.heat(128, np.linspace(0, 1, 101), diffusion))
    assert values.max() == pytest.approx(1 / (2 * np.pi**2), rel=1e-3)


def test_source_recovery(measure):
    fit = measure(lambda: jobs.source_fit(48, 100), 3)
    assert fit.estimate(0.5, 0.5, t=0.5) == pytest.approx(14.00839, rel=0.005)
