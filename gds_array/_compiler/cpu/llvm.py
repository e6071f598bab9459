"""Writes the emitters' language as LLVM instructions."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

from gds_array._backends.machine import CACHE_LINE
from gds_array._compiler.language import COMPARISONS, Element, Value

_ON_REALS = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"}
_ON_INTEGERS = {"+": "add", "-": "sub", "*": "mul", "//": "udiv", "%": "urem"}
_ON_INTEGERS |= {"&": "and_", "|": "or_", "^": "xor", "<<": "shl", ">>": "lshr"}


class LLVM:
    def __init__(self, ir: Any, builder: Any) -> None:
        """`ir` is the module `llvmlite.ir`, which is not imported until a kernel is compiled."""
        self.ir, self.builder = ir, builder
        self._reals = {16: ir.HalfType(), 32: ir.FloatType(), 64: ir.DoubleType()}
        self._index, self._word, self._bytes = ir.IntType(64), ir.IntType(32), ir.IntType(8).as_pointer()

    def _type(self, element: Element, lanes: int = 0) -> Any:
        scalar = self._reals[element.width] if element.is_real else self.ir.IntType(element.width)
        return self.ir.VectorType(scalar, lanes) if lanes else scalar

    def _intrinsic(self, name: str, result: Any, *arguments: Any) -> Any:
        module, kind = self.builder.module, self.ir.FunctionType(result, [x.type for x in arguments])
        return self.builder.call(module.globals.get(name) or self.ir.Function(module, kind, name), arguments)

    def constant(self, number: Any, element: Element) -> Any:
        return self.ir.Constant(self._type(element, len(number) if isinstance(number, list) else 0), number)

    def binary(self, symbol: str, a: Value, b: Value) -> Any:
        if symbol in COMPARISONS:
            compare = self.builder.fcmp_ordered if a.element.is_real else self.builder.icmp_signed
            return compare(symbol, a.raw, b.raw)
        if a.element.is_real:  # A fused multiply-add is the only liberty that the compiler may take.
            return getattr(self.builder, _ON_REALS[symbol])(a.raw, b.raw, flags=("contract",))
        return getattr(self.builder, _ON_INTEGERS[symbol])(a.raw, b.raw)

    def select(self, condition: Value, a: Value, b: Value) -> Any:
        return self.builder.select(condition.raw, a.raw, b.raw)

    def call(self, name: str, x: Value) -> Any:
        vector = f"v{x.lanes}" if x.lanes else ""
        return self._intrinsic(f"llvm.{name}.{vector}f{x.element.width}", x.raw.type, x.raw)

    def view(self, x: Value, element: Element) -> Any:
        return self.builder.bitcast(x.raw, self._type(element, x.lanes))

    def convert(self, x: Value, element: Element) -> Any:
        narrows = element.width < x.element.width
        if element.is_real:
            name = "sitofp" if not x.element.is_real else "fptrunc" if narrows else "fpext"
        else:
            name = "trunc" if narrows else "sext"
        return getattr(self.builder, name)(x.raw, self._type(element, x.lanes))

    def pick(self, a: Value, b: Value, lanes: Sequence[int]) -> Any:
        sources = [a.raw, b.raw]
        if not a.lanes:
            empty = self.ir.Constant(self._type(a.element, 1), self.ir.Undefined)
            sources = [self.builder.insert_element(empty, a.raw, self._word(0))] * 2
        return self.builder.shuffle_vector(*sources, self.ir.VectorType(self._word, len(lanes))(list(lanes)))

    def lane(self, x: Value, index: int) -> Any:
        return self.builder.extract_element(x.raw, self._word(index))

    def slot(self, like: Value) -> Any:
        with self.builder.goto_entry_block():  # Only from that block does LLVM move it into a register.
            return self.builder.alloca(like.raw.type)

    def slots(self, element: Element, count: int) -> Any:
        with self.builder.goto_entry_block():
            array = self.builder.alloca(self.ir.ArrayType(self._type(element), count))
        array.align = CACHE_LINE
        return self.builder.bitcast(array, self._type(element).as_pointer())

    def offset(self, pointer: Any, count: Value) -> Any:
        return self.builder.gep(pointer, [count.raw])

    def address(self, pointer: Any) -> Any:
        return self.builder.ptrtoint(pointer, self._index)

    def pointer(self, address: Value, element: Element) -> Any:
        return self.builder.inttoptr(address.raw, self._type(element).as_pointer())

    def read(self, pointer: Any, element: Element, lanes: int) -> Any:
        typed = self.builder.bitcast(pointer, self._type(element, lanes).as_pointer())
        return self.builder.load(typed, align=-(-element.width // 8))

    def write(self, pointer: Any, x: Value) -> None:
        typed = self.builder.bitcast(pointer, x.raw.type.as_pointer())
        self.builder.store(x.raw, typed, align=-(-x.element.width // 8))

    def copy(self, target: Any, source: Any, size: Value) -> None:
        ends = (self.builder.bitcast(pointer, self._bytes) for pointer in (target, source))
        self._intrinsic("llvm.memcpy.p0.p0.i64", self.ir.VoidType(), *ends, size.raw, self.ir.IntType(1)(0))

    def prefetch(self, address: Value, for_writing: bool) -> None:
        pointer, hints = self.builder.inttoptr(address.raw, self._bytes), (int(for_writing), 3, 1)
        self._intrinsic("llvm.prefetch.p0", self.ir.VoidType(), pointer, *map(self._word, hints))

    def loop(self, start: Value, stop: Value, step: int) -> Iterator[Any]:
        builder, before = self.builder, self.builder.block
        test, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        index = builder.phi(self._index)
        index.add_incoming(start.raw, before)
        builder.cbranch(builder.icmp_signed("<" if step > 0 else ">", index, stop.raw), body, after)
        builder.position_at_end(body)
        yield index
        index.add_incoming(builder.add(index, self._index(step), flags=("nsw",)), builder.block)
        builder.branch(test)
        builder.position_at_end(after)

    def when(self, condition: Value) -> AbstractContextManager[Any]:
        return self.builder.if_then(condition.raw)  # type: ignore[no-any-return]

    def finish(self, status: Value) -> None:
        self.builder.ret(status.raw)
