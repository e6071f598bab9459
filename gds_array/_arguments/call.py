"""The rules that every function with array arguments shares, written once."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gds_array._arguments import memory, operands
from gds_array._arguments.operands import Operand
from gds_array._backends.base import Backend
from gds_array._backends.dtypes import EPS
from gds_array._errors import EntryError
from gds_array._typing import Array, Shape

#: Advice for the error about NaN, in the functions that mix each column by itself.
GAPS = "with check=False, a NaN spoils its own column and no other"


class Call:
    """One call: converts and checks its array arguments, and hands its result back.

    A failed value check raises when values can be read. Under tracing it is remembered,
    and `finish` turns the matrices concerned into NaN.
    """

    #: The backend, for the dtype of the result.
    backend: Backend
    #: The arguments, converted and checked. An optional one that was left out is None.
    arrays: list[Array]
    #: The batch axes that they broadcast to.
    batch: Shape
    #: Under tracing, which items of the batch have passed all their checks so far.
    _valid: Array | None = None

    def __init__(
        self, backend: Backend, declared: dict[str, Operand], values: Sequence[Any], check: bool
    ) -> None:
        self.check, self.arrays = check, list(values)
        arrays, given, kinds, batches, result = self.arrays, [], {}, {}, None
        for i, name in enumerate(declared):
            operand = declared[name]
            if arrays[i] is None and operand.optional:
                continue
            arrays[i], kind = operands.convert(backend, name, operand, arrays[i])
            kinds[name] = kind
            if operand.rank is not None:
                batches[name] = operands.batch_axes(name, operand, tuple(arrays[i].shape))
            if kind != result and kind is not None and operand.sets_dtype:
                result = kind if result is None else "float64" if "float64" in (kind, result) else "float32"
            given.append((i, name, operand))
        self.backend = backend = backend.using(result or backend.dtypes.default_float())
        self.batch = operands.broadcast(backend, batches) if batches and any(batches.values()) else ()
        for i, _, operand in given:
            # A broadcast view or a mapped file can be larger than memory.
            memory.require_room(backend, arrays[i].shape, backend.working)
            if not operand.uncast:
                arrays[i] = backend.cast(arrays[i])
        self._given, self._rounded_to = given, kinds

    def require_finite_operands(self) -> None:
        for i, name, operand in self._given if self.check else ():
            if not operand.checks_itself:
                self.require_finite(name, self.arrays[i], operand.rank)

    def rounded_to(self, name: str) -> str | None:
        """Return the floating dtype that an argument came in.

        Integers have none, and nor has a list beside another library's array.
        """
        return self._rounded_to[name]

    def spacing(self, name: str) -> float:
        """Return the relative spacing of an argument's values: its own dtype's, or else the working one's."""
        return EPS[self._rounded_to[name] or self.backend.working]

    def tolerance(self, name: str, n: int) -> float:
        """Return the error that rounding explains in an n by n argument.

        Storing it moves each row by about one spacing, and the n rows add in quadrature. It was
        computed in float32 or better, by sums of n terms and a few dozen further steps.
        """
        stored = self.spacing(name)
        return 2 * math.sqrt(n) * stored + (64 + 8 * n) * min(stored, EPS["float32"])

    def require_finite(
        self, name: str, x: Array, rank: int | None, witness: Array | None = None, remedy: str = ""
    ) -> None:
        """Demand that x is finite. A `witness` is a smaller array that is finite only if x is."""
        backend = self.backend
        witness = x if witness is None else witness
        if self.check and not (backend.is_readable(witness) and backend.total_is_finite(witness)):
            finite = backend.xp.isfinite(backend.stop_gradient(x))
            rule = "must be finite, with no NaN, infinity or missing value"
            self.require(name, finite, rule, x, x.ndim if rank is None else rank, remedy=remedy)

    def holds(self, ok: Array) -> bool:
        """Return whether `ok` can be read and is all true, so that no message needs to be worked out."""
        return self.backend.is_readable(ok) and self.backend.all_true(ok)

    def require(
        self, name: str, ok: Array, rule: str, got: Array, rank: int = 0, label: str = "", remedy: str = ""
    ) -> None:
        """Demand that all of `ok` is true, or else name the `rule` and the first bad entry of `got`.

        `ok` and `got` have one shape: the argument's batch axes, and then `rank` more.
        """
        backend, xp = self.backend, self.backend.xp
        if not backend.is_readable(ok):
            ok = xp.all(ok, axis=tuple(range(-rank, 0))) if rank else ok
            self._valid = ok if self._valid is None else self._valid & ok
        elif not backend.all_true(ok):
            first = int(xp.argmin(xp.astype(xp.reshape(ok, (-1,)), xp.int8)))
            index = tuple(int(i) for i in np.unravel_index(first, tuple(ok.shape)))
            value = complex(xp.reshape(backend.stop_gradient(got), (-1,))[first])
            raise EntryError(
                name, f"{rule}, got {label}{value if value.imag else value.real:.15g}", index, remedy
            )

    def require_room(self, *axes: int, remedy: str = memory.SMALLER_BATCH) -> None:
        """Refuse a result that cannot fit in memory, given its axes after the batch."""
        memory.require_room(self.backend, self.batch + axes, self.backend.result, remedy)

    def finish(self, result: Array, rank: int = 2) -> Array:
        """Return a result in the call's dtype. It has `rank` axes after the batch."""
        backend = self.backend
        if self._valid is not None:
            result = backend.xp.where(self._valid[(..., *[None] * rank)], result, math.nan)
        return backend.contiguous(backend.cast(result, backend.result))
