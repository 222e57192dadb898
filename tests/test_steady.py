import meshio
import numpy as np
import pytest
from cases import (
    CELLS,
    DIM,
    disk,
    distorted,
    of_position,
    order_of,
    rod_flux,
    rod_problem,
    unit_mesh,
)

import fastfem as ff


class Manufactured:
    """u = exp(k . x) under a variable tensor, a velocity and a reaction."""

    def __init__(self, dim, size=1.0):
        self.dim, self.size = dim, size
        self.k = np.array([1.1, -0.8, 0.6])[:dim]
        self.tensor = size * np.array([[2, 0.5, 0.2], [0.5, 1.5, 0.3], [0.2, 0.3, 1]])[:dim, :dim]
        self.exact = of_position(self.u, dim)
        self.gradient = of_position(lambda x: np.outer(self.k, self.u(x)), dim)

    def u(self, x):
        return np.exp(self.k @ x)

    def flux(self, x, axis):
        return (1 + x[0]) * (self.tensor @ self.k)[axis] * self.u(x)

    def source(self, x):
        spread = (self.tensor @ self.k)[0] + (1 + x[0]) * (self.k @ self.tensor @ self.k)
        return (self.size * (self.k @ x[::-1] + 1 + x[-1]) - spread) * self.u(x)

    def problem(self, space, fixed=ff.Dirichlet, **options):
        def given(function):
            return of_position(function, self.dim)

        robin = ff.Robin(
            3 * self.size, given(lambda x: self.u(x) + self.flux(x, 0) / (3 * self.size))
        )
        boundary = {
            "left": fixed(self.exact),
            "right": robin,
            "bottom": ff.Neumann(given(lambda x: -self.flux(x, 1))),
            "top": ff.Nitsche(self.exact),
            "back": fixed(self.exact),
            "front": ff.Neumann(given(lambda x: self.flux(x, 2))),
        }
        return ff.Problem(
            space,
            diffusion=given(lambda x: np.multiply.outer(self.tensor, 1 + x[0])),
            velocity=given(lambda x: self.size * x[::-1]),
            reaction=given(lambda x: self.size * (1 + x[-1])),
            source=given(self.source),
            boundary=dict(list(boundary.items())[: 2 * self.dim]),
            **options,
        )

    def orders(self, mesh, order, **options):
        solutions = [
            ff.solve(self.problem(ff.Space(m, order), **options)) for m in (mesh, mesh.refined())
        ]
        return [
            order_of([u.error(self.exact, norm, self.gradient) for u in solutions])
            for norm in ("L2", "H1")
        ]


def coarse(cell, order):
    times = {1: 3, 2: 3, 3: 2 if order == 1 else 1}[DIM[cell]]
    return distorted(cell, 3).refined(times)


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("order", [1, 2])
def test_every_element_converges_at_its_optimal_order(cell, order):
    orders = Manufactured(DIM[cell]).orders(coarse(cell, order), order)
    assert orders == pytest.approx([order + 1, order], abs=0.1)


@pytest.mark.parametrize("order", [1, 2])
def test_supg_and_unsymmetric_nitsche_keep_their_order(order):
    case, mesh = Manufactured(2), coarse("quad", order)
    assert case.orders(mesh, order, formulation="supg") == pytest.approx(
        [order + 1, order], abs=0.1
    )
    orders = case.orders(mesh, order, fixed=lambda value: ff.Nitsche(value, symmetric=False))
    assert orders[1] == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("size", [1e-6, 1e6])
@pytest.mark.parametrize("cell", ["triangle", "quad"])
@pytest.mark.parametrize("order", [1, 2])
def test_nitsche_keeps_its_order_for_any_diffusion_on_stretched_cells(size, cell, order):
    def error(n):
        space = ff.Space(ff.Mesh.rectangle(n, n, y=(0, 0.01), cell=cell), order)
        problem = ff.Problem(space, diffusion=size, boundary=ff.Nitsche(exact))
        return ff.solve(problem).error(exact)

    def exact(x, y):
        return np.sin(3 * x + 1) * np.exp(3 * y)

    assert order_of([error(16), error(32)]) == pytest.approx(order + 1, abs=0.1)


