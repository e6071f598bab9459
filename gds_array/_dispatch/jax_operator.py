"""A draw as one JAX primitive, so that the CPU kernel can serve `jit`, `scan` and `vmap`.

Its operand has a key and a start in each row, so traced keys, traced positions and mapped
axes are all one case. The kernel is a host callback, which can be neither exported nor
partitioned. Only lowering knows whether a graph will be, so the choice is made there.
"""

import functools
import math
from typing import Any, NamedTuple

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

# From (stretches, 4), the words of each one's key and start, to (stretches, count, *item.shape()).
_draw_p = Primitive("gds_array_draw")


class _Request(NamedTuple):
    item: Item
    #: Of each stretch.
    length: int
    dtype: str


def _abstract(words: Any, *, request: _Request) -> Any:
    return jax.core.ShapedArray(
        (words.shape[0], request.length, *request.item.shape()), np.dtype(request.dtype)
    )


@functools.partial(jax.jit, static_argnames="request")
def _at_once(words: Array, *, request: _Request) -> Array:
    return _draw_p.bind(words, request=request)


def _mapped(operands: tuple[Array], axes: tuple[int], *, request: _Request) -> tuple[Array, int]:
    words = jnp.moveaxis(operands[0], axes[0], 0)  # (mapped, stretches, 4)
    shape = (*words.shape[:2], request.length, *request.item.shape())
    if 0 in shape:
        return jnp.zeros(shape, request.dtype), 0
    return _draw_p.bind(words.reshape(-1, 4), request=request).reshape(shape), 0


def _subkeys(backend: Backend, words: Array, count: int) -> Array:
    """(stretches * count, 2)."""
    offsets = backend.arange(count, dtype=backend.word)
    pairs = jax.vmap(lambda row: stream.subkeys(backend, row[:2], row[2:], offsets))(words)
    return jnp.stack(pairs, axis=-1).reshape(-1, 2)


def _by_kernel(backend: Backend, words: Array, request: _Request) -> Array:
    launch, (item, count, dtype), stretches = _kernels.load("cpu"), request, words.shape[0]
    result = jax.ShapeDtypeStruct((stretches * count, *item.shape()), dtype)

    def from_positions(_context: Any, out: Any, operand: Any) -> None:
        key_high, key_low, high, low = np.asarray(operand)[0].tolist()
        launch.draw_into(np.asarray(out), item, key_high << 32 | key_low, high << 32 | low)

    def from_subkeys(_context: Any, out: Any, operand: Any) -> None:
        launch.draw_into(np.asarray(out), item, subkeys=np.asarray(operand))

    if stretches == 1:  # the kernel finds these subkeys faster than XLA does
        return buffer_callback(from_positions, result)(words)
    subkeys = jnp.pad(_subkeys(backend, words, count), ((0, launch.SPARE_SUBKEYS), (0, 0)))
    return buffer_callback(from_subkeys, result)(subkeys)


def _by_portable_code(backend: Backend, words: Array, request: _Request) -> Array:
    return portable.from_subkeys(backend, _subkeys(backend, words, request.length), request.item)


def _lower(context: Any, words: Any, *, request: _Request) -> Any:
    module = context.module_context
    backend = Jax(jnp, Placement(None, module.platforms[0]), "traced", request.dtype)
    is_alone = getattr(module.axis_context, "num_devices", None) == 1
    has_host = tuple(module.platforms) == ("cpu",) and is_alone and not module.lowering_parameters.for_export

    def function(words: Array) -> Array:
        with backend.scope():
            items = (_by_kernel if has_host else _by_portable_code)(backend, words, request)
        return items.reshape(context.avals_out[0].shape)

    return mlir.lower_fun(function, multiple_results=False)(context, words)


_draw_p.def_abstract_eval(_abstract)
_draw_p.def_impl(_at_once)
batching.primitive_batchers[_draw_p] = _mapped
mlir.register_lowering(_draw_p, _lower)


def _draw(backend: Backend, key: Array, start: Array, item: Item, size: Shape) -> Array:
    request = _Request(item, math.prod(size), backend.working)
    items = _draw_p.bind(jnp.concat([key, start])[None], request=request)
    return backend.cast(items.reshape(*size, *item.shape()), backend.result)


def draw(backend: Backend, item: Item, stretch: Stretch) -> Array:
    key, start = portable.as_words(backend, stretch.key), portable.as_words(backend, stretch.start)
    # On a mesh, the primitive would need rules for the types of sharded arrays.
    meshes = jax.sharding.get_abstract_mesh(), jax.typeof(key).sharding.mesh, jax.typeof(start).sharding.mesh
    if not all(mesh.empty for mesh in meshes) or not 0 < math.prod(stretch.size) < portable.MOST_OFFSETS:
        return portable.draw(backend, item, stretch)
    with backend.scope():
        return backend.run(_draw, key, start, item=item, size=stretch.size)
