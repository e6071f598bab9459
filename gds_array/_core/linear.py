"""A linear function of tiny matrices or vectors, as one product with a constant.

Steps along a short last axis run far below a library's speed, and each has its fixed cost.
"""

import math
from collections.abc import Callable
from typing import Any

from gds_array import _tuning
from gds_array._backends.operations import Operations
from gds_array._typing import Array, Shape


def _images(
    ops: Operations, function: Callable[..., Array], shape: Shape, *options: Any
) -> tuple[Array, Shape]:
    """The function of each unit array as a row, and the shape of one."""
    entries = math.prod(shape)
    images = function(ops, ops.xp.reshape(ops.eye(entries), (entries, *shape)), *options)
    return ops.xp.reshape(images, (entries, math.prod(images.shape[1:]))), tuple(images.shape[1:])


def suits(ops: Operations, x: Array, rank: int) -> bool:
    """Whether `apply` takes one product."""
    return ops.remembers and 0 < math.prod(x.shape[-rank:]) <= _tuning.ONE_PRODUCT


def apply(ops: Operations, function: Callable[..., Array], x: Array, rank: int, *options: Any) -> Array:
    """`function(ops, x, *options)`, which is linear in the last `rank` axes of x."""
    batch, shape = x.shape[:-rank], tuple(x.shape[-rank:])
    if not suits(ops, x, rank):
        return function(ops, x, *options)
    images, image_shape = ops.remembered(_images, function, shape, *options)
    flat = ops.matmul(ops.xp.reshape(x, (-1, images.shape[0])), images)
    return ops.xp.reshape(flat, (*batch, *image_shape))
