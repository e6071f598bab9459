"""An array library whose entries are an emitter's values, so that portable code on it writes a kernel.

Entries lie in NumPy arrays of objects, which lend their indexing and broadcasting. An entry that is known
is a Python number, so the zeros and ones of constant matrices cost nothing. That holds for finite values.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from gds_array._compiler import elementary
from gds_array._compiler.language import FLAG, Code, Scratch, Value
from gds_array._kernels.batched import jacobi
from gds_array._kernels.matrix import Matrix
from gds_array._typing import Shape

#: A `Value`, or a Python number if the entry is known at compile time.
Entry = Any


def _is(entry: Entry, number: int) -> bool:
    return not isinstance(entry, Value) and entry == number


def _add(a: Entry, b: Entry) -> Entry:
    return b if _is(a, 0) else a if _is(b, 0) else a + b


def _subtract(a: Entry, b: Entry) -> Entry:
    return a if _is(b, 0) else a - b


def _multiply(a: Entry, b: Entry) -> Entry:
    return 0 if _is(a, 0) or _is(b, 0) else b if _is(a, 1) else a if _is(b, 1) else a * b


def _equal(a: Entry, b: Entry) -> Entry:
    return a.equals(b) if isinstance(a, Value) else b.equals(a) if isinstance(b, Value) else a == b


def _both(a: Entry, b: Entry) -> Entry:
    return (b if a else False) if not isinstance(a, Value) else a & b


def _either(a: Entry, b: Entry) -> Entry:
    return (True if a else b) if not isinstance(a, Value) else a | b


def _where(condition: Entry, a: Entry, b: Entry) -> Entry:
    if not isinstance(condition, Value):
        return a if condition else b
    return (a if isinstance(a, Value) else condition.code.constant(float(a))).where(condition, b)


def _each(function: Callable[..., Entry], *arrays: Any) -> "Symbols":
    """Apply a function of entries to arrays, with broadcasting."""
    entries = [x.entries if isinstance(x, Symbols) else x for x in arrays]
    return Symbols(np.frompyfunc(function, len(arrays), 1)(*entries))


def _binary(function: Callable[[Entry, Entry], Entry]) -> tuple[Any, Any]:
    """Return the methods for an operator and for its reflection, such as `__add__` and `__radd__`."""
    return lambda a, b: _each(function, a, b), lambda a, b: _each(function, b, a)


class Symbols:
    """An array of entries. A complex entry is a `SimpleNamespace` with `real` and `imag`."""

    def __init__(self, entries: Any, dtype: str = "") -> None:
        self.entries, self.dtype = np.asarray(entries, object), dtype
        self.shape, self.ndim = self.entries.shape, self.entries.ndim

    __add__, __radd__ = _binary(_add)
    __sub__, __rsub__ = _binary(_subtract)
    __mul__, __rmul__ = _binary(_multiply)
    __truediv__, __rtruediv__ = _binary(operator.truediv)
    __floordiv__, __mod__ = _binary(operator.floordiv)[0], _binary(operator.mod)[0]
    __and__, __or__, __eq__ = _binary(_both)[0], _binary(_either)[0], _binary(_equal)[0]
    __lt__, __gt__ = _binary(operator.lt)
    __le__, __ge__ = _binary(operator.le)
    __hash__ = None  # type: ignore[assignment]

    def __bool__(self) -> bool:
        raise TypeError("a kernel's values are not known while it is written")

    def __neg__(self) -> Any:
        return self * -1

    def __invert__(self) -> "Symbols":
        return _each(lambda flag: flag ^ True, self)

    def __pow__(self, exponent: int) -> Any:
        return functools.reduce(operator.mul, [self] * exponent)

    def __getitem__(self, index: Any) -> "Symbols":
        return Symbols(self.entries[index])

    @property
    def mT(self) -> "Symbols":
        return Symbols(self.entries.mT)


def _entrywise(function: Callable[..., Entry]) -> Any:
    # From Python 3.14, a bare partial binds like a method.
    return staticmethod(functools.partial(_each, function))


def _rearranging(function: Any) -> Any:
    def method(x: Symbols | Sequence[Symbols], *arguments: Any, **options: Any) -> Symbols:
        entries = x.entries if isinstance(x, Symbols) else [part.entries for part in x]
        return Symbols(function(entries, *arguments, **options))

    return staticmethod(method)


def _reducing(function: Callable[[Entry, Entry], Entry], **start: Entry) -> Any:
    combine = np.frompyfunc(function, 2, 1, identity=None)

    def method(x: Symbols, axis: Any | None = None, keepdims: bool = False) -> Symbols:
        return Symbols(combine.reduce(x.entries, axis, keepdims=keepdims, **start))

    return staticmethod(method)


def _larger(a: Entry, b: Entry) -> Entry:
    return _where(a > b, a, b)


def _smaller(a: Entry, b: Entry) -> Entry:
    return _where(a < b, a, b)


def _sorted(entries: list[Entry]) -> list[Entry]:
    """Sort through exchanges of neighbours, which need no branch."""
    for sweep in range(len(entries)):
        for i in range(sweep % 2, len(entries) - 1, 2):
            a, b = entries[i : i + 2]
            entries[i : i + 2] = _where(a <= b, a, b), _where(a <= b, b, a)
    return entries


class Namespace:
    """As much of the standard as the fused functions use.

    Some functions here are right only for some inputs. They add those conditions to `assumed`.
    """

    __name__ = "symbols"
    float64, float32, int32, uint32 = "float64", "float32", "int32", "uint32"

    def __init__(self, code: Code, work: Scratch) -> None:
        self.code, self.work, self.assumed = code, work, list[Entry]()
        self.linalg = SimpleNamespace(
            diagonal=lambda x: Symbols(np.linalg.diagonal(x.entries)), eigh=self._eigh
        )

    reshape, broadcast_to, squeeze = map(_rearranging, (np.reshape, np.broadcast_to, np.squeeze))
    concat, stack = map(_rearranging, (np.concatenate, np.stack))
    sum, all, any = (
        _reducing(_add, initial=0),
        _reducing(_both, initial=True),
        _reducing(_either, initial=False),
    )
    max, min = _reducing(_larger), _reducing(_smaller)
    where, maximum, abs = _entrywise(_where), _entrywise(_larger), _entrywise(operator.abs)
    real, imag = (_entrywise(operator.attrgetter(part)) for part in ("real", "imag"))

    def value(self, entry: Entry) -> Value:
        """Return an entry as a vector, even if it is a known number."""
        return (entry if isinstance(entry, Value) else self.code.constant(float(entry))).spread(
            self.code.lanes
        )

    def zeros(self, shape: Shape, **_: Any) -> Symbols:
        return Symbols(np.zeros(shape))

    def ones(self, shape: Shape, **_: Any) -> Symbols:
        return Symbols(np.ones(shape))

    def zeros_like(self, x: Symbols) -> Symbols:
        return self.zeros(x.shape)

    def arange(self, *bounds: int, **_: Any) -> Symbols:
        return Symbols(np.arange(*bounds))

    def astype(self, x: Symbols, _dtype: str, **_: Any) -> Symbols:
        """Convert flags to numbers. There is only one real dtype, so other entries stay as they are."""
        return _each(lambda v: _where(v, 1, 0) if isinstance(v, Value) and v.element == FLAG else v, x)

    def matmul(self, a: Symbols, b: Symbols) -> Any:
        if a.ndim == 1 or b.ndim == 1:
            return self.sum(a * b, -1) if b.ndim == 1 else self.sum(a[:, None] * b, -2)
        return self.sum(a[..., None] * b[..., None, :, :], -2)

    def isfinite(self, x: Symbols) -> Any:
        return self.abs(x) < math.inf

    def sqrt(self, x: Symbols) -> Symbols:
        return _each(lambda v: v.sqrt() if isinstance(v, Value) else math.sqrt(v), x)

    def hypot(self, a: Symbols, b: Symbols) -> Symbols:
        lengths = self.sqrt(a * a + b * b)
        self.assumed += self.isfinite(lengths).entries.flat
        return lengths

    def nextafter(self, x: Symbols, toward: Symbols) -> Symbols:
        self.assumed += ((x > 0) & (toward > x)).entries.flat
        return _each(lambda v: (self.value(v).view(self.code.real_bits) + 1).view(self.code.real), x)

    def sin(self, x: Symbols, quarter_turns: int = 0) -> Symbols:
        self.assumed += (self.abs(x) < elementary.LARGEST_ANGLE).entries.flat
        return _each(lambda v: elementary.sine(self.value(v), quarter_turns), x)

    def cos(self, x: Symbols) -> Symbols:
        return self.sin(x, 1)

    def atan2(self, y: Symbols, x: Symbols) -> Symbols:
        self.assumed += (self.abs(y) + self.abs(x) > 0).entries.flat
        return _each(lambda a, b: elementary.arctangent(self.value(a), self.value(b)), y, x)

    def sort(self, x: Symbols, axis: int) -> Symbols:
        assert (x.ndim, axis) == (1, -1)
        return Symbols(_sorted(list(x.entries)))

    def _eigh(self, x: Symbols) -> tuple[Symbols, Symbols]:
        """Decompose x by Jacobi's SVD of a shifted x, which is positive definite with the same vectors."""
        n, size = x.shape[-1], self.sqrt(self.sum(x * x))
        identity, order = Symbols(np.eye(n)), self.code.index(n)
        self.assumed += self.isfinite(size).entries.flat
        shifted = (x / self.where(size > 0, size, 1) + 2 * identity) * (1 / 3)
        w, v = (Matrix.scratch(self.work, n, n, self.code.lanes) for _ in range(2))
        for i, j in np.ndindex(n, n):
            w.set(i, j, self.value(shifted.entries[i, j]))
            v.set(i, j, self.value(i == j))
        jacobi.orthogonalise(w, order, v.get(0, 0) > 0.0, v)
        vectors = Symbols([[v.get(i, j) for j in range(n)] for i in range(n)])
        return self.sum(vectors * self.matmul(x, vectors), 0), vectors
