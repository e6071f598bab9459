"""Small n: each lane of a vector belongs to another matrix.

Rows and columns are counted from the end, so that the reflector of length L acts on
the first L coordinates and the block grows in place by one row and column a step.
"""

from gds_array._core.stream import Words
from gds_array._kernels.cpu import draws
from gds_array._kernels.cpu.simd import INDEX, WORD, Code, Memory, Value, Variable

_SIDE = 4  # lanes are transposed in squares of this side
_REGISTERS = 4  # per value, so that several chains of arithmetic overlap


def workspace(n: int, lanes: int) -> int:
    """Reals of scratch memory."""
    return (2 * n * n + n) * _REGISTERS * lanes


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
    for lane in code.range(0, x.lanes, code.lanes):
        for step in code.range(0, size, _SIDE):
            entry = step.at_most(size - _SIDE)  # a ragged last step overlaps the one before
            rows = [x.at((size - 1 - entry - i) * x.lanes + lane, code.lanes)[0] for i in range(_SIDE)]
            for width in (1, 2):
                # Each square of four lanes is transposed where it lies, which is the cheap shuffle.
                low = [i - width + code.lanes if i & width else i for i in range(code.lanes)]
                high = [i + width for i in low]
                rows = [rows[i & ~width].pick(high if i & width else low, rows[i | width]) for i in range(_SIDE)]
            for i in range(code.lanes):
                first = i - i % _SIDE
                target.at((lane + i) * size + entry, _SIDE)[0] = rows[i % _SIDE].pick(range(first, first + _SIDE))


def _tile(code: Code, key: Words, n: Value, det: Value, x: Memory) -> None:
    """Build a matrix in each lane of `x`."""
    v = x.at(n * n * x.lanes)
    parity = Variable(key[0] ^ key[0])
    x[0] = code.constant(1.0)
    with code.when(n > 2):
        # A reflector ignores its vector's length, so the first needs no logarithm and no root.
        v[0], sine, word = draws.normal_pair(key, 2, code.constant(0, WORD), direction_only=True)
        v[1] = abs(sine) + 1.0
        parity.value = word ^ 1
        _grow(code, x, n, code.index(1), v, 2.0 / (v[0] * v[0] + v[1] * v[1]), word)
    for k in code.range(2, n - 1):
        tau, word = _reflector(code, key, k + 1, v)
        parity.value ^= word ^ 1
        _grow(code, x, n, k, v, tau, word)
    word = draws.last_sign(key, parity.value, det)
    for i in code.range(0, n - 1):
        x[i * n] = draws.signed(x[i * n], word)
    _embed(code, x, n, v)


def matrices(code: Code, out: Value, work: Value, key: Value, start: Value, count: Value, n: Value, det: Value) -> None:
    """Write `count` matrices of the sequence to `out`."""
    lanes, size = _REGISTERS * code.lanes, n * n
    x = code.memory(work, lanes)
    for done in code.range(0, count, lanes):
        _tile(code, draws.subkey(key, code.iota(lanes, INDEX) + (start + done)), n, det, x)
        # A ragged last tile goes by way of scratch memory.
        target, ragged = out + done * size * code.itemsize, count - done < lanes
        staging = work + (size + n) * lanes * code.itemsize
        _transpose(code, x, size, code.memory(staging.where(ragged, target)))
        with code.when(ragged):
            code.memory(target).copy_from(code.memory(staging), (count - done) * size)
