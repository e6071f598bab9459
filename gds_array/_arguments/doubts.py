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


def compare_labels(x: Any, keep: Any, axis: Any) -> None:
    """pandas would align a table and a design by label, whereas their rows pair by position here."""
    if not (hasattr(x, "iloc") and hasattr(keep, "iloc")) or axis not in range(-x.ndim, x.ndim):
        return
    labels = x.axes[axis]
    if not labels.equals(keep.index) and collections.Counter(labels) == collections.Counter(keep.index):
        name = "index" if axis % x.ndim == 0 else "columns"
        warn(
            f"the index of keep has the labels of x.{name} in another order, but rows are paired by "
            f"position; pass keep.loc[x.{name}] to pair them by label, or keep.to_numpy() to say so"
        )
