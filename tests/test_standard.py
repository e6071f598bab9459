"""A library that lacks a part of the standard is told which."""

import types

import array_api_strict as strict
import numpy as np
import pytest
from backends import host, same
from cases import CASES, MAKERS

import gds_array as gds

Array = type(strict.ones(1))


@pytest.fixture
def lacking(monkeypatch):
    def install(name):
        module = types.ModuleType("partial")
        vars(module).update(
            {key: getattr(strict, key) for key in dir(strict) if key not in ("__name__", name)}
        )
        vars(module).pop("__getattr__", None)
        vars(module).update({key: getattr(strict, key) for key in {"linalg", "fft"} - {name}})
        monkeypatch.setattr(Array, "__array_namespace__", lambda *_, **__: module)
        return module

    return install


@pytest.mark.parametrize(
    ("name", "call"), [("linalg", gds.nearest_orthogonal), ("fft", gds.rotate_circulant)]
)
def test_a_missing_extension_is_named(lacking, name, call):
    lacking(name)
    with pytest.raises(TypeError, match=f"partial lacks `{name}` of the Array API standard"):
        call(strict.eye(4))
    np.testing.assert_allclose(host(gds.nearest_gds(strict.eye(4))), np.eye(4), atol=1e-15)


def test_a_missing_device_is_named(lacking, monkeypatch):
    module, x = lacking(""), strict.eye(4)
    monkeypatch.delattr(Array, "device")
    for call in (lambda: gds.rotate(x), lambda: gds.random_orthogonal(4, xp=module)):
        with pytest.raises(TypeError, match=r"partial lacks the attribute `\.device`"):
            call()


def test_no_call_needs_assignment(monkeypatch):
    arrays = {name: list(map(strict.asarray, case.inputs())) for name, case in CASES.items()}
    monkeypatch.delattr(Array, "__setitem__")
    for name, case in CASES.items():
        same(case(*arrays[name]), case(*case.inputs()), 1e-11)
    for make in (*MAKERS.values(), lambda **options: gds.random_orthogonal(3, 50_000, rng=0, **options)):
        same([make(xp=strict)], [make()])
