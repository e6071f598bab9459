"""Dask: the public functions run on NumPy chunks, and this module lays out the graph."""

import contextlib
import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.delayed import delayed
from dask.utils import parse_bytes

from gds_array._backends import host, intake, keys, select, settings
from gds_array._typing import Array, Shape


def freeze(rng: Any) -> int:
    """A seed to put in the graph, so that a recomputed chunk is unchanged."""
    return keys.as_seed(keys.take(select.bind("numpy"), rng))


def require_host_chunks(arrays: dict[str, Any]) -> None:
    for name, value in arrays.items():
        library = select.library_of(value)
        if library not in (None, "numpy", "dask"):
            raise TypeError(
                f"{name} must come from Dask or NumPy beside a Dask array, got an array of {library}"
            )
        if library == "dask" and not isinstance(value._meta, np.ndarray | np.generic):
            raise TypeError(f"{name} must have NumPy chunks, got chunks of {type(value._meta).__name__}")
        if library == "dask" and math.isnan(sum(value.shape)):
            raise ValueError(
                f"{name} must have known chunk sizes, got shape {value.shape}; call compute_chunk_sizes()"
            )


def as_lazy(name: str, value: Any) -> Array:
    return value if isinstance(value, da.Array) else da.from_array(host.to_numpy(name, value), chunks=-1)


@contextlib.contextmanager
def _task(kernels: bool, corner: Shape = (), *, whole_index: bool = False) -> Iterator[None]:
    """Dask already runs a task on each core. Errors get their index in the whole array."""
    try:
        with settings.use_kernels(kernels), settings.one_thread(), select.bind("numpy").scope():
            yield
    except ValueError as error:
        if not hasattr(error, "parts"):
            raise
        message, index, core = error.parts
        own = len(index) if whole_index else len(index) - core
        if whole_index and not message.startswith("x "):
            raise
        shifts = (*corner[len(corner) - own :], *[0] * (len(index) - own))
        raise intake.located(message, tuple(map(operator.add, index, shifts)), core) from None


def deferred(make: Callable[[], Array], shape: Shape, dtype: str) -> Array:
    return da.from_delayed(delayed(make, pure=True)(), shape, meta=np.empty((0,) * len(shape), dtype))


def _stretch(
    part: Callable[..., Array], start: int, size: Shape, kernels: bool, block_info: Any = None
) -> Array:
    bounds = block_info[None]["array-location"][: len(size)]
    offset = 0
    for length, (first, _) in zip(size, bounds, strict=True):
        offset = offset * length + int(first)
    with _task(kernels):
        return part(tuple(stop - first for first, stop in bounds), start=start + offset)


