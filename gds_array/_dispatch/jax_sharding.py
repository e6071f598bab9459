"""Random matrices over several JAX devices. Each works out its own positions from its place in the mesh."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gds_array._backends.base import Backend
from gds_array._backends.jax import Jax, Placement
from gds_array._core.sequence import Matrices, Stretch
from gds_array._dispatch import draws
from gds_array._typing import Array, Shape

_MOST_OFFSETS = 2**32  # they are words


@functools.lru_cache(maxsize=128)
def _compiled(placement: Placement, dtype: str, size: Shape, item: Matrices, has_angle: bool) -> Any:
    """A function of the key's words, the start's words and `max_angle`."""
    sharding, whole = placement.target, (*size, *item.shape)
    local = sharding.shard_shape(whole)
    mesh_axes = (*sharding.spec, *[None] * len(whole))[: len(whole)]
    backend = Jax(jnp, Placement(None, placement.platform), "traced", dtype)

    def own_shard(key: Array, start: Array, max_angle: Any) -> Array:
        corner = [
            np.uint32(length) * (jax.lax.axis_index(name).astype("uint32") if name else np.uint32(0))
            for name, length in zip(mesh_axes, local, strict=True)
        ]
        offsets = jnp.zeros((), "uint32")  # of this shard's matrices in the flattened batch
        for axis, length in enumerate(size):
            own = corner[axis] + jnp.arange(local[axis], dtype="uint32")
            offsets = offsets[..., None] * np.uint32(length) + own
        stretch = Stretch(key, start, offsets.shape, offsets.ravel())
        matrices = draws.matrices(backend, stretch, item, max_angle if has_angle else None)
        # If the matrix axes are sharded too, each device builds whole matrices and keeps its part.
        return jax.lax.dynamic_slice(matrices, [np.uint32(0)] * len(size) + corner[len(size) :], local)

    everywhere = jax.sharding.PartitionSpec()
    mapped = jax.shard_map(
        own_shard, mesh=sharding.mesh, in_specs=everywhere, out_specs=sharding.spec, check_vma=False
    )
    return jax.jit(mapped, out_shardings=sharding)


def random_matrices(backend: Backend, stretch: Stretch, item: Matrices, max_angle: float | None) -> Array:
    sharding, whole = backend.placement.target, (*stretch.size, *item.shape)
    if not isinstance(sharding, jax.sharding.NamedSharding):
        raise TypeError(f"device must be a NamedSharding to span several devices, got {sharding!r}")
    try:
        sharding.shard_shape(whole)
    except (ValueError, IndexError, AssertionError) as error:
        raise ValueError(f"device must divide the result's shape {whole} evenly, got {sharding!r}") from error
    if math.prod(stretch.size) > _MOST_OFFSETS:
        raise ValueError(f"size must be at most 2**32 matrices for each sharded call, got {stretch.size}")
    key, start = (
        np.array(divmod(number, 2**32), "uint32") if isinstance(number, int) else number
        for number in (stretch.key, stretch.start)
    )
    function = _compiled(backend.placement, backend.result, stretch.size, item, max_angle is not None)
    with backend.scope():
        return function(key, start, max_angle or 0.0)
