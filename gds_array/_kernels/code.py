"""The language of the kernels: explicit vector arithmetic.

LLVM's own vectoriser gives up on loops whose bounds are known only at run time, and
compiling for each n costs seconds. So a kernel is written as an emitter: an ordinary Python function
that runs once, at compile time, on `Value`s whose operators emit instructions.
`for i in code.range(...)` emits a loop; a plain `for` unrolls.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import (
    Annotated,
    Any,
    Concatenate,
    NamedTuple,
    ParamSpec,
    Protocol,
    TypeAlias,
    TypeVar,
)

Operand = Any  # a Value or a Python number


class Element(NamedTuple):
    is_real: bool
    width: int


INDEX, WORD, SHORT, FLAG = (Element(False, width) for width in (64, 32, 16, 1))
HALF, DOUBLE = Element(True, 16), Element(True, 64)
COMPARISONS = "<", ">", "<=", ">=", "=="


def _operator(symbol: str, *, swap: bool = False) -> Callable[["Value", Operand], "Value"]:
    def emit(self: "Value", other: Operand) -> "Value":
        a, b = self.match(other)[:: -1 if swap else 1]
        element = FLAG if symbol in COMPARISONS else a.element
        return Value(self.code, self.code.writer.binary(symbol, a, b), element, a.lanes)

    return emit


class Value:
    """A scalar, with `lanes` 0, or a vector. Scalars broadcast; `>>` is logical."""

    def __init__(self, code: "Code", raw: Any, element: Element, lanes: int = 0) -> None:
        self.code, self.raw, self.element, self.lanes = code, raw, element, lanes

    __add__ = __radd__ = _operator("+")
    __mul__ = __rmul__ = _operator("*")
    __sub__, __rsub__ = _operator("-"), _operator("-", swap=True)
    __truediv__, __rtruediv__ = _operator("/"), _operator("/", swap=True)
    __floordiv__, __mod__ = _operator("//"), _operator("%")
    __and__, __or__, __xor__ = _operator("&"), _operator("|"), _operator("^")
    __lshift__, __rshift__ = _operator("<<"), _operator(">>")
    __lt__, __gt__, equals = _operator("<"), _operator(">"), _operator("==")
    __le__, __ge__ = _operator("<="), _operator(">=")

    def _like(self, raw: Any, lanes: int | None = None) -> "Value":
        return Value(self.code, raw, self.element, self.lanes if lanes is None else lanes)

    def match(self, other: Operand) -> tuple["Value", "Value"]:
        if not isinstance(other, Value):
            other = self.code.constant(other, self.element)
        lanes = max(self.lanes, other.lanes)
        return self.spread(lanes), other.spread(lanes)

    def spread(self, lanes: int) -> "Value":
        return self if self.lanes == lanes else self.pick([0] * lanes)

    def pick(self, lanes: Sequence[int], other: "Value | None" = None) -> "Value":
        """The given lanes of this vector followed by `other`."""
        return self._like(self.code.writer.pick(self, other or self, lanes), len(lanes))

    def lane(self, index: int) -> "Value":
        return self._like(self.code.writer.lane(self, index), 0)

    def fold(self, lanes: int, combine: Callable[["Value", "Value"], "Value"] = __add__) -> "Value":
        """Combine halves until `lanes` remain."""
        if self.lanes == lanes:
            return self
        half, odd = divmod(self.lanes, 2)
        assert not odd
        return combine(self.pick(range(half)), self.pick(range(half, 2 * half))).fold(lanes, combine)

    def view(self, element: Element) -> "Value":
        """The same bits as another type."""
        return Value(self.code, self.code.writer.view(self, element), element, self.lanes)

    def to(self, element: Element) -> "Value":
        """The same number as another type. Integers are signed."""
        if element == self.element:
            return self
        return Value(self.code, self.code.writer.convert(self, element), element, self.lanes)

    def sqrt(self) -> "Value":
        return self._like(self.code.writer.call("sqrt", self))

    def __abs__(self) -> "Value":
        return self._like(self.code.writer.call("fabs", self))

    def where(self, condition: "Value", otherwise: Operand) -> "Value":
        """This value where `condition` holds."""
        a, b = self.spread(max(self.lanes, condition.lanes)).match(otherwise)
        return a._like(self.code.writer.select(condition, a, b))

    def at_least(self, limit: Operand) -> "Value":
        return self.where(self > limit, limit)

    def at_most(self, limit: Operand) -> "Value":
        return self.where(self < limit, limit)


class Bits(Value):
    """As an annotation: a kernel's argument that may use all 64 bits."""


