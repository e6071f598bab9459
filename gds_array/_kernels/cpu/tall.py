"""The twin of `_core.frames.scatter`: each lane of a vector is another row.

Write Z = [e, K, G], whose first `known` columns are orthogonal, and let B be the coefficients of
the normals G on those. The rest of G has the Gram matrix R'R, so with M = R^-1 T the result
is `fixed` + Z [-B M; M]. That takes two passes over Z, which goes by blocks of rows, transposed.
"""

from typing import NamedTuple

from gds_array._kernels.cpu.lanes import Matrix
from gds_array._kernels.cpu.simd import Code, Memory, Operand, Value, Variable

_ROWS = 256  # in a block, which stays in the first-level cache
_REGISTERS = 4  # per value, so that several chains of arithmetic overlap


def workspace(known: int, rank: int, columns: int) -> int:
    """Reals of scratch memory."""
    order = known + rank
    return (order + 1) * _ROWS + order * (order + columns)


class _Blocks(NamedTuple):
    """Z in memory, and the scratch memory for one block of it."""

    design: Memory
    normals: Memory
    known: Value
    rank: Value
    scratch: Memory

    def column(self, j: Operand) -> Memory:
        return self.scratch.at(j * _ROWS, _REGISTERS * self.scratch.code.lanes)

    def load(self, top: Value, rows: Value) -> Value:
        """Fill the block and pad it with zeros. Returns the vectors in a column."""
        code, lanes, p = top.code, self.column(0).lanes, self.known - 1
        vectors = (rows + (lanes - 1)) // lanes
        for j in code.range(0, self.known + self.rank):
            self.column(j)[vectors - 1] = code.constant(0.0)
        for i in code.range(0, rows):
            self.scratch[i] = code.constant(1.0)
        for source, first, count in ((self.design, 1, p), (self.normals, self.known, self.rank)):
            for j in code.range(0, count):
                for i in code.range(0, rows):
                    self.scratch[(first + j) * _ROWS + i] = source[(top + i) * count + j]
        return vectors


def _subtract_products(
    value: Value, a: Matrix, i: Value, b: Matrix, j: Value, rows: tuple[Operand, Operand]
) -> Value:
    """`value` less column i of a times column j of b, over those rows."""
    rest = Variable(value)
    for row in value.code.range(*rows):
        rest.value -= a.get(row, i) * b.get(row, j)
    return rest.value


def _weights(
    r: Matrix, t: Matrix, weights: Matrix, n: Value, known: Value, order: Value, columns: Value
) -> None:
    """From the upper triangle of Z'Z in r, in the columns of G: Cholesky's steps, then back substitution."""
    code = n.code
    root = n.to(code.real).sqrt()
    for j in code.range(0, known):
        for i in code.range(0, j + 1):
            r.set(i, j, code.constant(1.0).where(i.equals(j), 0.0))
    r.set(0, 0, root)
    for j in code.range(known, order):
        r.set(0, j, r.get(0, j) / root)
        for i in code.range(known, j):
            r.set(i, j, _subtract_products(r.get(i, j), r, i, r, j, (0, i)) / r.get(i, i))
        r.set(j, j, _subtract_products(r.get(j, j), r, j, r, j, (0, j)).sqrt())
    for j in code.range(0, columns):
        for i in code.range(order - 1, -1, -1):
            wanted = t.get((i - known).at_least(0), j).where(i > known - 1, 0.0)
            weights.set(
                i, j, _subtract_products(wanted, r.transposed, i, weights, j, (i + 1, order)) / r.get(i, i)
            )


def copies(
    code: Code,
    *,
    out: Memory,
    normals: Memory,
    fixed: Memory,
    fixed_row_step: Value,
    t: Memory,
    design: Memory,
    n: Value,
    known: Value,
    rank: Value,
    columns: Value,
    first: Value,
    stop: Value,
    work: Memory,
) -> None:
    """Write copies `first` to `stop`. The normals are (count, n, rank), and may be `out` itself."""
    order = known + rank
    r = Matrix(work.at((order + 1) * _ROWS), 1, order)
    weights = Matrix(r.memory.at(order * order), 1, order)
    for copy in code.range(first, stop):
        z = _Blocks(design, normals.at(copy * n * rank), known, rank, work)
        product = z.column(order)
        for entry in code.range(0, order * order):
            r.memory[entry] = code.constant(0.0)
        for top in code.range(0, n, _ROWS):
            vectors = z.load(top, (n - top).at_most(_ROWS))
            for j in code.range(known, order):
                for i in code.range(0, j + 1):
                    total = Variable(code.zeros(product.lanes))
                    for v in code.range(0, vectors):
                        total.value += z.column(i)[v] * z.column(j)[v]
                    r.set(i, j, r.get(i, j) + total.value.fold(1).lane(0))
        _weights(r, Matrix(t, columns, 1), weights, n, known, order, columns)
        for top in code.range(0, n, _ROWS):
            rows = (n - top).at_most(_ROWS)
            with code.when(n > _ROWS):  # or else the block is still there
                z.load(top, rows)
            for j in code.range(0, columns):
                for v in code.range(0, (rows + (product.lanes - 1)) // product.lanes):
                    total = Variable(code.zeros(product.lanes))
                    for i in code.range(0, order):
                        total.value += z.column(i)[v] * weights.get(i, j)
                    product[v] = total.value
                for i in code.range(0, rows):
                    kept = fixed[(top + i) * fixed_row_step + j]
                    out[(copy * n + top + i) * columns + j] = product.at(0, 0)[i] + kept
