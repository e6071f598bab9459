"""`gds_array.nn.jax`."""

import numpy as np
import optional
import pytest
from optional import jax, jnp, torch

import gds_array as gds

optional.require("jax", "flax", "optax")

import optax
from flax import linen, nnx

from gds_array.nn.jax import apply_mixer, init_mixer, initializer


def test_initializer_in_flax_layers():
    dense = linen.Dense(5, kernel_init=initializer(det=-1))
    first, second = (
        jax.jit(dense.init)(jax.random.key(seed), jnp.ones(5))["params"]["kernel"] for seed in (0, 1)
    )
    assert gds.is_orthogonal_gds(first)
    assert np.linalg.det(first) == pytest.approx(-1, abs=1e-5)
    assert not np.allclose(first, second)
    layer = nnx.Linear(4, 4, kernel_init=initializer(), param_dtype=jnp.bfloat16, rngs=nnx.Rngs(0))
    assert layer.kernel[...].dtype == jnp.bfloat16
    assert gds.is_orthogonal_gds(layer.kernel[...])
    with pytest.raises(ValueError, match=r"shape must be square.*\(4, 5\)"):
        dense.init(jax.random.key(0), jnp.ones(4))


@pytest.mark.parametrize("features", [None, 3])
def test_mixer_learns_with_optax_and_equals_the_torch_one(features):
    x = jax.random.normal(jax.random.key(0), (32, 4, 3))
    target, optimiser = gds.random_orthogonal(4, rng=0, max_angle=1.5, xp=jnp) @ x, optax.adam(0.03)

    @jax.jit
    def step(params, state):
        loss, gradient = jax.value_and_grad(lambda p: jnp.mean((apply_mixer(p, x) - target) ** 2))(params)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(params, updates), state, loss

    params, losses = init_mixer(4, features), []
    state = optimiser.init(params)
    np.testing.assert_allclose(apply_mixer(params, x), x, atol=1e-6)
    for _ in range(200):
        params, state, loss = step(params, state)
        losses.append(loss)
    assert losses[-1] < 1e-3 * losses[0]
    twin = gds.nn.torch.Mixer(4, features)
    twin.load_state_dict({name: torch.tensor(np.array(value)) for name, value in params.items()}, strict=True)
    np.testing.assert_allclose(apply_mixer(params, x), twin(torch.tensor(np.array(x))).detach(), atol=1e-5)


def test_initializer_takes_a_key_that_was_restored_as_a_numpy_array():
    key = jax.device_get(jax.random.PRNGKey(7))
    np.testing.assert_allclose(initializer()(key, (4, 4)), gds.random_orthogonal(4, rng=7), atol=1e-6)
