"""A draw as one JAX primitive, so that the CPU kernel can serve `jit`, `scan` and `vmap`.

Its operand holds the subkeys, which XLA computes, so traced keys, traced positions and mapped
axes are all one case. The kernel is a host callback, which can be neither exported nor
partitioned. Only lowering knows whether a graph will be, so the choice is made there.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from gds_array import _kernels
from gds_array._backends.base import Backend
from gds_array._backends.jax import Jax, Placement
from gds_array._core import stream
from gds_array._core.sequence import Item, Stretch
from gds_array._dispatch import portable
from gds_array._typing import Array, Shape

# From subkeys, (count, 2), to items, (count, *item.shape).
_draw_p = Primitive("gds_array_draw")


def _abstract(subkeys: Any, *, item: Item, dtype: str) -> Any:
    return jax.core.ShapedArray((subkeys.shape[0], *item.shape), np.dtype(dtype))


@functools.partial(jax.jit, static_argnames=("item", "dtype"))
def _at_once(subkeys: Array, *, item: Item, dtype: str) -> Array:
    return _draw_p.bind(subkeys, item=item, dtype=dtype)


def _mapped(operands: tuple[Array], axes: tuple[int], *, item: Item, dtype: str) -> tuple[Array, int]:
    subkeys = jnp.moveaxis(operands[0], axes[0], 0)  # (mapped, count, 2)
    shape = (*subkeys.shape[:2], *item.shape)
    if 0 in shape:
        return jnp.zeros(shape, dtype), 0
    return _draw_p.bind(subkeys.reshape(-1, 2), item=item, dtype=dtype).reshape(shape), 0


def _by_kernel(subkeys: Array, item: Item, dtype: str) -> Array:
    launch = _kernels.load("cpu")

    def write(_context: Any, out: Any, words: Any) -> None:
        launch.draw_into(np.asarray(out), item, np.asarray(words))

    result = jax.ShapeDtypeStruct((subkeys.shape[0], *item.shape), dtype)
    return buffer_callback(write, result)(jnp.pad(subkeys, ((0, launch.SPARE_SUBKEYS), (0, 0))))


def _by_portable_code(subkeys: Array, item: Item, dtype: str, platform: str) -> Array:
    backend = Jax(jnp, Placement(None, platform), "traced", dtype)
    with backend.scope():
        return portable.from_subkeys(backend, subkeys, item)


def _lower(context: Any, subkeys: Any, *, item: Item, dtype: str) -> Any:
    module = context.module_context
    is_alone = getattr(module.axis_context, "num_devices", None) == 1
    if tuple(module.platforms) == ("cpu",) and is_alone and not module.lowering_parameters.for_export:
        function = functools.partial(_by_kernel, item=item, dtype=dtype)
    else:
        function = functools.partial(_by_portable_code, item=item, dtype=dtype, platform=module.platforms[0])
    return mlir.lower_fun(function, multiple_results=False)(context, subkeys)


_draw_p.def_abstract_eval(_abstract)
_draw_p.def_impl(_at_once)
batching.primitive_batchers[_draw_p] = _mapped
mlir.register_lowering(_draw_p, _lower)


def _draw(backend: Backend, key: Array, start: Array, item: Item, size: Shape) -> Array:
    offsets = backend.arange(math.prod(size), dtype=backend.word)
    subkeys = jnp.stack(stream.subkeys(backend, key, start, offsets), axis=1)
    items = _draw_p.bind(subkeys, item=item, dtype=backend.working)
    return backend.cast(items.reshape(*size, *item.shape), backend.result)


def draw(backend: Backend, item: Item, stretch: Stretch) -> Array:
    key, start = portable.as_words(backend, stretch.key), portable.as_words(backend, stretch.start)
    # On a mesh, the primitive would need rules for the types of sharded arrays.
    meshes = jax.sharding.get_abstract_mesh(), jax.typeof(key).sharding.mesh, jax.typeof(start).sharding.mesh
    if not all(mesh.empty for mesh in meshes) or not 0 < math.prod(stretch.size) < portable.MOST_OFFSETS:
        return portable.draw(backend, item, stretch)
    with backend.scope():
        return backend.run(_draw, key, start, item=item, size=stretch.size)
