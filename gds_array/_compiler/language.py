"""The language of the kernels: explicit vector arithmetic.

LLVM's own vectoriser gives up on loops whose bounds are known only at run time, and
compiling for each n costs seconds. So a kernel is written as an *emitter*: an ordinary Python function
that runs once, at compile time, on `Value`s whose operators emit instructions.

- `for i in code.range(...)` emits a loop, whereas a plain `for` unrolls.
- `with code.when(...)` emits a branch, whereas a plain `if` chooses at compile time.
- A `Value` never changes. What changes inside an emitted loop or branch must be a `Variable`.
"""

import contextlib
import functools
import inspect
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

from gds_array._backends.machine import CACHE_LINE

#: A `Value`, or a Python number that becomes a constant.
ValueLike = Any


class Element(NamedTuple):
    """The type of one lane: a real number or an integer, of so many bits."""

    is_real: bool
    width: int


INDEX, WORD, SHORT, FLAG = (Element(False, width) for width in (64, 32, 16, 1))
HALF, DOUBLE = Element(True, 16), Element(True, 64)
COMPARISONS = "<", ">", "<=", ">=", "=="


def _operator(symbol: str, *, swap: bool = False) -> Callable[["Value", ValueLike], "Value"]:
    def emit(self: "Value", other: ValueLike) -> "Value":
        a, b = self.match(other)[:: -1 if swap else 1]
        element = FLAG if symbol in COMPARISONS else a.element
        return Value(self.code, self.code.writer.binary(symbol, a, b), element, a.lanes)

    return emit


class Value:
    """A scalar or a vector that the kernel will compute. `lanes` is 0 for a scalar.

    A scalar is broadcast to a vector as needed. `>>` shifts in zeros, and `equals` stands for `==`.
    Integers compare as signed, but `//` and `%` are only for those that are not negative. A flag is negated
    by `^ True`. Python's own `if` and `not` emit nothing, and so are refused.
    """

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

    def __bool__(self) -> bool:
        raise TypeError("a Value is unknown while its kernel is written; branch by `code.when` or `where`")

    def _like(self, raw: Any, lanes: int | None = None) -> "Value":
        return Value(self.code, raw, self.element, self.lanes if lanes is None else lanes)

    def match(self, other: ValueLike) -> tuple["Value", "Value"]:
        """Return this value and `other` with the same number of lanes."""
        if not isinstance(other, Value):
            other = self.code.constant(other, self.element)
        lanes = max(self.lanes, other.lanes)
        return self.spread(lanes), other.spread(lanes)

    def spread(self, lanes: int) -> "Value":
        """Broadcast a scalar to so many lanes."""
        return self if self.lanes == lanes else self.pick([0] * lanes)

    def pick(self, lanes: Sequence[int], other: "Value | None" = None) -> "Value":
        """Shuffle lanes. Indices past this vector's end continue into `other`."""
        return self._like(self.code.writer.pick(self, self if other is None else other, lanes), len(lanes))

    def lane(self, index: int) -> "Value":
        return self._like(self.code.writer.lane(self, index), 0)

    def fold(self, lanes: int, combine: Callable[["Value", "Value"], "Value"] = __add__) -> "Value":
        """Combine the two halves of the vector, again and again, until so many lanes remain."""
        if self.lanes == lanes:
            return self
        half, odd = divmod(self.lanes, 2)
        assert not odd
        return combine(self.pick(range(half)), self.pick(range(half, 2 * half))).fold(lanes, combine)

    def view(self, element: Element) -> "Value":
        """Reinterpret the bits as another type of the same width."""
        return Value(self.code, self.code.writer.view(self, element), element, self.lanes)

    def to(self, element: Element) -> "Value":
        """Convert the number to another type. Integers count as signed."""
        if element == self.element:
            return self
        return Value(self.code, self.code.writer.convert(self, element), element, self.lanes)

    def sqrt(self) -> "Value":
        return self._like(self.code.writer.call("sqrt", self))

    def __abs__(self) -> "Value":
        return self._like(self.code.writer.call("fabs", self))

    def where(self, condition: "Value", otherwise: ValueLike) -> "Value":
        """Select this value in the lanes where `condition` holds, and `otherwise` in the rest."""
        a, b = self.spread(max(self.lanes, condition.lanes)).match(otherwise)
        return a._like(self.code.writer.select(condition, a, b))

    def at_least(self, limit: ValueLike) -> "Value":
        return self.where(self > limit, limit)

    def at_most(self, limit: ValueLike) -> "Value":
        return self.where(self < limit, limit)


