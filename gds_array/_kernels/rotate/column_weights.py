"""The twins of `turn` and `undo` in `_core.column_weights`, with another column of the table in each lane.

Each works out a column's rotation afresh. Keeping the rotations would take several times the table's memory.
"""

from typing import NamedTuple

import numpy as np

from gds_array._backends.base import Backend
from gds_array._backends.dtypes import ITEMSIZE
from gds_array._compiler.job import Job, array, integer, register_lanes
from gds_array._compiler.language import Code, Element, Fixed, Memory, Scratch, Value, ValueLike, Variable
from gds_array._core.column_weights import Spans
from gds_array._kernels.batched import jacobi
from gds_array._kernels.matrix import Matrix, dot, fill, long_sum, product_entry, set_identity
from gds_array._kernels.rotate import weighting
from gds_array._kernels.rotate.tables import Strided, copy_table, strided
from gds_array._kernels.shuffles import in_any
from gds_array._typing import Array

#: A strip is this many registers wide, so that each visit to a row of a copy uses whole cache lines.
_REGISTERS = 4


class Shared(NamedTuple):
    """The kernel's arguments for `Spans`, without the columns that do not count. Both matrices are (n, q)."""

    design: Memory
    basis: Memory
    weights: weighting.Weights
    n: Value
    q: Value


