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
ROUNDS = 30_000


class Mix(NamedTuple):
    """Numbers for three kinds of chain: of multiply-adds, of additions, and of a pair of integer
    operations.
    """

    products: int
    sums: int
    words: int


#: A round has this many steps of each kind of chain, which then take about equally long.
STEPS = Mix(3, 5, 7)
#: Processors differ in which kinds can run side by side, so the best of these numbers of chains counts.
MIXES = Mix(9, 6, 0), Mix(10, 5, 0), Mix(0, 0, 7), Mix(7, 0, 4), Mix(6, 4, 2)


class Rates(NamedTuple):
    """What one core does in a nanosecond."""

    operations: float
    multiply_adds: float


def chains(code, _first, _stop, _work, *, values: Memory, rounds: Value, mix: Fixed[Mix]):
    """Run independent chains of operations, all in registers."""
    vectors = values.at(0, code.lanes)
    factor, *reals = (Variable(vectors[i]) for i in range(1 + mix.products + mix.sums))
    addresses = [vectors.at((1 + len(reals) + i) * code.lanes).address for i in range(2 * mix.words)]
    words = [Variable(code.load(address, WORD, 2 * code.lanes)) for address in addresses]
    for _ in code.range(0, rounds):
        for step in range(max(STEPS)):
            for chain in reals[: mix.products] if step < STEPS.products else ():
                chain.value = chain.value * factor.value + factor.value
            for chain in reals[mix.products :] if step < STEPS.sums else ():
                chain.value += factor.value
            for a, b in zip(words[::2], words[1::2], strict=True) if step < STEPS.words else ():
                a.value += b.value
                b.value ^= a.value
    for i, chain in enumerate(reals + words):
        code.store(vectors.at(i * code.lanes).address, chain.value)


def _rate(mix):
    values, times = np.full(256, 0.5), []
    for _ in range(100):
        began = time.perf_counter_ns()
        Job(HOST, 1, 1).run(chains, values=values, rounds=ROUNDS, mix=mix)
        times.append(time.perf_counter_ns() - began)
    operations = mix.products * STEPS.products + mix.sums * STEPS.sums + 2 * mix.words * STEPS.words
    return ROUNDS * operations * register_lanes(HOST) / 4 / min(times)


def rates():
    """Measure the best rates, over some mixes that fit in sixteen registers."""
    gds.random_orthogonal(5)  # This finds the processor.
    return Rates(max(map(_rate, MIXES)), _rate(Mix(12, 0, 0)))


def nanoseconds(n, core):
    """Return the bound for one matrix: the longer of the times for all operations, and for multiply-adds."""
    m = n - 1
    pairs = sum((length + 1) // 2 for length in range(2, m + 1))
    reflectors = (2 * m**3 / 3 + m**2 / 2) / 4
    everything = SUBKEY + PAIR * pairs + reflectors + ENTRY * n**2
    return max(everything / core.operations, (PAIR_MULTIPLY_ADDS * pairs + reflectors) / core.multiply_adds)
