"""Random orthogonal g.d.s. matrices."""

from __future__ import annotations

import math
from types import ModuleType
from typing import Any, TypedDict, Unpack, overload

from gds_array._arguments import keys, memory, scalars, target
from gds_array._core.sequence import LARGEST_N, Matrices
from gds_array._lazy import placement
from gds_array._typing import (
    A,
    Array,
    Device,
    DType,
    Integer,
    JaxKey,
    NumPyArray,
    NumPyRng,
    Position,
    Rng,
    Size,
    TorchGenerator,
)

_PI_IN_FLOAT32 = math.pi + 1e-7  # Rounding to float32 raises pi by nearly this much.
_IN_PARTS = "draw it in parts with start=, use xp=dask.array, or write it with python -m gds_array --out"


def _determinant(det: Any | None, n: int, max_angle: float | None) -> int:
    """Check the `det` argument, and return it as 1, -1, or 0 for either."""
    if det is None:
        return 0
    if isinstance(det, bool) or scalars.rank(det) > 0 or det not in (1, -1):
        raise ValueError(f"det must be None, 1 or -1, got {det!r}")
    if det == -1 and n == 1:
        raise ValueError("det must be None or 1 for n=1, where the only matrix is [[1]], got -1")
    if det == -1 and max_angle is not None:
        raise ValueError("det must be None or 1 with max_angle, since a reflection reverses a vector, got -1")
    return int(det)


class _Options(TypedDict, total=False):
    """The arguments that have no say in the result's type."""

    det: int | None
    max_angle: float | None
    start: Position
    dtype: DType | None
    device: Device | None


@overload
def random_orthogonal(
    n: Integer, size: Size = ..., *, rng: NumPyRng = ..., xp: None = ..., **options: Unpack[_Options]
) -> NumPyArray: ...
@overload
def random_orthogonal(
    n: Integer,
    size: Size = ...,
    *,
    rng: JaxKey[A] | TorchGenerator[A],
    xp: None = ...,
    **options: Unpack[_Options],
) -> A: ...
@overload
def random_orthogonal(
    n: Integer, size: Size = ..., *, rng: Rng = ..., xp: ModuleType | None = ..., **options: Unpack[_Options]
) -> Array: ...
def random_orthogonal(
    n: Integer,
    size: Size = None,
    *,
    rng: Rng = None,
    det: int | None = None,
    max_angle: float | None = None,
    start: Position = 0,
    xp: ModuleType | None = None,
    dtype: DType | None = None,
    device: Device | None = None,
) -> Array:
    """Draw uniform (Haar) orthogonal matrices whose rows and columns sum to one.

    Examples:
        >>> a = gds.random_orthogonal(4, 1000, rng=0)
        >>> a.shape, bool(gds.is_orthogonal_gds(a).all())
        ((1000, 4, 4), True)
        >>> np.allclose(a[300:], gds.random_orthogonal(4, 700, rng=0, start=300))
        True

    A seed names one sequence of matrices, the same up to rounding on every backend, device and dtype, and in
    every release.

    Args:
        n: The number of rows and of columns, from 1 to 65,536.
        size: The number of matrices, or a shape of them. None gives one matrix, with no leading axis.
        rng: The source of randomness. An integer gives the same result on each call, a generator gives a new
            one on each call, and None chooses a random seed. It may be anything that
            `numpy.random.default_rng` takes, a `RandomState`, a torch or CuPy generator, or a JAX key, which
            repeats as an integer does.
        det: 1 or -1 to fix the determinant. By default both are equally likely.
        max_angle: Draw small rotations instead, for an angle in [0, pi]. Each turns `(n - 1) // 2` uniformly
            oriented perpendicular planes by independent angles uniform on [0, max_angle], so no vector turns
            further than that.
        start: The position of the first matrix in the seed's sequence, which has 2**64 of them. In JAX it may
            be a traced value.
        xp: The array library of the result: `numpy`, `torch`, `jax.numpy`, `cupy`, `dask.array`, or another
            that follows the Array API standard. By default it is the library of `rng`, or else NumPy.
        dtype: A floating dtype. With None it is the library's default.
        device: A device of that library, or a JAX `Sharding`.

    Returns:
        An array of shape `(*size, n, n)`.

    Raises:
        MemoryError: If the result is larger than the device's memory.
    """
    n, shape = scalars.integer("n", n, 1), scalars.batch_shape(size)
    if max_angle is not None:
        max_angle = min(scalars.real("max_angle", max_angle, 0, _PI_IN_FLOAT32, "[0, pi]"), math.pi)
    item = Matrices(n, _determinant(det, n, max_angle))
    backend = target.backend_for(xp, dtype, device, rng)
    memory.require_room(backend, (*shape, n, n), backend.result, _IN_PARTS)
    if n > LARGEST_N:
        raise ValueError(f"n must be at most {LARGEST_N}, got {n}")
    positions = keys.positions_for(backend, rng, start, shape)
    matrices = placement.random_matrices(backend, positions, item, max_angle)
    return keys.nan_if_negative(backend, start, positions, matrices)
