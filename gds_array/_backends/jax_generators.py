"""JAX's keys."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gds_array._backends.base import Backend
from gds_array._backends.generators import Generators, describe
from gds_array._backends.jax import current_mode
from gds_array._backends.jax_private import Tracer
from gds_array._errors import ArgumentTypeError
from gds_array._typing import Array, Device, Key, Seed


def _key_words(key: Array) -> Array:
    """Return the two words of a typed or a raw key."""
    data = jax.random.key_data(key) if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else key
    if data.dtype != np.uint32 or data.shape not in ((2,), (4,)):
        raise ArgumentTypeError(
            f"rng must be a single JAX key (use jax.vmap over several), got {key.dtype} of shape {key.shape}"
        )
    if data.shape == (2,):
        return data
    # The keys of the rbg generators have four words, which are hashed into two.
    folded = jax.random.fold_in(jax.random.wrap_key_data(data[:2], impl="threefry2x32"), data[2])
    return jax.random.bits(folded, (2,), "uint32") ^ data[3]


def _stays_on_device(words: Array, consumer: Backend) -> bool:
    """Return whether an accelerator can use the key where it lies. Reading it would wait for the device."""
    if consumer.library != "jax" or consumer.on_cpu or consumer.mode != "eager":
        return False
    devices = consumer.placement.devices()
    is_data_committed = devices or consumer.placement.is_spread
    # JAX refuses to combine arrays that are committed to different devices.
    return not (words.committed and is_data_committed) or words.devices() == set(devices)


class JaxGenerators(Generators):
    are_stateful = False

    def key(self, rng: Array, consumer: Backend) -> Key:
        # A key that a jitted function closes over is evaluated now, and so becomes a constant seed.
        with contextlib.nullcontext() if isinstance(rng, Tracer) else jax.ensure_compile_time_eval():
            words = _key_words(rng)
        is_traced = isinstance(words, Tracer)
        if is_traced and consumer.library != "jax":
            raise ArgumentTypeError(
                f"rng must be concrete for a result in {consumer.library}, got a traced JAX key"
            )
        if is_traced or _stays_on_device(words, consumer):
            return words  # type: ignore[no-any-return]
        high, low = words.tolist()
        return Seed(high << 32 | low)

    def device(self, rng: Array) -> Device | None:
        if isinstance(rng, Tracer) or not rng.committed or len(rng.devices()) > 1:
            return None
        return rng.device

    def refuse_replay(self, rng: Any, _key: int) -> None:
        if current_mode() == "traced":
            raise ArgumentTypeError(
                f"rng must be a JAX key or an integer under jax.jit, got {describe(rng)}, "
                "which would repeat one draw on every call; pass a key as an argument"
            )
