"""Explicit vector arithmetic for Numba kernels.

LLVM's own vectoriser gives up on loops whose bounds are known only at run time, and
compiling for each n costs seconds. So the kernels are ordinary Python functions that
run once, at compile time, on `Value`s whose operators emit vector instructions.
`for i in code.range(...)` emits a loop; a plain `for` unrolls.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

from llvmlite import ir
from numba.core import cgutils

INDEX, WORD, SHORT, HALF = ir.IntType(64), ir.IntType(32), ir.IntType(16), ir.HalfType()
Operand = Any  # a Value or a Python number


def _operator(integer: str, real: str = "", *, swap: bool = False) -> Callable[["Value", Operand], "Value"]:
    def emit(self: "Value", other: Operand) -> "Value":
        a, b = self.match(other)[:: -1 if swap else 1]
        builder = self.code.builder
        if self.is_real:
            # Fused multiply-add is the only liberty that the compiler may take.
            return Value(self.code, getattr(builder, real)(a, b, flags=("contract",)))
        return Value(self.code, getattr(builder, integer)(a, b))

    return emit


def _comparison(symbol: str) -> Callable[["Value", Operand], "Value"]:
    def emit(self: "Value", other: Operand) -> "Value":
        builder = self.code.builder
        compare = builder.fcmp_ordered if self.is_real else builder.icmp_signed
        return Value(self.code, compare(symbol, *self.match(other)))

    return emit


class Value:
    """A scalar or a vector of lanes. Scalars broadcast; `>>` is logical."""

    def __init__(self, code: "Code", raw: Any) -> None:
        self.code, self.raw = code, raw
        self.lanes: int = getattr(raw.type, "count", 0)
        self.element = raw.type.element if self.lanes else raw.type
        self.is_real = not isinstance(self.element, ir.IntType)

    __add__ = __radd__ = _operator("add", "fadd")
    __mul__ = __rmul__ = _operator("mul", "fmul")
    __sub__, __rsub__ = _operator("sub", "fsub"), _operator("sub", "fsub", swap=True)
    __truediv__, __rtruediv__ = _operator("", "fdiv"), _operator("", "fdiv", swap=True)
    __floordiv__, __mod__ = _operator("udiv"), _operator("urem")
    __and__, __or__, __xor__ = _operator("and_"), _operator("or_"), _operator("xor")
    __lshift__, __rshift__ = _operator("shl"), _operator("lshr")
    __lt__, __gt__, equals = _comparison("<"), _comparison(">"), _comparison("==")

    def match(self, other: Operand) -> tuple[Any, Any]:
        if not isinstance(other, Value):
            other = self.code.constant(other, self.element)
        lanes = max(self.lanes, other.lanes)
        return self.spread(lanes).raw, other.spread(lanes).raw

    def spread(self, lanes: int) -> "Value":
        if self.lanes == lanes:
            return self
        empty = ir.Constant(ir.VectorType(self.element, 1), ir.Undefined)
        return Value(self.code, self.code.builder.insert_element(empty, self.raw, WORD(0))).pick([0] * lanes)

    def pick(self, lanes: Sequence[int], other: "Value | None" = None) -> "Value":
        """The given lanes of this vector followed by `other`."""
        mask = ir.Constant(ir.VectorType(WORD, len(lanes)), list(lanes))
        return Value(self.code, self.code.builder.shuffle_vector(self.raw, (other or self).raw, mask))

    def lane(self, index: int) -> "Value":
        return Value(self.code, self.code.builder.extract_element(self.raw, WORD(index)))

    def fold(self, lanes: int, combine: Callable[["Value", "Value"], "Value"] = __add__) -> "Value":
        """Combine halves until `lanes` remain."""
        if self.lanes == lanes:
            return self
        half = self.lanes // 2
        return combine(self.pick(range(half)), self.pick(range(half, 2 * half))).fold(lanes, combine)

    def _convert(self, instruction: str, element: Any) -> "Value":
        kind = ir.VectorType(element, self.lanes) if self.lanes else element
        return Value(self.code, getattr(self.code.builder, instruction)(self.raw, kind))

    def view(self, element: Any) -> "Value":
        return self._convert("bitcast", element)

    def to(self, element: Any) -> "Value":
        """Convert a signed integer."""
        if not isinstance(element, ir.IntType):
            return self._convert("sitofp", element)
        return self._convert("trunc" if element.width < self.element.width else "sext", element)

    def rounded(self, element: Any) -> "Value":
        """Convert a real to a narrower type."""
        return self._convert("fptrunc", element)

    def widened(self, element: Any) -> "Value":
        return self._convert("fpext", element)

    def _call(self, name: str) -> "Value":
        suffix = (f"v{self.lanes}" if self.lanes else "") + self.element.intrinsic_name
        kind = ir.FunctionType(self.raw.type, [self.raw.type])
        function = cgutils.get_or_insert_function(self.code.builder.module, kind, f"llvm.{name}.{suffix}")
        return Value(self.code, self.code.builder.call(function, [self.raw]))

    def sqrt(self) -> "Value":
        return self._call("sqrt")

    def __abs__(self) -> "Value":
        return self._call("fabs")

    def where(self, condition: "Value", otherwise: Operand) -> "Value":
        """This value where `condition` holds."""
        a, b = self.spread(max(self.lanes, condition.lanes)).match(otherwise)
        return Value(self.code, self.code.builder.select(condition.raw, a, b))

    def at_least(self, limit: Operand) -> "Value":
        return self.where(self > limit, limit)

    def at_most(self, limit: Operand) -> "Value":
        return self.where(self < limit, limit)


class Bits(Value):
    """As an annotation: a kernel's argument that may use all 64 bits."""


