"""The one place that decides which code runs, and the steps that have more than one implementation.

The choice depends on the arguments and on what is installed, never on timing or earlier calls.
"""

import math
from typing import Any, Literal, TypeAlias

from gds_array import _kernels, _tuning
from gds_array._backends.base import Backend
from gds_array._core.sequence import Item, Matrices, Panel, Stretch
from gds_array._dispatch import portable, settings
from gds_array._typing import Array

#: "dask": a graph whose tasks choose again for their chunks.
#: "operator": one opaque node of a traced graph, which chooses again when it runs.
#: "kernel": compiled code that reads and writes memory directly.
#: "portable": the Array API code of `_core`.
Path: TypeAlias = Literal["dask", "operator", "kernel", "portable"]


def choose(backend: Backend, *reads: Array, kernel_suits: bool = False, has_operator: bool = False) -> Path:
    """The path for a step that `reads` these arrays, given which implementations it has."""
    if backend.lazy:
        return "dask"
    has_operator = has_operator and backend.has_operator
    if has_operator and backend.needs_operator(*reads):
        return "operator"
    # A kernel may touch only plain, real memory that nothing else is watching.
    is_direct = backend.mode == "eager"
    for array in reads:
        is_direct = is_direct and backend.is_plain(array)
    if not (kernel_suits and (is_direct or has_operator) and settings.kernels_enabled()):
        return "portable"
    if _kernels.load(backend.kernel_target) is None:
        return "portable"
    return "kernel" if is_direct else "operator"


def choose_for_draw(backend: Backend, item: Item, stretch: Stretch) -> Path:
    key, start, _, offsets = stretch
    n = item.n if isinstance(item, Matrices) else 0
    on_cuda = backend.kernel_target == "cuda"
    suits = offsets is None and n != 1
    if on_cuda:
        suits = suits and n <= _tuning.CUDA_DRAW and not isinstance(item, Panel)
    has_operator = n <= backend.largest_operator_draw
    # The key and the start are arrays only where they cannot be read. One of them tells.
    reads = (
        () if isinstance(key, int) and isinstance(start, int) else (start if isinstance(key, int) else key,)
    )
    path = choose(backend, *reads, kernel_suits=suits, has_operator=has_operator)
    if path == "kernel" and on_cuda and not _kernels.load("cuda").is_trusted(backend, item):
        return "portable"
    return path


def draw(backend: Backend, item: Item, stretch: Stretch) -> Array:
    """The items of a stretch, in shape `(*stretch.size, *item.shape())` and the result's dtype."""
    path = choose_for_draw(backend, item, stretch)
    if path == "kernel":
        return _kernels.load(backend.kernel_target).draw(backend, item, stretch)
    if path == "portable":
        return portable.draw(backend, item, stretch)
    if backend.library == "torch":
        from gds_array._dispatch import torch_operator

        return torch_operator.draw(backend, item, stretch)
    from gds_array._dispatch import jax_operator

    return jax_operator.draw(backend, item, stretch)


def describe_draw(backend: Backend, n: int) -> str:
    """The path of uniform matrices, in the words of the manual."""
    if choose_for_draw(backend, Matrices(n), Stretch(0, 0, ())) != "kernel":
        return "portable"
    return str(_kernels.load(backend.kernel_target).describe(n))


def cpu_kernels(backend: Backend, *reads: Array, suits: bool) -> Any:
    """The CPU's launchers if they are to serve a step that `suits` them; else None."""
    is_chosen = choose(backend, *reads, kernel_suits=suits and backend.on_cpu) == "kernel"
    return _kernels.load("cpu") if is_chosen else None


def qr(backend: Backend, x: Array) -> tuple[Array, Array]:
    """Householder QR of (..., m, n)."""
    *batch, m, n = x.shape
    suits = 0 < m * n <= _tuning.KERNEL_QR_ENTRIES and math.prod(batch) >= _tuning.KERNEL_QR_COUNT
    q, r = (cpu_kernels(backend, x, suits=suits) or portable).qr(backend, x)
    return q, r


def _is_worth_lanes(backend: Backend, a: Array) -> bool:
    return math.prod(a.shape[:-2]) >= (_tuning.KERNEL_SVD_COUNT_COMPILED if backend.fuses else 1)


def for_small_svds(backend: Backend, a: Array) -> Any:
    """The module whose `errors`, `errors_within` and `nearest_orthogonal` serve these square matrices."""
    suits = a.shape[-1] <= _tuning.KERNEL_SVD and _is_worth_lanes(backend, a)
    return cpu_kernels(backend, a, suits=suits) or portable


def from_unconstrained(backend: Backend, x: Array) -> Array:
    n = x.shape[-1]
    suits = 2 < n <= _tuning.KERNEL_CHART and _is_worth_lanes(backend, x)
    if not backend.is_plain_but_for_gradient(x):
        return (cpu_kernels(backend, x, suits=suits) or portable).from_unconstrained(backend, x)
    code = cpu_kernels(backend, suits=suits) or portable
    # On a CPU, autograd through the entrywise form beats batched products of tiny matrices.
    is_entrywise = code is portable and backend.on_cpu and n <= _tuning.ENTRYWISE_CHART_BULK
    if n <= 2 or 0 in x.shape or is_entrywise:
        return portable.from_unconstrained(backend, x)
    return backend.with_gradient(
        x, code.from_unconstrained, code.chart_gradients, portable.from_unconstrained
    )
