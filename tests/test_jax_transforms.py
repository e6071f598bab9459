"""Every function under JAX's transforms."""

import numpy as np
import optional
import pytest
from backends import host, same
from cases import every, smooth
from optional import jax

optional.require("jax")


@every
@pytest.mark.only("jax-64", "jax_gpu-32")
def test_jit_of_vmap_spoils_only_the_bad_matrix(b, case):
    values = case.inputs(3)
    values[-1][1].flat[0] = np.nan
    if values[-1].ndim == 1:
        values[-1][1] = np.nan
    found = [host(x) for x in jax.jit(jax.vmap(case))(*map(b.array, values))]
    for i in (0, 2):
        same([x[i] for x in found], case(*(value[i] for value in values)), 500 * b.eps)
    assert all(not x[1] if x.dtype == bool else np.isnan(x[1]).all() for x in found)


@smooth
@pytest.mark.only("jax-64")
def test_jax_gradients_match_finite_differences(b, case):
    values, rng = case.inputs(), np.random.default_rng(1)
    weights = [rng.normal(size=x.shape) for x in case(*values)]
    steps = [1j * x * np.sign(x.imag) if x.dtype.kind == "c" else rng.normal(size=x.shape) for x in values]

    def loss(t, convert):
        found = case.unchecked(
            *(convert(x) + t * convert(step) for x, step in zip(values, steps, strict=True))
        )
        return sum((x * weight).sum() for x, weight in zip(found, weights, strict=True))

    slope = (loss(1e-6, np.asarray) - loss(-1e-6, np.asarray)) / 2e-6
    assert float(jax.jit(jax.grad(lambda t: loss(t, b.array)))(0.0)) == pytest.approx(
        slope, rel=1e-6, abs=1e-7
    )