class Variable:
    """A value that changes inside an emitted loop."""

    def __init__(self, initial: Value) -> None:
        self._code = initial.code
        self._slot = cgutils.alloca_once(self._code.builder, initial.raw.type)
        self.value = initial

    @property
    def value(self) -> Value:
        return Value(self._code, self._code.builder.load(self._slot))

    @value.setter
    def value(self, new: Value) -> None:
        self._code.builder.store(new.raw, self._slot)


class Memory:
    """Reals at an address. Item i is the `lanes` reals from offset `i * lanes`."""

    def __init__(self, code: "Code", pointer: Any, lanes: int) -> None:
        self.code, self.pointer, self.lanes = code, pointer, lanes

    def at(self, offset: Operand, lanes: int | None = None) -> "Memory":
        """The memory `offset` reals further on; `lanes=0` reads scalars."""
        pointer = self.code.builder.gep(self.pointer, [self.code.index(offset).raw])
        return Memory(self.code, pointer, self.lanes if lanes is None else lanes)

    @property
    def address(self) -> Value:
        return Value(self.code, self.code.builder.ptrtoint(self.pointer, INDEX))

    def aligned(self) -> "Memory":
        """The memory from the next cache line on."""
        return self.code.memory((self.address + 63) & -64, self.lanes)

    def _item(self, index: Operand) -> Any:
        kind = ir.VectorType(self.code.real, self.lanes) if self.lanes else self.code.real
        return self.code.builder.bitcast(self.at(index * max(self.lanes, 1)).pointer, kind.as_pointer())

    def __getitem__(self, index: Operand) -> Value:
        return Value(self.code, self.code.builder.load(self._item(index), align=self.code.itemsize))

    def __setitem__(self, index: Operand, value: Value) -> None:
        self.code.builder.store(value.spread(self.lanes).raw, self._item(index), align=self.code.itemsize)

    def copy_from(self, source: "Memory", count: Operand) -> None:
        size = self.code.index(count).raw
        cgutils.raw_memcpy(self.code.builder, self.pointer, source.pointer, size, self.code.itemsize)


class Code:
    """The function being emitted, for one floating type and one kind of processor."""

    def __init__(self, builder: Any, itemsize: int, register_bytes: int) -> None:
        self.builder, self.itemsize = builder, itemsize
        self.real = ir.DoubleType() if itemsize == 8 else ir.FloatType()
        self.lanes = register_bytes // itemsize

    def constant(self, number: Any, element: Any = None) -> Value:
        """A number, or a vector from a list of numbers."""
        element = element or self.real
        if isinstance(number, list):
            return Value(self, ir.Constant(ir.VectorType(element, len(number)), number))
        return Value(self, ir.Constant(element, number))

    def rotate_left(self, x: Value, bits: int) -> Value:
        return x << bits | x >> 32 - bits

    def zeros(self, lanes: int) -> Value:
        return self.constant([0.0] * lanes)

    def index(self, number: Operand) -> Value:
        return number if isinstance(number, Value) else self.constant(number, INDEX)

    def iota(self, lanes: int, element: Any = WORD) -> Value:
        return self.constant(list(range(lanes)), element)

    def memory(self, address: Value, lanes: int = 0) -> Memory:
        return Memory(self, self.builder.inttoptr(address.raw, self.real.as_pointer()), lanes)

    def load(self, address: Value, element: Any, lanes: int) -> Value:
        """A vector of any type, at an address."""
        pointer = self.builder.inttoptr(address.raw, ir.VectorType(element, lanes).as_pointer())
        return Value(self, self.builder.load(pointer, align=2))

    def store(self, address: Value, vector: Value) -> None:
        self.builder.store(
            vector.raw, self.builder.inttoptr(address.raw, vector.raw.type.as_pointer()), align=2
        )

    def prefetch(self, address: Value, *, for_writing: bool = True) -> None:
        """Start loading a cache line. Any address is safe."""
        pointer = self.builder.inttoptr(address.raw, ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, WORD, WORD, WORD])
        function = cgutils.get_or_insert_function(self.builder.module, kind, "llvm.prefetch.p0")
        self.builder.call(function, [pointer, WORD(int(for_writing)), WORD(3), WORD(1)])

    def range(self, start: Operand, stop: Operand, step: int = 1) -> Iterator[Value]:
        bounds = (self.index(bound).raw for bound in (start, stop, step))
        with cgutils.for_range_slice(self.builder, *bounds, inc=step > 0) as (index, _):
            yield Value(self, index)

    def when(self, condition: Value) -> AbstractContextManager[Any]:
        return self.builder.if_then(condition.raw)  # type: ignore[no-any-return]