@pytest.mark.parametrize(
    ("n", "l2", "h1"),
    [
        (32, 1.813167e-5, 2.332117e-3),
        (64, 4.578049e-6, 1.165313e-3),
        (128, 1.150350e-6, 5.824802e-4),
        (256, 2.8833e-7, 2.911971e-4),
        (512, 7.217610e-8, 1.455879e-4),
    ],
)
def test_the_published_nitsche_table(n, l2, h1):
    def exact(x, y):
        return x * y * (1 - x) * (1 - y) / 2

    def gradient(x, y):
        return (0.5 - x) * y * (1 - y), (0.5 - y) * x * (1 - x)

    space, boundary = ff.Space(unit_mesh("quad", n)), ff.Nitsche(0, penalty=10)
    u = ff.solve(ff.Problem(space, source=lambda x, y: x - x**2 + y - y**2, boundary=boundary))
    assert [u.error(exact), u.error(exact, "H1", gradient)] == pytest.approx([l2, h1], rel=1e-3)


def test_a_small_nitsche_penalty_warns():
    problem = ff.Problem(ff.Space(unit_mesh("quad", 4)), source=1, boundary=ff.Nitsche(0, 0.9))
    with pytest.warns(ff.FastfemWarning, match="too small"):
        ff.solve(problem)


def test_curved_p2_keeps_order_three():
    def error(n):
        problem = ff.Problem(
            ff.Space(disk(n), 2), source=lambda x, y: 16 * (x**2 + y**2), boundary=ff.Dirichlet(0)
        )
        return ff.solve(problem).error(lambda x, y: 1 - (x**2 + y**2) ** 2)

    assert order_of([error(16), error(32)]) == pytest.approx(3, abs=0.1)


def test_nafems_t4():
    cooled = ff.Robin(750, 0)
    boundary = {"bottom": ff.Dirichlet(100), "right": cooled, "top": cooled}
    space = ff.Space(ff.Mesh.rectangle(48, 80, x=(0, 0.6)), 2)
    u = ff.solve(ff.Problem(space, diffusion=52, boundary=boundary))
    assert u(0.6, 0.2) == pytest.approx(18.2538, abs=0.01)


def test_nafems_hollow_cylinder():
    mesh = ff.Mesh.rectangle(32, 56, x=(0.02, 0.1), y=(0, 0.14)).with_boundaries(
        heated=lambda r, z: (r < 0.02001) & (z > 0.04) & (z < 0.10)
    )
    boundary = dict.fromkeys(["top", "bottom", "right"], ff.Dirichlet(273.15))
    boundary["heated"] = ff.Neumann(5e5)
    u = ff.solve(ff.Problem(ff.Space(mesh, 2, axisymmetric=True), diffusion=52, boundary=boundary))
    assert u(0.04, 0.04) == pytest.approx(332.9705, abs=0.01)
    assert u.flux("left") == pytest.approx(5e5 * 2 * np.pi * 0.02 * 0.06)


@pytest.mark.parametrize("cell", ["triangle", "quad"])
@pytest.mark.parametrize("condition", [ff.Dirichlet, ff.Nitsche])
def test_one_condition_leaves_the_axis_free(cell, condition):
    space = ff.Space(unit_mesh(cell, 3), 2, axisymmetric=True)
    spoilt_on_the_axis = condition(lambda r, z: r**2 - 2 * z**2 + (r == 0) * z * (1 - z))
    u = ff.solve(ff.Problem(space, boundary=spoilt_on_the_axis))
    assert u.error(lambda r, z: r**2 - 2 * z**2) < 1e-12
    assert u.flux("left") == 0


