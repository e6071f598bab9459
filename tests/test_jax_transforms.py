"""Every function under JAX's transforms."""

import os

import numpy as np
import optional
import pytest
from backends import host, same
from cases import every
from optional import jax

optional.require("jax")


@every
@pytest.mark.only("jax-64", "jax_gpu-32")
def test_jit_of_vmap_spoils_only_the_bad_matrix(b, case):
    values = case.inputs(3)
    values[-1][1].flat[0] = np.nan
    if values[-1].ndim == 1:
        values[-1][1] = np.nan
    options = None
    if "use_fusion_emitters" in os.environ.get("XLA_FLAGS", ""):  # back to what users have
        options = {"xla_backend_optimization_level": 3, "xla_cpu_use_fusion_emitters": True}
    found = [host(x) for x in jax.jit(jax.vmap(case), compiler_options=options)(*map(b.array, values))]
    for i in (0, 2):
        same([x[i] for x in found], case(*(value[i] for value in values)), 500 * b.eps)
    assert all(not x[1] if x.dtype == bool else np.isnan(x[1]).all() for x in found)