class _Strip:
    """The scratch memory for one strip of columns, and the steps on it, in the notation of the portable code.

    Call `load`, `orthonormalise`, `align` and `turn` in that order, and then `undo` for each copy. They reuse
    memory: `along` holds first a basis of the column's span and then (U + V) (I + C)^-1, and `z` ends as the
    turned column.
    """

    def __init__(self, work: Scratch, shared: Shared) -> None:
        n, q, lanes = shared.n, shared.q, _REGISTERS * work.code.lanes
        self.code, self.shared, self.n, self.q, self.lanes = work.code, shared, n, q, lanes
        self.x, self.r, self.z, self.change = (Matrix.scratch(work, n, 1, lanes) for _ in range(4))
        self.u, self.v, self.along = (Matrix.scratch(work, n, q, lanes) for _ in range(3))
        self.overlaps, self.turns = (Matrix.scratch(work, q, q, lanes) for _ in range(2))
        self.parts = Matrix.scratch(work, q, 2, lanes)
        self.given = work.take(n * (8 // work.code.itemsize), lanes)  # The weights may be float64.

    def _gather(self, target: Memory, table: Strided, element: Element, left: Value, used: Value) -> None:
        """Copy the strip's columns, row by row. Lanes past the last column repeat it."""
        code, lanes, size = self.code, self.lanes, element.width // 8
        is_whole = used.equals(lanes) & table.column_step.equals(size)
        for i in code.range(0, self.n):
            row = target.address + i * (lanes * size)
            with code.when(is_whole):
                code.store(row, table.read(i, left, element, lanes))
                for line in range(0, lanes * size, 64):  # The processor cannot foresee so many rows.
                    code.prefetch(table.address(i, left + lanes) + line, for_writing=False)
            for lane in code.range(0, code.index(0).where(is_whole, lanes)):
                code.store(row + lane * size, table.read(i, left + lane.at_most(used - 1), element))

    def load(self, x: Strided, weights: Strided, weight: Element, left: Value, used: Value) -> None:
        """Read x, r, and z before it is centred, which is measured from each column's most precise row."""
        code, n = self.code, self.n
        self._gather(self.x.memory, x, code.real, left, used)
        self._gather(self.given, weights, weight, left, used)

        def given(i: ValueLike) -> Value:
            row = code.load(self.given.address + i * (self.lanes * weight.width // 8), weight, self.lanes)
            return row.to(max(weight, code.real))  # This is the wider of the two types.

        largest, level = Variable(given(0)), Variable(self.x.get(0, 0))
        for i in code.range(1, n):
            level.value = self.x.get(i, 0).where(given(i) > largest.value, level.value)
            largest.value = given(i).at_least(largest.value)
        scale = 1.0 / largest.value.sqrt()
        for i in code.range(0, n):
            root = (given(i).sqrt() * scale).to(code.real)
            self.r.set(i, 0, root.where(root > 0.0, float("nan")))
            self.z.set(i, 0, (self.x.get(i, 0) - level.value) * self.r.get(i, 0))

    def _subtract(
        self, target: Matrix, j: Value | int, source: Matrix, c: Value | int, amount: Value
    ) -> None:
        for i in self.code.range(0, self.n):
            target.set(i, j, target.get(i, j) - source.get(i, c) * amount)

    def _dot(self, a: Matrix, c: Value | int, b: Matrix, j: Value | int) -> Value:
        return long_sum(lambda i: a.get(i, c) * b.get(i, j), self.n, self.lanes)

    def orthonormalise(self) -> None:
        """Put a basis of each column's span into `along`, and take the weighted mean out of z."""
        code, n, basis = self.code, self.n, self.along
        fill(basis, n, self.q, lambda i, j: self.r.get(i, 0) * self.shared.design[i * self.q + j])
        for j in code.range(0, self.q):
            for _ in code.repeat(2):  # Gram-Schmidt twice is as accurate as Householder QR.
                for c in code.range(0, j):
                    self._subtract(basis, j, basis, c, self._dot(basis, c, basis, j))
            inverse = 1.0 / self._dot(basis, j, basis, j).sqrt()
            for i in code.range(0, n):
                basis.set(i, j, basis.get(i, j) * inverse)
        self._subtract(self.z, 0, basis, 0, self._dot(basis, 0, self.z, 0))

    def align(self, failed: Memory) -> None:
        """Find the principal vectors U and V, and (U + V) (I + C)^-1, in which C is then diagonal."""
        code, n, q, shared = self.code, self.n, self.q, Matrix(self.shared.basis, self.q, 1)
        fill(self.overlaps, q, q, lambda c, j: self._dot(self.along, j, shared, c))
        set_identity(self.turns, q)
        jacobi.orthogonalise(self.overlaps, q, self.turns.get(0, 0) > 0.0, self.turns)
        fill(self.u, n, q, lambda i, j: product_entry(self.along, i, self.turns, j, q))
        for j in code.range(0, q):
            cosine = dot(self.overlaps, j, self.overlaps, j, q).sqrt()
            with code.when(in_any(cosine < jacobi.eps_of(code) ** 0.5)):  # Jacobi gives it no sure direction.
                failed[0] = code.constant(1.0)
            inverse, share = 1.0 / cosine, 1.0 / (1.0 + cosine)
            for i in code.range(0, n):
                self.v.set(i, j, dot(self.overlaps, j, shared.transposed, i, q) * inverse)
                self.along.set(i, j, (self.u.get(i, j) + self.v.get(i, j)) * share)

    def turn(self) -> None:
        """Replace z by the column with equal weights."""
        code, z, parts, weights = self.code, self.z, self.parts, self.shared.weights
        for j in code.range(0, self.q):
            parts.set(j, 0, self._dot(self.u, j, z, 0))
            self._subtract(z, 0, self.u, j, parts.get(j, 0))
        fill(parts.corner(0, 1), self.q, 1, lambda j, _: self._dot(self.v, j, z, 0))
        for j in code.range(0, self.q):
            self._subtract(z, 0, self.along, j, parts.get(j, 1))
            self._subtract(z, 0, self.v, j, 0.0 - parts.get(j, 0))
        fill(z, self.n, 1, lambda i, _: z.get(i, 0) * weights.inverse[i])
        weights.turn(z.memory, self.lanes, self.n)

    def undo(self, copy: Matrix) -> None:
        """Replace a rotated copy of z, whose rows are contiguous, by the copy of x. `r` must hold 1 / r."""
        code, n, change, weights = self.code, self.n, self.change, self.shared.weights

        def row(i: Value) -> Memory:
            return copy.memory.at(i * copy.row_step, self.lanes)

        def note_change(i: Value) -> Value:
            change.set(i, 0, row(i)[0] - self.z.get(i, 0))
            return change.get(i, 0) * weights.v[i]

        total = long_sum(note_change, n, self.lanes) * weights.reciprocal
        fill(change, n, 1, lambda i, _: change.get(i, 0) - total * (weights.v[i] + 1.0))
        fill(self.parts, self.q, 1, lambda j, _: self._dot(self.u, j, change, 0))
        for i in code.range(0, n):
            entry = change.get(i, 0) - product_entry(self.along, i, self.parts, 0, self.q)
            row(i)[0] = entry * self.r.get(i, 0) + self.x.get(i, 0)


def strips(
    code: Code,
    first: Value,
    stop: Value,
    work: Scratch,
    *,
    out: Memory,
    failed: Memory,
    x: Strided,
    weights: Strided,
    shared: Shared,
    columns: Value,
    count: Value,
    weight_bits: Fixed[int],
) -> None:
    """If `count` is 0, write the turned table to `out`. Otherwise undo that on its `count` copies there."""
    strip, n = _Strip(work, shared), shared.n
    lanes, one = strip.lanes, code.index(1)
    ragged = Matrix(work.take(n * lanes), code.index(lanes), one)
    for item in code.range(first, stop):
        left = item * lanes
        used, table = (columns - left).at_most(lanes), Matrix(out.at(left), columns, one)
        strip.load(x, weights, Element(True, weight_bits), left, used)
        strip.orthonormalise()
        strip.align(failed)
        strip.turn()
        turned = Matrix(strip.z.memory.at(0, 0), code.index(lanes), one)
        with code.when(count.equals(0)):
            copy_table(code, turned, table, n, used)
        fill(strip.r, n.where(count > 0, 0), 1, lambda i, _: 1.0 / strip.r.get(i, 0))
        for number in code.range(0, count):
            copy = table.corner(number * n, 0)
            # The rows lie too far apart for the processor to foresee the next copy.
            for i in code.range(0, n):
                for line in range(0, lanes * code.itemsize + 1, 64):
                    code.prefetch(copy.corner(n + i, 0).memory.address + line)
            with code.when(used.equals(lanes)):
                strip.undo(copy)
            with code.when(used < lanes):
                copy_table(code, turned, ragged, n, code.index(lanes))
                copy_table(code, copy, ragged, n, used)
                strip.undo(ragged)
                copy_table(code, ragged, copy, n, used)


def _run(backend: Backend, out: Array, count: int, x: Array, weights: Array, spans: Spans) -> bool:
    """Launch the kernel, and return whether it found every column's rotation."""
    memory, (n, columns), failed = backend.memory, x.shape, np.zeros(1, backend.working)
    q = int(memory.to_numpy(spans.kept).sum())
    design, basis = (
        array(np.ascontiguousarray(memory.to_numpy(a)[:, :q])) for a in (spans.design, spans.basis)
    )
    table, own = (strided(memory.to_numpy(a)) for a in (x, weights))
    shared = Shared(design, basis, weighting.weights_of(backend, spans.roots), integer(n), integer(q))
    lanes = _REGISTERS * register_lanes(backend)
    Job(backend, -(-columns // lanes), n * lanes * (q * q + count)).run(
        strips,
        out=array(out),
        failed=array(failed),
        x=table,
        weights=own,
        shared=shared,
        columns=integer(columns),
        count=integer(count),
        weight_bits=8 * ITEMSIZE[backend.dtypes.name(weights.dtype)],
    )
    return not failed[0]


def turn(backend: Backend, x: Array, weights: Array, spans: Spans) -> Array | None:
    """Return the table with equal weights, or None if a span is nearly perpendicular to the shared one."""
    out = backend.memory.buffer(x.shape)
    return backend.memory.from_buffer(out) if _run(backend, out, 0, x, weights, spans) else None


def undo(backend: Backend, copies: Array, x: Array, weights: Array, spans: Spans) -> Array:
    """Return the copies of x, given those of the turned table, which this overwrites if it can."""
    copies = backend.cast(copies)  # NumPy 2.1.0 may widen float32 outside the main thread.
    out = backend.memory.dense(copies) if backend.can_assign else np.array(copies, order="C")
    _run(backend, out, copies.shape[0], x, weights, spans)
    return backend.memory.from_buffer(out)
