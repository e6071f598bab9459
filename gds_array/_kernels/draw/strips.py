"""Draws matrices of middling order, a strip of columns at a time.

A strip of the identity passes through `panels` and becomes those columns of the block X, of order m = n - 1.
The matrix is U X U' + 1/n. `_lift_strip` applies the left U as it stores the strip, in columns 1 to m of the
result, and `_lift_rows` then applies the right one. As in `panels`, the block's rows and columns are
counted from the end: its entry (i, j) lands at (m - i, m - j).
"""

from gds_array._backends.base import Backend
from gds_array._compiler.cpu import threads
from gds_array._compiler.job import Job, array, integer
from gds_array._compiler.language import WORD, Code, Memory, Scratch, Value, ValueLike, Variable
from gds_array._core.sequence import Matrices
from gds_array._kernels.draw import panels, stream
from gds_array._kernels.draw.panels import PANEL
from gds_array._typing import Array

#: One part takes this many strips in a row, so that threads seldom share a cache line.
_NEIGHBOURS = 4


def _lift_strip(
    code: Code, x: Memory, n: Value, left: Value, signs: Memory, a: Memory, registers: int
) -> None:
    """Sign the strip of the columns from `left` on, multiply it by U, and store it in the matrix `a`."""
    m, size, lanes = n - 1, n.to(code.real), code.lanes
    for c in range(registers):
        column = left + (registers - 1 - c) * lanes  # This is the column in the register's last lane.
        with code.when(column < m):
            sign = signs.at(column, lanes)[0].pick(range(lanes)[::-1])
            total = Variable(code.zeros(lanes))
            for i in code.range(0, m, PANEL):  # Summing in two levels keeps a long sum accurate.
                parts = [x[(i + r) * registers + c] for r in range(PANEL)]
                total.value += sum(parts[1:], parts[0])
            # Write rows 1 to m. Lanes past the block's last column spill into the end of the row above,
            # which a later strip overwrites.
            target = a.at(n - column - lanes, lanes)
            shift = total.value / (size + size.sqrt())
            for i in code.range(0, m):
                target.at((m - i) * n)[0] = (shift - x[i * registers + c]) * sign
            # Row 0 has no row above, so it goes by way of the strip, without those lanes.
            x[c] = total.value / size.sqrt() * sign
            surplus = (column + lanes - m).at_least(0)
            target.at(surplus).copy_from(x.at(c * lanes + surplus), lanes - surplus)


def _lift_rows(code: Code, a: Memory, n: Value, first: ValueLike, stop: Value) -> None:
    """Multiply rows `first` to `stop`, which lie in columns 1 to n - 1, by U', and add 1 / n."""
    lanes, size = code.lanes, n.to(code.real)
    # A row is `whole` vectors, and then a last one that ends with the row and may overlap them.
    whole = (n - 2) // lanes
    is_past_overlap = code.iota(lanes) > ((whole + 1) * lanes - n).to(WORD)
    for i in code.range(first, stop):
        row, end = a.at(i * n + 1, lanes), a.at(i * n + n - lanes, lanes)
        last = end[0]
        partial = Variable(last.where(is_past_overlap, 0.0))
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
    first: Value,
    stop: Value,
    work: Scratch,
    *,
    out: Memory,
    source: stream.Source,
    n: Value,
    det: Value,
    parts: Value,
) -> None:
    """Write matrices as `small.matrices` does, for an n above the number of lanes in a register.

    A matrix's strips are shared among `parts` items. If those are several, `finish` must run afterwards.
    """
    m, width = n - 1, panels.strip_width(code)
    height = (m + PANEL - 1) // PANEL * PANEL
    strip, reflectors = work.take(height, width), panels.Panels.of(work, m, m)
    x = strip.at(0, code.lanes)
    last = (m - 1) // width * width
    for item in code.range(first, stop):
        number = item // parts
        a = out.at(number * n * n)
        reflectors.draw(stream.item_subkeys(source, number), det, a)
        for left in code.range(last, -1, -width):
            # The parts take turns. The last strip spills into the first, so part 0 has both.
            owner = (left // (_NEIGHBOURS * width)).where(left < last, 0) % parts
            with code.when(owner.equals(item % parts)):
                for i in code.range(0, height):
                    strip[i] = code.constant(0.0)
                for i in code.range(left, (left + width).at_most(m)):
                    # This is entry (i, i), in a strip whose columns run from right to left.
                    x.at(0, 0)[i * width + left + width - 1 - i] = code.constant(1.0)
                reflectors.reflect(strip, left)
                _lift_strip(code, x, n, left, reflectors.signs, a, width // code.lanes)
        with code.when(parts.equals(1)):
            _lift_rows(code, a, n, 0, n)


def finish(code: Code, first: Value, stop: Value, work: Scratch, *, out: Memory, n: Value) -> None:  # noqa: ARG001
    """Lift rows `first` to `stop` of matrices that were made in parts."""
    _lift_rows(code, out, n, first, stop)


def fill(backend: Backend, out: Array, count: int, source: stream.Source, item: Matrices) -> None:
    """Draw `count` matrices into a buffer. If they are too few to keep the threads busy, each is shared."""
    n, det = item
    parts, a, order = threads.parts(backend, count, n * n), array(out), integer(n)
    Job(backend, count * parts, n * n).run(
        matrices, out=a, source=source, n=order, det=integer(det), parts=integer(parts)
    )
    if parts > 1:
        Job(backend, count * n, n).run(finish, out=a, n=order)
