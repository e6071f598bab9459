"""What the torch and JAX layers share. The formulas are frozen, since checkpoints rely on them."""

from collections.abc import Sequence

from gds_array._backends import scalars
from gds_array._backends.entry import entry
from gds_array._backends.intake import Intake, given
from gds_array._core import chart
from gds_array._typing import Array, Shape

_FLOOR = 1e-6  # added to a token's mean square, so that an all-zero token has a gradient


def shapes(n: int, features: int | None) -> dict[str, Shape]:
    """A mixer's parameters. All start at zero, which is the identity."""
    n = scalars.integer("n", n, 1)
    if features is None:
        return {"weight": (n, n)}
    return {"weight": (n, n), "projection": (n * scalars.integer("features", features, 1), n * n)}


def square(name: str, shape: Sequence[int]) -> int:
    if len(shape) < 2 or shape[-1] != shape[-2] or shape[-1] == 0:
        raise ValueError(f"{name} must be square, (..., n, n) with n at least 1, got {tuple(shape)}")
    return shape[-1]


@entry(x=0, weight=0, projection=0)
def mix(x: Array, weight: Array, projection: Array = None, *, axis: int) -> Array:
    """Mix the streams that lie along `axis`."""
    call = Intake(False, {"x": x, "weight": weight, **given(projection=projection)}, follow="x")
    xp = call.xp
    x, weight = xp.cast(call.raw("x")), xp.cast(call.raw("weight"))
    n, shape = square("weight", weight.shape), tuple(x.shape)
    if not -x.ndim <= axis < x.ndim or shape[axis] != n:
        raise ValueError(f"x must have {n} streams along axis {axis}, got shape {shape}")
    axis %= x.ndim
    if projection is None and axis == x.ndim - 1:
        return call.finish(xp.matmul(x, xp.run(chart.rotation, weight).mT))
    if projection is not None and (axis == x.ndim - 1 or n * shape[-1] != projection.shape[0]):
        features = projection.shape[0] // n
        raise ValueError(
            f"x must have {features} features in a last axis after the streams, got shape {shape}"
        )
    x = xp.moveaxis(x, axis, -2)
    if projection is not None:
        token = xp.reshape(x, (*x.shape[:-2], n * shape[-1]))
        # Dividing by the length keeps a step of the optimiser equally large at any width.
        length = xp.sqrt(xp.sum(token * token, axis=-1, keepdims=True) + n * shape[-1] * _FLOOR)
        change = xp.matmul(token, xp.cast(call.raw("projection"))) / length
        weight = weight + xp.reshape(change, (*x.shape[:-2], n, n))
    return call.finish(xp.moveaxis(xp.matmul(xp.run(chart.rotation, weight), x), -2, axis))
