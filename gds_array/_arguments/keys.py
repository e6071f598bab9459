"""Turns `rng` into a 64-bit key, and `start` and `size` into positions of that key's sequence."""

import math
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from gds_array._arguments import scalars
from gds_array._backends import registry
from gds_array._backends.base import Backend
from gds_array._backends.generators import describe
from gds_array._backends.numpy import HOST
from gds_array._errors import ArgumentTypeError
from gds_array._typing import Array, Index, Key, Seed, Shape, Start

FIRST = Index(0)
POSITION_COUNT = 2**64  # A position is two words.
_SEEDS = int, np.integer, list, tuple, range, np.ndarray, np.random.SeedSequence
_KINDS = "None, an integer, a NumPy, torch or CuPy generator, a SeedSequence or a JAX key"


@dataclass
class Positions:
    """Positions of a key's sequence, laid out in the batch axes `size`. Never change one."""

    key: Key
    start: Start
    size: Shape
    #: A vector of words to add to `start`, for positions that are not consecutive.
    offsets: Array | None = None

    def is_on_host(self) -> bool:
        return isinstance(self.key, int) and isinstance(self.start, int) and self.offsets is None

    def numbers(self) -> tuple[int, int]:
        """Return the key and the start as integers, which they must be."""
        assert isinstance(self.key, int)
        assert isinstance(self.start, int)
        return self.key, self.start

    def part(self, offset: int, count: int) -> "Positions":
        """Return `count` consecutive positions from `offset` on.

        `offset` must be 0 if the start is traced.
        """
        assert self.offsets is None
        start: Any = self.start
        return Positions(self.key, start + offset if offset else start, (count,))

    def flat(self) -> "Positions":
        """Return the same positions along one axis."""
        assert self.offsets is None
        return Positions(self.key, self.start, (math.prod(self.size),))


def _from_seed(seed: Any) -> Any:
    """Return the key for anything that NumPy takes as a seed."""
    if isinstance(seed, bool) or not isinstance(seed, _SEEDS):
        raise ArgumentTypeError(f"rng must be {_KINDS}, got {type(seed).__name__}")
    if isinstance(seed, (int, np.integer)):
        seed = int(seed)
        if seed < 0:
            raise ValueError(f"rng must not be negative, got {seed}")
        if seed < 2**64:
            return seed
    try:
        sequence = seed if isinstance(seed, np.random.SeedSequence) else np.random.SeedSequence(seed)
    except (TypeError, ValueError):
        raise ArgumentTypeError(
            f"rng must be {_KINDS}, or hold non-negative integers, got {seed!r}"
        ) from None
    high, low = sequence.generate_state(2).tolist()
    return high << 32 | low


def repeats(rng: Any) -> bool:
    """Return whether `rng` gives the same key on every call."""
    library = registry.library_of_generator(rng)
    return rng is not None and (library is None or not registry.generators_of(library).are_stateful)


def repeating(rng: Any) -> Any:
    """Return an `rng` that gives several calls the key that this one gives once."""
    return rng if repeats(rng) else key_for(HOST, rng)


def key_for(backend: Backend, rng: Any) -> Key:
    """Return the key for a draw on `backend`. A stateful generator advances.

    A fresh key is refused wherever code that is replayed would keep it, and so repeat one draw.
    """
    library = registry.library_of_generator(rng)
    if library is None and rng is not None:
        return _from_seed(rng)  # type: ignore[no-any-return]
    if backend.memory.is_capturing():
        raise ArgumentTypeError(
            f"rng must be an integer while a CUDA graph is captured, got {describe(rng)}, "
            "which would repeat one draw on every replay; draw outside the graph, and copy into its input"
        )
    is_traced = backend.tracing.traces_host_code
    if library is None and is_traced:
        library = backend.library  # Its default generator draws inside the graph, and so afresh on every run.
    if library is None:
        key: Key = Seed(int.from_bytes(os.urandom(8)))
        is_fresh = True
    else:
        generators = registry.generators_of(library)
        key, is_fresh = generators.key(rng, backend), generators.are_stateful
    if is_fresh and isinstance(key, int):  # A number, unlike an array, is a constant to any tracer.
        if is_traced and not backend.tracing.reruns_host_code():
            raise ArgumentTypeError(
                f"rng must be None, an integer or a generator of {backend.library} while it traces, "
                f"got {describe(rng)}, which would repeat one draw on every call"
            )
        registry.refuse_replay(rng, key)  # Another library may be tracing the caller.
    return key


def positions_for(backend: Backend, rng: Any, start: Any, size: Shape) -> Positions:
    """Check `start`, unless it is being traced, and take a key from `rng`."""
    position: Any = backend.tracing.position_words(start)
    if position is None:
        position = scalars.integer("start", start, 0)
        if position + (backend.count(size) or 1) > POSITION_COUNT:
            raise ValueError(
                f"start and size must keep every position below 2**64, got start={position} and size={size}"
            )
    return Positions(key_for(backend, rng), position, size)


def nan_if_negative(backend: Backend, start: Any, positions: Positions, result: Array) -> Array:
    """Make the result NaN if a traced `start` is negative, as for any bad value under tracing."""
    return result if isinstance(positions.start, int) else backend.xp.where(start < 0, math.nan, result)
