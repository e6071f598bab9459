"""The contents of `gds_array.nn.jax`."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gds_array._api.entry import UNCHECKED
from gds_array._api.sampling import random_orthogonal
from gds_array._arguments import host, wrappers
from gds_array._typing import DType
from gds_array.nn import _mixing


class _Initializer(Protocol):
    def __call__(
        self, key: Array, shape: Sequence[int], dtype: DType | None = ..., out_sharding: Any = ...
    ) -> Array: ...


def initializer(*, det: int | None = None, dtype: DType | None = None) -> _Initializer:
    """Make a JAX initializer that draws uniform orthogonal weights whose rows and columns sum to one.

    Examples:
        >>> weight = gds.nn.jax.initializer()(jax.random.key(0), (4, 4))
        >>> bool(gds.is_orthogonal_gds(weight))
        True

    Args:
        det: 1 or -1 to fix the determinant.
        dtype: The dtype when the caller names none; JAX's default if None.

    Returns:
        A function `init(key, shape, dtype, out_sharding=None)`, for shapes `(..., n, n)`.
    """

    def init(
        key: Array, shape: Sequence[int], dtype: DType | None = dtype, out_sharding: Any | None = None
    ) -> Array:
        n = _mixing.order("shape", shape)
        if isinstance(key, np.ndarray) and key.dtype == np.uint32:  # `rng` would take a raw key as entropy.
            key = jnp.asarray(key)
        if isinstance(out_sharding, jax.sharding.PartitionSpec):  # It refers to the current mesh.
            return jax.sharding.reshard(init(key, shape, dtype), out_sharding)  # type: ignore[no-any-return]
        # JAX's own initializers take float64 to mean the widest float that is enabled.
        dtype = None if dtype is None else jax.dtypes.canonicalize_dtype(dtype)
        weight: Array = random_orthogonal(
            n, tuple(shape[:-2]), rng=key, det=det, xp=jnp, dtype=dtype, device=out_sharding
        )
        return weight

    return init


def init_mixer(n: int, features: int | None = None, *, dtype: DType | None = None) -> dict[str, Array]:
    """Make the parameters of a mixer that starts at the identity.

    Examples:
        >>> {name: p.shape for name, p in gds.nn.jax.init_mixer(4, features=8).items()}
        {'weight': (4, 4), 'projection': (32, 16)}

    They have the names, shapes and meaning of those of `gds_array.nn.torch.Mixer`.

    Args:
        n: The number of streams.
        features: The length of the input's last axis, for one matrix per token. With None, one matrix serves
            all tokens.
        dtype: JAX's default if None.

    Returns:
        A dict of arrays for `apply_mixer`.
    """
    return {name: jnp.zeros(shape, dtype) for name, shape in _mixing.shapes(n, features).items()}


def _as_jax(name: str, value: Any) -> Any:
    value = wrappers.unwrap(name, value)
    return value if value is None or isinstance(value, Array) else jnp.asarray(host.to_numpy(name, value))


def apply_mixer(params: Mapping[str, Array], x: Array, *, axis: int = -2) -> Array:
    """Mix the n vectors, or streams, along one axis of `x`, keeping their mean and their norm.

    Examples:
        >>> x = jax.numpy.arange(12.0).reshape(4, 3)
        >>> bool((gds.nn.jax.apply_mixer(gds.nn.jax.init_mixer(4), x) == x).all())
        True

    Args:
        params: As from `init_mixer`.
        x: The streams, with any features in the last axis.
        axis: The axis of the streams.

    Returns:
        The shape and dtype of `x`.
    """
    if not isinstance(params, Mapping) or "weight" not in params:
        raise TypeError(
            f"params must be a dict with a 'weight', as from init_mixer, got {type(params).__name__}"
        )
    arrays = {"x": x, "weight": params["weight"], "projection": params.get("projection")}
    x, weight, projection = (_as_jax(name, value) for name, value in arrays.items())
    mixed: Array = _mixing.mix(UNCHECKED, x, weight, projection, axis=_mixing.checked_axis(axis))
    return mixed
