"""Checks of the arguments that are not arrays."""

import operator
from typing import Any

import numpy as np

from gds_array._backends import registry
from gds_array._errors import ArgumentTypeError
from gds_array._typing import Shape


def rank(value: Any) -> int:
    """Return the number of axes of an array, or 0 for anything else."""
    # torch.compile cannot look for an attribute of a number that has changed between calls.
    return 0 if isinstance(value, (int, float)) else getattr(value, "ndim", 0)


def _as_integer(name: str, value: Any) -> int:
    if isinstance(value, (bool, np.bool_)):
        raise ArgumentTypeError(f"{name} must be an integer, got {value!r}")
    try:
        return value if isinstance(value, int) else operator.index(value)
    except TypeError:
        raise ArgumentTypeError(
            f"{name} must be an integer (a static one under tracing), got {value!r}"
        ) from None


def integer(name: str, value: Any, low: int, high: int | None = None) -> int:
    number = value if type(value) is int else _as_integer(name, value)
    if number < low:
        raise ValueError(f"{name} must be at least {low}, got {number}")
    if high is not None and number > high:
        raise ValueError(f"{name} must be at most {high}, got {number}")
    return number


def real(name: str, value: Any, low: float, high: float, interval: str) -> float:
    if type(value) not in (int, float) and (
        isinstance(value, (bool, str, bytes, complex))
        or rank(value) > 0
        or not hasattr(type(value), "__float__")
    ):
        raise ArgumentTypeError(f"{name} must be a real number, got {value!r}")
    try:
        number = float(value)
    except TypeError:
        raise ArgumentTypeError(
            f"{name} must be a real number (a static one under tracing), got {value!r}"
        ) from None
    if not low <= number <= high:
        raise ValueError(f"{name} must lie in {interval}, got {number}")
    return number


def _length(value: Any) -> int:
    return value if type(value) is not int and registry.is_symbol(value) else integer("size", value, 0)  # type: ignore[no-any-return]


def batch_shape(size: Any | None) -> Shape:
    if size is None:
        return ()
    if type(size) is int:
        return (integer("size", size, 0),)
    lengths = size if isinstance(size, (tuple, list)) or rank(size) == 1 else (size,)
    return tuple(_length(length) for length in lengths)


def axis(value: Any, name: str, shape: Shape) -> int:
    """Check an axis of the named array, and return it counted from the front."""
    if not shape:
        raise ValueError(f"{name} must have an axis to work along, got shape ()")
    count, found = len(shape), 0
    if type(value) is not int or not -count <= value < count:
        value = integer("axis", value, -count, count - 1)
    # Unlike `%`, this makes torch.compile trace each axis apart.
    while value != found and value != found - count:
        found += 1
    return found
