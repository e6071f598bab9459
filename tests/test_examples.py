"""Every script in examples/ runs, and shows what it claims."""

import copy

import numpy as np
import optional
import pytest
from optional import torch

import gds_array as gds

optional.require("matplotlib", "torch")

from matplotlib import pyplot as plt

from examples import cloud, lorenz63_filter, mixer_stack, paper_tables, return_scenarios, rotation_test


@pytest.fixture
def plot(tmp_path):
    yield tmp_path / "plot.png"
    plt.close("all")
    assert (tmp_path / "plot.png").exists()


def test_the_points_move_and_the_ellipse_stays(plot):
    before, after = cloud.main(plot)
    np.testing.assert_allclose(cloud.ellipse(after), cloud.ellipse(before), atol=1e-12)
    assert abs(after - before).mean() > 0.5


def test_rotations_make_the_filter_better(plot):
    """The system is chaotic, so this takes enough cycles for a gap of several standard errors."""
    errors = lorenz63_filter.main(plot, cycles=700, seeds=4)
    assert errors["with rotation"].mean() < 0.95 * errors["without rotation"].mean() < 2**0.5


def test_scenarios_keep_the_moments(plot):
    drift, memory = return_scenarios.main(plot, count=50)
    assert max(drift["rotation"], drift["circulant rotation"]) < 1e-15 < 1e-3 < drift["bootstrap"]
    assert abs(memory["circulant rotation"]) < 1e-14 < 0.2 < abs(memory["rotation"])


def test_rotations_change_a_model_only_through_its_rounding(plot):
    transformers = optional.load("transformers")
    torch.manual_seed(0)
    sizes = transformers.GPT2Config(
        vocab_size=50, n_embd=64, n_layer=2, n_head=2, bos_token_id=0, eos_token_id=0
    )
    model, tokens = transformers.GPT2LMHeadModel(sizes).eval(), torch.randint(50, (1, 40))
    from examples import quantisation

    exact, results = quantisation.compare(model, tokens, plot, widths=(3, 20))
    assert all(found[20] == pytest.approx(exact, rel=1e-5) != found[3] for found in results.values())
    with torch.no_grad():
        layer, x = model.transformer.h[0].mlp.c_fc, torch.randn(40, 64) + 50 * torch.eye(64)[7]
        plain, turned = (
            (quantisation.quantised(version, 4)(x) - layer(x)).norm()
            for version in (layer, gds.nn.torch.rotate_linears(copy.deepcopy(layer)))
        )
    assert turned < 0.8 * plain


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