def test_the_rod_agrees_with_and_without_the_weight_r():
    weighted = rod_problem(rod_flux)
    boundary = {"wall": ff.Dirichlet(0), "rod": ff.Neumann(lambda y: rod_flux(y))}
    plane = ff.Problem(
        ff.Space(weighted.space.mesh, 2), velocity=lambda x: (-1 / x, 0), boundary=boundary
    )
    u, v = ff.solve(weighted).values, ff.solve(plane).values
    assert np.abs(u - v).max() < 1e-4 * u.max()


@pytest.mark.parametrize("cell", ["quad", "tetra"])
@pytest.mark.parametrize("fixed", [ff.Dirichlet, ff.Nitsche])
def test_flux_balances_the_source_whatever_the_offset(cell, fixed):
    space = ff.Space(distorted(cell, 4).refined(4 if cell == "quad" else 2))

    def fluxes(offset):
        boundary = {
            "left": fixed(lambda y: offset + y),
            "bottom": ff.Dirichlet(offset),
            "right": ff.Robin(2, offset + 1),
            "top": ff.Neumann(lambda x: x),
        }
        u = ff.solve(
            ff.Problem(space, diffusion=lambda x: 1 + x, source=lambda y: 6 * y, boundary=boundary)
        )
        return np.array([u.flux(name) for name in space.mesh.boundaries])

    assert fluxes(0).sum() == pytest.approx(-3, abs=1e-9)
    assert fluxes(300) == pytest.approx(fluxes(0), abs=1e-8)


def test_each_side_of_a_corner_gets_its_own_flux():
    u = ff.solve(
        ff.Problem(
            ff.Space(distorted("triangle", 4)), boundary=ff.Dirichlet(lambda x, y: x + 5 * y)
        )
    )
    assert [u.flux(side) for side in ("left", "right", "bottom", "top")] == pytest.approx(
        [-1, 1, -5, 5]
    )


def test_a_floating_body_gets_zero_mean_or_its_imbalance():
    space = ff.Space(unit_mesh("quad", 40), 2)
    u = ff.solve(ff.Problem(space, source=-2, boundary={"right": ff.Neumann(2)}))
    assert u.error(lambda x: x**2 - 1 / 3) < 1e-9
    with pytest.raises(ValueError, match=r"imbalance is -0\.5"):
        ff.solve(ff.Problem(space, source=-2, boundary={"right": ff.Neumann(1.5)}))
    drifting = ff.Problem(
        space, velocity=(1, 0), source=lambda x: 2 * x - 2, boundary={"right": ff.Neumann(2)}
    )
    assert ff.solve(drifting).error(lambda x: x**2 - 1 / 3) < 1e-9


def test_a_small_imbalance_of_exact_data_is_refused():
    boundary = {"left": ff.Neumann(1000), "right": ff.Neumann(-1000)}
    with pytest.raises(ValueError, match="imbalance is 3 "):
        ff.solve(ff.Problem(ff.Space(ff.Mesh.interval(20)), source=3, boundary=boundary))


def test_flux_through_a_strong_insulator():
    boundary = {"left": ff.Dirichlet(0), "right": ff.Dirichlet(1)}
    layers = lambda x: np.where(abs(x - 0.5) < 0.25, 1e-9, 1)  # noqa: E731
    u = ff.solve(ff.Problem(ff.Space(unit_mesh("quad", 128)), diffusion=layers, boundary=boundary))
    assert [u.flux("left"), u.flux("right")] == pytest.approx([-2e-9, 2e-9], rel=2e-3, abs=0)


def test_each_disconnected_piece_floats_on_its_own():
    mesh = ff.Mesh([0, 1, 2, 3, 4, 5], [[0, 1], [2, 3], [4, 5]]).with_boundaries(
        held=lambda x: x == 0, heated=lambda x: np.isin(x, [1, 3]), cooled=lambda x: x == 2
    )
    boundary = {"held": ff.Dirichlet(7), "heated": ff.Neumann(1), "cooled": ff.Neumann(-1)}
    u = ff.solve(ff.Problem(ff.Space(mesh), boundary=boundary))
    assert u.values == pytest.approx([7, 8, -0.5, 0.5, 0, 0])
    with pytest.raises(ValueError, match=r"piece of the mesh with node 4.*imbalance is 1 "):
        ff.solve(ff.Problem(ff.Space(mesh), source=lambda x: x > 3.5, boundary=boundary))


