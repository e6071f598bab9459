"""Matrices of middling n: strips of the identity pass through `panels`, and are lifted into place."""

from gds_array._kernels.cpu import draws, panels
from gds_array._kernels.cpu.panels import PANEL
from gds_array._kernels.cpu.simd import WORD, Bits, Code, Memory, Operand, Value, Variable

_NEIGHBOURS = 4  # strips in a row that one part takes, so that threads seldom share a cache line


def workspace(n: int, lanes: int) -> int:
    """Reals of scratch memory."""
    return (n + PANEL) * panels.WIDEST_STRIP * lanes + panels.workspace(n, n)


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
    m, width = n - 1, panels.strip_width(code)
    height, strip, x = (m + PANEL - 1) // PANEL * PANEL, work.at(0, width), work.at(0, code.lanes)
    reflectors = panels.Panels(work.at(height * width), m, code.index(0), m)
    last = (m - 1) // width * width
    for item in code.range(first, stop):
        number = item // parts
        a = out.at(number * n * n)
        reflectors.draw(draws.item_subkeys(key, start, given, number), det)
        for left in code.range(last, -1, -width):
            # The ragged strip spills into the first, so both go to part 0.
            turn = (left // (_NEIGHBOURS * width)).where(left < last, 0)
            with code.when((turn % parts).equals(item % parts)):
                for i in code.range(0, height):
                    strip[i] = code.constant(0.0)
                for i in code.range(left, (left + width).at_most(m)):
                    x.at(0, 0)[i * width + left + width - 1 - i] = code.constant(1.0)
                reflectors.reflect(strip, left)
                _lift_strip(code, x, n, left, reflectors.signs, a, width // code.lanes)
        with code.when(parts.equals(1)):
            _lift_rows(code, a, n, 0, n)


def finish(code: Code, *, out: Memory, n: Value, first: Value, stop: Value, work: Memory) -> None:  # noqa: ARG001
    """Lift rows `first` to `stop` of matrices that were made in parts."""
    _lift_rows(code, out, n, first, stop)
