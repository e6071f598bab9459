"""The steps that have a CPU kernel: each lays out its arrays, and picks the kernel for its size."""

from gds_array._kernels.cpu.launch.batches import (
    chart_gradients,
    errors,
    errors_within,
    from_unconstrained,
    nearest_orthogonal,
    qr,
)
from gds_array._kernels.cpu.launch.rotation import fixing, multiply, rotate, tall_copies, tall_factor
from gds_array._kernels.cpu.launch.sequence import SPARE_SUBKEYS, describe, draw, draw_into
from gds_array._kernels.cpu.launch.transforms import circulant_eigenvalues, hadamard_transform, takes_groups

__all__ = [
    "SPARE_SUBKEYS",
    "chart_gradients",
    "circulant_eigenvalues",
    "describe",
    "draw",
    "draw_into",
    "errors",
    "errors_within",
    "fixing",
    "from_unconstrained",
    "hadamard_transform",
    "multiply",
    "nearest_orthogonal",
    "qr",
    "rotate",
    "takes_groups",
    "tall_copies",
    "tall_factor",
]
