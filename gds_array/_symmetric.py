"""The symmetric orthogonal g.d.s. matrices of order 3 (Algorithms 1 and 1a).

Their rows are (x, y, z) and its shifts. x + y + z = 1 and x^2 + y^2 + z^2 = 1 make x
and y the roots of t^2 - (1 - z) t - z (1 - z), which are real for z in [-1/3, 1].
"""

from typing import Literal

from gds_array._backends.entry import entry
from gds_array._backends.intake import Intake
from gds_array._backends.namespace import EPS
from gds_array._core import norms
from gds_array._typing import Array


def _parameter(call: Intake) -> tuple[Array, Array]:
    """z, and the square root of the discriminant."""
    xp, z = call.xp, call.take("z", 0)
    call.reserve(3, 3)
    # -1/3 may have been rounded down, and then the discriminant comes out below zero.
    inside = (z >= -(1 + EPS[call.precision("z")] / 2) / 3) & (z <= 1)
    if call.check:
        call.require(inside, "z must lie in [-1/3, 1]", z)
    z = xp.where(inside & (z < -1 / 3), -1 / 3, z)
    discriminant = (1 - z) * (1 + 3 * z)
    return z, norms.root(xp, xp.where(inside & (discriminant < 0), 0.0, discriminant))


def _assemble(call: Intake, x: Array, y: Array, z: Array) -> Array:
    xp = call.xp
    return call.finish(xp.reshape(xp.stack([x, y, z, y, z, x, z, x, y], axis=-1), (*z.shape, 3, 3)))


@entry(z=0)
def symmetric_3x3(z: Array, *, root: Literal["larger", "smaller"] = "larger", check: bool = True) -> Array:
    """Build the symmetric orthogonal g.d.s. matrix `[[x, y, z], [y, z, x], [z, x, y]]`.

    >>> (3 * gds.symmetric_3x3(2 / 3)).round(12)
    array([[ 2., -1.,  2.],
           [-1.,  2.,  2.],
           [ 2.,  2., -1.]])

    Args:
        z: Shape `(...)`, in [-1/3, 1].
        root: Which root of the quadratic is x. "larger" is Algorithm 1; "smaller" gives
            the matrix of Algorithm 1a, without its cancellation.
        check: Whether to check values.

    Returns:
        Shape `(..., 3, 3)`.
    """
    if not isinstance(root, str) or root not in ("larger", "smaller"):
        raise ValueError(f"root must be 'larger' or 'smaller', got {root!r}")
    call = Intake(check, {"z": z})
    z, radical = _parameter(call)
    larger = (1 - z + radical) / 2
    smaller = -z * (1 - z) / call.xp.where(z == 1, 1.0, larger)
    return _assemble(call, larger, smaller, z) if root == "larger" else _assemble(call, smaller, larger, z)


@entry(z=0)
def symmetric_3x3_unstable(z: Array, *, check: bool = True) -> Array:
    """Run Algorithm 1a as printed, cancellation included, to reproduce the paper's Table 2.

    >>> bool(gds.errors(gds.symmetric_3x3_unstable(1e-14)).orthogonality > 1e-4)
    True

    It loses all accuracy as z nears 0, and is not finite once 1 - z rounds to 1. For
    anything else use `symmetric_3x3(z, root="smaller")`.

    Args:
        z: Shape `(...)`, in [-1/3, 1].
        check: Whether to check values.

    Returns:
        Shape `(..., 3, 3)`.
    """
    call = Intake(check, {"z": z})
    xp, (z, radical) = call.xp, _parameter(call)
    x = (1 - z - radical) / 2
    y = -z * (1 - z) / xp.where((z == 0) | (z == 1), 1.0, x)
    return _assemble(call, x, xp.where(z == 0, 1 - z - x, y), z)
