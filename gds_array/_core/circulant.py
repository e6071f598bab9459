"""Circulant orthogonal g.d.s. matrices, which the Fourier basis makes diagonal (Algorithm 4).

Their eigenvalues are 1 at frequency zero, and lie on the unit circle. Those at frequencies f and
n - f are conjugate, so that at n / 2 is real. Frozen, since users store seeds.
"""

from gds_array._backends.operations import Operations
from gds_array._core import reflectors
from gds_array._typing import Array


def eigenvalues(ops: Operations, normals: Array, swaps: Array, inverse: bool) -> Array:
    """At frequencies 0 to n // 2, from (count, 2 ((n - 1) // 2)) normals: the direction of each pair.

    For an even n, `swaps` has each position's uniform matrix of order 2, whose block is a random sign.
    """
    xp, (count, length) = ops.xp, normals.shape
    pairs = xp.reshape(normals, (count, length // 2, 2))
    radius = xp.hypot(pairs[..., 0], pairs[..., 1])
    real, imaginary = (
        [ops.ones((count, 1)), pairs[..., 0] / radius],
        [ops.zeros((count, 1)), pairs[..., 1] / radius],
    )
    if swaps is not None:
        real.append(xp.sign(swaps[:, 0, :1] - swaps[:, 0, 1:]))
        imaginary.append(ops.zeros((count, 1)))
    kind = ops.dtype_named("complex128" if ops.working == "float64" else "complex64")
    cos, sin = (xp.astype(xp.concat(part, axis=1), kind) for part in (real, imaginary))
    return cos + sin * (-1j if inverse else 1j)


def spectra(ops: Operations, x: Array) -> tuple[Array, Array]:
    """The spectra of (series, n) less a level for each, and those levels.

    Any level passes through unchanged. One near the mean keeps a large mean's rounding out of the FFT.
    """
    x, n = reflectors.laid_out(ops, x), int(x.shape[1])
    levels = ops.constant(ops.matmul(x, ops.xp.full((n, 1), 1 / n, dtype=ops.dtype, device=ops.device)))
    return ops.xp.fft.rfft(x - levels), levels


def series(ops: Operations, eigenvalues: Array, spectra: Array, levels: Array, n: int) -> Array:
    """(count, series, n)."""
    turned = ops.xp.fft.irfft(eigenvalues[:, None, :] * spectra, n=n)
    turned += levels
    return turned
