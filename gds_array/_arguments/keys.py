"""Turns `rng` and `start` into a stretch of the sequence that a 64-bit key names."""

import math
import os
from typing import Any, NamedTuple

import numpy as np

from gds_array._arguments import scalars
from gds_array._backends import registry
from gds_array._backends.base import Backend, describe_source
from gds_array._typing import Array, Index, Key, Shape, Start

FIRST = Index(0)
POSITIONS = 2**64  # two words
_SEEDS = int, np.integer, list, tuple, range, np.ndarray, np.random.SeedSequence
_KINDS = "None, an integer, a NumPy, torch or CuPy generator, a SeedSequence or a JAX key"


class Stretch(NamedTuple):
    """Positions of a key's sequence, laid out in the batch axes `size`."""

    key: Key
    start: Start
    size: Shape
    #: A vector of words to add to `start`, for positions that are not consecutive.
    offsets: Array = None

    def is_on_host(self) -> bool:
        return isinstance(self.key, int) and isinstance(self.start, int) and self.offsets is None

    def numbers(self) -> tuple[int, int]:
        """The key and the start of a stretch that is on the host."""
        assert isinstance(self.key, int)
        assert isinstance(self.start, int)
        return self.key, self.start

    def part(self, offset: int, count: int) -> "Stretch":
        """So many consecutive positions. A start that is traced takes no offset."""
        start: Any = self.start
        return Stretch(self.key, start + offset if offset else start, (count,))


def _from_seed(seed: Any) -> Any:
    if isinstance(seed, bool) or not isinstance(seed, _SEEDS):
        raise TypeError(f"rng must be {_KINDS}, got {type(seed).__name__}")
    if isinstance(seed, (int, np.integer)):
        seed = int(seed)
        if seed < 0:
            raise ValueError(f"rng must not be negative, got {seed}")
        if seed < 2**64:
            return seed
    try:
        sequence = seed if isinstance(seed, np.random.SeedSequence) else np.random.SeedSequence(seed)
    except (TypeError, ValueError):
        raise TypeError(f"rng must be {_KINDS}, or hold non-negative integers, got {seed!r}") from None
    high, low = sequence.generate_state(2).tolist()
    return high << 32 | low


def repeats(rng: Any) -> bool:
    """Whether `rng` gives the same key on every call."""
    owner = registry.owner_of_generator(rng)
    return rng is not None and (owner is None or not owner.has_stateful_generators)


def key_for(backend: Backend, rng: Any) -> Key:
    """The key for a draw on `backend`. A stateful generator advances.

    A fresh key is refused wherever code that is replayed would keep it, and so repeat one draw.
    """
    owner = registry.owner_of_generator(rng)
    if owner is None and rng is not None:
        return _from_seed(rng)  # type: ignore[no-any-return]
    if backend.is_capturing():
        raise TypeError(
            f"rng must be an integer while a CUDA graph is captured, got {describe_source(rng)}, "
            "which would repeat one draw on every replay; draw outside the graph, and copy into its input"
        )
    key: Any
    if owner is not None:
        key = owner.key_from(rng, backend)
    elif backend.traces_host_code:
        key = backend.key_from(None, backend)  # from inside the graph, and so fresh on every run
    else:
        key = int.from_bytes(os.urandom(8))
    is_fresh = owner is None or owner.has_stateful_generators
    if is_fresh and isinstance(key, int):  # a number, unlike an array, is a constant to any tracer
        _refuse_freezing(backend, rng, key)
    return key  # type: ignore[no-any-return]


def _refuse_freezing(backend: Backend, rng: Any, key: int) -> None:
    if backend.traces_host_code and not backend.reruns_host_code():
        raise TypeError(
            f"rng must be None, an integer or a generator of {backend.library} while it traces, "
            f"got {describe_source(rng)}, which would repeat one draw on every call"
        )
    registry.refuse_replay(rng, key)  # another library may be tracing the caller


def stretch_for(backend: Backend, rng: Any, start: Any, size: Shape) -> Stretch:
    """A `start` that is being traced cannot be checked."""
    position = backend.traced_position(start)
    if position is None:
        position = scalars.integer("start", start, 0)
        if position + (backend.count(size) or 1) > POSITIONS:
            raise ValueError(
                f"start and size must keep every position below 2**64, got start={position} and size={size}"
            )
    return Stretch(key_for(backend, rng), position, size)


def spoil_negative(backend: Backend, start: Any, stretch: Stretch, result: Array) -> Array:
    """NaN for a traced `start` that is negative, as for any bad value under tracing."""
    return result if isinstance(stretch.start, int) else backend.xp.where(start < 0, math.nan, result)
