"""The twin of `_core.weighting.undone`, which the rotation kernels apply while their results are in cache."""

from typing import NamedTuple

import numpy as np

from gds_array._backends.base import Backend
from gds_array._core import weighting
from gds_array._kernels.code import Memory, Operand, Value, Variable
from gds_array._kernels.job import WIDEST_TILE, array, integer

_NOTHING = array(np.empty(0))


class Undo(NamedTuple):
    """As `weighting.Undo`, unless `is_on` is 0. Each has room after it for a vector's ragged end."""

    across: Memory
    inverse: Memory
    along: Memory
    means: Memory
    is_on: Value

    def apply(self, top: Memory, step: Operand, n: Value, column: Operand, lanes: int) -> None:
        """In place, on n vectors that lie `step` reals apart.

        They hold `lanes` columns from `column` on; or, with 0, copies of that one.
        """
        code = n.code

        def row(i: Value) -> Memory:
            return top.at(i * step)

        with code.when(self.is_on > 0):
            total, level = Variable(code.zeros(top.lanes)), self.means.at(column, lanes)[0]
            for i in code.range(0, n):
                total.value += row(i)[0] * self.across[i]
            for i in code.range(0, n):
                row(i)[0] = (row(i)[0] * self.inverse[i] - total.value * self.along[i]) + level


_OFF = Undo(_NOTHING, _NOTHING, _NOTHING, _NOTHING, integer(0))


def undo_of(backend: Backend, undo: weighting.Undo | None) -> Undo:
    if undo is None:
        return _OFF
    room = np.zeros(WIDEST_TILE, backend.working)
    across, inverse, along, means = (array(np.concatenate([backend.to_numpy(x).ravel(), room])) for x in undo)
    return Undo(across, inverse, along, means, integer(1))
