"""Turns an emitter into machine code, cached on disk by Numba."""

import contextlib
import functools
import inspect
import operator
import platform
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.codegen import get_host_cpu_features
from numba.extending import NativeValue, intrinsic, models, register_model, unbox

from gds_array import _tuning
from gds_array._core import stream
from gds_array._kernels.code import INDEX, Bits, Code, Emitter, Memory, Value
from gds_array._kernels.cpu.llvm import LLVM

_FEATURES = get_host_cpu_features() if numba.config.CPU_FEATURES is None else numba.config.CPU_FEATURES
REGISTER_BYTES = 64 if "+avx512f" in _FEATURES else 32
#: Whether the processor converts float16 itself. LLVM would otherwise call functions that Numba lacks.
HAS_FLOAT16 = "+f16c" in _FEATURES or platform.machine() in ("arm64", "aarch64")

#: Numba can hand `_emit` only a literal, so it gets a label to look up here.
_labelled: dict[str, "Kernel"] = {}


class _ArrayData(numba.types.Type):  # type: ignore[misc]
    """The address of an array's entries. Numba's own arrays fix the rank, and are slower to pass."""

    def __init__(self) -> None:
        super().__init__("gds_array.ArrayData")


register_model(_ArrayData)(models.OpaqueModel)


@unbox(_ArrayData)  # type: ignore[untyped-decorator]
def _read_address(_type: Any, array: Any, boxing: Any) -> Any:
    """NumPy's `PyArray_DATA`: the first field after the object's header."""
    field = numba.core.cgutils.pointer_add(
        boxing.builder, array, object.__basicsize__, array.type.as_pointer()
    )
    return NativeValue(boxing.builder.load(field))


@intrinsic(prefer_literal=True)  # type: ignore[untyped-decorator]
def _emit(_context: Any, label: Any, arguments: Any) -> Any:
    kernel = _labelled[label.literal_value]

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        size = kernel.dtype.itemsize
        code, named = Code(LLVM(builder), size, REGISTER_BYTES // size), dict[str, Any]()

        def argument(kind: Any, raw: Any) -> Any:
            if kind is Memory:
                return code.memory(Value(code, code.writer.address(raw), INDEX))
            if kind in (Value, Bits):
                return Value(code, raw, INDEX)
            fields = enumerate(kind.__annotations__.values())
            return kind(*[argument(field, builder.extract_value(raw, i)) for i, field in fields])

        for i, (name, kind) in enumerate(kernel.parameters.items()):
            named[name] = argument(kind, builder.extract_value(values[1], i))
        first, stop, work = (named.pop(name) for name in list(named)[:3])
        kernel.emitter(code, first, stop, code.memory((work.address + 63) & -64), **named)  # on a cache line
        return context.get_dummy_value()

    return numba.void(label, arguments), generate


@functools.cache
def _digest() -> int:
    """Numba watches this file alone, so the other sources go into the cache's key."""
    sources = [
        *sorted(Path(__file__).parents[1].rglob("*.py")),
        Path(stream.__file__),
        Path(_tuning.__file__),
    ]
    return zlib.crc32(b"".join(path.read_bytes() for path in sources if path.exists()))


def _compile(function: Callable[..., None], signature: Any) -> Any:
    """With the cache if it works, with an emptied one if it is damaged, and without if it is unwritable."""
    # Either fault shows in many ways.
    with contextlib.suppress(Exception):
        return numba.njit(signature, nogil=True, cache=True)(function)
    with contextlib.suppress(Exception):
        FunctionCache(function).flush()
        return numba.njit(signature, nogil=True, cache=True)(function)
    return numba.njit(signature, nogil=True)(function)


def _tuple_type(kinds: Any) -> Any:
    types = {Memory: _ArrayData(), Value: numba.int64, Bits: numba.uint64}
    return numba.types.Tuple(
        [types.get(kind) or _tuple_type(kind.__annotations__.values()) for kind in kinds]
    )


class Kernel:
    """An emitter, compiled for one dtype. It releases the GIL."""

    def __init__(self, emitter: Emitter[...], dtype: str, fixed: dict[str, str]) -> None:
        self.emitter, self.dtype = functools.partial(emitter, **fixed), np.dtype(dtype)
        _, *parameters = inspect.signature(emitter).parameters.values()
        self.parameters = {
            parameter.name: parameter.annotation for parameter in parameters if parameter.name not in fixed
        }
        self._in_order = operator.itemgetter(*list(self.parameters)[3:])

        name = f"{emitter.__module__.rpartition('.')[2]}_{emitter.__name__}_{dtype}{''.join(fixed.values())}"
        label = f"{name} {REGISTER_BYTES} {object.__basicsize__} {_digest()}"
        _labelled[label] = self

        def run(arguments: tuple[Any, ...]) -> None:
            _emit(label, arguments)

        # A file of its own for each kernel, or processes that compile at once mix them up.
        run.__qualname__ = name
        signature = numba.void(_tuple_type(self.parameters.values()))
        self.dispatcher = _compile(run, signature)
        # The one overload is called directly, since looking it up costs more than a small matrix does.
        self._entry_point = self.dispatcher.get_overload(signature)

    def run(self, first: int, stop: int, work: Any, arguments: dict[str, Any]) -> None:
        self._entry_point((first, stop, work, *self._in_order(arguments)))
