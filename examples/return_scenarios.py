"""Scenarios of asset returns with exactly the sample's mean and covariance. The returns are made up."""

import sys

import numpy as np
from matplotlib import pyplot as plt

import gds_array as gds


def drawdown(returns):
    wealth = np.cumprod(1 + returns, axis=-1)
    return np.max(1 - wealth / np.maximum.accumulate(np.maximum(wealth, 1), axis=-1), axis=-1)


def main(plot="return_scenarios.png", count=2000):
    rng = np.random.default_rng(0)
    months, weights = 120, np.array([0.5, 0.3, 0.2])
    loadings = np.array([[0.035, 0.004, 0.02], [0, 0.012, -0.003], [0, 0, 0.03]])
    returns = [0.007, 0.003, 0.005] + rng.standard_t(5, (months, 3)) @ loadings

    scenarios = {
        "rotation": gds.rotate(returns, count, rng=rng),
        "bootstrap": returns[rng.integers(months, size=(count, months))],
    }

    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
    drift = {}
    for order, (label, tables) in enumerate(scenarios.items()):
        drift[label] = max(
            max(abs(t.mean(0) - returns.mean(0)).max(), abs(np.cov(t.T) - np.cov(returns.T)).max())
            for t in tables
        )
        print(f"{label}: a mean or covariance moves by up to {drift[label]:.1e}")
        portfolio = tables @ weights
        left.plot(
            portfolio.std(1),
            portfolio.mean(1),
            ".",
            markersize=2 if order else 12,
            zorder=3 - order,
            label=label,
        )
        right.hist(drawdown(portfolio), 40, histtype="step")
    left.set(xlabel="monthly volatility", ylabel="monthly mean", title="Portfolio moments (made-up data)")
    right.set(xlabel="largest drawdown", ylabel="scenarios", title="The paths still differ")
    left.legend()
    figure.savefig(plot, dpi=100)
    return drift


if __name__ == "__main__":
    main(*sys.argv[1:2])
