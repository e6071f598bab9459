"""The twins of `turn` and `undo` in `_core.weighting`, which the kernels apply while a strip is in cache."""

import math
from typing import NamedTuple

import numpy as np

from gds_array._backends.base import Backend
from gds_array._compiler.job import NOTHING, WIDEST_TILE, array, integer, real
from gds_array._compiler.language import Memory, Real, Value, ValueLike, Variable
from gds_array._kernels.matrix import long_sum
from gds_array._typing import Array


class Weights(NamedTuple):
    """The kernel's arguments for the weights of a table's rows. If `is_on` is 0, it has none."""

    #: v, the root weights scaled to length sqrt(n), and 1 / v. Each is padded, since the last vector that is
    #: read from it may reach past its end.
    v: Memory
    inverse: Memory
    #: The index of the row with the largest weight.
    origin: Value
    #: 1 / (n (1 + c)), where c is the mean of v.
    reciprocal: Real
    is_on: Value

    def turn(self, top: Memory, step: ValueLike, n: Value) -> Value:
        """Turn in place the n rows that lie `step` reals apart from `top` on. Return the weighted means."""
        code, means = n.code, Variable(n.code.zeros(top.lanes))
        with code.when(self.is_on > 0):
            origin, share = top.at(self.origin * step)[0], 1.0 / n.to(code.real)
            mean = long_sum(
                lambda i: (top.at(i * step)[0] - origin) * (self.v[i] * self.v[i] * share), n, top.lanes
            )

            def scale(i: Value) -> Value:
                top.at(i * step)[0] = z = (top.at(i * step)[0] - origin - mean) * self.v[i]
                return z * self.reciprocal

            total = long_sum(scale, n, top.lanes)
            for i in code.range(0, n):
                top.at(i * step)[0] -= total * (self.v[i] + 1.0)
            means.value = origin + mean
        return means.value

    def undo(self, top: Memory, step: ValueLike, n: Value, means: Value) -> None:
        """Undo `turn` in place, and add the means."""
        code = n.code
        with code.when(self.is_on > 0):
            total = long_sum(lambda i: top.at(i * step)[0] * self.v[i], n, top.lanes) * self.reciprocal
            for i in code.range(0, n):
                top.at(i * step)[0] = ((top.at(i * step)[0] - total) * self.inverse[i] - total) + means


NO_WEIGHTS = Weights(NOTHING, NOTHING, integer(0), real(0.0), integer(0))


def weights_of(backend: Backend, r: Array | None) -> Weights:
    """Return the arguments for root weights of shape (n, 1), or for none."""
    if r is None:
        return NO_WEIGHTS
    roots = backend.memory.to_numpy(r)[:, 0]
    n = len(roots)
    v, inverse = both = np.empty((2, n + WIDEST_TILE), backend.working)
    both[:, n:] = 0
    with np.errstate(all="ignore"):
        np.multiply(roots, math.sqrt(n) / np.sqrt(np.square(roots, out=v[:n]).sum()), out=v[:n])
        np.reciprocal(v[:n], out=inverse[:n])
    return Weights(
        array(v), array(inverse), integer(int(roots.argmax())), real(1 / (n + float(v.sum()))), integer(1)
    )