class Bits(Value):
    """Annotates an integer argument of a kernel that may use all 64 bits."""


class Real(Value):
    """Annotates an argument of a kernel that is a real number."""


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
    """An array of reals, indexed by vectors: `memory[i]` is the `lanes` reals from offset `i * lanes`."""

    def __init__(self, code: "Code", pointer: Any, lanes: int) -> None:
        self.code, self.pointer, self.lanes = code, pointer, lanes

    def at(self, offset: ValueLike, lanes: int | None = None) -> "Memory":
        """Return the memory from `offset` reals further on. With `lanes=0` it is indexed by scalars."""
        pointer = self.code.writer.offset(self.pointer, self.code.index(offset))
        return Memory(self.code, pointer, self.lanes if lanes is None else lanes)

    @property
    def address(self) -> Value:
        return Value(self.code, self.code.writer.address(self.pointer), INDEX)

    def __getitem__(self, index: ValueLike) -> Value:
        return self.code.read(self.at(index * max(self.lanes, 1)).pointer, self.code.real, self.lanes)

    def __setitem__(self, index: ValueLike, value: Value) -> None:
        self.code.writer.write(self.at(index * max(self.lanes, 1)).pointer, value.spread(self.lanes))

    def copy_from(self, source: "Memory", count: ValueLike) -> None:
        self.code.writer.copy(self.pointer, source.pointer, self.code.index(count) * self.code.itemsize)


class Writer(Protocol):
    """Writes instructions for one device. Only the writer understands the raw values that it returns."""

    def constant(self, number: Any, element: Element) -> Any: ...
    def binary(self, symbol: str, a: Value, b: Value) -> Any: ...
    def select(self, condition: Value, a: Value, b: Value) -> Any: ...
    def call(self, name: str, x: Value) -> Any: ...
    def view(self, x: Value, element: Element) -> Any: ...
    def convert(self, x: Value, element: Element) -> Any: ...
    def pick(self, a: Value, b: Value, lanes: Sequence[int]) -> Any: ...
    def lane(self, x: Value, index: int) -> Any: ...
    def slot(self, like: Value) -> Any: ...
    def slots(self, element: Element, count: int) -> Any: ...
    def offset(self, pointer: Any, count: Value) -> Any: ...
    def address(self, pointer: Any) -> Any: ...
    def pointer(self, address: Value, element: Element) -> Any: ...
    def read(self, pointer: Any, element: Element, lanes: int) -> Any: ...
    def write(self, pointer: Any, x: Value) -> None: ...
    def copy(self, target: Any, source: Any, size: Value) -> None: ...
    def prefetch(self, address: Value, for_writing: bool) -> None: ...
    def loop(self, start: Value, stop: Value, step: int) -> Iterator[Any]: ...
    def when(self, condition: Value) -> AbstractContextManager[Any]: ...
    def finish(self, status: Value) -> None: ...


