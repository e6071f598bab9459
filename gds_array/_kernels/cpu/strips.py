"""Middling n: each lane of a vector is another column of one matrix.

A strip of columns stays in cache while panels of eight reflectors pass over it, in
the manner of a matrix product's inner kernel. As in `small`, rows are counted from the
end. Panel q holds the reflectors of lengths 8q + 1 to 8q + 8, eight reals to a row.
"""

from typing import NamedTuple

from gds_array._core.sequence import PANEL_GRAIN
from gds_array._core.stream import Words
from gds_array._kernels.cpu import draws
from gds_array._kernels.cpu.simd import WORD, Bits, Code, Memory, Operand, Value, Variable

PANEL = PANEL_GRAIN
_NEIGHBOURS = 8  # strips in a row that one part takes, so that threads seldom share a cache line


def _registers(lanes: int, itemsize: int) -> int:
    """Width of a strip: PANEL times this many accumulators must fit in registers."""
    return 3 if lanes * itemsize == 64 else 1


def workspace(n: int, lanes: int) -> int:
    """Reals of scratch memory."""
    rows = n + 2 * PANEL + 6 * lanes
    return rows * (rows // 2 + 3 * PANEL + 3 * lanes)


def _draw(code: Code, key: Words, top: Value, v: Memory) -> Value:
    """Fill a panel of `top + 8` rows with vectors; return the words of their signs."""
    pairs = min(code.lanes // 2, PANEL // 2)
    lanes = pairs * PANEL
    length = code.constant([i % PANEL + 1 for i in range(lanes)], WORD) + top.to(WORD)
    pair = code.constant([i // PANEL for i in range(lanes)], WORD)
    word, squares = Variable(length), Variable(code.zeros(lanes))
    for row in code.range(top + PANEL - 2 * pairs, -1, -2 * pairs):
        number = pair + (row // 2).to(WORD)
        even, odd, word.value = draws.normal_pair(key, length, number)
        even, odd = even.where(number * 2 < length, 0.0), odd.where(number * 2 + 1 < length, 0.0)
        squares.value += even * even + odd * odd
        for i in range(pairs):
            part = range(i * PANEL, (i + 1) * PANEL)
            v[row + 2 * i], v[row + 2 * i + 1] = even.pick(part), odd.pick(part)
    norm = squares.value.fold(PANEL).sqrt()
    for i in range(PANEL):
        v[top + i] = (abs(v[top + i]) + norm).where(code.iota(PANEL).equals(i), v[top + i])
    return word.value.pick(range(PANEL))


def _factor(code: Code, v: Memory, rows: Value, used: Value, factor: Memory) -> None:
    """Row r gets tau_s (v_r . v_s) in lane s, and tau_r itself in lane r."""
    gram = [Variable(code.zeros(PANEL)) for _ in range(PANEL)]
    squares = Variable(code.zeros(PANEL))
    # Summing in two levels keeps tau, and so orthogonality, accurate for long vectors.
    for first in code.range(0, rows, PANEL):
        part = Variable(code.zeros(PANEL))
        for i in code.range(first, first + PANEL):
            part.value += v[i] * v[i]
            for r in range(PANEL):
                gram[r].value += v[i] * v.at(i * PANEL, 0)[r]
        squares.value += part.value
    tau = (2.0 / squares.value).where(used, 0.0)
    for r in range(PANEL):
        factor[r] = tau.where(code.iota(PANEL).equals(r), tau * gram[r].value)


def _apply(code: Code, v: Memory, factor: Memory, rows: Value, x: Memory, registers: int) -> None:
    """Apply a panel's reflectors to a strip, shortest first."""
    dots = [[Variable(code.zeros(x.lanes)) for _ in range(registers)] for _ in range(PANEL)]
    for i in code.range(0, rows):
        row = [x[i * registers + c] for c in range(registers)]
        for r in range(PANEL):
            for c in range(registers):
                dots[r][c].value += row[c] * v[i * PANEL + r]
    scales: list[list[Value]] = []
    for r in range(PANEL):
        scale = [dot.value * factor[r * PANEL + r] for dot in dots[r]]
        for s in range(r):
            scale = [scale[c] - scales[s][c] * factor[s * PANEL + r] for c in range(registers)]
        scales.append(scale)
    for i in code.range(0, rows):
        row = [x[i * registers + c] for c in range(registers)]
        for r in range(PANEL):
            row = [row[c] - scales[r][c] * v[i * PANEL + r] for c in range(registers)]
        for c in range(registers):
            x[i * registers + c] = row[c]


def _lift_strip(
    code: Code, x: Memory, n: Value, first: Value, signs: Memory, a: Memory, registers: int
) -> None:
    """Sign a strip's columns, lift them from n - 1 rows to n and store them in `a`."""
    m, size, width = n - 1, n.to(code.real), registers * code.lanes
    for c in range(registers):
        column = first + (width - (c + 1) * code.lanes)
        with code.when(column < m):
            sign = signs.at(column, code.lanes)[0].pick(range(code.lanes)[::-1])
            total = Variable(code.zeros(code.lanes))
            for i in code.range(0, m, PANEL):
                parts = [x[(i + r) * registers + c] for r in range(PANEL)]
                total.value += sum(parts[1:], parts[0])
            # A ragged strip spills into the row above, whose end is written later.
            target = a.at(n - column - code.lanes, code.lanes)
            shift = total.value / (size + size.sqrt())
            for i in code.range(0, m):
                target.at((m - i) * n)[0] = (shift - x[i * registers + c]) * sign
            x[c] = total.value / size.sqrt() * sign
            skip = (column + code.lanes - m).where(column + code.lanes > m, 0)
            target.at(skip).copy_from(x.at(c * code.lanes + skip), code.lanes - skip)


def _lift_rows(code: Code, a: Memory, n: Value, first: Operand, stop: Value) -> None:
    """Lift each row from n - 1 columns to n, and add 1 / n."""
    lanes, size = code.lanes, n.to(code.real)
    whole = (n - 2) // lanes
    fresh = code.iota(lanes) > ((whole + 1) * lanes - n).to(WORD)
    for i in code.range(first, stop):
        row, end = a.at(i * n + 1, lanes), a.at(i * n + n - lanes, lanes)
        last = end[0]
        partial = Variable(last.where(fresh, 0.0))
        for c in code.range(0, whole):
            partial.value += row[c]
        total = partial.value.fold(1).lane(0)
        shift = total / (size + size.sqrt()) + 1.0 / size
        for c in code.range(0, whole):
            row[c] = shift - row[c]
        end[0] = shift - last
        a[i * n] = total / size.sqrt() + 1.0 / size


def _panel(panels: Memory, top: Value) -> Memory:
    """The panel with rows 0 to top + 7. Its factor lies just before it."""
    return panels.at(top * (top + PANEL) // 2 + (top + PANEL) * PANEL)


def _draw_all(code: Code, key: Words, m: Value, det: Value, signs: Memory, panels: Memory) -> None:
    parity = Variable(code.iota(PANEL) * 0)
    for top in code.range(0, m, PANEL):
        v = _panel(panels, top)
        word = _draw(code, key, top, v)
        pivot = code.iota(PANEL) + top.to(WORD)
        used = (pivot > 0) & (pivot < m.to(WORD))
        parity.value ^= (word ^ 1).where(used, 0)
        signs.at(top, PANEL)[0] = draws.signed(code.constant(1.0), word)
        _factor(code, v, top + PANEL, used, v.at(-PANEL * PANEL))
    word = draws.last_sign(key, parity.value.fold(1, Value.__xor__).lane(0), det)
    signs[0] = draws.signed(code.constant(1.0), word)


class Workspace(NamedTuple):
    """The scratch memory: a strip of `width` columns, the signs and the panels."""

    strip: Memory
    width: int
    signs: Memory
    panels: Memory

    @classmethod
    def of(cls, work: Memory, n: Value) -> "Workspace":
        code, height = work.code, (n + PANEL - 1) // PANEL * PANEL
        width = _registers(code.lanes, code.itemsize) * code.lanes
        signs = work.at(height * width, 0)
        return cls(work.at(0, width), width, signs, signs.at(height + 2 * PANEL, PANEL))

    def draw(self, key: Words, m: Value, det: Value) -> None:
        _draw_all(m.code, key, m, det, self.signs, self.panels)

    def reflect(self, shortest: Operand, m: Value) -> None:
        """Pass the strip through the panels, from the one with the reflector of length `shortest + 1` on."""
        code = m.code
        for top in code.range(shortest // PANEL * PANEL, m, PANEL):
            v, rows = _panel(self.panels, top).at(0, 0), (top + PANEL).at_most(m)
            _apply(
                code, v, v.at(-PANEL * PANEL), rows, self.strip.at(0, code.lanes), self.width // code.lanes
            )


def matrices(
    code: Code,
    *,
    out: Memory,
    key: Bits,
    start: Bits,
    given: Value,
    n: Value,
    det: Value,
    parts: Value,
    first: Value,
    stop: Value,
    work: Memory,
) -> None:
    """As `small.matrices`, for an n above a register's lanes.

    An item is one of the `parts` of a matrix's strips. If they are several, `finish` must follow.
    """
    space, m = Workspace.of(work, n), n - 1
    x, width = space.strip.at(0, code.lanes), space.width
    last = (m - 1) // width * width
    for item in code.range(first, stop):
        number = item // parts
        a = out.at(number * n * n)
        space.draw(draws.item_subkeys(key, start, given, number), m, det)
        for left in code.range(last, -1, -width):
            # The ragged strip spills into the first, so both go to part 0.
            turn = (left // (_NEIGHBOURS * width)).where(left < last, 0)
            with code.when((turn % parts).equals(item % parts)):
                for i in code.range(0, (m + PANEL - 1) // PANEL * PANEL):
                    space.strip[i] = code.constant(0.0)
                for i in code.range(left, (left + width).at_most(m)):
                    x.at(0, 0)[i * width + left + width - 1 - i] = code.constant(1.0)
                space.reflect(left, m)
                _lift_strip(code, x, n, left, space.signs, a, width // code.lanes)
        with code.when(parts.equals(1)):
            _lift_rows(code, a, n, 0, n)


def finish(code: Code, *, out: Memory, n: Value, first: Value, stop: Value, work: Memory) -> None:  # noqa: ARG001
    """Lift rows `first` to `stop` of matrices that were made in parts."""
    _lift_rows(code, out, n, first, stop)


def panels(
    code: Code,
    *,
    out: Memory,
    key: Bits,
    start: Bits,
    given: Value,
    longest: Value,
    width: Value,
    first: Value,
    stop: Value,
    work: Memory,
) -> None:
    """Write a `sequence.Panel` for each position. An item is eight of its columns."""
    v, groups, backwards = work.at(0, PANEL), width // PANEL, range(PANEL)[::-1]
    for item in code.range(first, stop):
        number, column = item // groups, item % groups * PANEL
        words, top = draws.item_subkeys(key, start, given, number), longest - column - PANEL
        word = _draw(code, words, top, v)
        word = word.where(code.iota(PANEL) + top.to(WORD) > 0, words[0] ^ 1)
        target = out.at(number * (longest + 1) * width + column, PANEL)
        target.at(longest * width)[0] = draws.signed(code.constant(1.0), word).pick(backwards)
        for i in code.range(0, column):
            target.at(i * width)[0] = code.constant(0.0)
        for i in code.range(0, top + PANEL):
            target.at((longest - 1 - i) * width)[0] = v[i].pick(backwards)
