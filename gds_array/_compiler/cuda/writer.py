"""Writes a batched emitter as CUDA C, with one lane and constant sizes.

Arithmetic on known integers is done here, and loops over them are unrolled. So each real of the scratch
memory becomes a variable of its own, which the compiler keeps in a register.
"""

import contextlib
import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any

from gds_array._compiler.language import (
    COMPARISONS,
    FLAG,
    INDEX,
    Code,
    Element,
    Emitter,
    Memory,
    Real,
    Scratch,
    Value,
    parameters,
)

_TYPES = {
    (True, 64): "double",
    (True, 32): "float",
    (False, 64): "long long",
    (False, 32): "int",
    FLAG: "bool",
}
_VIEWS = {"double": "__longlong_as_double", "float": "__int_as_float"}
_VIEWS |= {"long long": "__double_as_longlong", "int": "__float_as_int"}
_ON_INTEGERS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "//": operator.floordiv}
_ON_INTEGERS |= {"&": operator.and_, "|": operator.or_, "^": operator.xor}
_ON_INTEGERS |= {"<": operator.lt, ">": operator.gt, "<=": operator.le, ">=": operator.ge, "==": operator.eq}


def _text(x: Value) -> str:
    return x.raw if isinstance(x.raw, str) else f"({_TYPES[x.element]}){int(x.raw)}"


def _unsupported(*_: Any) -> Any:
    raise NotImplementedError("an emitter for the GPU reaches memory only by `lanes.load` and `lanes.store`")


class _Writer:
    """Writes C. A raw value is a C expression or a known integer, and a pointer is (name, offset)."""

    address = pointer = copy = prefetch = finish = staticmethod(_unsupported)

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.scratch: set[str] = set()

    def _named(self, element: Element, expression: str) -> str:
        name = f"v{len(self.lines)}"
        self.lines.append(f"const {_TYPES[element]} {name} = {expression};")
        return name

    def _place(self, name: str, offset: int | None) -> str:
        if name == "work":
            self.scratch.add(f"w{offset}")
            return f"w{offset}"
        return name if offset is None else f"{name}[{offset}]"

    def constant(self, number: Any, element: Element) -> Any:
        (number,) = number if isinstance(number, list) else [number]
        if not element.is_real:
            return int(number)
        assert math.isfinite(number)
        return f"{_TYPES[element]}({float(number).hex()})"

    def binary(self, symbol: str, a: Value, b: Value) -> Any:
        if isinstance(a.raw, int) and isinstance(b.raw, int):
            return int(_ON_INTEGERS[symbol](a.raw, b.raw))
        unsigned = f"(unsigned {_TYPES[a.element]})" if symbol in ("<<", ">>") else ""
        return self._named(
            FLAG if symbol in COMPARISONS else a.element, f"{unsigned}{_text(a)} {symbol} {_text(b)}"
        )

    def select(self, condition: Value, a: Value, b: Value) -> Any:
        if isinstance(condition.raw, int):
            return a.raw if condition.raw else b.raw
        return self._named(a.element, f"{condition.raw} ? {_text(a)} : {_text(b)}")

    def call(self, name: str, x: Value) -> Any:
        return self._named(x.element, f"{name}({x.raw})")

    def view(self, x: Value, element: Element) -> Any:
        return self._named(element, f"{_VIEWS[_TYPES[element]]}({_text(x)})")

    def convert(self, x: Value, element: Element) -> Any:
        return f"({_TYPES[element]}){_text(x)}"

    def pick(self, a: Value, _b: Value, lanes: Sequence[int]) -> Any:
        assert list(lanes) == [0]
        return a.raw

    def lane(self, x: Value, _index: int) -> Any:
        return x.raw

    def slots(self, element: Element, count: int) -> Any:
        raise NotImplementedError("on a GPU, scratch memory is in registers already")

    def slot(self, like: Value) -> Any:
        name = f"v{len(self.lines)}"
        self.lines.append(f"{_TYPES[like.element]} {name};")
        return name, None

    def offset(self, pointer: Any, count: Value) -> Any:
        return pointer[0], pointer[1] + count.raw

    def read(self, pointer: Any, element: Element, _lanes: int) -> Any:
        return self._named(element, self._place(*pointer))

    def write(self, pointer: Any, x: Value) -> None:
        self.lines.append(f"{self._place(*pointer)} = {_text(x)};")

    def loop(self, start: Value, stop: Value, step: int) -> Iterator[Any]:
        return iter(range(start.raw, stop.raw, step))

    @contextlib.contextmanager
    def block(self, head: str) -> Iterator[None]:
        self.lines.append(f"{head} {{")
        yield
        self.lines.append("}")

    def when(self, condition: Value) -> contextlib.AbstractContextManager[Any]:
        return self.block(f"if ({_text(condition)})")


class _Thread(Code):
    """The code of one CUDA thread. All the threads of a block must reach each `tile_of` together."""

    def __init__(self, itemsize: int) -> None:
        self.text = _Writer()
        super().__init__(self.text, itemsize, 1)
        self.tile, self.widest = 1, 1

    def tiles(self, first: Value, _stop: Value) -> Iterator[Value]:
        yield first

    def repeat(self, count: int) -> Iterator[Any]:
        self.text.lines.append("#pragma unroll 1")
        with self.text.block(f"for (int turn = 0; turn < {count}; ++turn)"):
            yield None

    @contextlib.contextmanager
    def tile_of(
        self, batch: Memory, size: Value, _first: Value, _stop: Value, *, writes: bool
    ) -> Iterator[tuple[Memory, list[Value]]]:
        (name, _), lines = batch.pointer, self.text.lines
        stride = size.raw | 1  # An odd stride spreads the threads over the banks of shared memory.
        self.widest = max(self.widest, stride)
        staged = f"<{size.raw}>(tiles, {name} + first * {size.raw}, present);"
        lines.append("__syncthreads();" if writes else f"stage_in{staged}")
        own = f"(tiles + {'threadIdx.x' if writes else 'own'} * {stride})"
        yield Memory(self, (own, 0), 0), [self.index(0)]
        if writes:
            lines.append(f"stage_out{staged}")


def text(emitter: Emitter[...], itemsize: int, sizes: dict[str, int]) -> str:
    """Return the kernel `lanes`, which takes the emitter's arguments other than the `sizes`, and then a
    count.
    """
    code, declared, arguments = _Thread(itemsize), [], dict[str, Any]()
    for name, kind in parameters(emitter).passed.items():
        if kind is Memory:
            declared.append(f"real* __restrict__ {name}")
            arguments[name] = Memory(code, (name, 0), 0)
        elif kind is Real:
            declared.append(f"double {name}")
            arguments[name] = Value(code, f"real({name})", code.real)
        else:
            arguments[name] = code.index(sizes[name])
    emitter(
        code,
        Value(code, "first", INDEX),
        Value(code, "count", INDEX),
        Scratch(Memory(code, ("work", 0), 0), None),
        **arguments,
    )
    head = [
        f'extern "C" __global__ void __launch_bounds__(GROUP, 1) lanes({", ".join(declared)}, u64 count) {{',
        f"__shared__ real tiles[GROUP * {code.widest}];",
        f"real {', '.join(sorted(code.text.scratch))};",
        "const u64 first = u64(blockIdx.x) * GROUP;",
        "const u32 present = u32(count - first < GROUP ? count - first : GROUP);",
        "const u32 own = threadIdx.x < present ? threadIdx.x : present - 1;",
    ]
    return "\n".join([*head, *code.text.lines, "}\n"])
