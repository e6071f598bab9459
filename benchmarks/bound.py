"""The least time that a float64 draw can take on one core, from the operations that it cannot avoid.

Operations are counted as vectors of 256 bits. The stream is frozen, so its counts hold for any kernel.
"""

import time
from typing import NamedTuple

import numpy as np

import gds_array as gds
from gds_array._backends.numpy import HOST
from gds_array._compiler.job import Job, register_lanes
from gds_array._compiler.language import WORD, Fixed, Memory, Value, Variable

#: The operations for a matrix's subkey, for Threefry and Box-Muller on a pair of normals, and for each
#: entry's change of basis and store.
SUBKEY, PAIR, ENTRY = 7, 26 + 14, 1.5
#: This many of a pair's operations are multiply-adds.
PAIR_MULTIPLY_ADDS = 8.5
#: A round gives each pair of words this many operations, which take about as long as one multiply-add.
WORD_OPERATIONS = 4
ROUNDS = 10**5


class Rates(NamedTuple):
    """What one core does in a nanosecond."""

    operations: float
    multiply_adds: float


def chains(
    code, _first, _stop, _work, *, values: Memory, rounds: Value, reals: Fixed[int], words: Fixed[int]
):
    """Run independent chains in registers: `reals` of multiply-adds, and `words` of integer operations."""
    vectors, lanes = values.at(0, code.lanes), 2 * code.lanes
    sums = [Variable(vectors[i]) for i in range(reals)]
    integers = [
        Variable(code.load(vectors.at((reals + i) * code.lanes).address, WORD, lanes))
        for i in range(2 * words)
    ]
    factor = vectors[reals + 2 * words]
    for _ in code.range(0, rounds):
        for total in sums:
            total.value = total.value * factor + factor
        for a, b in list(zip(integers[::2], integers[1::2], strict=True)) * (WORD_OPERATIONS // 2):
            a.value += b.value
            b.value ^= a.value
    for i, chain in enumerate(sums + integers):
        code.store(vectors.at(i * code.lanes).address, chain.value)


def _rate(reals, words):
    values, times = np.full(256, 0.5), []
    for _ in range(200):
        began = time.perf_counter_ns()
        Job(HOST, 1, 1).run(chains, values=values, rounds=ROUNDS, reals=reals, words=words)
        times.append(time.perf_counter_ns() - began)
    return ROUNDS * (reals + WORD_OPERATIONS * words) * register_lanes(HOST) / 4 / min(times)


def rates():
    """Measure the best rates. The mixes are those that fit in sixteen registers."""
    gds.random_orthogonal(5)  # This finds the processor.
    return Rates(max(_rate(*mix) for mix in [(6, 4), (8, 3), (10, 2)]), _rate(12, 0))


def nanoseconds(n, core):
    """Return the bound for one matrix: the longer of the times for all operations, and for multiply-adds."""
    m = n - 1
    pairs = sum((length + 1) // 2 for length in range(2, m + 1))
    reflectors = (2 * m**3 / 3 + m**2 / 2) / 4
    everything = SUBKEY + PAIR * pairs + reflectors + ENTRY * n**2
    return max(everything / core.operations, (PAIR_MULTIPLY_ADDS * pairs + reflectors) / core.multiply_adds)