class Real(Value):
    """As an annotation: a kernel's argument that is a real number."""


class Variable:
    """A value that changes inside an emitted loop."""

    def __init__(self, initial: Value) -> None:
        self._like, self._slot = initial, initial.code.writer.slot(initial)
        self.value = initial

    @property
    def value(self) -> Value:
        return self._like.code.read(self._slot, self._like.element, self._like.lanes)

    @value.setter
    def value(self, new: Value) -> None:
        new.code.writer.write(self._slot, new)


class Memory:
    """Reals at an address. Item i is the `lanes` reals from offset `i * lanes`."""

    def __init__(self, code: "Code", pointer: Any, lanes: int) -> None:
        self.code, self.pointer, self.lanes = code, pointer, lanes

    def at(self, offset: Operand, lanes: int | None = None) -> "Memory":
        """The memory `offset` reals further on; `lanes=0` reads scalars."""
        pointer = self.code.writer.offset(self.pointer, self.code.index(offset))
        return Memory(self.code, pointer, self.lanes if lanes is None else lanes)

    @property
    def address(self) -> Value:
        return Value(self.code, self.code.writer.address(self.pointer), INDEX)

    def __getitem__(self, index: Operand) -> Value:
        return self.code.read(self.at(index * max(self.lanes, 1)).pointer, self.code.real, self.lanes)

    def __setitem__(self, index: Operand, value: Value) -> None:
        self.code.writer.write(self.at(index * max(self.lanes, 1)).pointer, value.spread(self.lanes))

    def copy_from(self, source: "Memory", count: Operand) -> None:
        self.code.writer.copy(self.pointer, source.pointer, self.code.index(count) * self.code.itemsize)


class Writer(Protocol):
    """Writes instructions for one compiler. What it returns is its own: a value's `raw`, or a pointer."""

    def constant(self, number: Any, element: Element) -> Any: ...
    def binary(self, symbol: str, a: Value, b: Value) -> Any: ...
    def select(self, condition: Value, a: Value, b: Value) -> Any: ...
    def call(self, name: str, x: Value) -> Any: ...
    def view(self, x: Value, element: Element) -> Any: ...
    def convert(self, x: Value, element: Element) -> Any: ...
    def pick(self, a: Value, b: Value, lanes: Sequence[int]) -> Any: ...
    def lane(self, x: Value, index: int) -> Any: ...
    def slot(self, like: Value) -> Any: ...
    def offset(self, pointer: Any, count: Value) -> Any: ...
    def address(self, pointer: Any) -> Any: ...
    def pointer(self, address: Value, element: Element) -> Any: ...
    def read(self, pointer: Any, element: Element, lanes: int) -> Any: ...
    def write(self, pointer: Any, x: Value) -> None: ...
    def copy(self, target: Any, source: Any, size: Value) -> None: ...
    def prefetch(self, address: Value, for_writing: bool) -> None: ...
    def loop(self, start: Value, stop: Value, step: int) -> Iterator[Any]: ...
    def when(self, condition: Value) -> AbstractContextManager[Any]: ...


