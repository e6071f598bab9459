"""Random orthogonal g.d.s. matrices."""

import functools
import math
from typing import Any

from gds_array._backends import keys, memory, scalars, select
from gds_array._backends.namespace import Namespace
from gds_array._core import planes
from gds_array._core.sequence import LARGEST_N, Recipe
from gds_array._draw import draw
from gds_array._typing import Array, Device, DType, Key

POSITIONS = 2**64


def _determinant(det: Any, n: int, max_angle: float | None) -> int:
    if det is None:
        return 0
    if isinstance(det, bool) or getattr(det, "ndim", 0) > 0 or det not in (1, -1):
        raise ValueError(f"det must be None, 1 or -1, got {det!r}")
    if det == -1 and n == 1:
        raise ValueError("det must be None or 1 for n=1, where the only matrix is [[1]], got -1")
    if det == -1 and max_angle is not None:
        raise ValueError("det must be None or 1 with max_angle, since a reflection reverses a vector, got -1")
    return int(det)


def _make(
    xp: Namespace,
    key: Key,
    count: int,
    offsets: Array,
    *,
    n: int,
    det: int,
    max_angle: float | None,
    start: int,
) -> Array:
    if max_angle is None or n == 1:
        return draw(xp, Recipe(True, n, det), key, start, count, offsets)
    if n == 2:  # there is no plane to turn
        return xp.cast(xp.zeros((count, 1, 1)) + xp.eye(n), xp.result)
    work = xp.using(xp.working)
    uniform = draw(work, Recipe(True, n), key, start, count, offsets)
    normals = draw(work, Recipe(False, (n - 1) // 2 * 2), key, start, count, offsets)
    return xp.cast(work.run(planes.small_rotations, uniform, normals, max_angle), xp.result)


def random_orthogonal(
    n: int,
    size: int | tuple[int, ...] | None = None,
    *,
    rng: Any = None,
    det: int | None = None,
    max_angle: float | None = None,
    start: int = 0,
    xp: Any = None,
    dtype: DType = None,
    device: Device = None,
) -> Array:
    """Draw uniform (Haar) orthogonal matrices whose rows and columns sum to one.

    >>> a = gds.random_orthogonal(4, 1000, rng=0)
    >>> a.shape, bool(gds.is_orthogonal_gds(a).all())
    ((1000, 4, 4), True)
    >>> np.allclose(a[300:], gds.random_orthogonal(4, 700, rng=0, start=300))
    True

    A seed names one sequence of matrices, the same up to rounding on every backend,
    device and dtype, and in every release.

    Args:
        n: The order, from 1 to 65,536.
        size: The batch axes; None gives one matrix.
        rng: None for fresh entropy, an integer, anything `numpy.random.default_rng`
            takes, a `RandomState`, a torch or CuPy generator, or a JAX key. A stateful
            generator advances.
        det: 1 or -1 to fix the determinant. By default both are equally likely.
        max_angle: Draw small rotations instead, for an angle in [0, pi]. Each turns
            `(n - 1) // 2` uniformly oriented perpendicular planes by independent
            angles uniform on [0, max_angle], so no vector turns further than that.
        start: The position of the first matrix in the sequence. Positions end at 2**64.
        xp: `numpy`, `torch`, `jax.numpy`, `cupy`, `dask.array` or any standard
            namespace. By default it follows `rng`, else NumPy.
        dtype: A floating dtype; the library's default if None.
        device: A device of that library, or a JAX `Sharding`.

    Returns:
        An array of shape `(*size, n, n)`.

    Raises:
        MemoryError: If the result is larger than the device's memory.
    """
    n, shape = scalars.integer("n", n, 1), scalars.batch_shape(size)
    start = scalars.integer("start", start, 0)
    if max_angle is not None:
        # The slack admits pi rounded to float32.
        max_angle = min(scalars.real("max_angle", max_angle, 0, math.pi + 1e-7, "[0, pi]"), math.pi)
    sign = _determinant(det, n, max_angle)
    source = keys.library(rng)
    library = source if xp is None else select.library_name(xp)
    space = select.for_request(
        xp, dtype, keys.home(rng) if device is None and library == source else device, source
    )
    if library != "dask":
        remedy = "draw it in parts with start=, use xp=dask.array, or write it with python -m gds_array --out"
        memory.require((*shape, n, n), space.result, space.capacity, remedy)
    scalars.integer("n", n, 1, LARGEST_N)
    if start >= POSITIONS or start + math.prod(shape) > POSITIONS:
        raise ValueError(
            f"start and size must keep every position below 2**64, got start={start} and size={size}"
        )
    key = keys.take(space, rng)
    if library == "dask":
        from gds_array._backends import dask

        part = functools.partial(
            random_orthogonal, n, rng=keys.as_seed(key), det=det, max_angle=max_angle, dtype=space.result
        )
        return dask.sequence(part, start, shape, (n, n), space.result)
    with space.scope():
        return space.distribute(
            functools.partial(_make, n=n, det=sign, max_angle=max_angle, start=start), key, shape, (n, n)
        )
