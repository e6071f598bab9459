"""A square-root ensemble Kalman filter on Lorenz-63, with and without random rotations.

The set-up is the one DAPPER calls Sakov 2012: all three variables observed with variance 2
every 25 steps of 0.01, here with 10 members and an inflation of 1.02.
"""

import sys

import numpy as np
from matplotlib import pyplot as plt

import gds_array as gds

MEMBERS, INFLATION, VARIANCE, START = 10, 1.02, 2.0, np.array([1.509, -1.531, 25.46])


def slope(state):
    x, y, z = state.T
    return np.array([10 * (y - x), 28 * x - y - x * z, x * y - 8 / 3 * z]).T


def forecast(state, dt=0.01):
    for _ in range(25):
        a = slope(state)
        b = slope(state + dt / 2 * a)
        c = slope(state + dt / 2 * b)
        state = state + dt / 6 * (a + 2 * b + 2 * c + slope(state + dt * c))
    return state


def analysis(ensemble, observation):
    """The ensemble transform, with the symmetric square root."""
    mean = ensemble.mean(0)
    spread = ensemble - mean
    values, vectors = np.linalg.eigh(spread @ spread.T / VARIANCE + (MEMBERS - 1) * np.eye(MEMBERS))
    weights = (vectors / values) @ vectors.T @ spread @ (observation - mean) / VARIANCE
    transform = (vectors * np.sqrt((MEMBERS - 1) / values)) @ vectors.T
    return mean + weights @ spread + INFLATION * transform @ spread


def run(seed, cycles, rotate):
    """The analysis error of each cycle after the spin-up."""
    noise, rotations = np.random.default_rng(seed).spawn(2)
    states, errors = noise.normal(START, VARIANCE**0.5, (1 + MEMBERS, 3)), []
    for _ in range(64 + cycles):
        states = forecast(states)
        truth = states[0]
        ensemble = analysis(states[1:], noise.normal(truth, VARIANCE**0.5))
        states[1:] = gds.rotate(ensemble, rng=rotations) if rotate else ensemble
        errors.append(np.sqrt(np.mean((ensemble.mean(0) - truth) ** 2)))
    return np.array(errors[64:])


def main(plot="lorenz63_filter.png", cycles=3000, seeds=8):
    figure, axes = plt.subplots(figsize=(7, 3.2), layout="constrained")
    results = {}
    for label, colour in (("without rotation", "C1"), ("with rotation", "C0")):
        errors = np.array([run(seed, cycles, label == "with rotation") for seed in range(seeds)])
        means = results[label] = errors.mean(1)
        print(f"{label}: mean {means.mean():.3f}, range {means.min():.3f} to {means.max():.3f}")
        axes.plot((errors.cumsum(1) / np.arange(1, cycles + 1)).T, colour, linewidth=0.8)[0].set_label(label)
    axes.set(
        xlabel="cycle", ylabel="mean analysis error so far", ylim=(0.4, 1.1), title="One line for each seed"
    )
    axes.legend()
    figure.savefig(plot, dpi=100)
    return results


if __name__ == "__main__":
    main(*sys.argv[1:2])
