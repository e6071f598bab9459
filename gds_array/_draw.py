"""Sends a request for random items to a kernel or to the portable path."""

from gds_array import _kernels
from gds_array._backends.namespace import Namespace
from gds_array._core import sequence
from gds_array._core.sequence import Recipe
from gds_array._typing import Array, Key


def draw(xp: Namespace, recipe: Recipe, key: Key, start: int, count: int, offsets: Array = None) -> Array:
    """The items at `start + offsets` of the key's sequence, by default `count` in a row."""
    if xp.staging and xp.library == "torch":
        from gds_array import _draw_op

        return _draw_op.draw(xp, recipe, key, start, count)
    kernel = _kernels.select(xp, recipe) if isinstance(key, tuple) and offsets is None else None
    if kernel is not None:
        return kernel.generate(xp, recipe, key, start, count)
    return sequence.generate(xp, recipe, key, start, count, offsets)
