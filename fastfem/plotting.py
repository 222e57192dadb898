"""Pictures of plain arrays. Matplotlib is imported only when one is drawn."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastfem.checks import Array, optional

# Each cell as triangles of its nodes, and as the ring of nodes around it.
_TRIANGLES = {
    "triangle": "012",
    "quad": "012 023",
    "triangle6": "035 314 542 345",
    "quad9": "048 087 415 458 852 826 786 763",
}
_RINGS = {
    "line": "01",
    "line3": "021",
    "triangle": "012",
    "quad": "0123",
    "triangle6": "031425",
    "quad9": "04152637",
}


class Picture(NamedTuple):
    """A field ready to draw. `paths` put the points of a one-dimensional field in order."""

    points: Array
    kind: str
    cells: Array
    paths: list[Array]
    values: Array
    times: Array | None
    names: list[str]
    label: str
    title: str


class Readings(NamedTuple):
    """One measurement and its fit, as (times, sites, components).

    `places` names a coordinate that tells the sites apart, with its values, if there is one.
    """

    name: str
    times: Array | None
    places: tuple[str, Array] | None
    measured: Array
    predicted: Array


def new_axes(ax: Any, solid: bool = False) -> Any:
    """Return the given axes, or those of a new figure."""
    if ax is not None:
        if not hasattr(ax, "figure"):
            raise TypeError(f"ax must be Matplotlib axes, found {ax!r}")
        return ax
    figure = optional("matplotlib.pyplot", "plot").figure(layout="constrained")
    return figure.add_subplot(projection="3d" if solid else None)


def draw_mesh(
    ax: Any, points: Array, kind: str, cells: Array, boundaries: Mapping[Any, Array]
) -> Any:
    """Draw cells, or the outer facets of a solid, and each boundary in its own colour."""
    dim = points.shape[1]
    ax = new_axes(ax, dim == 3)
    rings = points[cells[:, _digits(_RINGS[kind])[0]]]
    if dim == 1:
        ax.plot(points[:, 0], 0 * points[:, 0], "|-", color="0.6")
        ax.set_yticks([])
    elif dim == 2:
        polygons = optional("matplotlib.collections", "plot").PolyCollection
        ax.add_collection(polygons(rings, facecolor="0.96", edgecolor="0.6", linewidth=0.3))
    elif not boundaries:
        _add_solid(ax, rings, facecolor="0.9", edgecolor="0.5")
    faces, colours = [], []
    for index, (name, facets) in enumerate(boundaries.items()):
        style = {"color": f"C{index}", "label": _literal(name)}
        if dim == 1:
            ax.plot(points[facets[:, 0], 0], 0 * facets[:, 0], "o", **style)
        elif dim == 2:
            pieces = points[facets[:, [0, 1] if facets.shape[1] == 2 else [0, 2, 1]]]
            broken = np.pad(pieces, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
            ax.plot(*broken.reshape(-1, 2).T, linewidth=2, **style)
        else:
            ax.plot([], [], [], "s", **style)
            faces.append(facets)
            colours += [style["color"]] * len(facets)
    if faces:
        named = {tuple(row) for row in np.sort(np.vstack(faces), axis=1)}
        faces.append(cells[[tuple(row) not in named for row in np.sort(cells, axis=1)]])
        rings = points[np.vstack(faces)[:, _digits(_RINGS[kind])[0]]]
        _add_solid(ax, rings, facecolors=colours + ["0.9"] * len(faces[-1]), edgecolor="0.3")
    if boundaries:
        beside = {"loc": "center left", "bbox_to_anchor": (1.02, 0.5)}
        ax.legend(**(beside if dim < 3 else {"loc": "upper center", "ncols": 3}))
    _frame(ax, points, list("xyz"[:dim]))
    return ax


def draw_field(ax: Any, picture: Picture, band: Picture | None = None) -> Any:
    """Draw a history, a curve, a curve over time, or a surface. `band` is a standard deviation."""
    points, kind, _, paths, values, times, names, label, title = picture
    spread = None if band is None else 2 * band.values
    if kind in _TRIANGLES:
        ax = _draw_surface(ax, picture)
    elif times is not None and not paths:
        ax = new_axes(ax)
        for k, point in enumerate(points):
            where = f"at {point.round(6).tolist()}" if len(points) > 1 else "estimate"
            _draw_line(ax, times, values[:, k], None if spread is None else spread[:, k], where, k)
        ax.set(xlabel="t", ylabel=label)
    elif not paths:
        ax = new_axes(ax)
        ax.errorbar(points[:, 0], values, spread, fmt="o", label="estimate")
        ax.set(xlabel=names[0], ylabel=label)
    else:
        ax = new_axes(ax)
        along, name = _abscissae(points, paths, names)
        for k, (x, path) in enumerate(zip(along, paths, strict=True)):
            if times is None:
                width = None if spread is None else spread[path]
                _draw_line(ax, x, values[path], width, "estimate" if k == 0 else None, 0)
                continue
            limits = {"vmin": values.min(), "vmax": values.max()}
            image = ax.pcolormesh(times, x, values[:, path].T, shading="gouraud", **limits)
        if times is None:
            ax.set(xlabel=name, ylabel=label)
        else:
            ax.set(xlabel="t", ylabel=name)
            ax.figure.colorbar(image, ax=ax, label=label)
    ax.set_title(title)
    return ax


def draw_fit(
    estimate: Picture,
    std: Picture,
    series: Sequence[Readings],
    lcurve: Array,
    picard: tuple[Array, Array, float],
    alpha: float,
) -> Any:
    """Draw the four panels of a fit. The last point of `lcurve` is the chosen one."""
    figure = optional("matplotlib.pyplot", "plot").figure(figsize=(10, 7.5), layout="constrained")
    solid = estimate.points.shape[1] == 3 and estimate.kind in _TRIANGLES
    axes = np.empty((2, 2), object)
    for k in range(4):
        axes.flat[k] = figure.add_subplot(2, 2, k + 1, projection="3d" if solid and not k else None)
    first, second, third, fourth = axes.flat
    for ax in () if solid else (first, second):
        ax.ticklabel_format(scilimits=(-3, 4))
    draw_field(first, estimate, std)
    first.set_title(
        f"Estimate {estimate.title}, median std {np.median(std.values):.2g}".replace(" ,", ",")
    )
    if first.get_legend_handles_labels()[0]:
        first.legend()
    _draw_readings(second, series)
    with np.errstate(all="ignore"):
        if (lcurve > 0).all():
            third.loglog(*lcurve[:, :-1])
            third.loglog(*lcurve[:, -1], "o", label=f"alpha = {alpha:.3g}")
            third.legend()
        sigmas, coefficients, noise = picard
        if len(sigmas):
            modes = np.arange(1, len(sigmas) + 1)
            fourth.semilogy(modes, sigmas, ".-", label="singular value")
            fourth.semilogy(
                modes, np.where(coefficients > 0, coefficients, np.nan), "x", label="data"
            )
            fourth.axhline(noise or np.nan, color="C1", linestyle=":", label="noise")
            fourth.axhline(np.sqrt(alpha), color="C0", linestyle=":", label="square root of alpha")
            fourth.legend()
    third.set(title="L-curve", xlabel="residual norm", ylabel="penalty norm")
    fourth.set(title="Picard plot", xlabel="mode", ylabel="size")
    return axes


def draw_study(ax: Any, h: Array, errors: Array, orders: Array) -> Any:
    """Draw errors against cell sizes, with the last observed order."""
    ax = new_axes(ax)
    ax.loglog(h, errors, "o-", label="error")
    if np.isfinite(orders[-1]):
        slope = errors[-1] / 2 * (h / h[-1]) ** orders[-1]
        ax.loglog(h, slope, "--", color="0.5", label=f"order {orders[-1]:.2f}")
    ax.set(xlabel="cell size h", ylabel="error")
    ax.legend()
    return ax


def _draw_readings(ax: Any, series: Sequence[Readings]) -> None:
    """Draw readings over their predictions, and the misses on a strip below."""
    timed = all(one.times is not None and len(one.times) > 1 for one in series)
    misses, start, colour = ax.inset_axes([0, -0.3, 1, 0.27], sharex=ax), 0, 0
    label = "t" if timed else "reading"
    for name, times, places, measured, predicted in series:
        if timed and times is not None:  # a few sites, each over time
            x, sites = times, np.unique(np.linspace(0, measured[0].size - 1, 4).astype(int))
            measured, predicted = (v.reshape(len(x), -1)[:, sites] for v in (measured, predicted))
        else:
            x, start = start + np.arange(measured.size), start + measured.size
            if len(series) == 1 and places is not None and len(places[1]) == measured.size:
                label, x = places
            measured, predicted = measured.reshape(-1, 1), predicted.reshape(-1, 1)
        order = np.argsort(x)[:: 1 + len(x) // 3000]
        for k, (own, fitted) in enumerate(zip(measured[order].T, predicted[order].T, strict=True)):
            style = {"color": f"C{colour}", "markersize": 3}
            ax.plot(x[order], own, ".", label=None if k else _literal(name), **style)
            ax.plot(x[order], fitted, "k", linewidth=0.7, label=None if colour else "predicted")
            misses.plot(x[order], own - fitted, ".", **style)
            colour += 1
    ax.set(title="Readings", ylabel="value", xlabel=label)
    ax.xaxis.set_visible(False)
    misses.yaxis.set_major_formatter("{x:.2g}")
    misses.set(xlabel=label, ylabel="miss")
    ax.legend(fontsize="small")


def _draw_line(ax: Any, x: Array, y: Array, width: Array | None, label: str | None, k: int) -> None:
    ax.plot(x, y, color=f"C{k}", label=label)
    if width is not None:
        band = "± 2 std" if label and not k else None
        ax.fill_between(x, y - width, y + width, color=f"C{k}", alpha=0.25, linewidth=0, label=band)


def _draw_surface(ax: Any, picture: Picture) -> Any:
    points, values = picture.points, picture.values
    triangles = picture.cells[:, _digits(_TRIANGLES[picture.kind])].reshape(-1, 3)
    ax = new_axes(ax, points.shape[1] == 3)
    if points.shape[1] == 2:
        image = ax.tripcolor(*points.T, values, triangles=triangles, shading="gouraud")
    else:
        image = _add_solid(ax, points[triangles], array=values[triangles].mean(axis=1))
        image.set_linewidth(0)
    ax.figure.colorbar(
        image, ax=ax, label=picture.label, pad=0.12 if points.shape[1] == 3 else 0.03
    )
    _frame(ax, points, picture.names)
    return ax


def _abscissae(points: Array, paths: list[Array], names: list[str]) -> tuple[list[Array], str]:
    """Use a coordinate if it tells all the points apart, and else the distance along the curves."""
    axis = int(np.ptp(points, axis=0).argmax())
    if (np.diff(points[np.concatenate(paths), axis]) > 0).all() or len(names) == 1:
        return [points[path, axis] for path in paths], names[axis]
    along, start = [], 0.0
    for path in paths:
        steps = np.linalg.norm(np.diff(points[path], axis=0), axis=1)
        along.append(start + np.append(0, np.cumsum(steps)))
        start = along[-1][-1] + 0.05 * steps.sum()
    start_point = ", ".join(f"{value:.3g}" for value in points[paths[0][0]])
    return along, f"distance along the boundary from ({start_point})"


def _add_solid(ax: Any, polygons: Array, **style: Any) -> Any:
    if not hasattr(ax, "set_zlabel"):
        raise ValueError('a 3D picture needs axes made with projection="3d"')
    collection = optional("mpl_toolkits.mplot3d.art3d", "plot").Poly3DCollection
    faces = collection(polygons, linewidth=0.2, **style)
    ax.add_collection3d(faces)
    return faces


def _frame(ax: Any, points: Array, names: list[str]) -> None:
    low, high = points.min(axis=0), points.max(axis=0)
    spans = np.maximum(high - low, (high - low).max() / 10)
    for axis, name, middle, span in zip("xyz", names, (low + high) / 2, spans, strict=False):
        span *= 0.52
        ax.set(**{f"{axis}label": name, f"{axis}lim": (middle - span, middle + span)})
        if span < 0.13 * spans.max():  # a short axis has no room for more
            ax.set(**{f"{axis}ticks": [float(f"{middle + 0.96 * span:.2g}")]})
    if len(names) == 3:
        ax.set_box_aspect(spans, zoom=0.9)
    elif len(names) == 2:
        ax.set_aspect("equal")


def _digits(text: str) -> Array:
    return np.array([[int(digit) for digit in word] for word in text.split()])


def _literal(name: object) -> str:
    """Keep Matplotlib from reading a user's name as mathematics, or hiding it."""
    text = str(name).replace("$", r"\$")
    return " " + text if text.startswith("_") else text
