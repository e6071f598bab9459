"""Passes a table through the reflectors of A, without forming A.

These are the twins of `to_coordinates`, `reflect` and `from_coordinates` in `_core.frames`. `lane_copies` has
another copy in each lane, and `strip_copies` another column of the table. As in the kernels that draw, rows
are counted from the end, so the table's first row is row m = n - 1 here.
"""

import math

from gds_array import _tuning
from gds_array._arguments.keys import Positions
from gds_array._backends.base import Backend
from gds_array._compiler.cpu import threads
from gds_array._compiler.job import WIDEST_TILE, Job, integer
from gds_array._compiler.language import Code, Memory, Scratch, Value, Variable
from gds_array._kernels.draw import panels, small, stream
from gds_array._kernels.matrix import Matrix, long_sum
from gds_array._kernels.rotate.tables import Layout, Tables, copy_table
from gds_array._kernels.shuffles import SIDE, in_any
from gds_array._typing import Array

#: `lane_copies` transposes its results in squares, and so needs a square's worth of entries.
FEWEST_ROWS = SIDE
#: A column with an entry above `_HUGE` is divided by `_ROOM`. Their product is the end of float32's range.
_HUGE, _ROOM = 2.0**100, 2.0**28


def _sum(y: Memory, m: Value) -> Value:
    return long_sum(lambda i: y[i], m, y.lanes)


def _to_coordinates(y: Memory, n: Value) -> tuple[Value, Value]:
    """Replace n rows by their m coordinates in the ones basis. Return their mean and their unit.

    The unit is a power of two that the coordinates were divided by. It is 1 unless their products with the
    reflectors could overflow. A constant column gives exact zeros.
    """
    code, m, size = y.code, n - 1, n.to(y.code.real)
    origin, largest = y[m], Variable(code.zeros(y.lanes))
    for i in code.range(0, m):
        y[i] -= origin
        largest.value = largest.value.at_least(abs(y[i]))
    is_huge = largest.value > _HUGE
    with code.when(in_any(is_huge)):
        for i in code.range(0, m):
            y[i] = (y[i] * (1 / _ROOM)).where(is_huge, y[i])
    total, unit = _sum(y, m), code.constant(_ROOM).where(is_huge, 1.0)
    shift = total / (size + size.sqrt())
    for i in code.range(0, m):
        y[i] = shift - y[i]
    return origin + total / size * unit, unit


def _from_coordinates(y: Memory, n: Value, total: Value, mean: Value, unit: Value) -> None:
    """Undo `_to_coordinates`, given the `total` of the coordinates."""
    code, m, size = y.code, n - 1, n.to(y.code.real)
    shift = total / (size + size.sqrt())
    for i in code.range(0, m):
        y[i] = (shift - y[i]) * unit + mean
    y[m] = total / size.sqrt() * unit + mean


def lane_copies(
    code: Code, first: Value, stop: Value, work: Scratch, *, tables: Tables, source: stream.Source
) -> None:
    """Write copies `first` to `stop`, for a table of at least `FEWEST_ROWS` rows."""
    n, columns = tables.n, tables.columns
    space, m, zero = small.Workspace.of(work, n, n * columns), n - 1, code.index(0)
    y, table, copy = space.column, tables.source(), tables.target(0)
    for done in code.range(first, stop, y.lanes):
        target = tables.out.at(done * space.size)
        space.draw(stream.item_subkeys(source, done, y.lanes), m, zero, target)
        for j in code.range(0, columns):
            for i in code.range(0, n):
                y[m - i] = table.get(i, j)
            level = tables.weights.turn(y.at(m * y.lanes), -y.lanes, n)
            mean, unit = _to_coordinates(y, n)
            for i in code.range(0, m):
                y[i] *= space.signs[i]
            (total,) = space.reflect([y], [space.dot_with_shortest()], 1, m)
            _from_coordinates(y, n, total, mean, unit)
            tables.weights.undo(y.at(m * y.lanes), -y.lanes, n, level)
            for i in code.range(0, n):
                space.result[space.size - 1 - i * copy.row_step - j * copy.column_step] = y[m - i]
        space.store(target, stop - done)


