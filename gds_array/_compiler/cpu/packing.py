"""Packs a job's arguments into the 64-bit words that a CPU kernel reads, in the emitter's order."""

import functools
import struct
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np

from gds_array._backends import machine
from gds_array._compiler.language import Bits, Emitter, Memory, Real, Value, parameters

#: The `struct` code of each kind of argument. Any other kind is a named tuple of these.
CODES = {Memory: "Q", Value: "q", Bits: "Q", Real: "d"}
#: A packer takes the arguments by name, and the `RawMemory` of their buffers. It returns the values of the
#: `Fixed` arguments, and the words of the others.
Packer: TypeAlias = Callable[[dict[str, Any], Any], tuple[tuple[Any, ...], bytes]]
#: This finds a buffer's address. The kernels of every backend take NumPy arrays too.
_ADDRESS = "(0 if (x := {}) is None else address(x) if type(x) is ndarray else memory.address(x))"


def _words(kind: Any, expression: str) -> Iterator[tuple[str, str]]:
    """Yield the `struct` code and the Python expression of each word of one argument."""
    if kind in CODES:
        yield CODES[kind], _ADDRESS.format(expression) if kind is Memory else expression
        return
    for i, field in enumerate(kind.__annotations__.values()):
        yield from _words(field, f"{expression}[{i}]")


@functools.cache
def packer(emitter: Emitter[...]) -> Packer:
    """Write the packer as one expression. A loop over the arguments would outlast a small kernel."""
    fixed, passed = parameters(emitter)
    codes, words = zip(
        *(word for name in passed for word in _words(passed[name], f"given[{name!r}]")), strict=True
    )
    constants = "".join(f"given[{name!r}], " for name in fixed)
    names = {"pack": struct.Struct("".join(codes)).pack, "ndarray": np.ndarray, "address": machine.address}
    return eval(f"lambda given, memory: (({constants}), pack({', '.join(words)}))", names)  # type: ignore[no-any-return]
