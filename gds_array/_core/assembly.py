"""Matrices that are put together from others."""

from gds_array._backends.operations import Operations
from gds_array._typing import Array, Shape


def kron(ops: Operations, a: Array, b: Array) -> Array:
    products = a[..., :, None, :, None] * b[..., None, :, None, :]  # (..., m, p, n, q)
    *batch, m, p, n, q = products.shape
    return ops.xp.reshape(products, (*batch, m * p, n * q))


def block_diagonal(ops: Operations, *blocks: Array, batch: Shape) -> Array:
    xp = ops.xp
    height, width = sum(block.shape[-2] for block in blocks), sum(block.shape[-1] for block in blocks)
    top = left = 0
    if ops.can_assign:
        whole = ops.zeros((*batch, height, width))
        for block in blocks:
            rows, columns = block.shape[-2:]
            whole[..., top : top + rows, left : left + columns] = block
            top, left = top + rows, left + columns
        return whole
    bands = []  # of rows: zeros, a block, zeros
    for block in blocks:
        rows, columns = (*batch, block.shape[-2]), block.shape[-1]
        before, after = ops.zeros((*rows, left)), ops.zeros((*rows, width - left - columns))
        bands.append(xp.concat([before, xp.broadcast_to(block, (*rows, columns)), after], axis=-1))
        left += columns
    return xp.concat(bands, axis=-2)


def as_table(ops: Operations, x: Array, *, axis: int) -> Array:
    """(n, columns), for the length n of an axis."""
    return ops.xp.reshape(ops.move_axis(x, axis, 0), (x.shape[axis], -1))


def as_copies(ops: Operations, tables: Array, like: Array, *, size: Shape, axis: int) -> Array:
    """The inverse of `as_table` for each of (count, n, columns): (*size, *like.shape)."""
    shape = tuple(like.shape)
    moved = ops.xp.reshape(tables, (*size, shape[axis], *shape[:axis], *shape[axis + 1 :]))
    return ops.move_axis(moved, len(size), len(size) + axis)
