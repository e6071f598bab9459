"""Turns anything given as `rng` into the 64-bit key of a sequence."""

import math
import os
from typing import Any

import numpy as np

from gds_array._arguments import scalars
from gds_array._backends import registry
from gds_array._backends.base import Backend, describe_source
from gds_array._typing import Array, Key, Shape

POSITIONS = 2**64  # two words
_KINDS = "None, an integer, a NumPy, torch or CuPy generator, a SeedSequence or a JAX key"


def _from_seed(seed: Any) -> Key:
    if isinstance(seed, (int, np.integer)) and not isinstance(seed, bool):
        seed = int(seed)
        if seed < 0:
            raise ValueError(f"rng must not be negative, got {seed}")
        if seed < 2**64:
            return seed
    if not isinstance(seed, np.random.SeedSequence):
        if isinstance(seed, bool) or not isinstance(seed, (int, list, tuple, range, np.ndarray)):
            raise TypeError(f"rng must be {_KINDS}, got {type(seed).__name__}")
        try:
            seed = np.random.SeedSequence(seed)
        except (TypeError, ValueError):
            raise TypeError(f"rng must be {_KINDS}, or hold non-negative integers, got {seed!r}") from None
    high, low = seed.generate_state(2).tolist()
    return high << 32 | low


def repeats(rng: Any) -> bool:
    """Whether `rng` gives the same key on every call."""
    owner = registry.owner_of_generator(rng)
    return rng is not None and (owner is None or not owner.has_stateful_generators)


def key_for(backend: Backend, rng: Any) -> Key:
    """The key for a draw on `backend`. A stateful generator advances."""
    owner = registry.owner_of_generator(rng)
    if owner is None and rng is not None:
        return _from_seed(rng)
    if backend.is_capturing():
        raise TypeError(
            f"rng must be an integer while a CUDA graph is captured, got {describe_source(rng)}, "
            "which would repeat one draw on every replay; draw outside the graph, and copy into its input"
        )
    if owner is not None:
        key = owner.key_from(rng, backend)
    elif backend.traces_host_code:  # only a draw inside the graph is fresh on every run
        key = backend.key_from(None, backend)
    else:
        key = int.from_bytes(os.urandom(8))
    if isinstance(key, int) and (owner is None or owner.has_stateful_generators):
        if backend.traces_host_code and not backend.reruns_host_code():
            raise TypeError(
                f"rng must be None, an integer or a generator of {backend.library} while it traces, "
                f"got {describe_source(rng)}, which would repeat one draw on every call"
            )
        registry.refuse_replay(rng, key)
    return key


def position_for(backend: Backend, start: Any, size: Shape) -> Any:
    """`start` as an integer, or as words if it is being traced. Such a one cannot be checked."""
    if type(start) is not int or start < 0:
        words = backend.traced_position(start)
        if words is not None:
            return words
        start = scalars.integer("start", start, 0)
    if start + (math.prod(size) or 1) > POSITIONS:
        raise ValueError(
            f"start and size must keep every position below 2**64, got start={start} and size={size}"
        )
    return start


def spoil_negative(backend: Backend, start: Any, position: Any, result: Array) -> Array:
    """NaN for a traced `start` that is negative, as for any bad value under tracing."""
    return result if isinstance(position, int) else backend.xp.where(start < 0, math.nan, result)