def strip_copies(
    code: Code,
    first: Value,
    stop: Value,
    work: Scratch,
    *,
    tables: Tables,
    source: stream.Source,
    parts: Value,
    at_once: Value,
) -> None:
    """Write copies by strips. An item is one of the `parts` into which a copy's columns are cut.

    The part's strips wait in scratch memory while the reflectors pass over them. Those are drawn `at_once`
    at a time, so that they stay in cache.
    """
    n, columns = tables.n, tables.columns
    m, zero, width = n - 1, code.index(0), panels.strip_width(code)
    share = (columns + (parts * width - 1)) // (parts * width) * width
    strips = work.take(share * (n + 3))
    room = panels.Panels.of(work, m, at_once)

    def strip(left: Value) -> Memory:
        """Return the strip from column `left` of this part: n rows, their means, units and weighted means."""
        return strips.at(left * (n + 3), width)

    def upside_down(left: Value) -> Matrix:
        return Matrix(strip(left).at(m * width, 0), code.index(-width), code.index(1))

    for item in code.range(first, stop):
        copy, begin = item // parts, item % parts * share
        own, words = (columns - begin).at_most(share), stream.item_subkeys(source, copy)
        table = tables.source().corner(0, begin)
        target = tables.target(copy).corner(0, begin)
        for left in code.range(0, own, width):
            y, used = strip(left), (own - left).at_most(width)
            with code.when(used < width):  # Unused lanes could hold subnormal numbers, which are slow.
                for i in code.range(0, n):
                    y[i] = code.constant(0.0)
            copy_table(code, table.corner(0, left), upside_down(left), n, used)
            y[n + 2] = tables.weights.turn(y.at(m * width), -width, n)
            y[n], y[n + 1] = _to_coordinates(y, n)
        for step in code.range(0, ((m + at_once - 1) // at_once).where(own > 0, 0)):
            reflectors = room._replace(first=step * at_once, stop=((step + 1) * at_once).at_most(m))
            reflectors.draw(words, zero)
            for left in code.range(0, own, width):
                for i in code.range(reflectors.first, reflectors.stop):
                    strip(left)[i] *= reflectors.signs[i]
                reflectors.reflect(strip(left), reflectors.first)
        for left in code.range(0, own, width):
            y = strip(left)
            _from_coordinates(y, n, _sum(y, m), y[n], y[n + 1])
            tables.weights.undo(y.at(m * width), -width, n, y[n + 2])
            copy_table(code, upside_down(left), target.corner(0, left), n, (own - left).at_most(width))


def by_lanes(backend: Backend, x: Array, axis: int, positions: Positions, r: Array | None) -> Array:
    layout, source = Layout(backend, x, axis, positions.size, r), stream.source_of(*positions.numbers())
    job = Job(backend, math.prod(positions.size), layout.n**2, WIDEST_TILE)
    job.run(lane_copies, tables=layout.tables, source=source)
    return layout.copies()


def by_strips(backend: Backend, x: Array, axis: int, positions: Positions, r: Array | None) -> Array:
    layout, source = Layout(backend, x, axis, positions.size, r), stream.source_of(*positions.numbers())
    count, n, columns = math.prod(positions.size), layout.n, layout.columns
    work = n * n * (1 + columns // _tuning.COLUMNS_FOR_A_DRAW)  # This is one copy's.
    parts = threads.parts(backend, count, work)
    at_once = (min(n, _tuning.REFLECTOR_ENTRIES // n) // panels.PANEL + 1) * panels.PANEL
    Job(backend, count * parts, work).run(
        strip_copies, tables=layout.tables, source=source, parts=integer(parts), at_once=integer(at_once)
    )
    return layout.copies()
