"""The twins of `frames.to_coordinates`, `reflect` and `from_coordinates`: A x, with no A.

One has a copy in each lane, as `small` has, and one a column of the table, as `panels` has.
Rows are counted from the end there, so the table's first row is row m = n - 1 here.
"""

from gds_array._kernels.cpu import draws, panels, small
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


def _to_coordinates(y: Memory, n: Value) -> Value:
    """Replace n rows by their m coordinates, and return their mean. A constant gives exact zeros."""
    code, m, size = y.code, n - 1, n.to(y.code.real)
    origin = y[m]
    for i in code.range(0, m):
        y[i] -= origin
    total = _sum(y, m)
    shift = total / (size + size.sqrt())
    for i in code.range(0, m):
        y[i] = shift - y[i]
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
            mean = _to_coordinates(y, n)
            for i in code.range(0, m):
                y[i] *= space.signs[i]
            _from_coordinates(y, n, space.reflect(1, m, space.dot_with_shortest()), mean)
            for i in code.range(0, n):
                space.result[space.size - 1 - i * out_row_step - j * out_column_step] = y[m - i]
        space.store(target, stop - done)


def workspace(n: int, columns: int, at_once: int, lanes: int) -> int:
    """Reals of scratch memory for `by_strips`, on parts of so many columns."""
    return (n + 1) * (columns + panels.WIDEST_STRIP * lanes) + panels.workspace(n, at_once)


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
    at_once: Value,
    first: Value,
    stop: Value,
    work: Memory,
) -> None:
    """An item is one of the `parts` of a copy's columns.

    Its strips wait in scratch memory while reflectors are drawn and applied, `at_once` to stay in cache.
    """
    m, zero, width = n - 1, code.index(0), panels.strip_width(code)
    share = (columns + (parts * width - 1)) // (parts * width) * width

    def strip(left: Value) -> Memory:
        """The n rows of the part's strip from column `left` on, and then their means."""
        return work.at(left * (n + 1), width)

    def upside_down(left: Value) -> Strided:
        return Strided(strip(left).at(m * width, 0), code.index(-width), code.index(1))

    for item in code.range(first, stop):
        copy, begin = item // parts, item % parts * share
        own, words = (columns - begin).at_most(share), draws.item_subkeys(key, start, zero, copy)
        source = Strided(table, row_step, column_step).from_column(begin)
        target = Strided(out.at(copy * n * columns), out_row_step, out_column_step).from_column(begin)
        for left in code.range(0, own, width):
            y, used = strip(left), (own - left).at_most(width)
            with code.when(used < width):  # stale lanes could be subnormal, and slow
                for i in code.range(0, n):
                    y[i] = code.constant(0.0)
            copy_table(code, source.from_column(left), upside_down(left), n, used)
            y[n] = _to_coordinates(y, n)
        for step in code.range(0, ((m + at_once - 1) // at_once).where(own > 0, 0)):
            reflectors = panels.Panels(strip(share), m, step * at_once, ((step + 1) * at_once).at_most(m))
            reflectors.draw(words, zero)
            for left in code.range(0, own, width):
                for i in code.range(reflectors.first, reflectors.stop):
                    strip(left)[i] *= reflectors.signs[i]
                reflectors.reflect(strip(left), reflectors.first)
        for left in code.range(0, own, width):
            y = strip(left)
            _from_coordinates(y, n, _sum(y, m), y[n])
            copy_table(code, upside_down(left), target.from_column(left), n, (own - left).at_most(width))
