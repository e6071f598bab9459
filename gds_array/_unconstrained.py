"""A trainable orthogonal g.d.s. matrix."""

from gds_array._backends.entry import entry
from gds_array._backends.intake import Intake
from gds_array._core import chart
from gds_array._typing import Array


@entry(x=2)
def from_unconstrained(x: Array, *, check: bool = True) -> Array:
    """Map any square matrices smoothly to orthogonal g.d.s. matrices of determinant 1.

    >>> gds.from_unconstrained(np.zeros((3, 3)))
    array([[1., 0., 0.],
           [0., 1., 0.],
           [0., 0., 1.]])
    >>> bool(gds.is_orthogonal_gds(gds.from_unconstrained(1e6 * np.tri(4, dtype=np.float32))))
    True

    The result is a product of reflectors, so it is orthogonal to rounding at any scale.
    It depends on `x - x'` alone. Near zero it is I plus `x - x'` with row and column
    means removed, so all `(n - 1) * (n - 2) / 2` directions can be learned.

    It reaches no reflection, and it only approaches a null set of rotations, such as the
    half-turn at n = 3, as x grows. For n up to 2 it is always the identity.

    Args:
        x: Shape `(..., n, n)`.
        check: Whether to check that `x` is finite. Pass False in a training loop on a GPU.

    Returns:
        The same shape.
    """
    call = Intake(check, {"x": x})
    x = call.matrices("x")
    return call.finish(call.xp.run(chart.rotation, x))
