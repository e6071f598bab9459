"""The vector twin of `_core.stream`, with its own logarithm, sine and cosine."""

import math
from typing import NamedTuple

from gds_array._backends.base import Backend
from gds_array._backends.machine import CACHE_LINE
from gds_array._compiler.elementary import series_at, signed
from gds_array._compiler.job import WIDEST_TILE, Job, array, integer
from gds_array._compiler.language import INDEX, WORD, Bits, Code, Memory, Scratch, Value, ValueLike, Variable
from gds_array._core.sequence import Normals
from gds_array._core.stream import Words, threefry
from gds_array._typing import Array

#: A table of subkeys needs this many more after its end, since the last tile reads a whole vector.
SPARE_SUBKEYS = WIDEST_TILE
#: A long row is cut into segments of this many normals, so that threads can share it.
SEGMENT = 4096


def _minus_two_log(u: Value) -> Value:
    """Return -2 log u. With u = 2^e f and f near 1, log u = e log 2 + 2 atanh((f - 1) / (f + 1))."""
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
    """Return the cosine and the sine of pi t for |t| <= 1/2, which needs no range reduction."""
    taylor = [(-1) ** (k // 2) * math.pi**k / math.factorial(k) for k in range(32)]
    terms, square = 9 if t.code.itemsize == 8 else 5, t * t
    return series_at(square, taylor[::2], 0.25, terms), t * series_at(square, taylor[1::2], 0.25, terms)


def subkey(key: Value, position: Value) -> Words:
    """Return the two words of a position's subkey."""
    words = (key >> 32).to(WORD), key.to(WORD)
    return threefry(key.code, words, ((position >> 32).to(WORD) ^ -1, position.to(WORD)))


class Source(NamedTuple):
    """Tells a kernel where the items' subkeys come from.

    If `subkeys` is 0, they are those of the key's positions from `start` on. Otherwise it is the address of a
    table with two words for each item, followed by `SPARE_SUBKEYS` more.
    """

    key: Bits
    start: Bits
    subkeys: Value


def source_of(key: int = 0, start: int = 0, subkeys: int = 0) -> Source:
    return key, start, subkeys  # type: ignore[return-value] # A job takes a plain tuple, which is made sooner.


def item_subkeys(source: Source, item: Value, lanes: int = 0) -> Words:
    """Return the subkey of an item, or a vector with those of `lanes` items from it on."""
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


def _random_words(key: Words, stream: ValueLike, pair: Value) -> list[Value]:
    """Return the two leading words of a pair of normals, and in float64 the two trailing ones too."""
    if pair.code.itemsize == 4:
        return list(threefry(pair.code, key, (stream, pair * 2)))
    # As one wide vector, the two chains of rounds interleave.
    lanes = max(key[0].lanes, pair.lanes)
    words = [(pair * 0 + word).spread(lanes) for word in (*key, stream, pair * 2)]
    k0, k1, first = (word.pick(range(2 * lanes), word) for word in words[:3])
    both = threefry(pair.code, (k0, k1), (first, words[3].pick(range(2 * lanes), words[3] + 1)))
    return [word.pick(range(half, half + lanes)) for half in (0, lanes) for word in both]


def normal_pair(
    key: Words, stream: ValueLike, pair: Value, *, direction_only: bool = False
) -> tuple[Value, Value, Value]:
    """Return two normals, and the spare word whose lowest bit gives a reflector's sign.

    With `direction_only` the pair has length 1, which saves a logarithm and a root.
    """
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


def prefetch_for(pairs: int, ahead: Variable) -> None:
    """Fetch the entries of a result that so many pairs stand for, and advance the address `ahead` past them.

    A matrix has four entries for each pair of normals in its reflectors.
    """
    code = ahead.value.code
    for line in range(0, 4 * pairs * code.itemsize, CACHE_LINE):
        code.prefetch(ahead.value + line)
    ahead.value += 4 * pairs * code.itemsize


def last_sign(key: Words, parity: Value, det: Value) -> Value:
    """Return a word whose lowest bit is the last sign: random if `det` is 0, or else what gives `det`."""
    forced = parity ^ (det >> 1).to(WORD)
    return key[0].where(det.equals(0), forced)  # type: ignore[no-any-return]


def _write(target: Memory, values: Value, left: Value, spill: Memory) -> None:
    """Write a vector, or only its first lanes if fewer reals are `left` in the row."""
    with left.code.when(left > values.lanes - 1):
        target[0] = values
    with left.code.when(left < values.lanes):
        spill[0] = values
        target.copy_from(spill, left)


def _run(key: Words, first: Value, count: int) -> Value:
    """Return `count` normals of stream 0, from an even number `first` on."""
    even, odd, _ = normal_pair(key, 0, first.code.iota(count // 2) + (first // 2).to(WORD))
    return even.pick([i // 2 + i % 2 * (count // 2) for i in range(count)], odd)


def normals(
    code: Code, first: Value, stop: Value, work: Scratch, *, out: Memory, source: Source, length: Value
) -> None:
    """Write rows of `length` normals from stream 0. An item is one `SEGMENT` of a row."""
    # A wide step has more chains of arithmetic that overlap, and a narrow one wastes less at a row's end.
    wide, narrow = 8 * code.lanes, 4 * code.lanes
    spill, segments = work.take(1, narrow), (length + (SEGMENT - 1)) // SEGMENT
    for item in code.range(first, stop):
        row = item // segments
        words, begin = item_subkeys(source, row), (item - row * segments) * SEGMENT
        end = (begin + SEGMENT).at_most(length)
        for done in code.range(begin, end & -wide, wide):
            out.at(row * length + done, wide)[0] = _run(words, done, wide)
        for done in code.range(end & -wide, end, narrow):
            _write(out.at(row * length + done, narrow), _run(words, done, narrow), length - done, spill)


def fill(backend: Backend, out: Array, count: int, source: Source, item: Normals) -> None:
    """Draw `count` rows of normals into a buffer."""
    length = item.length
    job = Job(backend, count * -(-length // SEGMENT), min(length, SEGMENT))
    job.run(normals, out=array(out), source=source, length=integer(length))
