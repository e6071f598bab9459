"""Compiles and launches the CUDA kernels, for CuPy arrays and torch tensors alike.

Each goes on the caller's current stream. The arrays were allocated on that, so their memory is not reused
before the kernel ends.
"""

import ctypes
import functools
import importlib.resources
import math
from typing import Any, NamedTuple

from gds_array import _tuning
from gds_array._arguments.keys import Stretch
from gds_array._backends.base import Backend
from gds_array._core.sequence import Item, Matrices, Normals
from gds_array._kernels.code import Emitter, Memory, Real, parameters
from gds_array._kernels.cuda import driver, writer
from gds_array._typing import Array

_SHARED_BYTES = 48 * 1024  # that a block may declare
_WARP = 32


class Program(NamedTuple):
    name: str
    source: str
    options: tuple[str, ...]
    #: Pieces of work for each block, and threads for each piece.
    group: int
    team: int = 1


def _read(*names: str) -> str:
    folder = importlib.resources.files(__package__)
    return "".join(folder.joinpath(f"{name}.cu").read_text() for name in names)


def _options(dtype: str, **numbers: int) -> tuple[str, ...]:
    defined = {"REAL": "double" if dtype == "float64" else "float", **numbers}
    return "-std=c++17", *(f"-D{name}={value}" for name, value in defined.items())


@functools.cache
def draw_program(dtype: str, name: str, n: int = 0) -> Program:
    """`name` is "normals", "panel", or "matrices" of order n."""
    team = 1 if n <= _tuning.CUDA_SOLO_DRAW else n
    group = _tuning.CUDA_BLOCK // team
    return Program(name, _read("stream", name), _options(dtype, N=n, TEAM=team, GROUP=group), group, team)


@functools.cache
def lanes_program(emitter: Emitter[...], dtype: str, entries: int, **sizes: int) -> Program:
    """For items of up to so many entries."""
    itemsize = 8 if dtype == "float64" else 4
    group = min(_tuning.CUDA_BLOCK, _SHARED_BYTES // ((entries | 1) * itemsize) // _WARP * _WARP)
    source = _read("tiles") + writer.text(emitter, itemsize, sizes)
    return Program("lanes", source, _options(dtype, GROUP=group), group)


@functools.cache
def _kernel(program: Program, index: int) -> driver.Kernel:
    return driver.Kernel(program.source, program.name, program.options, index)


def _launch(backend: Backend, program: Program, pieces: int, arguments: list[Any]) -> None:
    """An argument is an array, or a ctypes number."""
    index, stream = backend.cuda_stream()
    values = [ctypes.c_void_p(backend.address(x)) if hasattr(x, "shape") else x for x in arguments]
    _kernel(program, index).launch(-(-pieces // program.group), program.group * program.team, stream, values)


def run(emitter: Emitter[...], arguments: dict[str, Any], backend: Backend, items: int, entries: int) -> None:
    """A lane emitter."""
    sizes, passed = {}, []
    for name, kind in parameters(emitter).passed.items():
        if kind in (Memory, Real):
            passed.append(ctypes.c_double(arguments[name]) if kind is Real else arguments[name])
        else:
            sizes[name] = arguments[name]
    program = lanes_program(emitter, backend.working, entries, **sizes)
    _launch(backend, program, items, [*passed, ctypes.c_uint64(items)])


def draw(backend: Backend, item: Item, stretch: Stretch) -> Array:
    out, count = backend.buffer((*stretch.size, *item.shape())), math.prod(stretch.size)
    if isinstance(item, Matrices):
        program, pieces, numbers = draw_program(backend.working, "matrices", item.n), 1, [item.det]
    elif isinstance(item, Normals):
        program, pieces, numbers = (
            draw_program(backend.working, "normals"),
            -(-item.length // 2),
            [item.length],
        )
    else:
        program, pieces, numbers = draw_program(backend.working, "panel"), item.width, list(item)
    position = map(ctypes.c_uint64, (*stretch.numbers(), count))
    _launch(backend, program, count * pieces, [out, *position, *map(ctypes.c_int64, numbers)])
    return out
