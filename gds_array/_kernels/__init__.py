"""Compiled twins of the portable code. Each device's `launch` module has the steps that it serves."""

import functools
import importlib
import importlib.util
import os
import warnings
from typing import Any

_NEEDS = {"cpu": "numba", "cuda": "cuda.bindings.driver"}


@functools.cache
def load(target: str | None) -> Any:
    """The `launch` module for "cpu" or "cuda", or None if what it needs is not installed."""
    try:
        if target is None or importlib.util.find_spec(_NEEDS[target]) is None:
            return None
    except (ImportError, ValueError):  # the user has blocked the import
        return None
    if target == "cpu" and os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0"):
        return None
    try:
        importlib.import_module(_NEEDS[target])
    except ImportError as error:
        warnings.warn(
            f"gds_array uses its portable path, since {_NEEDS[target]} fails to import: {error}",
            RuntimeWarning,
            stacklevel=2,
        )
        return None
    return importlib.import_module(f"gds_array._kernels.{target}.launch")