class Code:
    """The function being emitted, for one floating type. A register has `lanes` of those."""

    def __init__(self, writer: Writer, itemsize: int, lanes: int) -> None:
        self.writer, self.itemsize, self.lanes = writer, itemsize, lanes
        self.real = Element(True, 8 * itemsize)
        self.when = writer.when
        #: The matrices that pass through a lane kernel at once. Two chains of arithmetic then overlap.
        self.tile = 2 * lanes

    def constant(self, number: Any, element: Element | None = None) -> Value:
        """A number, or a vector from a list of numbers."""
        element, lanes = element or self.real, len(number) if isinstance(number, list) else 0
        return Value(self, self.writer.constant(number, element), element, lanes)

    def rotate_left(self, x: Value, bits: int) -> Value:
        return x << bits | x >> 32 - bits

    def zeros(self, lanes: int) -> Value:
        return self.constant([0.0] * lanes or 0.0)

    def index(self, number: Operand) -> Value:
        return number if isinstance(number, Value) else self.constant(number, INDEX)

    def iota(self, lanes: int, element: Element = WORD) -> Value:
        return self.constant(list(range(lanes)), element)

    def memory(self, address: Value, lanes: int = 0) -> Memory:
        return Memory(self, self.writer.pointer(address, self.real), lanes)

    def read(self, pointer: Any, element: Element, lanes: int) -> Value:
        return Value(self, self.writer.read(pointer, element, lanes), element, lanes)

    def load(self, address: Value, element: Element, lanes: int) -> Value:
        """A vector of any type, at an address."""
        return self.read(self.writer.pointer(address, element), element, lanes)

    def store(self, address: Value, vector: Value) -> None:
        self.writer.write(self.writer.pointer(address, vector.element), vector)

    def prefetch(self, address: Value, *, for_writing: bool = True) -> None:
        """Start loading a cache line. Any address is safe."""
        self.writer.prefetch(address, for_writing)

    def range(self, start: Operand, stop: Operand, step: int = 1) -> Iterator[Value]:
        for raw in self.writer.loop(self.index(start), self.index(stop), step):
            yield Value(self, raw, INDEX)

    def tiles(self, first: Value, stop: Value) -> Iterator[Value]:
        """A loop over the first item of each tile."""
        return self.range(first, stop, self.tile)

    @contextlib.contextmanager
    def tile_of(
        self,
        batch: Memory,
        _size: Value,
        first: Value,
        stop: Value,
        *,
        writes: bool,  # noqa: ARG002
    ) -> Iterator[tuple[Memory, list[Value]]]:
        """Where to read or write a tile of items of so many entries, and which item each lane has there.

        Lanes past the end repeat the last one.
        """
        yield batch, [(first + lane).at_most(stop - 1) for lane in range(self.tile)]

    def repeat(self, count: int) -> Iterator[Any]:
        """A loop whose body needs no index, and so is never unrolled here."""
        return self.writer.loop(self.index(0), self.index(count), 1)


P = ParamSpec("P")
#: It takes the `first` item of its task, the one to `stop` at, and scratch memory of its own to `work` in.
#: Its keyword arguments are the kernel's: `Memory` for a dense array, `Value` or `Bits` for an integer, and
#: `Real`. A named tuple may group several of those. One that is `Fixed` is known at compile time.
Emitter: TypeAlias = Callable[Concatenate[Code, Value, Value, Memory, P], None]
T = TypeVar("T")
#: Its value is hashable, and its `repr` names it in every process.
Fixed: TypeAlias = Annotated[T, "fixed"]


class Parameters(NamedTuple):
    fixed: list[str]
    #: The others, with their annotations.
    passed: dict[str, Any]


@functools.cache
def parameters(emitter: Emitter[...]) -> Parameters:
    _, _, _, _, *keywords, _ = emitter.__annotations__.items()
    fixed = [name for name, kind in keywords if hasattr(kind, "__metadata__")]
    return Parameters(fixed, {name: kind for name, kind in keywords if name not in fixed})
