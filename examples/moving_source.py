"""A source that circles on a plate, from a film of the temperature.

The true source is `true_source`. The film is computed with finer elements and shorter steps, and
each of its pixels carries noise of half a percent of the peak.
"""

import matplotlib.pyplot as plt
import numpy as np

import fastfem as ff


def true_source(x, y, t):
    east, north = x - 0.5 - np.cos(2 * np.pi * t) / 4, y - 0.5 - np.sin(2 * np.pi * t) / 4
    return 100 * np.sin(np.pi * t) * np.exp(-(east**2 + north**2) / 0.02)


def plate(source, order, steps):
    space, times = ff.Space(ff.Mesh.rectangle(24, 24), order), np.linspace(0, 1, steps + 1)
    return ff.Problem(space, diffusion=0.1, source=source, boundary=ff.Dirichlet(0), times=times)


problem = plate(ff.Unknown(), order=1, steps=40)
film = ff.solve(plate(true_source, order=2, steps=160))(
    *problem.space.points.T, t=problem.times[:, None]
)
film += np.random.default_rng(0).normal(0, 0.005 * film.max(), film.shape)

fit = ff.invert(problem, ff.Value(ff.Field(problem.space, film, problem.times)))
error = fit.estimate.error(true_source) / fit.estimate.error(0)
print(fit, f"relative error {error:.3f} after {fit.iterations} iterations", sep="\n")
figure, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
for ax, t in zip(axes, (0.25, 0.5, 0.75), strict=True):
    fit.estimate.plot(ax, t=t)
    ax.plot(
        0.5 + np.cos(2 * np.pi * t) / 4, 0.5 + np.sin(2 * np.pi * t) / 4, "r+", label="true centre"
    )
axes[0].legend(loc="lower left")
figure.savefig("moving_source.png", dpi=90)
