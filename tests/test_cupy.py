"""What can be checked of CuPy without a GPU."""

import inspect
from types import SimpleNamespace

import numpy as np
import optional
import pytest
from cases import CASES, MAKERS

import gds_array as gds
from gds_array._arguments import keys
from gds_array._backends import registry
from gds_array._backends.numpy import HOST, NumPy

optional.require("cupy")

import array_api_compat.cupy
import cupy

from gds_array._backends.cupy import CuPy


class CheckedAgainstCuPy:
    """NumPy, with each call first bound to the signature of CuPy's function of that name."""

    __name__ = "cupy"

    def __init__(self, ours, theirs, seen):
        self.ours, self.theirs, self.seen = ours, theirs, seen

    def __getattr__(self, name):
        ours, theirs = getattr(self.ours, name), getattr(self.theirs, name)
        if inspect.ismodule(ours):
            return CheckedAgainstCuPy(ours, theirs, self.seen)
        if isinstance(ours, type):
            return ours

        def call(*args, **kwargs):
            self.seen.add(name)
            if isinstance(theirs, cupy.ufunc):
                assert (len(args), kwargs) == (theirs.nin, {})
            else:
                inspect.signature(theirs).bind(*args, **kwargs)
            return ours(*args, **kwargs)

        return call


def test_the_portable_path_calls_cupy_as_its_signatures_allow(monkeypatch):
    seen = set()

    class Checked(NumPy):
        kernel_device = None

        def __init__(self, *arguments):
            super().__init__(*arguments)
            self.library, self.on_cpu = "numpy", False

    monkeypatch.setattr(registry, "HOST", Checked(CheckedAgainstCuPy(np, array_api_compat.cupy, seen), None))
    for case in CASES.values():
        case(*(case.inputs(2) if case.batched else case.inputs()))
    for make in MAKERS.values():
        make()
    gds.linalg.qr(np.ones((2, 9, 9)))
    gds.random_orthogonal(4, det=1)
    gds.linalg.qr(np.ones((2, 3, 3)))
    gds.rotate(np.eye(5), keep=np.arange(5))
    with pytest.raises(ValueError, match="z must lie"):
        gds.symmetric_3x3([0, 2])
    assert len(seen) > 50
    assert all(hasattr(cupy.ndarray, name) for name in ("mT", "astype", "device", "data", "get"))


def test_a_bit_generator_is_drawn_from_through_a_generator(monkeypatch):
    class Bits(cupy.random.BitGenerator):
        def __init__(self):
            pass

    monkeypatch.setattr(
        cupy.random, "Generator", type("Generator", (), {"__new__": lambda *_: np.random.default_rng(1)})
    )
    high, low = np.random.default_rng(1).integers(0, 2**32, size=2).tolist()
    assert keys.key_for(HOST, Bits()) == high << 32 | low


@pytest.mark.parametrize(("setting", "products"), [("0", 1), ("1", 3)])
def test_products_are_split_where_tf32_is_allowed(monkeypatch, setting, products):
    seen, x = [], np.random.default_rng(0).normal(size=(5, 5)).astype("f4")
    xp = SimpleNamespace(int32=np.int32, float32=np.float32, matmul=lambda a, b: seen.append(a) or a @ b)
    monkeypatch.setenv("CUPY_TF32", setting)
    np.testing.assert_allclose(CuPy.matmul(SimpleNamespace(xp=xp), x, x), x @ x, atol=1e-5)
    assert len(seen) == products


@pytest.mark.parametrize("shape", [(5, 2), (5, 3), (4, 5, 3)], ids=str)
def test_the_triangular_factor_passes_through_the_compatibility_layer(monkeypatch, shape):
    monkeypatch.setattr(cupy.linalg, "qr", np.linalg.qr)
    monkeypatch.setattr(cupy.cuda, "Device", int)
    x = np.random.default_rng(0).normal(size=shape)
    np.testing.assert_allclose(CuPy(array_api_compat.cupy, 0).triangular_factor(x), np.linalg.qr(x).R)
