"""The twins of `frames.to_coordinates`, `reflect` and `from_coordinates`: A x, with no A.

One has a copy in each lane, as `small` has, and one a column of the table, as `strips` has.
Rows are counted from the end there, so the table's first row is row m = n - 1 here.
"""

from gds_array._kernels.cpu import draws, small, strips
from gds_array._kernels.cpu.product import Strided, copy_table
from gds_array._kernels.cpu.simd import Bits, Code, Memory, Value, Variable

FEWEST_ROWS = small.SIDE
_GROUP = 16  # terms that are summed apart, which keeps a long sum accurate


def _sum(y: Memory, m: Value) -> Value:
    code, total = y.code, Variable(y.code.zeros(y.lanes))
    for first in code.range(0, m, _GROUP):
        part = Variable(code.zeros(y.lanes))
        for i in code.range(first, (first + _GROUP).at_most(m)):
            part.value += y[i]
        total.value += part.value
    return total.value


def _to_coordinates(y: Memory, n: Value, signs: Memory) -> Value:
    """Replace n rows by their m signed coordinates, and return their mean. A constant gives exact zeros."""
    code, m, size = y.code, n - 1, n.to(y.code.real)
    origin = y[m]
    for i in code.range(0, m):
        y[i] -= origin
    total = _sum(y, m)
    shift = total / (size + size.sqrt())
    for i in code.range(0, m):
        y[i] = (shift - y[i]) * signs[i]
    return origin + total / size


def _from_coordinates(y: Memory, n: Value, total: Value, mean: Value) -> None:
    code, m, size = y.code, n - 1, n.to(y.code.real)
    shift = total / (size + size.sqrt())
    for i in code.range(0, m):
        y[i] = (shift - y[i]) + mean
    y[m] = total / size.sqrt() + mean


def by_lanes(
    code: Code,
    *,
    out: Memory,
    out_row_step: Value,
    out_column_step: Value,
    table: Memory,
    row_step: Value,
    column_step: Value,
    key: Bits,
    start: Bits,
    n: Value,
    columns: Value,
    first: Value,
    stop: Value,
    work: Memory,
) -> None:
    """Write copies `first` to `stop`. The table has `FEWEST_ROWS` or more, and is not wide."""
    space, m, zero = small.Workspace.of(work, n, n * columns), n - 1, code.index(0)
    y = space.column
    for done in code.range(first, stop, y.lanes):
        target = out.at(done * space.size)
        space.draw(draws.item_subkeys(key, start, zero, done, y.lanes), m, zero, target)
        for j in code.range(0, columns):
            for i in code.range(0, n):
                y[m - i] = table[i * row_step + j * column_step]
            mean = _to_coordinates(y, n, space.signs)
            _from_coordinates(y, n, space.reflect(1, m, space.dot_with_shortest()), mean)
            for i in code.range(0, n):
                space.result[space.size - 1 - i * out_row_step - j * out_column_step] = y[m - i]
        space.store(target, stop - done)


def by_strips(
    code: Code,
    *,
    out: Memory,
    out_row_step: Value,
    out_column_step: Value,
    table: Memory,
    row_step: Value,
    column_step: Value,
    key: Bits,
    start: Bits,
    n: Value,
    columns: Value,
    parts: Value,
    first: Value,
    stop: Value,
    work: Memory,
) -> None:
    """An item is one of the `parts` of a copy's columns."""
    space, m, zero = strips.Workspace.of(work, n), n - 1, code.index(0)
    y, width = space.strip, space.width
    upside_down = Strided(y.at(m * width, 0), code.index(-width), code.index(1))
    share = (columns + (parts * width - 1)) // (parts * width) * width
    for item in code.range(first, stop):
        copy, begin = item // parts, item % parts * share
        space.draw(draws.item_subkeys(key, start, zero, copy), m, zero)
        source = Strided(table, row_step, column_step)
        target = Strided(out.at(copy * n * columns), out_row_step, out_column_step)
        for left in code.range(begin, (begin + share).at_most(columns), width):
            used = (columns - left).at_most(width)
            with code.when(used < width):  # stale lanes could be subnormal, and slow
                for i in code.range(0, n):
                    y[i] = code.constant(0.0)
            copy_table(code, source.from_column(left), upside_down, n, used)
            mean = _to_coordinates(y, n, space.signs)
            space.reflect(zero, m)
            _from_coordinates(y, n, _sum(y, m), mean)
            copy_table(code, upside_down, target.from_column(left), n, used)
