"""Draws reflectors in panels of eight, and applies them to a strip, which has a column in each lane.

The strip stays in cache while the panels pass over it, in the manner of a matrix product's inner
kernel. As in `small`, rows are counted from the end. The panel at `top` holds the reflectors of
lengths top + 1 to top + 8, eight reals to a row.
"""

from typing import NamedTuple

from gds_array._backends.base import Backend
from gds_array._compiler.elementary import signed
from gds_array._compiler.job import Job, array, integer
from gds_array._compiler.language import WORD, Code, Memory, Scratch, Value, Variable
from gds_array._core.sequence import PANEL_GRAIN, Panel
from gds_array._core.stream import Words
from gds_array._kernels.draw import stream
from gds_array._typing import Array

PANEL = PANEL_GRAIN


def _tile(code: Code) -> tuple[int, int]:
    """Return how many reflectors are applied at once, and how many registers wide a strip is.

    Their product is the number of accumulators, which must fit in the processor's registers.
    """
    return (PANEL, 3) if code.lanes * code.itemsize == 64 else (PANEL // 2, 2)


def strip_width(code: Code) -> int:
    return _tile(code)[1] * code.lanes


def _draw(code: Code, key: Words, top: Value, v: Memory, ahead: Variable | None = None) -> Value:
    """Fill a panel of `top + 8` rows with vectors, and return the words of their signs.

    Drawing leaves memory idle, so the result is prefetched meanwhile, from the address `ahead` on.
    """
    pairs = min(code.lanes // 2, PANEL // 2)
    lanes = pairs * PANEL
    length = code.constant([i % PANEL + 1 for i in range(lanes)], WORD) + top.to(WORD)
    pair = code.constant([i // PANEL for i in range(lanes)], WORD)
    word, squares = Variable(length), Variable(code.zeros(lanes))
    for row in code.range(top + PANEL - 2 * pairs, -1, -2 * pairs):
        if ahead is not None:
            stream.prefetch_for(lanes, ahead)
        number = pair + (row // 2).to(WORD)
        even, odd, word.value = stream.normal_pair(key, length, number)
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
    """Write the coefficients with which `_apply` applies several reflectors at once.

    Let t be the r-th reflector of the tile that reflector s belongs to. Lane s of row r gets
    tau_s (v_s . v_t), or just tau_s if t is s.
    """
    at_once, _ = _tile(code)
    gram = [Variable(code.zeros(PANEL)) for _ in range(at_once - 1)]
    squares = Variable(code.zeros(PANEL))
    # Summing in two levels keeps tau, and so orthogonality, accurate for long vectors.
    for first in code.range(0, rows, PANEL):
        part = Variable(code.zeros(PANEL))
        for i in code.range(first, first + PANEL):
            part.value += v[i] * v[i]
            for r, total in enumerate(gram):
                total.value += v[i] * v[i].pick([s - s % at_once + r for s in range(PANEL)])
        squares.value += part.value
    tau = (2.0 / squares.value).where(used, 0.0)
    for r, total in enumerate(gram):
        factor[r] = tau.where((code.iota(PANEL) % at_once).equals(r), tau * total.value)
    factor[at_once - 1] = tau


def _apply(code: Code, v: Memory, factor: Memory, rows: Value, x: Memory) -> None:
    """Apply a tile's reflectors to a strip, shortest first. `v` and `factor` start at the tile's lane."""
    at_once, registers = _tile(code)
    dots = [[Variable(code.zeros(x.lanes)) for _ in range(registers)] for _ in range(at_once)]
    for i in code.range(0, rows):
        row = [x[i * registers + c] for c in range(registers)]
        for r in range(at_once):
            for c in range(registers):
                dots[r][c].value += row[c] * v[i * PANEL + r]
    scales: list[list[Value]] = []
    for r in range(at_once):
        scale = [dot.value * factor[r * PANEL + r] for dot in dots[r]]
        for s in range(r):
            scale = [scale[c] - scales[s][c] * factor[s * PANEL + r] for c in range(registers)]
        scales.append(scale)
    for i in code.range(0, rows):
        row = [x[i * registers + c] for c in range(registers)]
        for r in range(at_once):
            row = [row[c] - scales[r][c] * v[i * PANEL + r] for c in range(registers)]
        for c in range(registers):
            x[i * registers + c] = row[c]


def _offset(first: Value, top: Value) -> Value:
    """Return how many reals the panels from `first` up to `top` take, with their factors of 8 rows."""
    return (top - first) * (top + first + 3 * PANEL) // 2


class Panels(NamedTuple):
    """Scratch memory for the reflectors from `first` to `stop`, of m in all, and for the signs of all."""

    signs: Memory
    panels: Memory
    m: Value
    first: Value
    stop: Value

    @classmethod
    def of(cls, work: Scratch, m: Value, at_once: Value) -> "Panels":
        """Take room for any `at_once` neighbouring reflectors, and start with the shortest."""
        code, end = m.code, (m + (PANEL - 1)) & -PANEL
        signs = work.take(end + code.lanes)  # They are read a whole vector at a time.
        longest = ((end - at_once) & -PANEL).at_least(0)
        return cls(signs, work.take(_offset(longest, end)), m, code.index(0), at_once.at_most(m))

    def _panel(self, top: Value) -> Memory:
        """Return the panel that has rows 0 to top + 7. Its factor, of eight rows, lies just before it."""
        return self.panels.at(_offset(self.first, top) + PANEL * PANEL, PANEL)

    def draw(self, key: Words, det: Value, target: Memory | None = None) -> None:
        """Draw the reflectors and their signs. A `det` other than 0 needs all the reflectors at once.

        Meanwhile any `target`, where their product will go, is prefetched.
        """
        code = det.code
        parity, ahead = Variable(code.iota(PANEL) * 0), None if target is None else Variable(target.address)
        for top in code.range(self.first, self.stop, PANEL):
            v = self._panel(top)
            word = _draw(code, key, top, v, ahead)
            pivot = code.iota(PANEL) + top.to(WORD)
            used = (pivot > 0) & (pivot < self.m.to(WORD))
            parity.value ^= (word ^ 1).where(used, 0)
            self.signs.at(top, PANEL)[0] = signed(code.constant(1.0), word)
            _factor(code, v, top + PANEL, used, v.at(-PANEL * PANEL))
        word = stream.last_sign(key, parity.value.fold(1, Value.__xor__).lane(0), det)
        self.signs[0] = signed(code.constant(1.0), word)

    def reflect(self, strip: Memory, shortest: Value) -> None:
        """Pass a strip through the reflectors, skipping the tiles before that of number `shortest`."""
        code, (at_once, _) = strip.code, _tile(strip.code)
        for top in code.range(shortest // at_once * at_once, self.stop, at_once):
            v = self._panel(top // PANEL * PANEL).at(top % PANEL, 0)
            _apply(code, v, v.at(-PANEL * PANEL), (top + at_once).at_most(self.m), strip.at(0, code.lanes))


def for_blas(
    code: Code,
    first: Value,
    stop: Value,
    work: Scratch,
    *,
    out: Memory,
    source: stream.Source,
    longest: Value,
    width: Value,
) -> None:
    """Write a `sequence.Panel` for each position, for BLAS to multiply. An item is eight of its columns."""
    v, groups, backwards = work.take(longest, PANEL), width // PANEL, range(PANEL)[::-1]
    for item in code.range(first, stop):
        number, column = item // groups, item % groups * PANEL
        words, top = stream.item_subkeys(source, number), longest - column - PANEL
        word = _draw(code, words, top, v)
        word = word.where(code.iota(PANEL) + top.to(WORD) > 0, words[0] ^ 1)
        target = out.at(number * (longest + 1) * width + column, PANEL)
        target.at(longest * width)[0] = signed(code.constant(1.0), word).pick(backwards)
        for i in code.range(0, column):
            target.at(i * width)[0] = code.constant(0.0)
        for i in code.range(0, top + PANEL):
            target.at((longest - 1 - i) * width)[0] = v[i].pick(backwards)


def fill(backend: Backend, out: Array, count: int, source: stream.Source, item: Panel) -> None:
    """Draw `count` panels into a buffer."""
    rows, width = item.shape()
    job = Job(backend, count * width // PANEL, rows * PANEL)
    job.run(for_blas, out=array(out), source=source, longest=integer(rows - 1), width=integer(width))
