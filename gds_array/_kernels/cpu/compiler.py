"""Turns an emitting function into machine code, cached on disk by Numba."""

import functools
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic

from gds_array._core import stream
from gds_array._kernels.cpu import draws, householder, small, strips
from gds_array._kernels.cpu.simd import Code, Value

_FEATURES = numba.config.CPU_FEATURES
REGISTER_BYTES = 64 if "+avx512f" in (get_host_cpu_features() if _FEATURES is None else _FEATURES) else 32

_EMITTERS: dict[str, Callable[..., None]] = {
    "small": small.matrices,
    "strips": strips.matrices,
    "vectors": strips.vectors,
    "normals": draws.normals,
    "qr": householder.qr,
}
_SIGNATURE = numba.void(numba.types.UniTuple(numba.int64, 7))


@intrinsic(prefer_literal=True)  # type: ignore[untyped-decorator]
def _emit(_context: Any, label: Any, arguments: Any) -> Any:
    name, itemsize, _ = label.literal_value.split()

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        code = Code(builder, int(itemsize), REGISTER_BYTES)
        _EMITTERS[name](code, *(Value(code, builder.extract_value(values[1], i)) for i in range(7)))
        return context.get_dummy_value()

    return numba.void(label, arguments), generate


@functools.cache
def kernel(name: str, itemsize: int) -> Callable[[tuple[int, ...]], None]:
    """The named kernel: it takes seven 64-bit integers and releases the GIL."""
    # Numba watches this file alone, so the other sources go into the cache key.
    sources = [*sorted(Path(__file__).parent.glob("*.py")), Path(stream.__file__)]
    digest = zlib.crc32(b"".join(path.read_bytes() for path in sources if path.exists()))
    label = f"{name} {itemsize} {digest}"

    def run(arguments: tuple[int, ...]) -> None:
        _emit(label, arguments)

    # A file of its own for each kernel, or processes that compile at once mix them up.
    run.__qualname__ = f"{name}{itemsize}"
    try:
        return numba.njit(_SIGNATURE, nogil=True, cache=True)(run)  # type: ignore[no-any-return]
    except Exception:  # noqa: BLE001 - an unwritable or damaged cache fails in many ways
        return numba.njit(_SIGNATURE, nogil=True)(run)  # type: ignore[no-any-return]
