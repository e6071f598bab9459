"""The twins of `frames.to_coordinates`, `reflect` and `from_coordinates`: A x, with no A.

One has a copy in each lane, as `small` has, and one a column of the table, as `panels` has.
Rows are counted from the end there, so the table's first row is row m = n - 1 here.
"""

import math

from gds_array import _tuning
from gds_array._arguments.keys import Stretch
from gds_array._backends.base import Backend
from gds_array._core.weighting import Undo
from gds_array._kernels import draws, lanes, panels, small
from gds_array._kernels.code import Code, Memory, Value, Variable
from gds_array._kernels.cpu import threads
from gds_array._kernels.job import WIDEST_TILE, Job, integer, register_lanes
from gds_array._kernels.lanes import Matrix
from gds_array._kernels.product import Layout, Tables, copy_table
from gds_array._typing import Array

FEWEST_ROWS = lanes.SIDE
_HUGE, _ROOM = 2.0**100, 2.0**28  # their product is the end of float32's range
_GROUP = 16  # terms that are summed apart, which keeps a long sum accurate


def _sum(y: Memory, m: Value) -> Value:
    code, total = y.code, Variable(y.code.zeros(y.lanes))
    for first in code.range(0, m, _GROUP):
        part = Variable(code.zeros(y.lanes))
        for i in code.range(first, (first + _GROUP).at_most(m)):
            part.value += y[i]
        total.value += part.value
    return total.value


def _to_coordinates(y: Memory, n: Value) -> tuple[Value, Value]:
    """Replace n rows by their m coordinates. Return their mean, and the power of two that they are over.

    That is 1 unless sums and products with reflectors could overflow. A constant gives exact zeros.
    """
    code, m, size = y.code, n - 1, n.to(y.code.real)
    origin, largest = y[m], Variable(code.zeros(y.lanes))
    for i in code.range(0, m):
        y[i] -= origin
        largest.value = largest.value.at_least(abs(y[i]))
    is_huge = largest.value > _HUGE
    with code.when(lanes.in_any(is_huge)):
        for i in code.range(0, m):
            y[i] = (y[i] * (1 / _ROOM)).where(is_huge, y[i])
    total, unit = _sum(y, m), code.constant(_ROOM).where(is_huge, 1.0)
    shift = total / (size + size.sqrt())
    for i in code.range(0, m):
        y[i] = shift - y[i]
    return origin + total / size * unit, unit


def _from_coordinates(y: Memory, n: Value, total: Value, mean: Value, unit: Value) -> None:
    code, m, size = y.code, n - 1, n.to(y.code.real)
    shift = total / (size + size.sqrt())
    for i in code.range(0, m):
        y[i] = (shift - y[i]) * unit + mean
    y[m] = total / size.sqrt() * unit + mean


def lane_copies(
    code: Code, first: Value, stop: Value, work: Memory, *, tables: Tables, source: draws.Source
) -> None:
    """Write copies `first` to `stop`. The table has `FEWEST_ROWS` or more, and no more columns than rows."""
    n, columns = tables.n, tables.columns
    space, m, zero = small.Workspace.of(work, n, n * columns), n - 1, code.index(0)
    y, table, copy = space.column, tables.source(), tables.target(0)
    for done in code.range(first, stop, y.lanes):
        target = tables.out.at(done * space.size)
        space.draw(draws.item_subkeys(source, done, y.lanes), m, zero, target)
        for j in code.range(0, columns):
            for i in code.range(0, n):
                y[m - i] = table.get(i, j)
            mean, unit = _to_coordinates(y, n)
            for i in code.range(0, m):
                y[i] *= space.signs[i]
            _from_coordinates(y, n, space.reflect(1, m, space.dot_with_shortest()), mean, unit)
            tables.undo.apply(y.at(m * y.lanes), -y.lanes, n, j, 0)
            for i in code.range(0, n):
                space.result[space.size - 1 - i * copy.row_step - j * copy.column_step] = y[m - i]
        space.store(target, stop - done)


def strip_copies(
    code: Code,
    first: Value,
    stop: Value,
    work: Memory,
    *,
    tables: Tables,
    source: draws.Source,
    parts: Value,
    at_once: Value,
) -> None:
    """An item is one of the `parts` of a copy's columns.

    Its strips wait in scratch memory while reflectors are drawn and applied, `at_once` to stay in cache.
    """
    n, columns = tables.n, tables.columns
    m, zero, width = n - 1, code.index(0), panels.strip_width(code)
    share = (columns + (parts * width - 1)) // (parts * width) * width

    def strip(left: Value) -> Memory:
        """The n rows of the part's strip from column `left` on, and then their means and units."""
        return work.at(left * (n + 2), width)

    def upside_down(left: Value) -> Matrix:
        return Matrix(strip(left).at(m * width, 0), code.index(-width), code.index(1))

    for item in code.range(first, stop):
        copy, begin = item // parts, item % parts * share
        own, words = (columns - begin).at_most(share), draws.item_subkeys(source, copy)
        table = tables.source().corner(0, begin)
        target = tables.target(copy).corner(0, begin)
        for left in code.range(0, own, width):
            y, used = strip(left), (own - left).at_most(width)
            with code.when(used < width):  # stale lanes could be subnormal, and slow
                for i in code.range(0, n):
                    y[i] = code.constant(0.0)
            copy_table(code, table.corner(0, left), upside_down(left), n, used)
            y[n], y[n + 1] = _to_coordinates(y, n)
        for step in code.range(0, ((m + at_once - 1) // at_once).where(own > 0, 0)):
            reflectors = panels.Panels(strip(share), m, step * at_once, ((step + 1) * at_once).at_most(m))
            reflectors.draw(words, zero)
            for left in code.range(0, own, width):
                for i in code.range(reflectors.first, reflectors.stop):
                    strip(left)[i] *= reflectors.signs[i]
                reflectors.reflect(strip(left), reflectors.first)
        for left in code.range(0, own, width):
            y = strip(left)
            _from_coordinates(y, n, _sum(y, m), y[n], y[n + 1])
            tables.undo.apply(y.at(m * width), -width, n, begin + left, width)
            copy_table(code, upside_down(left), target.corner(0, left), n, (own - left).at_most(width))


def by_lanes(backend: Backend, x: Array, axis: int, stretch: Stretch, undo: Undo | None) -> Array:
    layout, source = Layout(backend, x, axis, stretch.size, undo), draws.source_of(*stretch.numbers())
    n, scratch = layout.n, small.workspace(layout.n, register_lanes(backend))
    Job(backend, math.prod(stretch.size), n * n, scratch, WIDEST_TILE).run(
        lane_copies, tables=layout.tables, source=source
    )
    return layout.copies()


def by_strips(backend: Backend, x: Array, axis: int, stretch: Stretch, undo: Undo | None) -> Array:
    layout, source = Layout(backend, x, axis, stretch.size, undo), draws.source_of(*stretch.numbers())
    count, n, columns = math.prod(stretch.size), layout.n, layout.columns
    work = n * n * (1 + columns // _tuning.COLUMNS_FOR_A_DRAW)  # of a copy, in entries of a small matrix
    parts = threads.parts(backend, count, work)
    at_once = (min(n, _tuning.REFLECTOR_ENTRIES // n) // panels.PANEL + 1) * panels.PANEL
    padded_share = -(-columns // parts) + panels.WIDEST_STRIP * register_lanes(backend)
    Job(backend, count * parts, work, (n + 2) * padded_share + panels.workspace(n, at_once)).run(
        strip_copies, tables=layout.tables, source=source, parts=integer(parts), at_once=integer(at_once)
    )
    return layout.copies()
