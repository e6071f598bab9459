"""What the functions that make random copies share."""

import math
from collections.abc import Callable
from typing import Any

from gds_array import _tuning
from gds_array._backends.base import Backend
from gds_array._core.sequence import Stretch
from gds_array._dispatch import paths
from gds_array._typing import Array


def in_parts(
    backend: Backend, copies_of: Callable[[Stretch], Array], stretch: Stretch, entries: int
) -> Array:
    """The copies of a stretch, in flat parts that bound the `entries` held for each beside the result."""
    key, start, size, _ = stretch
    count, step = math.prod(size), max(1, _tuning.COPY_TILES * backend.tile // max(1, entries))
    if backend.mode == "traced" or count <= step or not isinstance(start, int):
        return copies_of(Stretch(key, start, (count,)))
    parts = (copies_of(Stretch(key, start + i, (min(step, count - i),))) for i in range(0, count, step))
    first = next(parts)
    if not backend.assigns or backend.needs_derivative(first):
        return backend.xp.concat([first, *parts], axis=0)
    whole = backend.empty((count, *first.shape[1:]))
    whole[:step] = first
    for i, part in zip(range(step, count, step), parts, strict=True):
        whole[i : i + step] = part
    return whole


def kernels_for(backend: Backend, stretch: Stretch, *reads: Array, suits: bool) -> Any:
    """The CPU's launchers, if they are to serve a step that draws."""
    is_on_host = isinstance(stretch.key, int) and isinstance(stretch.start, int)
    return paths.cpu_kernels(backend, *[x for x in reads if x is not None], suits=suits and is_on_host)
