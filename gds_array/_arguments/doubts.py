"""Warnings about input that is valid, but probably not what was meant."""

import collections
import inspect
import warnings
from typing import Any


def warn(message: str) -> None:
    """A `UserWarning` that points at the caller's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("gds_array."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def compare_labels(name: str, x: Any, axis: Any, other_name: str, other: Any) -> None:
    """pandas would align an axis of `x` with the rows of `other` by label. Here they pair by position."""
    if not (hasattr(x, "iloc") and hasattr(other, "iloc")) or axis not in range(-x.ndim, x.ndim):
        return
    labels = x.axes[axis]
    if not labels.equals(other.index) and collections.Counter(labels) == collections.Counter(other.index):
        own = f"{name}.{'index' if axis % x.ndim == 0 else 'columns'}"
        remedy = f"{other_name}.loc[{own}, {own}]" if other_name == "cov" else f"{other_name}.loc[{own}]"
        warn(
            f"the index of {other_name} has the labels of {own} in another order, but rows are paired by "
            f"position; pass {remedy} to pair them by label, or {other_name}.to_numpy() to say so"
        )
