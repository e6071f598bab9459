"""The array operations that `_core` uses beside the standard namespace."""

import math
from collections.abc import Callable
from typing import Any

from gds_array import _tuning
from gds_array._typing import Array, Device, DType, Shape

#: The floating dtypes, by their names, which are the same in every library.
EPS = {"float64": 2.0**-52, "float32": 2.0**-23, "float16": 2.0**-10, "bfloat16": 2.0**-7}


class Operations:
    """What the standard leaves open, or what some library does much better in its own way.

    `xp` is the library's plain Array API namespace. The methods here are written against it,
    and a backend overrides those that its library needs to.
    """

    xp: Any
    #: Where new arrays go.
    device: Device
    #: The name of the dtype that is computed in, float32 or float64; that dtype; its spacing at 1.
    working: str
    dtype: DType
    eps: float
    #: Whether the call's result is rounded to half precision.
    ends_in_half = False
    on_cpu = False
    #: Whether a compiler joins the steps.
    compiles = False
    #: Whether `solve_upper` is there. Most libraries' solvers would wait for the device.
    solves_triangles = False
    #: Whether any array may be assigned to a slice of a new one.
    can_assign = False
    #: Whether an array from one call is safe to use in later ones, so that `cached` can keep it.
    can_cache = False

    def cached(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(self, *arguments)`, a small constant. It may be shared, so never change or return it."""
        return function(self, *arguments)

    # A tracer may give a symbol for a length. To compare one would fail, or put a guard in the user's graph.

    def known(self, number: Any) -> int | None:
        """An integer's value; None for a symbol."""
        return int(number)

    def count(self, shape: Shape) -> int:
        """The entries of a shape, to choose by. A symbol counts as many."""
        total = 1
        for length in shape:
            known = self.known(length)
            total *= _tuning.SYMBOLIC_LENGTH if known is None else known
        return total

    def dtype_named(self, name: str) -> DType:
        return getattr(self.xp, name)

    def cast(self, x: Array, name: str | None = None) -> Array:
        """`x` in the named dtype, by default the working one. It is copied only if it must be."""
        return self.xp.astype(x, self.dtype_named(name or self.working), copy=False)

    def stop_gradient(self, x: Array) -> Array:
        """`x`, hidden from differentiation."""
        return x

    # New arrays get the working dtype and the call's device, so that no function can lose either.

    def asarray(self, values: Any, dtype: DType = None) -> Array:
        return self.xp.asarray(values, dtype=self.dtype if dtype is None else dtype, device=self.device)

    def empty(self, shape: Shape, dtype: DType = None) -> Array:
        return self.xp.empty(shape, dtype=self.dtype if dtype is None else dtype, device=self.device)

    def zeros(self, shape: Shape) -> Array:
        return self.xp.zeros(shape, dtype=self.dtype, device=self.device)

    def ones(self, shape: Shape) -> Array:
        return self.xp.ones(shape, dtype=self.dtype, device=self.device)

    def filled(self, values: Any, dtype: DType) -> Array:
        """A short vector, with no copy from the host: that waits for the device, and spoils a CUDA graph."""
        return self.xp.concat(
            [self.xp.full((1,), value, dtype=dtype, device=self.device) for value in values]
        )

    def eye(self, rows: int, columns: int | None = None, k: int = 0) -> Array:
        # By comparison, since not every library's own takes an offset.
        diagonals = self.arange(rows if columns is None else columns) - self.arange(rows)[:, None]
        return self.cast(diagonals == k)

    def arange(self, *bounds: int, dtype: DType = None) -> Array:
        """Indices: int32 by default."""
        return self.xp.arange(*bounds, dtype=self.xp.int32 if dtype is None else dtype, device=self.device)

    # 32-bit words, for the random stream.

    @property
    def word(self) -> DType:
        return self.xp.uint32

    def words(self, values: Any) -> Array:
        """A short vector of words, from integers below 2**32."""
        return self.asarray(values, self.word)

    def rotate_left(self, x: Array, bits: int) -> Array:
        """This may overwrite `x`."""
        wrapped = self.shift_right(x, 32 - bits)
        x <<= bits
        x |= wrapped
        return x

    def shift_right(self, x: Array, bits: int) -> Array:
        """The logical shift, which brings in zeros."""
        return x >> bits

    # Arithmetic and indexing.

    def matmul(self, a: Array, b: Array) -> Array:
        """The product at the dtype's full precision, whatever the user allows their own products."""
        return self.xp.matmul(a, b)

    def final_product(self, a: Array, b: Array) -> Array:
        """A product of data that is then rounded to the call's dtype, and so need be no better than that."""
        return self.matmul(a, b)

    def dots(self, a: Array, b: Array) -> Array:
        """Accurate dot products along the last axis."""
        return self.xp.sum(a * b, axis=-1)

    def as_complex(self, pairs: Array, conjugate: bool) -> Array:
        """From real and imaginary parts along a last axis of 2. It may share their memory."""
        kind = self.dtype_named("complex128" if self.working == "float64" else "complex64")
        return self.xp.astype(pairs[..., 1], kind) * (-1j if conjugate else 1j) + pairs[..., 0]

    def multiply_add(self, a: Array, b: Array, c: Array) -> Array:
        return a * b + c

    def add_to(self, x: Array, span: slice, block: Array) -> Array:
        """`x` with `block` added in the rows and columns `span`. This may overwrite `x`."""
        first = span.start or 0
        span = slice(first, first + block.shape[-1])  # the standard allows no stop past the end
        x[..., span, span] += block
        return x

    def set_in_rows(self, x: Array, columns: Array, values: Array) -> Array:
        """`x` with `values[..., i]` at (i, `columns[i]`). This may overwrite `x`."""
        return self.xp.where(self.arange(x.shape[-1]) == columns[:, None], values[..., None], x)

    def gather(self, x: Array, indices: Array) -> Array:
        """Entries of the last axis, for indices known to be in range."""
        return self.xp.take(x, indices, axis=-1)

    def move_axis(self, x: Array, source: int, destination: int) -> Array:
        return self.xp.moveaxis(x, source, destination)

    def concat(self, parts: list[Array], axis: int) -> Array:
        return self.xp.concat(parts, axis=axis)

    def unstack(self, x: Array) -> Any:
        """The subarrays along the first axis."""
        return self.xp.unstack(x)

    # Factorisations. A library may offer a cheaper form, or one that does not wait for the device.

    def solved(self, solver: Callable[[Array], Any], x: Array) -> Any:
        """`solver(x)` for (..., m, n), on no more matrices at once than an accelerator's solvers take.

        Its result is an array, or a tuple of them.
        """
        xp, batch, step = self.xp, x.shape[:-2], _tuning.SOLVER_BATCH
        count = None if self.on_cpu else self.known(math.prod(batch))
        if count is None or count <= step:
            return solver(x)
        flat = xp.reshape(x, (count, *x.shape[-2:]))
        results = [solver(flat[first : min(first + step, count), ...]) for first in range(0, count, step)]

        def joined(parts: Any) -> Array:
            return xp.reshape(xp.concat(parts, axis=0), (*batch, *parts[0].shape[1:]))

        is_one = not isinstance(results[0], tuple)
        return joined(results) if is_one else tuple(joined(parts) for parts in zip(*results, strict=True))

    def inverse(self, x: Array) -> Array:
        return self.solved(self.xp.linalg.inv, x)

    def cholesky(self, x: Array) -> Array:
        return self.solved(self.xp.linalg.cholesky, x)

    def triangular_factor(self, x: Array) -> Array:
        """The R of a reduced QR."""
        return self.solved(self.xp.linalg.qr, x)[1]

    def solve_upper(self, upper: Array, b: Array) -> Array:
        """The solution of `upper @ x = b`. Entries below the diagonal are not read."""
        raise NotImplementedError
