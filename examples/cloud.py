"""A cloud of points before and after a rotation. The points move, and the mean and the ellipse stay."""

import sys

import numpy as np
from matplotlib import pyplot as plt

import gds_array as gds


def ellipse(points):
    """Two standard deviations from the mean."""
    angles = np.linspace(0, 2 * np.pi, 200)
    circle = np.c_[np.cos(angles), np.sin(angles)]
    return points.mean(0) + 2 * circle @ np.linalg.cholesky(np.cov(points.T)).T


def main(plot="cloud.png"):
    rng = np.random.default_rng(0)
    along = rng.uniform(-2, 2, 120)
    x = np.c_[along, 0.45 * along + 0.4 * along**2] + 0.12 * rng.normal(size=(120, 2))
    clouds = {"x": x, "gds.rotate(x)": gds.rotate(x, rng=1)}
    figure, panels = plt.subplots(1, 2, figsize=(5.2, 2), sharex=True, sharey=True, layout="constrained")
    for axes, (title, points) in zip(panels, clouds.items(), strict=True):
        axes.plot(*points.T, ".", markersize=4)
        axes.plot(*ellipse(points).T, "C1")
        axes.plot(*points.mean(0), "C1+", markersize=12, markeredgewidth=2)
        axes.set(xticks=[], yticks=[], title=title)
    figure.savefig(plot, dpi=100)
    return list(clouds.values())


if __name__ == "__main__":
    main(*sys.argv[1:2])
