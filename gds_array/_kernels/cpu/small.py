"""Small n: each lane of a vector belongs to another matrix.

Rows and columns are counted from the end, so that the reflector of length L acts on
the first L coordinates and the block grows in place by one row and column a step.
"""

from gds_array._core.stream import Words
from gds_array._kernels.cpu import draws
from gds_array._kernels.cpu.simd import INDEX, WORD, Code, Memory, Value, Variable

_SQUARE = 8  # lanes are transposed in squares of this side
_REGISTERS = 2  # per value, so that two chains of arithmetic overlap


def workspace(n: int, lanes: int) -> int:
    """Reals of scratch memory."""
    return (2 * (n * n + _SQUARE) + 2 * n) * _REGISTERS * lanes


def _reflector(code: Code, key: Words, length: Value, v: Memory) -> tuple[Value, Value]:
    """Draw the vector into `v`; return 2 / |v|^2 and the word of the column's sign."""
    word = Variable(key[0])
    for pair in code.range((length - 1) // 2, -1, -1):
        v[2 * pair], v[2 * pair + 1], word.value = draws.normal_pair(key, length.to(WORD), pair.to(WORD))
    tail = Variable(code.zeros(v.lanes))
    for i in code.range(0, length - 1):
        tail.value += v[i] * v[i]
    pivot = abs(v[length - 1])
    pivot += (tail.value + pivot * pivot).sqrt()
    v[length - 1] = pivot
    return 2.0 / (tail.value + pivot * pivot), word.value


def _grow(code: Code, x: Memory, n: Value, k: Value, v: Memory, tau: Value, word: Value) -> None:
    """Replace the k by k block by H diag(block, sign)."""
    for column in code.range(0, k):
        dot = Variable(v[0] * x[column])
        for i in code.range(1, k):
            dot.value += v[i] * x[i * n + column]
        scale = dot.value * tau
        for i in code.range(0, k):
            x[i * n + column] -= v[i] * scale
        x[k * n + column] = 0.0 - v[k] * scale
    scale = draws.signed(v[k] * tau, word)
    for i in code.range(0, k):
        x[i * n + k] = 0.0 - v[i] * scale
    x[k * n + k] = draws.signed(1.0 - v[k] * v[k] * tau, word)


def _embed(code: Code, x: Memory, n: Value, sums: Memory) -> None:
    """The twin of `_core.basis.embed`, in place."""
    m, size = n - 1, n.to(code.real)
    edge, inner, mean = 1.0 / size.sqrt(), 1.0 / (size + size.sqrt()), 1.0 / size
    for column in code.range(0, m):
        total = Variable(x[column])
        for i in code.range(1, m):
            total.value += x[i * n + column]
        sums[column] = total.value * inner
        x[m * n + column] = sums[column] - total.value * edge
    for i in code.range(0, n):
        total = Variable(code.zeros(x.lanes))
        for column in code.range(0, m):
            total.value += sums[column] - x[i * n + column]
        shift = total.value * inner + mean
        for column in code.range(0, m):
            x[i * n + column] += shift - sums[column]
        x[i * n + m] = total.value * edge + mean


def _transpose(code: Code, x: Memory, size: Value, target: Memory) -> None:
    """Lay whole matrices end to end, undoing the reversed order of their entries."""
    half = _SQUARE // 2
    low = [i // 2 + i % 2 * _SQUARE for i in range(_SQUARE)]
    high = [i + half for i in low]
    for lane in code.range(0, x.lanes, _SQUARE):
        # Backwards, so that what a ragged last square spills is overwritten.
        for entry in code.range((size - 1) // _SQUARE * _SQUARE, -1, -_SQUARE):
            rows = [x.at((size - 1 - entry - i) * x.lanes + lane, _SQUARE)[0] for i in range(_SQUARE)]
            for _ in range(3):
                rows = [rows[i].pick(part, rows[i + half]) for i in range(half) for part in (low, high)]
            for i, row in enumerate(rows):
                target.at((lane + i) * size + entry, _SQUARE)[0] = row


def matrices(code: Code, out: Value, work: Value, key: Value, start: Value, count: Value, n: Value, det: Value) -> None:
    """Write `count` matrices of the sequence to `out`."""
    lanes, size = _REGISTERS * code.lanes, n * n
    x = code.memory(work, lanes).at(_SQUARE * lanes)
    v = x.at(size * lanes)
    sums = v.at(n * lanes)
    staging = sums.at(n * lanes)
    for done in code.range(0, count, lanes):
        words = draws.subkey(key, code.iota(lanes, INDEX) + (start + done))
        parity = Variable(words[0] ^ words[0])
        x[0] = code.constant(1.0)
        for k in code.range(1, n - 1):
            tau, word = _reflector(code, words, k + 1, v)
            parity.value ^= word ^ 1
            _grow(code, x, n, k, v, tau, word)
        word = draws.last_sign(words, parity.value, det)
        for i in code.range(0, n - 1):
            x[i * n] = draws.signed(x[i * n], word)
        _embed(code, x, n, sums)
        _transpose(code, x, size, staging)
        code.memory(out).at(done * size).copy_from(staging, (count - done).at_most(lanes) * size)
