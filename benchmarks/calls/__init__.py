"""Every public call against what a careful user would write, with all that they could build beforehand."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import gds_array as gds

RNG = np.random.default_rng(0)


class Race(NamedTuple):
    call: str
    peer: str
    ours: Callable
    theirs: Callable
    #: Raises if a result is wrong. Without it, the two results must be equal.
    check: Callable | None = None


def columns(n):
    """U, which spans the vectors that sum to zero."""
    return gds.ones_basis(n)[:, 1:].copy()


def shown(*shape):
    return " × ".join(f"{length:,}" for length in shape)
