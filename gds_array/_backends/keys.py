"""Turns anything given as `rng` into the 64-bit key of a sequence."""

import os
import sys
from typing import Any, NamedTuple

import numpy as np

from gds_array._backends.namespace import Namespace
from gds_array._backends.select import library_of
from gds_array._typing import Key

_KINDS = "None, an integer, a NumPy, torch or CuPy generator, a SeedSequence or a JAX key"


class SeedTensor(NamedTuple):
    """A seed that a torch layer keeps as an int64 scalar, so that a graph can advance it."""

    value: Any


def library(rng: Any) -> str:
    """The library that results follow when nothing else names one."""
    if rng is None or isinstance(rng, (int, np.random.Generator, np.random.RandomState)):
        return "numpy"
    if "torch" in sys.modules and isinstance(rng, SeedTensor | sys.modules["torch"].Generator):
        return "torch"
    if type(rng).__module__.startswith("cupy.random"):
        return "cupy"
    return "jax" if library_of(rng) == "jax" else "numpy"


def home(rng: Any) -> Any:
    """The device that `rng` is tied to, if any."""
    kind = library(rng)
    if kind == "torch" and not isinstance(rng, SeedTensor):
        return None if rng.device.type == "cpu" else rng.device
    if kind == "jax" and not isinstance(rng, sys.modules["jax"].core.Tracer) and rng.committed:
        return rng.device if len(rng.devices()) == 1 else None
    return None


def _refuse_frozen(xp: Namespace, rng: Any) -> None:
    """A key drawn while JAX traces would be baked into the graph, even for NumPy results."""
    if (
        not (xp.staging and xp.library == "torch")
        and "jax" in sys.modules
        and hasattr(sys.modules["jax"], "numpy")
    ):
        from gds_array._backends import jax

        if jax.is_staging():
            what = "None" if rng is None else f"a {type(rng).__name__}"
            raise TypeError(
                f"rng must be a JAX key or an integer under jax.jit, got {what}, "
                "which would repeat one draw on every call; pass a key as an argument"
            )


def _from_jax(xp: Namespace, rng: Any) -> Key:
    jax = sys.modules["jax"]
    typed = jax.dtypes.issubdtype(rng.dtype, jax.dtypes.prng_key)
    data = jax.random.key_data(rng) if typed else rng
    if data.dtype != np.uint32 or data.shape not in ((2,), (4,)):
        raise TypeError(
            f"rng must be a single JAX key (use jax.vmap over several), got {rng.dtype} of shape {rng.shape}"
        )
    if data.shape == (4,):  # the rbg generators' keys
        data = (
            jax.random.bits(
                jax.random.fold_in(jax.random.wrap_key_data(data[:2], impl="threefry2x32"), data[2]),
                (2,),
                "uint32",
            )
            ^ data[3]
        )
    if not isinstance(data, jax.core.Tracer):
        return tuple(data.tolist()) if xp.on_cpu or xp.library != "jax" else data
    if xp.library != "jax":
        raise TypeError(f"rng must be concrete for a result in {xp.library}, got a traced JAX key")
    return data


def _from_torch(xp: Namespace, rng: Any) -> Key:
    torch = sys.modules["torch"]
    if isinstance(rng, SeedTensor):
        if rng.value.is_meta:
            return 0, 0
        words = torch.stack([rng.value >> 32, rng.value]) & 0xFFFFFFFF
    elif rng is None:
        words = torch.randint(2**32, (2,), dtype=torch.int64, device="cpu")
    else:
        words = torch.randint(2**32, (2,), generator=rng, dtype=torch.int64, device=rng.device)
    return words if xp.staging and xp.library == "torch" else tuple(words.tolist())


def _from_numpy(xp: Namespace, rng: Any) -> Key:
    if isinstance(rng, np.random.RandomState):
        _refuse_frozen(xp, rng)
        return tuple(rng.randint(2**32, size=2, dtype=np.uint32).tolist())
    if isinstance(rng, np.random.Generator | np.random.BitGenerator):
        _refuse_frozen(xp, rng)
        # NumPy promises a stable stream for the raw bits, but not for Generator's methods.
        source = rng.bit_generator if isinstance(rng, np.random.Generator) else rng
        return tuple(word & 0xFFFFFFFF for word in source.random_raw(2).tolist())
    if not isinstance(rng, np.random.SeedSequence):
        if isinstance(rng, bool) or not isinstance(rng, int | list | tuple | range | np.ndarray):
            raise TypeError(f"rng must be {_KINDS}, got {type(rng).__name__}")
        try:
            rng = np.random.SeedSequence(rng)
        except (TypeError, ValueError):
            raise TypeError(f"rng must be {_KINDS}, or hold non-negative integers, got {rng!r}") from None
    return tuple(rng.generate_state(2).tolist())


def take(xp: Namespace, rng: Any) -> Key:
    """The key for `rng`. A stateful generator advances."""
    if rng is None:
        if xp.staging and xp.library == "torch":
            return _from_torch(xp, rng)  # only a draw inside the graph is fresh on every run
        _refuse_frozen(xp, rng)
        rng = int.from_bytes(os.urandom(8))
    if isinstance(rng, np.random.Generator):  # filters call once a cycle, so this comes early
        return _from_numpy(xp, rng)
    if isinstance(rng, int | np.integer) and not isinstance(rng, bool):
        rng = int(rng)
        if rng < 0:
            raise ValueError(f"rng must not be negative, got {rng}")
        if rng < 2**64:
            return rng // 2**32, rng % 2**32
    kind = library(rng)
    if kind == "cupy":
        draw = rng.integers if hasattr(rng, "integers") else rng.randint
        return tuple(draw(0, 2**32, size=2, dtype=np.int64).tolist())
    if kind == "torch":
        _refuse_frozen(xp, rng)
    return {"jax": _from_jax, "torch": _from_torch, "numpy": _from_numpy}[kind](xp, rng)


def as_seed(key: Key) -> int:
    """The integer seed that has this concrete key."""
    return int(key[0]) << 32 | int(key[1])
