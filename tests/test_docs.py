"""Every example in the docstrings, the README, the manual and examples/ runs."""

import doctest
import importlib
import re
import shlex
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import torch
from matplotlib import pyplot as plt

import gds_array as gds
from examples import lorenz63_filter, mixer_stack, paper_tables, return_scenarios, rotation_test

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC = {
    f"{name}.{member}": getattr(module, member)
    for name in ("gds_array", "gds_array.linalg", "gds_array.nn.torch", "gds_array.nn.jax")
    for module in [importlib.import_module(name)]
    for member in module.__all__
    if callable(getattr(module, member))
}


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_has_an_example_that_runs(name):
    names = {"gds": gds, "np": np, "torch": torch, "jax": jax}
    failed, tried = doctest.DocTestRunner().run(
        doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    )
    assert (failed, tried > 0) == (0, True)
    assert f"::: {name}\n" in (ROOT / "docs" / "reference.md").read_text()


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), str(page), "exec"), {"__name__": "__main__"})


def test_command_lines_run_and_name_things_that_exist(tmp_path):
    text = "".join(block for page in PAGES for block in blocks(page, "sh"))
    commands = set(re.findall(r"-m gds_array ([^#\n]*)", text))
    assert commands
    for command in commands:
        subprocess.run([sys.executable, "-m", "gds_array", *shlex.split(command)], cwd=tmp_path, check=True)
    for session in re.findall(r"nox -s (\w+)", text):
        assert f"def {session}(" in (ROOT / "noxfile.py").read_text()
    assert all((ROOT / path).exists() for path in re.findall(r"examples/\w+\.py", text))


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
