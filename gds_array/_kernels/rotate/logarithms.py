"""The twin of `_core.column_weights.log_sums`, which takes one logarithm for each row instead of each weight.

A weight is 2^e f, with f between 1 and 2. Along a row the f are multiplied, and the e are added.
"""

import math

import numpy as np

from gds_array._backends.base import Backend
from gds_array._compiler.job import Job, array, integer
from gds_array._compiler.language import DOUBLE, INDEX, Code, Element, Fixed, Memory, Scratch, Value, Variable
from gds_array._kernels.rotate.tables import Strided, strided
from gds_array._typing import Array

#: The fields of a float64.
_FRACTION_BITS, _BIAS = 52, 1023
#: The product of this many fractions cannot overflow, and this many columns stay in cache in any layout.
_COLUMNS = 512


def _fraction_and_exponent(x: Value) -> tuple[Value, Value]:
    bits = x.view(INDEX)
    fraction = bits & (1 << _FRACTION_BITS) - 1 | _BIAS << _FRACTION_BITS
    return fraction.view(DOUBLE), (bits >> _FRACTION_BITS) - _BIAS


def products(
    code: Code,
    first: Value,
    stop: Value,
    _work: Scratch,
    *,
    fractions: Memory,
    exponents: Memory,
    weights: Strided,
    columns: Value,
    weight_bits: Fixed[int],
) -> None:
    """Multiply the weights of rows `first` to `stop` into their `fractions` and `exponents`.

    A row's exponent becomes NaN if one of its weights is not positive, finite and normal.
    """
    for left in code.range(0, columns, _COLUMNS):
        for i in code.range(first, stop):
            product, total, is_usual = Variable(fractions[i]), Variable(code.index(0)), Variable(i.equals(i))
            for j in code.range(left, (left + _COLUMNS).at_most(columns)):
                weight = weights.read(i, j, Element(True, weight_bits)).to(DOUBLE)
                fraction, exponent = _fraction_and_exponent(weight)
                product.value *= fraction
                total.value += exponent
                # A sign counts as a large exponent.
                is_usual.value &= (exponent > -_BIAS) & (exponent <= _BIAS)
            fractions[i], carried = _fraction_and_exponent(product.value)
            exponents[i] += (total.value + carried).to(DOUBLE).where(is_usual.value, math.nan)


def log_sums(backend: Backend, weights: Array) -> Array | None:
    """Return the sums for a table of weights, or None if the portable code must judge one of its columns."""
    if backend.working != "float64":
        return None
    (n, columns), table = weights.shape, backend.memory.to_numpy(weights)
    sums, exponents = np.ones(n + 1), np.zeros(n)
    Job(backend, n, columns).run(
        products,
        fractions=array(sums),
        exponents=array(exponents),
        weights=strided(table),
        columns=integer(columns),
        weight_bits=8 * table.itemsize,
    )
    if math.isnan(exponents.sum()):
        return None
    np.log(sums, out=sums)
    exponents *= math.log(2)
    sums[:n] += exponents
    sums[n] = columns
    return backend.memory.from_numpy(sums)
