"""Dask: the functions run on NumPy chunks, and this module lays out the graph."""

import contextlib
import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.delayed import delayed
from dask.utils import parse_bytes

from gds_array import _tuning
from gds_array._arguments import host, keys, operands
from gds_array._arguments.keys import Positions
from gds_array._arguments.operands import Operand
from gds_array._backends import registry
from gds_array._backends.numpy import HOST
from gds_array._compiler.cpu import threads
from gds_array._core.sequence import Matrices
from gds_array._errors import ArgumentTypeError, EntryError
from gds_array._steps import draw, gate
from gds_array._typing import Array, Shape

Function = Callable[..., Any]


@contextlib.contextmanager
def _task(kernels: bool, corners: dict[str, Shape]) -> Iterator[None]:
    """Enter the context of a task. `corners` says where each argument's chunk starts in the whole array."""
    try:
        with gate.use_kernels(kernels), threads.only_one():  # Dask already runs a task on each core.
            yield
    except EntryError as error:
        raise error.shifted(corners.get(error.argument, ())) from None


def _meta(ndim: int, dtype: Any) -> Array:
    return np.empty((0,) * ndim, dtype)


# Results that follow no array.


def one_chunk(function: Function, arguments: tuple[Any, ...], shape: Shape, dtype: str) -> Array:
    return da.from_delayed(delayed(function, pure=True)(*arguments), shape, meta=_meta(len(shape), dtype))