class Code:
    """The function that is being emitted, for one floating type. A register holds `lanes` such reals."""

    def __init__(self, writer: Writer, itemsize: int, lanes: int) -> None:
        self.writer, self.itemsize, self.lanes = writer, itemsize, lanes
        self.real = Element(True, 8 * itemsize)
        self.when = writer.when
        #: The integer type that is as wide as a real, for working on a real's bits.
        self.real_bits = INDEX if itemsize == 8 else WORD
        #: How many matrices a batched kernel takes at once. With two registers' worth, two chains of
        #: arithmetic overlap.
        self.tile = 2 * lanes

    def constant(self, number: Any, element: Element | None = None) -> Value:
        """Return a scalar for a number, or a vector for a list of numbers. It is real by default."""
        element, lanes = element or self.real, len(number) if isinstance(number, list) else 0
        return Value(self, self.writer.constant(number, element), element, lanes)

    def rotate_left(self, x: Value, bits: int) -> Value:
        return x << bits | x >> 32 - bits

    def zeros(self, lanes: int) -> Value:
        return self.constant([0.0] * lanes or 0.0)

    def index(self, number: ValueLike) -> Value:
        return number if isinstance(number, Value) else self.constant(number, INDEX)

    def iota(self, lanes: int, element: Element = WORD) -> Value:
        """Return the vector 0, 1, 2 and so on."""
        return self.constant(list(range(lanes)), element)

    def memory(self, address: Value, lanes: int = 0) -> Memory:
        return Memory(self, self.writer.pointer(address, self.real), lanes)

    def local(self, count: int, lanes: int) -> Memory:
        """Return room for a few vectors. Unlike scratch memory, the compiler may keep it in registers."""
        return Memory(self, self.writer.slots(self.real, count * lanes), lanes)

    def read(self, pointer: Any, element: Element, lanes: int) -> Value:
        return Value(self, self.writer.read(pointer, element, lanes), element, lanes)

    def load(self, address: Value, element: Element, lanes: int) -> Value:
        """Read a vector of any type from an address."""
        return self.read(self.writer.pointer(address, element), element, lanes)

    def store(self, address: Value, vector: Value) -> None:
        self.writer.write(self.writer.pointer(address, vector.element), vector)

    def prefetch(self, address: Value, *, for_writing: bool = True) -> None:
        """Start loading a cache line. Any address is safe."""
        self.writer.prefetch(address, for_writing)

    def range(self, start: ValueLike, stop: ValueLike, step: int = 1) -> Iterator[Value]:
        """Emit a loop. The body of the `for` statement runs once, with a `Value` for the index."""
        for raw in self.writer.loop(self.index(start), self.index(stop), step):
            yield Value(self, raw, INDEX)

    def tiles(self, first: Value, stop: Value) -> Iterator[Value]:
        """Emit a loop over the first item of each tile."""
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
        """Yield the memory from which a tile of a batch is read or written, and each lane's item there.

        The items have `_size` entries each. Lanes past the end of the batch repeat its last item.
        A GPU overrides this, to pass the tile through shared memory.
        """
        yield batch, [(first + lane).at_most(stop - 1) for lane in range(self.tile)]

    def repeat(self, count: int) -> Iterator[Any]:
        """Emit a loop whose body needs no index. Unlike `range`, it is not unrolled for a GPU."""
        return self.writer.loop(self.index(0), self.index(count), 1)


class Scratch:
    """A thread's working memory, which the emitter cuts into regions. Its contents start undefined.

    No caller computes its size. If a region does not fit, the kernel returns the bytes that it needs, and is
    called again with that many. So an emitter must take its regions before it overwrites any input.
    """

    def __init__(self, memory: Memory, capacity: Value | None) -> None:
        """`capacity` is in bytes. It is None on a GPU, where each real becomes a register."""
        self.code, self._memory, self._capacity = memory.code, memory, capacity
        self._taken = self.code.index(0)

    def take(self, count: ValueLike, lanes: int = 0) -> Memory:
        """Return a new region for `count` vectors of so many lanes. It starts on a cache line."""
        code, region = self.code, self._memory.at(self._taken, lanes)
        line = CACHE_LINE // code.itemsize
        self._taken = (self._taken + count * max(lanes, 1) + (line - 1)) & -line
        if self._capacity is not None:
            needed = self._taken * code.itemsize
            with code.when(needed > self._capacity):
                code.writer.finish(needed)
        return region


P = ParamSpec("P")
#: An emitter takes the code, the `first` item of a thread's task, the item to `stop` before, and scratch
#: memory. Its keyword-only arguments are the kernel's: `Memory` for a dense array, `Value` or `Bits` for an
#: integer, and `Real` for a real number. A named tuple may group several of those.
Emitter: TypeAlias = Callable[Concatenate[Code, Value, Value, Scratch, P], None]
T = TypeVar("T")
#: Marks an argument that is known at compile time, so that each value gets a kernel of its own. The value
#: must be hashable, and its `repr` must identify it in every process.
Fixed: TypeAlias = Annotated[T, "fixed"]


class Parameters(NamedTuple):
    """The keyword arguments of an emitter."""

    #: The names of those that are `Fixed`.
    fixed: list[str]
    #: The annotations of the others, which are passed at run time.
    passed: dict[str, Any]


@functools.cache
def parameters(emitter: Emitter[...]) -> Parameters:
    declared = inspect.signature(emitter).parameters.values()
    keywords = {one.name: one.annotation for one in declared if one.kind is one.KEYWORD_ONLY}
    fixed = [name for name, kind in keywords.items() if hasattr(kind, "__metadata__")]
    return Parameters(fixed, {name: kind for name, kind in keywords.items() if name not in fixed})
