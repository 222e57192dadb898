"""Meshes and problems that several test files share."""

from pathlib import Path

import numpy as np

import fastfem as ff

ROOT = Path(__file__).parents[1]
CELLS = ["line", "triangle", "quad", "tetra", "hexahedron"]
DIM = dict(zip(CELLS, [1, 2, 2, 3, 3], strict=True))


def unit_mesh(cell, n):
    if cell == "line":
        return ff.Mesh.interval(n)
    return (ff.Mesh.rectangle if DIM[cell] == 2 else ff.Mesh.box)(*[n] * DIM[cell], cell=cell)


def with_sides(mesh):
    sides = {"left": lambda x: x < 1e-9, "right": lambda x: x > 1 - 1e-9}
    if mesh.points.shape[1] > 1:
        sides |= {"bottom": lambda y: y < 1e-9, "top": lambda y: y > 1 - 1e-9}
    if mesh.points.shape[1] > 2:
        sides |= {"back": lambda z: z < 1e-9, "front": lambda z: z > 1 - 1e-9}
    return mesh.with_boundaries(**sides)


def distorted(cell, n, amount=0.2):
    """The unit cube with every inner coordinate moved at random."""
    mesh = unit_mesh(cell, n)
    inner = (mesh.points > 0) & (mesh.points < 1)
    shifts = np.random.default_rng(1).uniform(-amount, amount, mesh.points.shape) / n
    return with_sides(ff.Mesh(mesh.points + inner * shifts, mesh.cells))


def mapped(mesh, function, curved=False):
    """A mesh whose nodes are moved by a function; with `curved`, those of order two."""
    nodes = ff.Space(mesh, 2 if curved else 1)._basis.nodes
    return ff.Mesh(np.column_stack(function(*nodes.points.T)), nodes.cells)


def disk(n, cell="triangle", curved=True):
    """The unit disk, from a square whose concentric squares are rounded more and more."""

    def rounded(x, y):
        side, radius = np.maximum(abs(x), abs(y)), np.maximum(np.hypot(x, y), 1e-300)
        stretch = (1 - side**2) * 0.8 + side**3 / radius
        return x * stretch, y * stretch

    quarter = ff.Mesh.rectangle(n, n, cell=cell)
    mirrors = [quarter.points * signs for signs in [(1, 1), (-1, 1), (1, -1), (-1, -1)]]
    points, numbers = np.unique(np.vstack(mirrors) + 0.0, axis=0, return_inverse=True)
    cells = numbers.reshape(4, -1)[:, quarter.cells].reshape(4 * len(quarter.cells), -1)
    return mapped(ff.Mesh(points, cells), rounded, curved)


def annulus(n, inner=0.5):
    """Triangles between two circles, with the boundaries `inner` and `outer`."""
    radii, angles = np.meshgrid(np.linspace(inner, 1, n + 1), np.arange(8 * n) * np.pi / (4 * n))
    points = np.column_stack([(radii * np.cos(angles)).ravel(), (radii * np.sin(angles)).ravel()])
    cells = ff.Mesh.rectangle(n, 8 * n, cell="triangle").cells % len(points)
    return ff.Mesh(points, cells).with_boundaries(
        inner=lambda x, y: np.hypot(x, y) < inner + 1e-9,
        outer=lambda x, y: np.hypot(x, y) > 1 - 1e-9,
    )


def of_position(function, dim):
    """Give a function of one (dim, n) array the parameter names that fastfem reads."""
    return [
        lambda x: function(np.array([x])),
        lambda x, y: function(np.array([x, y])),
        lambda x, y, z: function(np.array([x, y, z])),
    ][dim - 1]


def order_of(errors):
    """The order between the last two of a series of halvings."""
    return np.log2(errors[-2] / errors[-1])


def bump(y):
    return (y * (1 - y)) ** 2


CAUCHY = ["flux from flux", "value from flux", "value from value", "flux from value"]


def cauchy(case, n, order, size=None, fixed=ff.Dirichlet, method="consistent", cell="quad"):
    """Dücker's problems, whose unknown on the left is `bump`."""
    sought, measured = case.split(" from ")
    unknown = ff.Unknown(size=size)
    boundary = {
        "left": ff.Neumann(unknown) if sought == "flux" else fixed(unknown),
        "right": fixed(0) if measured == "flux" else ff.Neumann(lambda y: -bump(y)),
    }
    problem = ff.Problem(
        ff.Space(ff.Mesh.rectangle(n, n, cell=cell), order),
        source=lambda x, y: (x - 1) * (12 * y**2 - 12 * y + 2),
        boundary=boundary,
    )
    if measured == "flux":
        return problem, ff.Flux(lambda y: -bump(y), on="right", method=method)
    return problem, ff.Value(0, on="right")


def rod_mesh():
    return ff.Mesh.read(ROOT / "examples/data/rod.msh")


def rod_flux(z):
    return 1e5 * (
        6 * np.exp(-(((z - 0.045) / 0.025) ** 2)) + 3 * np.exp(-(((z - 0.125) / 0.022) ** 2))
    )


def rod_readings(name="readings.csv"):
    z, flux = np.loadtxt(ROOT / "examples/data" / name, delimiter=",", skiprows=1, unpack=True)
    return np.column_stack([np.full_like(z, 0.03), z]), flux


def rod_problem(flux=None, mesh=None):
    space = ff.Space(mesh or rod_mesh(), 2, axisymmetric=True)
    boundary = {"wall": ff.Dirichlet(0), "rod": ff.Neumann(flux or ff.Unknown())}
    return ff.Problem(space, boundary=boundary)


def relative_error(field, exact):
    size = ff.Field._on(field._support, 0 * field.values, field.times).error(exact)
    return field.error(exact) / size