def test_supg_cures_the_oscillations_that_galerkin_warns_of():
    boundary = {"left": ff.Dirichlet(0), "right": ff.Dirichlet(1)}
    options = {"diffusion": 0.01, "velocity": 1, "boundary": boundary}
    space = ff.Space(ff.Mesh.interval(10))
    with pytest.warns(ff.FastfemWarning, match='formulation="supg"'):
        assert ff.solve(ff.Problem(space, **options)).values.min() < -0.5
    u = ff.solve(ff.Problem(space, formulation="supg", **options))
    assert u.values == pytest.approx(np.exp(100 * (u.points[:, 0] - 1)), abs=1e-12)


@pytest.mark.parametrize("cell", ["triangle", "quad"])
def test_supg_holds_a_quadratic_exactly(cell):
    problem = ff.Problem(
        ff.Space(unit_mesh(cell, 4), 2, axisymmetric=True),
        diffusion=lambda z: 0.01 * (1 + z),
        velocity=(0, 1),
        source=lambda z: 2 * z - 0.04 * (1 + z) - 0.02 - 0.04 * z,
        boundary=ff.Dirichlet(lambda r, z: r**2 + z**2),
        formulation="supg",
    )
    assert ff.solve(problem).error(lambda r, z: r**2 + z**2) < 1e-12


@pytest.mark.parametrize(("cell", "order"), [("line", 1), ("triangle", 1), ("quad", 2)])
def test_least_squares_converges_in_u_and_in_the_flux(cell, order):
    case, mesh = Manufactured(DIM[cell]), distorted(cell, 3).refined(2)
    flux = of_position(lambda x: case.flux(x, 0), DIM[cell])
    solutions = [
        ff.solve(case.problem(ff.Space(m, order), formulation="least-squares"))
        for m in (mesh, mesh.refined())
    ]
    assert order_of([u.error(case.exact, "H1", case.gradient) for u in solutions]) > order - 0.1
    assert order_of([u.flux_field[0].error(flux) for u in solutions]) > order - 0.1
    galerkin = ff.solve(case.problem(ff.Space(mesh, 2)))
    assert solutions[1].flux("left") == pytest.approx(galerkin.flux("left"), rel=0.01)


@pytest.mark.parametrize("suffix", ["vtu", "xdmf"])
@pytest.mark.parametrize("cell", CELLS)
def test_a_written_field_reads_back(tmp_path, cell, suffix):
    space = ff.Space(unit_mesh(cell, 2), 2)
    ff.Field(space, space.points[:, 0] ** 2).write(path := tmp_path / f"u.{suffix}", name='T <&">')
    written = meshio.read(path)
    assert written.point_data['T <&">'] == pytest.approx(written.points[:, 0] ** 2)
    assert ff.Mesh.read(path).measure() == pytest.approx(1)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"boundary": {"rihgt": ff.Dirichlet(0)}}, ValueError, "'left', 'right'. Did you mean"),
        ({"boundary": {"left": 0}}, TypeError, r"Dirichlet\(0\)"),
        ({"boundary": ff.Neumann(ff.Unknown())}, ValueError, "is Unknown.*invert"),
        ({"boundary": ff.Robin(-1, 0)}, ValueError, "h on the boundary must be non-negative"),
        ({"capacity": 2}, ValueError, "steady"),
        ({"source": lambda t: t}, ValueError, "source depends on the time t"),
        ({"formulation": "upwind"}, ValueError, "'supg'"),
    ],
)
def test_bad_problems_are_named(options, error, message):
    with pytest.raises(error, match=message):
        ff.solve(ff.Problem(ff.Space(ff.Mesh.interval(3)), **options))
