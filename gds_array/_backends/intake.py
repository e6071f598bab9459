"""The rules that every function with array arguments shares, written once."""

import math
from typing import Any

import numpy as np

from gds_array._backends import host, memory, select
from gds_array._backends.namespace import EPS, Namespace
from gds_array._typing import Array, Shape

_SMALLER = "work on a smaller batch at a time, or pass a Dask array"
_COMPLEX = {"complex64": "float32", "complex128": "float64"}


def broadcast(a: Shape, b: Shape) -> Shape | None:
    rank = max(len(a), len(b))
    pairs = list(zip((1,) * (rank - len(a)) + a, (1,) * (rank - len(b)) + b, strict=True))
    if any(i != j and i != 1 and j != 1 for i, j in pairs):
        return None
    return tuple(j if i == 1 else i for i, j in pairs)


def located(message: str, index: Shape, core: int) -> ValueError:
    """An error about one entry. It keeps its parts, so that a chunk can shift the index."""
    error = ValueError(f"{message} at index {index[0] if len(index) == 1 else index}" if index else message)
    error.parts = message, index, core  # type: ignore[attr-defined]
    return error


class Intake:
    """One call: converts and checks its arguments, and hands its result back.

    A failed value check raises when values can be read. Under tracing it is remembered,
    and `finish` turns the matrices concerned into NaN. The result's dtype is promoted
    from all arguments, or taken from the one that `follow` names.
    """

    def __init__(
        self, check: bool, arguments: dict[str, Any], *, complex_ok: str = "", follow: str = ""
    ) -> None:
        xp = select.for_arrays(arguments)
        self.check = check
        self.batch: Shape = ()
        self._ok: Array = None
        self._batches: dict[str, Shape] = {}
        self._arrays: dict[str, Array] = {}
        self._floats: dict[str, str] = {}
        for name, value in arguments.items():
            if value is None:
                raise TypeError(f"{name} must be an array, got None")
            self._admit(xp, name, value, name == complex_ok)
        names = {kind for name, kind in self._floats.items() if follow in ("", name)}
        if len(names) > 1:
            names = {"float64" if "float64" in names else "float32"}
        self.xp = xp.using(names.pop() if names else xp.default_float())

    def _admit(self, xp: Namespace, name: str, value: Any, complex_ok: bool) -> None:
        foreign = xp.library != "numpy" and select.library_of(value) is None
        if foreign and xp.staging and xp.library == "torch":
            value = xp.asarray(value, xp.widest().dtype)
        elif foreign or xp.library == "numpy":
            value = host.to_numpy(name, value)
        kind = value.dtype.name if foreign and isinstance(value, np.ndarray) else xp.name(value.dtype)
        if kind.startswith("complex") and not complex_ok:
            raise TypeError(f"{name} must be real, got complex dtype {kind}")
        if kind in EPS or kind in _COMPLEX:
            if not foreign:  # like a scalar, a list takes the dtype of the arrays beside it
                self._floats[name] = _COMPLEX.get(kind, kind)
        elif not kind.startswith(("int", "uint", "bool")):
            raise TypeError(f"{name} must hold integers or floats of up to 64 bits, got dtype {kind}")
        if foreign and isinstance(value, np.ndarray):
            widest = xp.widest().working
            value = xp.adopt(
                value.astype(np.result_type(widest, "complex64") if kind in _COMPLEX else widest)
            )
        self._arrays[name] = value

    def raw(self, name: str) -> Array:
        """The argument as an array of the call's library, in its own dtype."""
        return self._arrays[name]

    def precision(self, name: str, otherwise: str = "") -> str:
        """The dtype that the argument was rounded to; for integers and lists, the working one."""
        return self._floats.get(name, otherwise or self.xp.working)

    def tolerance(self, name: str, n: int) -> float:
        """What rounding explains in an n by n result: its storage, then its computation."""
        stored = EPS[self.precision(name)]
        return 2 * math.sqrt(n) * stored + (64 + 8 * n) * min(stored, EPS["float32"])

    def take(
        self, name: str, core: int, *, square: bool = False, finite: bool = True, value: Array = None
    ) -> Array:
        """The argument (or `value`, made from it) in the working dtype, with `core` axes after the batch."""
        x = self._arrays[name] if value is None else value
        shape = tuple(x.shape)
        # A broadcast view or a mapped file can be larger than memory.
        memory.require(shape, self.xp.working, self.xp.capacity, _SMALLER)
        x = self.xp.cast(x)
        if len(shape) < core or (square and shape[-1] != shape[-2]):
            wanted = "(..., n, n)" if square else "(..., m, n)" if core == 2 else "(..., n)"
            raise ValueError(f"{name} must have shape {wanted}, got {shape}")
        own = shape[: len(shape) - core]
        batch = broadcast(self.batch, own)
        if batch is None:
            others = ", ".join(f"{other} has {axes}" for other, axes in self._batches.items())
            raise ValueError(
                f"{name} must have batch axes that broadcast with the others ({others}), got {own}"
            )
        self.batch, self._batches[name] = batch, own
        if finite:
            self.require_finite(name, x, core)
        return x

    def matrices(self, name: str, *, finite: bool = True) -> Array:
        """Square matrices of order 1 or more."""
        x = self.take(name, 2, square=True, finite=finite)
        if x.shape[-1] == 0:
            raise ValueError(f"{name} must have shape (..., n, n) with n at least 1, got {tuple(x.shape)}")
        return x

    def require_finite(self, name: str, x: Array, core: int, witness: Array = None) -> None:
        """`witness` is a smaller array that is finite only if `x` is."""
        xp = self.xp
        if not self.check:
            return
        x = xp.constant(x)
        # A sum is one cheap pass, and is finite only if every term is.
        witness = xp.constant(witness) if witness is not None and xp.concrete(witness) else x
        if not (xp.concrete(x) and bool(xp.isfinite(xp.sum(witness)))):
            self.require(
                xp.isfinite(x), f"{name} must be finite, with no NaN, infinity or missing value", x, core
            )

    def require(self, ok: Array, rule: str, got: Array, core: int = 0, label: str = "") -> None:
        """Demand `ok`, which has the shape of `got`: batch axes and then `core` more."""
        xp = self.xp
        if not xp.concrete(ok):
            ok = xp.all(ok, axis=tuple(range(-core, 0))) if core else ok
            self._ok = ok if self._ok is None else self._ok & ok
        elif not bool(xp.all(ok)):
            first = int(xp.argmin(xp.astype(xp.reshape(ok, (-1,)), xp.int8)))
            index = tuple(int(i) for i in np.unravel_index(first, tuple(ok.shape)))
            value = complex(xp.reshape(xp.constant(got), (-1,))[first])
            raise located(f"{rule}, got {label}{value if value.imag else value.real:.15g}", index, core)

    def reserve(self, *core: int, remedy: str = _SMALLER) -> None:
        memory.require((*self.batch, *core), self.xp.result, self.xp.capacity, remedy)

    def finish(self, result: Array, core: int = 2) -> Array:
        xp = self.xp
        if self._ok is not None:
            result = xp.where(self._ok[(..., *[None] * core)], result, math.nan)
        return xp.cast(result, xp.result)


def given(**arguments: Any) -> dict[str, Any]:
    """The optional arguments that were passed."""
    return {name: value for name, value in arguments.items() if value is not None}
