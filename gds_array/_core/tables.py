"""Views an array as a table, whose rows are the slices along one axis, and back."""

from gds_array._backends.operations import Operations
from gds_array._typing import Array, Shape


def as_table(ops: Operations, x: Array, *, axis: int) -> Array:
    """Move an axis to the front and flatten the others, which gives a table of shape (n, columns)."""
    if axis == 0 and x.ndim == 2:
        return x
    return ops.xp.reshape(ops.move_axis(x, axis, 0), (x.shape[axis], -1))


def as_copies(ops: Operations, tables: Array, like: Array, *, size: Shape, axis: int) -> Array:
    """Undo `as_table` on each of (count, n, columns) tables. The result has shape (*size, *like.shape)."""
    shape = tuple(like.shape)
    moved = ops.xp.reshape(tables, (*size, shape[axis], *shape[:axis], *shape[axis + 1 :]))
    return ops.move_axis(moved, len(size), len(size) + axis) if axis else moved
