"""The vector twin of `_core.stream`, with its own logarithm, sine and cosine."""

import math
from typing import NamedTuple

from gds_array._backends.base import Backend
from gds_array._core.sequence import Normals
from gds_array._core.stream import Words, threefry
from gds_array._kernels.code import INDEX, WORD, Bits, Code, Memory, Operand, Value, Variable
from gds_array._kernels.elementary import series_at
from gds_array._kernels.job import WIDEST_TILE, Job, array, integer, register_lanes
from gds_array._typing import Array

SPARE_SUBKEYS = WIDEST_TILE
SEGMENT = 4096  # normals: a long row is cut up so that threads can share it


def _minus_two_log(u: Value) -> Value:
    """With u = 2^e f and f near 1, log u = e log 2 + 2 atanh((f - 1) / (f + 1))."""
    double = u.code.itemsize == 8
    integer, mantissa, bias = (INDEX, 52, 1023) if double else (WORD, 23, 127)
    root_half = (bias - 1 << mantissa) + int((math.sqrt(2) - 1) * 2**mantissa)
    bits = u.view(integer) + ((bias << mantissa) - root_half)
    exponent = ((bits >> mantissa) - bias).to(WORD).to(u.element)
    f = ((bits & (1 << mantissa) - 1) + root_half).view(u.element)
    s = (f - 1.0) / (f + 1.0)
    series = series_at(s * s, [-4 / (2 * k + 1) for k in range(16)], 0.0295, 8 if double else 4)
    return s * series + exponent * (-2 * math.log(2))


def _cos_sin_pi(t: Value) -> tuple[Value, Value]:
    """The cosine and sine of pi t for |t| <= 1/2, which needs no range reduction."""
    taylor = [(-1) ** (k // 2) * math.pi**k / math.factorial(k) for k in range(32)]
    terms, square = 9 if t.code.itemsize == 8 else 5, t * t
    return series_at(square, taylor[::2], 0.25, terms), t * series_at(square, taylor[1::2], 0.25, terms)


def signed(x: Value, word: Value) -> Value:
    """`x`, negated where the lowest bit of `word` is set."""
    integer = INDEX if x.code.itemsize == 8 else WORD
    flipped: Value = x.view(integer) ^ (word.to(integer) << integer.width - 1)
    return flipped.view(x.element)


def subkey(key: Value, position: Value) -> Words:
    words = (key >> 32).to(WORD), key.to(WORD)
    return threefry(key.code, words, ((position >> 32).to(WORD) ^ -1, position.to(WORD)))


class Source(NamedTuple):
    """Where the items' subkeys come from: a key's positions from `start` on, if `subkeys` is 0.

    Otherwise that is the address of two words for each item, and of `SPARE_SUBKEYS` more to fill the lanes.
    """

    key: Bits
    start: Bits
    subkeys: Value


def source_of(key: int = 0, start: int = 0, subkeys: int = 0) -> Source:
    return Source(integer(key), integer(start), integer(subkeys))


def item_subkeys(source: Source, item: Value, lanes: int = 0) -> Words:
    """The subkey of an item, or those of `lanes` items from it on."""
    key, start, subkeys = source
    code = key.code
    zero = code.constant([0] * lanes if lanes else 0, WORD)
    high, low = Variable(zero), Variable(zero)
    with code.when(subkeys.equals(0)):
        high.value, low.value = subkey(key, start + item + (code.iota(lanes, INDEX) if lanes else 0))
    with code.when(subkeys > 0):
        pairs = code.load(subkeys + item * 8, WORD, 2 * max(lanes, 1))
        high.value, low.value = (
            pairs.pick(range(i, 2 * lanes, 2)) if lanes else pairs.lane(i) for i in (0, 1)
        )
    return high.value, low.value


def _random_words(key: Words, stream: Operand, pair: Value) -> list[Value]:
    """The leading two words, and in float64 the trailing two."""
    if pair.code.itemsize == 4:
        return list(threefry(pair.code, key, (stream, pair * 2)))
    # As one wide vector, the two chains of rounds interleave.
    lanes = max(key[0].lanes, pair.lanes)
    words = [(pair * 0 + word).spread(lanes) for word in (*key, stream, pair * 2)]
    k0, k1, first = (word.pick(range(2 * lanes), word) for word in words[:3])
    both = threefry(pair.code, (k0, k1), (first, words[3].pick(range(2 * lanes), words[3] + 1)))
    return [word.pick(range(half, half + lanes)) for half in (0, lanes) for word in both]


def normal_pair(
    key: Words, stream: Operand, pair: Value, *, direction_only: bool = False
) -> tuple[Value, Value, Value]:
    """Two normals and the spare word; with `direction_only`, scaled to length one."""
    code, words = pair.code, _random_words(key, stream, pair)
    u, v = ((word >> 1).to(code.real) for word in words[:2])
    if code.itemsize == 8:
        du, dv = ((word >> 11).to(code.real) for word in words[2:])
        u, t = u * 2.0**-31 + (du * 2.0**-52 + 2.0**-53), v * 2.0**-31 + (dv * 2.0**-52 + (2.0**-53 - 0.5))
    else:
        u, t = (u * 2.0**-31 + 2.0**-32).at_most(1 - 2.0**-24), v * 2.0**-31 - 0.5
    radius = 1.0 if direction_only else _minus_two_log(u).sqrt()
    cos, sin = _cos_sin_pi(t)
    return signed(radius * cos, words[0]), radius * sin, words[1]


def last_sign(key: Words, parity: Value, det: Value) -> Value:
    """The last sign as a word: random for `det` 0, else what gives that determinant."""
    forced = parity ^ (det >> 1).to(WORD)
    return key[0].where(det.equals(0), forced)  # type: ignore[no-any-return]


def _write(target: Memory, values: Value, left: Value, spill: Memory) -> None:
    """Write a vector, or as much of it as is `left`."""
    with left.code.when(left > values.lanes - 1):
        target[0] = values
    with left.code.when(left < values.lanes):
        spill[0] = values
        target.copy_from(spill, left)


def normals(
    code: Code, first: Value, stop: Value, work: Memory, *, out: Memory, source: Source, length: Value
) -> None:
    """Rows of `length` normals from stream 0. An item is a `SEGMENT` of a row."""
    pairs = 2 * code.lanes  # in a step
    interleaved = [i // 2 + i % 2 * pairs for i in range(2 * pairs)]
    spill, segments = work.at(0, 2 * pairs), (length + (SEGMENT - 1)) // SEGMENT
    for item in code.range(first, stop):
        row = item // segments
        words, begin = item_subkeys(source, row), (item - row * segments) * SEGMENT
        for done in code.range(begin, (begin + SEGMENT).at_most(length), 2 * pairs):
            even, odd, _ = normal_pair(words, 0, code.iota(pairs) + (done // 2).to(WORD))
            _write(out.at(row * length + done, 2 * pairs), even.pick(interleaved, odd), length - done, spill)


def fill(backend: Backend, out: Array, count: int, source: Source, item: Normals) -> None:
    length = item.length
    job = Job(backend, count * -(-length // SEGMENT), min(length, SEGMENT), 4 * register_lanes(backend))
    job.run(normals, out=array(out), source=source, length=integer(length))
