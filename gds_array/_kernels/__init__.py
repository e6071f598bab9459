"""The selector: the one way to the kernels. Its choice depends on arguments and install alone."""

import functools
import importlib
import importlib.util
import math
import os
import warnings
from typing import Any

from gds_array._backends import settings
from gds_array._backends.namespace import Namespace
from gds_array._core import householder
from gds_array._core.sequence import Recipe
from gds_array._typing import Array

_NEEDS = {"cpu": "numba", "cuda": "cupy"}


@functools.cache
def _load(target: str) -> Any:
    try:
        if importlib.util.find_spec(_NEEDS[target]) is None:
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


def select(xp: Namespace, recipe: Recipe) -> Any:
    """The module whose `generate` is the twin of `sequence.generate` for this call, or None."""
    if xp.kernel_target is None or (recipe.is_matrix and recipe.n == 1) or not settings.kernels_enabled():
        return None
    kernel = _load(xp.kernel_target)
    return kernel if kernel is not None and kernel.serves(xp, recipe) else None


def qr(xp: Namespace, x: Array) -> tuple[Array, Array]:
    """`householder.qr`, by its twin for large batches of small matrices that need no derivative."""
    *batch, m, n = x.shape
    suits = xp.kernel_target == "cpu" and not xp.fuses and 0 < m * n <= 1024 and math.prod(batch) >= 1024
    kernel = _load("cpu") if suits and not xp.differentiable(x) and settings.kernels_enabled() else None
    q, r = (kernel or householder).qr(xp, x)
    return q, r


def describe(xp: Namespace, recipe: Recipe) -> str:
    kernel = select(xp, recipe)
    return "portable" if kernel is None else str(kernel.describe(recipe))
