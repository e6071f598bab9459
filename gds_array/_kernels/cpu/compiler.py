"""Turns an emitting function into machine code, cached on disk by Numba.

An emitter takes a `Code` and then keyword arguments. Each one's annotation says what the
caller passes under that name: a dense NumPy array for `Memory`, an int64 for `Value`, a uint64 for `Bits`.
"""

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
from gds_array._kernels.cpu.simd import Bits, Code, Memory, Value

_FEATURES = get_host_cpu_features() if numba.config.CPU_FEATURES is None else numba.config.CPU_FEATURES
REGISTER_BYTES = 64 if "+avx512f" in _FEATURES else 32
#: Whether the processor converts float16 itself. LLVM would otherwise call functions that Numba lacks.
HAS_FLOAT16 = "+f16c" in _FEATURES or platform.machine() in ("arm64", "aarch64")

Emitter = Callable[..., None]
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
        code, named = Code(builder, kernel.dtype.itemsize, REGISTER_BYTES), {}
        for i, (name, kind) in enumerate(kernel.parameters.items()):
            raw = builder.extract_value(values[1], i)
            if kind is Memory:
                named[name] = Memory(code, builder.bitcast(raw, code.real.as_pointer()), 0)
            else:
                named[name] = Value(code, raw)  # type: ignore[assignment]
        named["work"] = named["work"].aligned()
        kernel.emitter(code, **named)
        return context.get_dummy_value()

    return numba.void(label, arguments), generate


@functools.cache
def _digest() -> int:
    """Numba watches this file alone, so the other sources go into the cache's key."""
    sources = [*sorted(Path(__file__).parent.glob("*.py")), Path(stream.__file__), Path(_tuning.__file__)]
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


class Kernel:
    """An emitter, compiled for one dtype. It releases the GIL."""

    def __init__(self, emitter: Emitter, dtype: str) -> None:
        self.emitter, self.dtype = emitter, np.dtype(dtype)
        #: Reals in a vector register.
        self.lanes = REGISTER_BYTES // self.dtype.itemsize
        _, *parameters = inspect.signature(emitter).parameters.values()
        self.parameters = {parameter.name: parameter.annotation for parameter in parameters}
        self._in_order = operator.itemgetter(*self.parameters)

        name = f"{emitter.__module__.rpartition('.')[2]}_{emitter.__name__}_{dtype}"
        label = f"{name} {REGISTER_BYTES} {object.__basicsize__} {_digest()}"
        _labelled[label] = self

        def run(arguments: tuple[Any, ...]) -> None:
            _emit(label, arguments)

        run.__qualname__ = (
            name  # a file of its own for each kernel, or processes that compile at once mix them up
        )
        types = {Memory: _ArrayData(), Value: numba.int64, Bits: numba.uint64}
        signature = numba.void(numba.types.Tuple([types[kind] for kind in self.parameters.values()]))
        self.dispatcher = _compile(run, signature)
        # The one overload is called directly, since looking it up costs more than a small matrix does.
        self._entry_point = self.dispatcher.get_overload(signature)

    def run(self, arguments: dict[str, Any]) -> None:
        self._entry_point(self._in_order(arguments))


kernel = functools.cache(Kernel)
