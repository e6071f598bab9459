"""What is particular to CuPy. The rest of the suite runs on it, or on its stand-in, through `b`."""

import contextlib

import numpy as np
import pytest
from backends import host

import gds_array as gds

pytestmark = pytest.mark.only("cupy")


@contextlib.contextmanager
def capturing(b):
    with b.device, b.xp.cuda.Stream(non_blocking=True) as stream:
        stream.begin_capture()
        try:
            yield
        finally:
            stream.end_capture()


def test_is_strict(b):
    """These hold for CuPy itself, and so keep its stand-in honest."""
    x = b.array(np.eye(2))
    with b.device:
        for call in (
            lambda: np.asarray(x),
            lambda: x + np.eye(2),
            lambda: b.xp.sqrt([1.0]),
            lambda: b.xp.eye(2, q=1),
        ):
            with pytest.raises(TypeError):
                call()
        assert isinstance(x.sum(), b.xp.ndarray)
        assert isinstance(b.xp.linalg.qr(x, mode="r"), b.xp.ndarray)


def test_a_graph_takes_no_matrix_product_and_no_fresh_draw(b):
    gds.random_orthogonal(4, **b.options)
    with capturing(b):
        assert gds.random_orthogonal(4, 3, rng=0, **b.options).shape == (3, 4, 4)
        with pytest.raises(TypeError, match="integer while a CUDA graph is captured"):
            gds.random_orthogonal(4, **b.options)
        with pytest.raises(RuntimeError, match="CuPy cannot put a matrix product into a CUDA graph"):
            gds.random_orthogonal(40, rng=0, **b.options)


def test_a_stream_that_is_in_use_stays_so(b):
    with b.device, b.xp.cuda.Stream() as stream:
        b.valid(gds.random_orthogonal(4, 1000, **b.options))
        assert b.xp.cuda.get_current_stream() == stream


@pytest.mark.parametrize("kind", ["default_rng", "RandomState", "XORWOW"])
def test_generators(b, kind):
    rng, again = (getattr(b.xp.random, kind)(1) for _ in range(2))
    first = gds.random_orthogonal(4, rng=rng)
    assert isinstance(first, b.xp.ndarray)
    b.close(first, gds.random_orthogonal(4, rng=again))
    assert not np.allclose(host(first), host(gds.random_orthogonal(4, rng=rng)))


@pytest.mark.only("cupy-32")
@pytest.mark.parametrize(("setting", "products"), [("0", 1), ("1", 3)])
def test_products_are_split_where_tf32_is_allowed(b, monkeypatch, setting, products):
    import array_api_compat.cupy as xp

    seen, x, matmul = [], np.random.default_rng(0).normal(size=(5, 5)), xp.matmul
    monkeypatch.setenv("CUPY_TF32", setting)
    monkeypatch.setattr(xp, "matmul", lambda *pair: seen.append(pair) or matmul(*pair))
    b.close(gds.linalg.kron_apply([b.array(x)], b.array(x)), x @ x.T)
    assert len(seen) == products
