"""A stretch of a seed's sequence on the portable path, which the kernels must equal."""

from typing import NamedTuple

from gds_array._backends.namespace import Namespace
from gds_array._core import haar, stream
from gds_array._typing import Array, Key, Shape

LARGEST_N = 2**16


class Recipe(NamedTuple):
    """What to make at each position: an n by n matrix, or else n standard normals."""

    is_matrix: bool
    n: int
    det: int = 0

    @property
    def shape(self) -> Shape:
        return (self.n, self.n) if self.is_matrix else (self.n,)


def _generate(xp: Namespace, key: Array, start: Array, offsets: Array, recipe: Recipe) -> Array:
    n = recipe.n
    if offsets.shape[0] == 0:
        return xp.empty((0, *recipe.shape))
    build = haar.builder(xp, n, recipe.det) if recipe.is_matrix else lambda key: stream.normals(xp, key, n)
    pairs = (n * n // 4 if recipe.is_matrix else n // 2) + 1
    # A few large matrices at once outgrow the cache, but share the cost of starting each step.
    step = max(1, xp.tile // pairs, min(4, 16 * xp.tile // pairs) if xp.on_cpu else 1)
    return xp.fill(lambda part: build(stream.subkeys(xp, key, start, part)), offsets, step, recipe.shape)


def generate(xp: Namespace, recipe: Recipe, key: Key, start: int, count: int, offsets: Array = None) -> Array:
    """The items at `start + offsets`, by default `count` consecutive ones."""
    if offsets is None:
        if count >= 2**31:
            raise ValueError(
                f"size must be below 2**31 on the portable path, got {count}; continue with start="
            )
        offsets = xp.arange(count, dtype=xp.word)
    key = xp.words(key) if isinstance(key, tuple) else key
    return xp.run(_generate, key, xp.words(divmod(start, 2**32)), offsets, recipe=recipe)
