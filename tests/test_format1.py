"""What was written against format version 1, or stored with it, still works.

Commit 337dcdc made the files in golden/format1. Never make them again.
"""

import functools
import importlib
import inspect
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import optional
import pytest
from backends import host
from optional import torch

import gds_array as gds

STORED = Path(__file__).parent / "golden" / "format1"
SIGNATURES = json.loads((STORED / "signatures.json").read_text())
SEEDS = json.loads((STORED / "seeds.json").read_text())
with np.load(STORED / "outputs.npz") as file:
    OUTPUTS = dict(file)


def table(shape, phase=0):
    return np.sin(phase + np.arange(np.prod(shape)) ** 2.0).reshape(shape)


def entries(y):
    """The eight entries of a result that were stored."""
    flat = host(y).ravel()
    return flat[np.linspace(0, flat.size - 1, 8).astype(int)]


def resolve(name):
    module, path = name.split(":")
    optional.require(*module.split(".")[2:])
    return functools.reduce(getattr, path.split("."), importlib.import_module(module))


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_signature_gains_only_optional_keywords(name):
    found = [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(resolve(name)).parameters.values()
    ]
    assert [parameter for parameter in found if parameter in SIGNATURES[name]] == SIGNATURES[name]
    added = [parameter for parameter in found if parameter not in SIGNATURES[name]]
    assert all(kind == "KEYWORD_ONLY" and default is not None for _, kind, default in added)


def rotated(b, case):
    x = table(case["shape"])
    keep = None if case["keep"] is None else b.array(table((x.shape[case["axis"]], case["keep"]), 1))
    return gds.rotate(b.array(x), case["size"], axis=case["axis"], keep=keep, rng=case["rng"])


def label(case):
    return "-".join(str(case[key]) for key in ("route", "shape", "keep", "size"))


@pytest.mark.parametrize("case", SEEDS["rotate"], ids=label)
@pytest.mark.only("numpy-64")
def test_seeded_rotations(b, path, case):
    b.close(entries(rotated(b, case)), case["entries"], 5000)


@pytest.mark.parametrize("case", SEEDS["rotate"][10::17], ids=label)
def test_seeded_rotations_on_every_backend(b, case):
    b.close(entries(rotated(b, case)), case["entries"], 5000)


@pytest.mark.parametrize("case", SEEDS["random_orthogonal"], ids=lambda case: str(case["arguments"]))
def test_seeded_matrices(path, case):
    np.testing.assert_allclose(
        entries(gds.random_orthogonal(**case["arguments"])), case["entries"], atol=1e-13
    )


@pytest.mark.parametrize("case", SEEDS["yang_baxter_error"], ids=lambda case: str(case["n"]))
def test_seeded_probes(path, case):
    found = gds.yang_baxter_error(table((case["n"] ** 2,) * 2), probes=case["probes"], rng=case["rng"])
    assert found == pytest.approx(case["error"], rel=1e-12)


def test_pickled_functions():
    optional.require("torch", "jax")
    functions = pickle.loads((STORED / "functions.pickle").read_bytes())
    assert len(functions) == 31
    assert all(function is resolve(name) for name, function in functions.items())


def test_pickled_results():
    optional.require("torch")
    results, a = pickle.loads((STORED / "results.pickle").read_bytes()), table((2, 3, 3))
    for prefix, convert in (("", np.asarray), ("torch ", torch.tensor)):
        for name, function in (("errors", gds.errors), ("qr", gds.linalg.qr)):
            stored, fresh = results[prefix + name], function(convert(a))
            assert type(stored) is type(fresh)
            torch.testing.assert_close(stored._asdict(), fresh._asdict())


def from_states():
    layers = {
        "mixer": gds.nn.torch.Mixer(4),
        "mixer with features": gds.nn.torch.Mixer(4, 3),
        "mixer on axis 0": gds.nn.torch.Mixer(5, axis=0),
        "rotation": gds.nn.torch.RandomRotation(),
        "rotation on axis 1": gds.nn.torch.RandomRotation(1),
    }
    states = torch.load(STORED / "states.pt")
    for name, layer in layers.items():
        layer.load_state_dict(states[name], strict=True)
    return layers


@pytest.mark.parametrize(
    "load",
    [
        lambda: pickle.loads((STORED / "layers.pickle").read_bytes()),
        lambda: torch.load(STORED / "layers.pt", weights_only=False),
        from_states,
    ],
    ids=["pickle", "torch.save", "state_dict"],
)
def test_stored_layers_go_on_where_they_stopped(load):
    optional.require("torch")
    layers, x = load(), torch.tensor(table((5, 4, 3)), dtype=torch.float32)
    assert len(layers) == 5
    for name, layer in layers.items():
        np.testing.assert_allclose(host(torch.stack([layer(x), layer(x)])), OUTPUTS[name], atol=1e-5)


@pytest.mark.parametrize(
    ("name", "make"),
    [("linear", lambda: torch.nn.Linear(4, 4)), ("convolution", lambda: torch.nn.Conv2d(2, 2, 3))],
)
def test_stored_constrained_weights(name, make):
    optional.require("torch")
    layer = gds.nn.torch.orthogonal_gds(make())
    layer.load_state_dict(torch.load(STORED / "states.pt")[name], strict=True)
    np.testing.assert_allclose(host(layer.weight), OUTPUTS[name], atol=1e-5)


def test_a_pickled_parametrization():
    weight = torch.load(STORED / "parametrization.pt", weights_only=False)
    np.testing.assert_allclose(host(weight()), OUTPUTS["linear"], atol=1e-5)


@pytest.mark.parametrize("module", ["gds_array.nn.torch", "gds_array._draw_op"])
def test_an_exported_program_in_a_new_process(tmp_path, module):
    if torch.__version__ < "2.13":
        pytest.skip("torch cannot load a program that a newer release exported")
    torch.save(
        [torch.tensor(table(shape), dtype=torch.float32) for shape in [(5, 3), (40, 2)]], tmp_path / "x"
    )
    code = f"""
import torch, {module}
program, x = torch.export.load({str(STORED / "program.pt2")!r}).module(), torch.load({str(tmp_path / "x")!r})
torch.save([program(*x), program(*x)], {str(tmp_path / "y")!r})
"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=STORED.parents[2])
    for run, results in enumerate(torch.load(tmp_path / "y")):
        for i in range(4):
            np.testing.assert_allclose(results[i], OUTPUTS[f"program {run} {i}"], atol=1e-5)


def test_the_command_writes_the_same_file(tmp_path):
    flags = "5 --count 7 --seed 3 --det -1 --dtype float32 --backend numpy --device cpu --out".split()  # noqa: SIM905
    command = [sys.executable, "-m", "gds_array", *flags, tmp_path / "a.npy"]
    subprocess.run(command, check=True, cwd=STORED.parents[2])
    stored, fresh = STORED / "command.npy", tmp_path / "a.npy"
    assert fresh.read_bytes()[:128] == stored.read_bytes()[:128]  # the header
    np.testing.assert_allclose(np.load(fresh), np.load(stored), atol=1e-6, strict=True)


def test_a_stored_pointwise_convolution_becomes_a_matrix_over_its_channels():
    """It was all ones, which is wrong, and its parameter could not be trained away from zero."""
    convolution = torch.nn.Conv2d(3, 3, 1)
    layer = gds.nn.torch.orthogonal_gds(convolution)
    layer.load_state_dict(torch.load(STORED / "states.pt")["pointwise"], strict=True)
    np.testing.assert_array_equal(host(layer.weight)[..., 0, 0], np.eye(3))
