"""Every script in examples/ runs, and shows what it claims."""

import numpy as np
import optional
import pytest
from optional import torch

optional.require("matplotlib", "torch")

from matplotlib import pyplot as plt

from examples import lorenz63_filter, mixer_stack, paper_tables, return_scenarios, rotation_test


@pytest.fixture
def plot(tmp_path):
    yield tmp_path / "plot.png"
    plt.close("all")
    assert (tmp_path / "plot.png").exists()


def test_filter_beats_its_observations(plot):
    assert np.max(list(lorenz63_filter.main(plot, cycles=60, seeds=1).values())) < 2**0.5


def test_scenarios_keep_the_moments(plot):
    drift = return_scenarios.main(plot, count=50)
    assert drift["rotation"] < 1e-15 < 1e-3 < drift["bootstrap"]


def test_rotation_test_is_uniform_and_agrees_with_the_f_test(plot):
    uniformity, gap = rotation_test.main(plot, experiments=300, rotations=999)
    assert uniformity > 0.01
    assert gap < 0.07


def test_mixer_stack_keeps_mean_and_norms(plot):
    results = mixer_stack.main(plot, depth=30, steps=40)
    ours = results["gds_array"]
    assert ours["mean drift"].max() < 1e-5 < 0.1 < results["unconstrained"]["mean drift"].max()
    assert (torch.stack([ours["signal norm"], ours["gradient norm"]]) - 1).abs().max() < 1e-5
    assert results["Sinkhorn"]["signal norm"][-1] < 0.6
    assert ours["training loss"][-1] < ours["training loss"][0]


@pytest.mark.only("numpy-64", "torch-64", "jax-64", "strict-64", "cupy-64")
def test_paper_tables(b):
    for label, pairs in paper_tables.main(b.library, largest=10).items():
        for ours, published in pairs:
            assert ours == (
                pytest.approx(published, rel=0.05)
                if label.startswith("Table 2")
                else pytest.approx(0, abs=4e-15)
            )
