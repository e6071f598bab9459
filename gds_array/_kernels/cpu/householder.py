"""The vector twin of `_core.householder`: each lane of a vector belongs to another matrix."""

from gds_array._kernels.cpu import draws
from gds_array._kernels.cpu.simd import INDEX, WORD, Code, Memory, Value, Variable

_REGISTERS = 2  # per value, so that two chains of arithmetic overlap


def workspace(m: int, n: int, lanes: int) -> int:
    """Reals of scratch memory. Both matrices in it lie column by column."""
    return (2 * m * n + n) * _REGISTERS * lanes


def _reflector(code: Code, column: Memory, length: Value) -> Value:
    """As in LAPACK: leave R's entry and then the vector after its leading 1, and return tau."""
    below = Variable(code.zeros(column.lanes))
    for i in code.range(1, length):
        below.value = below.value.where(below.value > abs(column[i]), abs(column[i]))
    skip = below.value.equals(0.0)
    scale = below.value.where(below.value > abs(column[0]), abs(column[0]))
    head = column[0] / scale
    squares = Variable(head * head)
    for i in code.range(1, length):
        column[i] /= scale
        squares.value += column[i] * column[i]
    sign_bit = head.view(INDEX if code.itemsize == 8 else WORD) >> 8 * code.itemsize - 1
    norm = draws.signed(squares.value.sqrt(), sign_bit)
    inverse, zero = 1.0 / (head + norm), code.constant(0.0)
    for i in code.range(1, length):
        column[i] = zero.where(skip, column[i] * inverse)
    column[0] = column[0].where(skip, 0.0 - norm * scale)
    return zero.where(skip, (head + norm) / norm)


def _reflect(
    code: Code, v: Memory, tau: Value, x: Memory, j: Value, first: Value, stop: Value, m: Value
) -> None:
    """Apply reflector j to the columns of `x` from `first` to `stop`."""
    for c in code.range(first, stop):
        column = x.at(c * m * x.lanes)
        dot = Variable(column[j])
        for i in code.range(j + 1, m):
            dot.value += v[i] * column[i]
        weight = dot.value * tau
        column[j] -= weight
        for i in code.range(j + 1, m):
            column[i] -= v[i] * weight


def qr(
    code: Code,
    *,
    q: Memory,
    r: Memory,
    x: Memory,
    m: Value,
    n: Value,
    first: Value,
    stop: Value,
    work: Memory,
) -> None:
    """Factor matrices `first` to `stop` of `x`, each m by n, into `q` and `r`."""
    lanes, k = _REGISTERS * code.lanes, m.at_most(n)
    a = work.at(0, lanes)
    e, taus = a.at(m * n * lanes), a.at(2 * m * n * lanes)
    for done in code.range(first, stop, lanes):
        # Lanes past the end repeat the last matrix.
        numbers = [(done + lane).at_most(stop - 1) for lane in range(lanes)]
        for i in code.range(0, m):
            for c in code.range(0, n):
                for lane, number in enumerate(numbers):
                    a.at((c * m + i) * lanes, 0)[lane] = x[(number * m + i) * n + c]
        for j in code.range(0, k):
            taus[j] = _reflector(code, a.at((j * m + j) * lanes), m - j)
            _reflect(code, a.at(j * m * lanes), taus[j], a, j, j + 1, n, m)
        for j in code.range(k - 1, -1, -1):
            for i in code.range(0, m):
                e[j * m + i] = code.constant(1.0).where(i.equals(j), 0.0)
            _reflect(code, a.at(j * m * lanes), taus[j], e, j, j, k, m)
        for source, target, rows, columns in ((e, q, m, k), (a, r, k, n)):
            for i in code.range(0, rows):
                for c in code.range(0, columns):
                    for lane, number in enumerate(numbers):
                        entry = source.at((c * m + i) * lanes, 0)[lane]
                        target[(number * rows + i) * columns + c] = (
                            entry.where(i < c + 1, 0.0) if source is a else entry
                        )
