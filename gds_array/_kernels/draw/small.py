"""Draws matrices of small order, with another matrix in each lane of a vector.

Rows and columns are counted from the end, so that reflector k acts on coordinates 0 to k
and leaves the columns after k alone.
"""

from typing import NamedTuple

from gds_array import _tuning
from gds_array._backends.base import Backend
from gds_array._compiler.elementary import signed
from gds_array._compiler.job import WIDEST_TILE, Job, array, integer
from gds_array._compiler.language import WORD, Code, Fixed, Memory, Scratch, Value, ValueLike, Variable
from gds_array._core.sequence import Matrices
from gds_array._core.stream import Words
from gds_array._kernels.draw import stream
from gds_array._kernels.shuffles import SIDE, transposed_squares
from gds_array._typing import Array

#: Each value spans this many registers, so that several chains of arithmetic overlap.
_REGISTERS = 4
#: This many columns of half a tile can share each read of a reflector, and still fit in the registers.
_GROUP = 3


def _vector(vectors: Memory, k: ValueLike) -> Memory:
    """Return the vector of reflector k, which has k + 1 entries. The vectors lie end to end."""
    return vectors.at(k * (k + 1) // 2 * vectors.lanes)


def _draw(
    code: Code, key: Words, m: Value, det: Value, vectors: Memory, taus: Memory, signs: Memory, target: Value
) -> None:
    """Draw the reflectors, with 2 / |v|^2 for each, and the signs of the columns."""
    parity, word, one = Variable(key[0] ^ key[0]), Variable(key[0]), code.constant(1.0)
    ahead = Variable(target)  # Drawing leaves memory idle, so the output is prefetched meanwhile.

    stream.prefetch_for(vectors.lanes, ahead)
    for k in code.range(1, m):
        v = _vector(vectors, k)
        with code.when(k.equals(1)):
            # A reflector ignores its vector's length, so a single pair needs no logarithm or root.
            v[0], sine, word.value = stream.normal_pair(key, 2, code.constant(0, WORD), direction_only=True)
            stream.prefetch_for(vectors.lanes, ahead)
            v[1] = abs(sine) + 1.0
            taus[1] = 2.0 / (v[0] * v[0] + v[1] * v[1])
        with code.when(k > 1):
            for pair in code.range(k // 2, -1, -1):
                stream.prefetch_for(vectors.lanes, ahead)
                v[2 * pair], v[2 * pair + 1], word.value = stream.normal_pair(
                    key, (k + 1).to(WORD), pair.to(WORD)
                )
            tail = Variable(code.zeros(v.lanes))
            for i in code.range(0, k):
                tail.value += v[i] * v[i]
            v[k] = abs(v[k]) + (tail.value + v[k] * v[k]).sqrt()
            taus[k] = 2.0 / (tail.value + v[k] * v[k])
        parity.value ^= word.value ^ 1
        signs[k] = signed(one.spread(v.lanes), word.value)
    signs[0] = signed(one.spread(signs.lanes), stream.last_sign(key, parity.value, det))


class _Part(NamedTuple):
    """Some neighbouring lanes of a tile."""

    left: ValueLike
    lanes: int

    def of(self, tile: Memory, index: ValueLike) -> Memory:
        return tile.at(index * tile.lanes + self.left, self.lanes)


def _columns(code: Code, n: Value, space: "Workspace", group: list[Memory], left: ValueLike) -> None:
    """Pass each signed unit vector through the reflectors, and lift it from n - 1 rows into the result.

    `group` is room for as many of them as go at once. It serves the tile's lanes from `left` on.
    """
    m, size, part = n - 1, n.to(code.real), _Part(left, group[0].lanes)
    edge, inner = 1.0 / size.sqrt(), 1.0 / (size + size.sqrt())
    for i in code.range(0, n):
        for y in group:
            y[i] = code.constant(0.0)
    for lowest in code.range(0, m, len(group)):
        first, dots = lowest.at_least(1), list[Value]()
        # Past the end, the last repeats.
        columns = [lowest, *((lowest + c).at_most(m - 1) for c in range(1, len(group)))]
        for y, column in zip(group, columns, strict=True):
            y[column] = sign = part.of(space.signs, column)[0]
            dot = sign * part.of(_vector(space.vectors, first), column)[0]
            # That vector has first + 1 entries.
            dots.append(dot.where(column <= first, 0.0) if dots else dot)
        totals = space.reflect(group, dots, first, m, left, is_sparse=len(group) == 1)
        for i in code.range(0, m):
            for y, column, total in zip(group, columns, totals, strict=True):
                part.of(space.result, i * n + column)[0], y[i] = total * inner - y[i], code.constant(0.0)
        for column, total in zip(columns, totals, strict=True):
            part.of(space.result, m * n + column)[0] = total * edge


def _lift_rows(code: Code, x: Memory, n: Value) -> None:
    """Lift each row from n - 1 columns to n, and add 1 / n."""
    m, size = n - 1, n.to(code.real)
    edge, inner, mean = 1.0 / size.sqrt(), 1.0 / (size + size.sqrt()), 1.0 / size
    for i in code.range(0, n):
        row, total = x.at(i * n * x.lanes), Variable(code.zeros(x.lanes))
        for column in code.range(0, m):
            total.value += row[column]
        shift = total.value * inner + mean
        for column in code.range(0, m):
            row[column] = shift - row[column]
        row[m] = total.value * edge + mean


def _transpose(code: Code, x: Memory, size: Value, target: Memory) -> None:
    """Write each lane's matrix to `target` as a whole, undoing the reversed order of its entries."""
    for lane in code.range(0, x.lanes, code.lanes):
        for step in code.range(0, size, SIDE):
            entry = step.at_most(size - SIDE)  # A ragged last step overlaps the one before.
            rows = [x.at((size - 1 - entry - i) * x.lanes + lane, code.lanes)[0] for i in range(SIDE)]
            rows = transposed_squares(rows)
            for i in range(code.lanes):
                square = range(i - i % SIDE, i - i % SIDE + SIDE)
                target.at((lane + i) * size + entry, SIDE)[0] = rows[i % SIDE].pick(square)


class Workspace(NamedTuple):
    """The scratch memory for one tile of positions, whose results have `size` entries each."""

    size: Value
    #: The results, with their entries in reverse order.
    result: Memory
    #: The vector that is passing through the reflectors.
    column: Memory
    #: For each reflector, 2 / |v|^2.
    taus: Memory
    signs: Memory
    #: The reflectors' vectors end to end, and then a vector of ones, whose dot product is a column's sum.
    vectors: Memory
    #: A ragged last tile is transposed to here, and only its real matrices are then copied out.
    staging: Memory

    @classmethod
    def of(cls, work: Scratch, n: ValueLike, size: ValueLike) -> "Workspace":
        """Take the memory. If the sizes are Python numbers, it is local."""
        code, lanes = work.code, _REGISTERS * work.code.lanes
        take = code.local if isinstance(n, int) else work.take
        counts = size, n, n, n, n * (n + 1) // 2
        result, column, taus, signs, vectors = (take(count, lanes) for count in counts)
        return cls(code.index(size), result, column, taus, signs, vectors, work.take(size, lanes))

    def draw(self, key: Words, m: Value, det: Value, target: Memory) -> None:
        """Draw the tile's reflectors. Meanwhile `target`, where the results will go, is prefetched."""
        _draw(m.code, key, m, det, self.vectors, self.taus, self.signs, target.address)
        for i in m.code.range(0, m):
            _vector(self.vectors, m)[i] = m.code.constant(1.0)

    def reflect(
        self,
        group: list[Memory],
        dots: list[Value],
        shortest: ValueLike,
        m: Value,
        left: ValueLike = 0,
        *,
        is_sparse: bool = False,
    ) -> list[Value]:
        """Pass a group of columns through the reflectors from number `shortest` on, and return their sums.

        They are those of the tile's lanes from `left` on, and `dots` are their dot products with that first
        reflector. `is_sparse` promises that they start as zero past that reflector's last entry.
        """
        code, part, running = m.code, _Part(left, group[0].lanes), [Variable(dot) for dot in dots]
        for k in code.range(shortest, m):
            # One pass applies a vector and takes the dot product with the next. After the last come ones.
            v, following = _vector(self.vectors, k), _vector(self.vectors, k + 1)
            scales = [dot.value * part.of(self.taus, k)[0] for dot in running]
            for dot in running:
                dot.value = code.zeros(part.lanes)
            for i in code.range(0, k + 1):
                applied, following_entry = part.of(v, i)[0], part.of(following, i)[0]
                for y, dot, scale in zip(group, running, scales, strict=True):
                    y[i] = entry = y[i] - applied * scale
                    dot.value += following_entry * entry
            if not is_sparse:
                with code.when(k + 1 < m):
                    for y, dot in zip(group, running, strict=True):
                        dot.value += part.of(following, k + 1)[0] * y[k + 1]
        return [dot.value for dot in running]

    def dot_with_shortest(self) -> Value:
        v = _vector(self.vectors, 1)
        return v[0] * self.column[0] + v[1] * self.column[1]

    def store(self, target: Memory, left: Value) -> None:
        """Write the tile's results, or the first `left` of them."""
        code, lanes = target.code, self.result.lanes
        ragged, staging = left < lanes, self.staging
        _transpose(code, self.result, self.size, code.memory(staging.address.where(ragged, target.address)))
        with code.when(ragged):
            target.copy_from(staging, left * self.size)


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
    known_n: Fixed[int | None],
    by_groups: Fixed[bool],
) -> None:
    """Write matrices `first` to `stop` of `out`, with the subkeys of `stream.item_subkeys`.

    A kernel with a `known_n` serves only that n.
    """
    order: ValueLike = n if known_n is None else known_n
    space, n = Workspace.of(work, order, order * order), code.index(order)
    lanes = space.result.lanes
    group = [work.take(n, lanes // 2) for _ in range(_GROUP)] if by_groups else [space.column]
    for done in code.range(first, stop, lanes):
        target = out.at(done * n * n)
        space.draw(stream.item_subkeys(source, done, lanes), n - 1, det, target)
        for left in code.range(0, lanes, group[0].lanes):
            _columns(code, n, space, group, left)
        _lift_rows(code, space.result, n)
        space.store(target, stop - done)


def fill(backend: Backend, out: Array, count: int, source: stream.Source, item: Matrices) -> None:
    """Draw `count` matrices into a buffer."""
    n, det = item
    Job(backend, count, n * n, WIDEST_TILE).run(
        matrices,
        out=array(out),
        source=source,
        n=integer(n),
        det=integer(det),
        known_n=n if n in _tuning.COMPILED_DRAW else None,
        by_groups=n >= _tuning.GROUPED_DRAW,
    )
