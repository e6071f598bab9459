"""Matrices that are put together from others."""

from gds_array._backends.operations import Operations
from gds_array._typing import Array, Shape


def kron(ops: Operations, a: Array, b: Array) -> Array:
    products = a[..., :, None, :, None] * b[..., None, :, None, :]  # (..., m, p, n, q)
    *batch, m, p, n, q = products.shape
    return ops.xp.reshape(products, (*batch, m * p, n * q))


def block_diagonal(ops: Operations, *blocks: Array, batch: Shape) -> Array:
    """Each block makes a band of rows: zeros, the block, zeros."""
    xp = ops.xp
    bands, left, right = [], 0, sum(block.shape[-1] for block in blocks)
    for block in blocks:
        rows, columns = (*batch, block.shape[-2]), block.shape[-1]
        right -= columns
        pieces = ops.zeros((*rows, left)), xp.broadcast_to(block, (*rows, columns)), ops.zeros((*rows, right))
        bands.append(xp.concat(pieces, axis=-1))
        left += columns
    return xp.concat(bands, axis=-2)