def sequence(part: Callable[..., Array], start: int, size: Shape, core: Shape, dtype: str) -> Array:
    """`part(size, start=start)`, in chunks that are each one stretch of the sequence."""
    room = parse_bytes(dask.config.get("array.chunk-size")) // (math.prod(core) * np.dtype(dtype).itemsize)
    steps: list[int] = []
    for length in reversed(size):
        steps.insert(0, max(1, min(length, room)))
        room //= max(1, length)
    tasks = math.prod(-(-length // step) for length, step in zip(size, steps, strict=True))
    if tasks > 10**7:
        raise MemoryError(
            f"size {size} needs {tasks:,} chunks, too many for a Dask graph; "
            "raise array.chunk-size, or use start="
        )
    chunks = da.core.normalize_chunks((*steps, *core), (*size, *core))
    task = functools.partial(_stretch, part, start, size, settings.kernels_enabled())
    return da.map_blocks(task, chunks=chunks, dtype=dtype, meta=np.empty((0,) * len(chunks), dtype))


def _call(function: Callable[..., Any], positional: list[str], passed: dict[str, Any]) -> Any:
    return function(
        *(passed[name] for name in positional), **{k: v for k, v in passed.items() if k not in positional}
    )


def _chunk(
    call: Callable[..., Any], fixed: dict[str, Any], names: list[str], kernels: bool, *chunks: Array
) -> Any:
    corner = tuple(int(positions.flat[0]) if positions.size else 0 for positions in chunks[len(names) :])
    with _task(kernels, corner):
        return call({**fixed, **dict(zip(names, chunks, strict=False))})


def matrixwise(
    function: Callable[..., Any], positional: list[str], passed: dict[str, Any], ranks: dict[str, int]
) -> Any:
    """The one adapter for functions that work matrix by matrix."""
    call, names = functools.partial(_call, function, positional), list(ranks)
    arrays = {name: as_lazy(name, passed[name]) for name in names}
    # A call on an empty batch checks shapes and dtypes now, and shows the form of the result.
    splits = {name: array.ndim - ranks[name] for name, array in arrays.items()}
    empty = {
        name: np.empty((0, *a.shape[splits[name] :]) if splits[name] >= 0 else a.shape, a.dtype)
        for name, a in arrays.items()
    }
    form = call({**passed, **empty})
    batch: Shape = ()
    for name, array in arrays.items():
        wider = intake.broadcast(batch, array.shape[: splits[name]])
        if wider is None:
            raise ValueError(
                f"{name} must have batch axes that broadcast with the others, {batch}, "
                f"got {array.shape[: splits[name]]}"
            )
        batch = wider
    labels = tuple(f"batch {axis}" for axis in range(len(batch)))
    operands: list[Any] = []
    for name, array in arrays.items():
        core = range(splits[name], array.ndim)
        if any(array.numblocks[axis] > 1 for axis in core):
            array = array.rechunk({axis: -1 if axis in core else "auto" for axis in range(array.ndim)})  # noqa: PLW2901
        operands += [array, (*labels[len(batch) - splits[name] :], *(f"{name} {axis}" for axis in core))]
    for label, length in zip(labels, batch, strict=True):  # tells a chunk where it lies
        operands += [da.arange(length, chunks=-1), (label,)]
    task = functools.partial(
        _chunk, call, {k: v for k, v in passed.items() if k not in names}, names, settings.kernels_enabled()
    )

    def layer(task: Callable[..., Any], like: Array, *operands: Any) -> Array:
        new = {f"out{axis}": length for axis, length in enumerate(like.shape[1:])}
        meta = np.empty((0,) * (len(batch) + len(new)), like.dtype)
        return da.blockwise(task, (*labels, *new), *operands, new_axes=new, concatenate=True, meta=meta)

    if not isinstance(form, tuple):
        return layer(task, form, *operands)
    tuples = layer(task, np.empty(0, object), *operands)
    parts = (layer(operator.itemgetter(i), like, tuples, labels) for i, like in enumerate(form))
    return type(form)(*parts)


def _slab(
    part: Callable[..., Array], kernels: bool, x: Array, *others: Array, block_info: Any = None
) -> Array:
    with _task(kernels, tuple(first for first, _ in block_info[0]["array-location"]), whole_index=True):
        return part(x, *others)


def along_axis(
    part: Callable[..., Array], arrays: list[Array], axis: int, size: Shape, *, together: bool
) -> Array:
    """`part(chunk, *others)` on chunks that span `axis`, adding leading axes `size`."""
    x, *others = arrays
    if x.numblocks[axis] > 1:
        raise ValueError(
            f"x must be one chunk along axis {axis}, which is mixed, got {x.numblocks[axis]} chunks; "
            f"call x.rechunk({{{axis}: -1}})"
        )
    x = x.rechunk(-1) if together else x
    # A call on no data checks the dtypes now.
    dtype = part(np.empty((0,) * x.ndim, x.dtype), *(np.empty(0, other.dtype) for other in others)).dtype
    whole = [other.rechunk(-1).to_delayed().item() for other in others]
    task = functools.partial(_slab, part, settings.kernels_enabled())
    meta = np.empty((0,) * (len(size) + x.ndim), dtype)
    chunks = (*((length,) for length in size), *x.chunks)
    return da.map_blocks(
        task, x, *whole, chunks=chunks, new_axis=list(range(len(size))) or None, meta=meta, dtype=dtype
    )