def _steps(size: Shape, item_bytes: int) -> Shape:
    """Return the chunks' lengths along `size`, so that each respects `array.chunk-size` or holds one item.

    Later axes fill a chunk first, so that its positions are consecutive.
    """
    room = parse_bytes(dask.config.get("array.chunk-size")) // max(1, item_bytes)
    steps: list[int] = []
    for length in reversed(size):
        steps.insert(0, max(1, min(length, room)))
        room //= max(1, length)
    tasks = math.prod(-(-length // step) for length, step in zip(size, steps, strict=True))
    if tasks > _tuning.MOST_CHUNKS:
        raise MemoryError(
            f"size {size} needs {tasks:,} chunks, too many for a Dask graph; "
            "raise array.chunk-size, or use start="
        )
    return tuple(steps)


def _own_part(size: Shape, block_info: Any) -> tuple[int, Shape]:
    """Return the flat index along `size` at which a result's chunk starts, and its lengths there."""
    bounds, offset = block_info[None]["array-location"][: len(size)], 0
    for length, (first, _) in zip(size, bounds, strict=True):
        offset = offset * length + int(first)
    return offset, tuple(int(stop - first) for first, stop in bounds)


def _draw_chunk(
    whole: Positions, item: Matrices, max_angle: float | None, dtype: str, kernels: bool, block_info: Any
) -> Array:
    offset, size = _own_part(whole.size, block_info)
    with _task(kernels, {}):
        return draw.matrices(
            HOST.using(dtype), dataclasses.replace(whole.part(offset, 0), size=size), item, max_angle
        )


def random_matrices(dtype: str, positions: Positions, item: Matrices, max_angle: float | None) -> Array:
    steps = _steps(positions.size, item.n**2 * np.dtype(dtype).itemsize)
    chunks = da.core.normalize_chunks((*steps, *item.shape()), (*positions.size, *item.shape()))
    task = functools.partial(_draw_chunk, positions, item, max_angle, dtype, gate.kernels_enabled())
    return da.map_blocks(task, chunks=chunks, dtype=dtype, meta=_meta(len(chunks), dtype))


# Functions of arrays.


def _as_lazy(name: str, operand: Operand, value: Any) -> Array:
    library = registry.library_of_array(value)
    if library in (None, "numpy"):
        return da.from_array(host.to_numpy(name, value, operand.shiftable), chunks=-1)
    if library != "dask":
        raise ArgumentTypeError(
            f"{name} must come from Dask or NumPy beside a Dask array, got an array of {library}"
        )
    if not isinstance(value._meta, np.ndarray | np.generic):
        remedy = "; make them dense by map_blocks" * hasattr(value._meta, "todense")
        raise ArgumentTypeError(
            f"{name} must have NumPy chunks, got chunks of {type(value._meta).__name__}{remedy}"
        )
    if math.isnan(sum(value.shape)):
        raise ValueError(
            f"{name} must have known chunk sizes, got shape {value.shape}; call compute_chunk_sizes()"
        )
    return value


def call(
    function: Function,
    on_dask: Function | None,
    declared: dict[str, Operand],
    values: tuple[Any, ...],
    options: dict[str, Any],
) -> Any:
    """Call a function that `entry` made, on arguments among which is a Dask array."""
    pairs = zip(declared, values, strict=True)
    arrays = {
        name: _as_lazy(name, declared[name], value)
        for name, value in pairs
        if value is not None or not declared[name].optional
    }
    if "rng" in options:  # All chunks get one key, so that a recomputed chunk is unchanged.
        options = {**options, "rng": keys.key_for(HOST, options["rng"])}
    if on_dask is not None:
        return on_dask(*[arrays.get(name) for name in declared], **options)
    return _matrixwise(functools.partial(function, **options), declared, arrays)


def _batch_chunk(
    function: Function, order: list[str], batches: dict[str, Shape], kernels: bool, *chunks: Array
) -> Any:
    """Run one task of `_matrixwise`.

    `chunks` holds a chunk of each argument in `batches`, and then the chunk's indices along each batch axis.
    """
    corner = [int(positions.flat[0]) if positions.size else 0 for positions in chunks[len(batches) :]]
    corners = {}
    for name, batch in batches.items():  # An axis that is broadcast starts at 0 in every chunk.
        own = corner[len(corner) - len(batch) :]
        corners[name] = tuple(0 if length == 1 else first for first, length in zip(own, batch, strict=True))
    arrays = dict(zip(batches, chunks, strict=False))
    with _task(kernels, corners):
        return function(*[arrays.get(name) for name in order])


def _matrixwise(function: Function, declared: dict[str, Operand], arrays: dict[str, Array]) -> Any:
    """Apply `function` to each chunk of the batch. Chunks that split a matrix are joined first."""
    batches = {name: operands.batch_axes(name, declared[name], array.shape) for name, array in arrays.items()}
    batch = operands.broadcast(HOST, batches)
    # A call on an empty batch checks shapes and dtypes now, and shows the form of the result.
    empty = {name: np.empty((0, *a.shape[len(batches[name]) :]), a.dtype) for name, a in arrays.items()}
    form = function(*[empty.get(name) for name in declared])

    labels = tuple(f"batch {axis}" for axis in range(len(batch)))
    inputs: list[Any] = []  # `blockwise` takes each array, and then the labels of its axes.
    for name, array in arrays.items():
        own_labels, inner = labels[len(batch) - len(batches[name]) :], range(len(batches[name]), array.ndim)
        is_split = any(array.numblocks[axis] > 1 for axis in inner)
        joined = {axis: -1 if axis in inner else "auto" for axis in range(array.ndim)}
        inputs += [array.rechunk(joined) if is_split else array]
        inputs += [(*own_labels, *(f"{name} {axis}" for axis in inner))]
    for label, length in zip(labels, batch, strict=True):  # These tell a chunk where it lies.
        inputs += [da.arange(length, chunks=-1), (label,)]
    task = functools.partial(_batch_chunk, function, list(declared), batches, gate.kernels_enabled())

    def layer(task: Function, like: Array, *inputs: Any) -> Array:
        new = {f"out{axis}": length for axis, length in enumerate(like.shape[1:])}
        meta = _meta(len(batch) + len(new), like.dtype)
        return da.blockwise(task, (*labels, *new), *inputs, new_axes=new, concatenate=True, meta=meta)

    if not isinstance(form, tuple):
        return layer(task, form, *inputs)
    tuples = layer(task, np.empty(0, object), *inputs)
    return type(form)(*(layer(operator.itemgetter(i), like, tuples, labels) for i, like in enumerate(form)))


def _dtype(function: Function, arrays: list[Array | None]) -> Any:
    """Return the result's dtype from a call on no data, which also checks the arguments' dtypes now."""
    return function(*[None if x is None else _meta(x.ndim, x.dtype) for x in arrays]).dtype


def _wholes(arrays: list[Array | None]) -> list[Any]:
    """Return each array as one delayed NumPy array."""
    return [None if x is None else x.rechunk(-1).to_delayed().item() for x in arrays]


class Copies(NamedTuple):
    """The leading axes that a function adds to its result, and their first position."""

    size: Shape
    start: int
    #: How many positions each index along `size` takes.
    stride: int = 1


def _slab(
    function: Function,
    names: list[str],
    copies: Copies | None,
    kernels: bool,
    *chunks: Array,
    block_info: Any,
) -> Array:
    """Run one task of `map_chunks`. The first chunks are those of the named arguments."""
    corners = {
        name: tuple(first for first, _ in block_info[i]["array-location"]) for i, name in enumerate(names)
    }
    with _task(kernels, corners):
        if copies is None:
            return function(*chunks)
        offset, size = _own_part(copies.size, block_info)
        return function(*chunks[:-1], size=size, start=copies.start + offset * copies.stride)


def map_chunks(
    function: Function,
    chunked: dict[str, Array],
    others: list[Array | None],
    copies: Copies | None = None,
    shape: Shape | None = None,
) -> Array:
    """Call `function(*chunks, *others)` on each chunk of the `chunked` arguments, which are chunked alike.

    The `others` are passed whole. Each result has the shape of its chunk, or `shape` if nothing is chunked.
    A function that makes `copies` also gets `size` and `start`, for as many copies as fit in a chunk.
    """
    arrays = list(chunked.values())
    own = arrays[0].chunks if shape is None else tuple((length,) for length in shape)
    inputs, leading = [*arrays, *_wholes(others)], ()
    if copies is None:
        dtype = _dtype(function, [*arrays, *others])
    else:
        dtype = _dtype(functools.partial(function, size=(0,), start=0), [*arrays, *others])
        # This checks the positions now.
        keys.positions_for(HOST, 0, copies.start, (*copies.size, copies.stride))
        steps = _steps(copies.size, math.prod(map(max, own)) * dtype.itemsize)
        leading = da.core.normalize_chunks(steps, copies.size)
        # This array is never read. Its chunks make Dask lay out a task for each part of the copies.
        inputs.append(
            da.empty((*copies.size, *[1] * len(own)), dtype=bool, chunks=(*leading, *[1] * len(own)))
        )
    task = functools.partial(_slab, function, list(chunked), copies, gate.kernels_enabled())
    chunks = (*leading, *own)
    return da.map_blocks(task, *inputs, chunks=chunks, meta=_meta(len(chunks), dtype), dtype=dtype)


def summed(function: Function, x: Array, length: int) -> Array:
    """Return the sum of `function(chunk)` over the chunks of x. Each is a float64 vector of this length."""
    task = functools.partial(_as_row, function, x.ndim, gate.kernels_enabled())
    chunks = (*((1,) * blocks for blocks in x.numblocks), (length,))
    rows = da.map_blocks(task, x, chunks=chunks, new_axis=x.ndim, meta=_meta(x.ndim + 1, float), dtype=float)
    return rows.sum(axis=tuple(range(x.ndim)))


def _as_row(function: Function, ndim: int, kernels: bool, chunk: Array) -> Array:
    with _task(kernels, {}):
        return function(chunk).reshape(*[1] * ndim, -1)


def along_axis(function: Function, x: Array, axis: int, matrices: dict[str, Array]) -> Array:
    """Apply `function(x, *matrices)`, which works on the last axis of x, along any of its axes."""
    declared = {"x": operands.VECTORS, **dict.fromkeys(matrices, operands.MATRICES)}
    result = _matrixwise(function, declared, {"x": da.moveaxis(x, axis, -1), **matrices})
    return da.moveaxis(result, -1, axis - x.ndim)


def in_whole_groups(x: Array, axis: int, group: int) -> Array:
    """Rechunk `x` if need be, so that no chunk splits a group of entries along the axis."""
    if all(length % group == 0 for length in x.chunks[axis]):
        return x
    return x.rechunk({axis: -(-max(x.chunks[axis]) // group) * group})


def require_one_chunk(name: str, x: Array, axis: int) -> None:
    if x.numblocks[axis] > 1:
        raise ValueError(
            f"{name} must be one chunk along axis {axis}, which is mixed, got {x.numblocks[axis]} chunks; "
            f"call {name}.rechunk({{{axis}: -1}})"
        )
