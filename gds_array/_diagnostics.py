"""How far a matrix is from being orthogonal and g.d.s. These never raise on values."""

import math
from typing import Any, NamedTuple

from gds_array._backends import scalars
from gds_array._backends.entry import entry
from gds_array._backends.intake import Intake
from gds_array._backends.namespace import Namespace
from gds_array._core import norms
from gds_array._typing import Array


class Errors(NamedTuple):
    """The paper's three statistics, one value for each matrix."""

    orthogonality: Array
    rows: Array
    columns: Array


def _errors(xp: Namespace, a: Array) -> Errors:
    residual = xp.matmul(a.mT, a) - xp.eye(a.shape[-1])
    residual, blank = norms.without_nan(xp, residual)
    orthogonality = xp.max(xp.abs(xp.linalg.eigvalsh(residual)), axis=-1)
    return Errors(orthogonality + blank, *norms.sum_errors(xp, a))


def _tolerance(call: Intake, atol: Any, n: int) -> float:
    return call.tolerance("a", n) if atol is None else scalars.real("atol", atol, 0, math.inf, "[0, inf]")


@entry(a=2)
def errors(a: Array) -> Errors:
    """Measure the paper's three errors for each matrix.

    >>> gds.errors([[1.0, 0.0], [0.0, 2.0]]).orthogonality.item()
    3.0

    Args:
        a: Shape `(..., n, n)`.

    Returns:
        A named tuple of arrays of shape `(...)`: `orthogonality` is the spectral norm of
            `I - A'A`, `rows` the 2-norm of `Ae - e` and `columns` that of `A'e - e`. All
            are NaN for a matrix that holds NaN or infinity.
    """
    call = Intake(False, {"a": a})
    return Errors(*(call.finish(part, 0) for part in call.xp.run(_errors, call.matrices("a"))))


@entry(a=2)
def is_gds(a: Array, *, atol: float | None = None) -> Array:
    """Tell for each matrix whether all its rows and columns sum to one.

    >>> gds.is_gds([[[2, -1], [-1, 2]], [[1, 1], [0, 1]]])
    array([ True, False])

    Args:
        a: Shape `(..., n, n)`.
        atol: The bound on the `rows` and `columns` of `errors`. The default follows the
            dtype and n, and grows with entries larger than an orthogonal matrix has.

    Returns:
        Booleans of shape `(...)`.
    """
    call = Intake(False, {"a": a})
    xp, a = call.xp, call.matrices("a")
    error = xp.run(norms.relative_sum_error, a) if atol is None else xp.maximum(*norms.sum_errors(xp, a))
    return error <= _tolerance(call, atol, a.shape[-1])


@entry(a=2)
def is_orthogonal_gds(a: Array, *, atol: float | None = None) -> Array:
    """Tell for each matrix whether it is orthogonal with rows and columns that sum to one.

    >>> gds.is_orthogonal_gds([[[0, 1], [1, 0]], [[2, -1], [-1, 2]]])
    array([ True, False])

    Args:
        a: Shape `(..., n, n)`.
        atol: The bound on all three `errors`. The default follows the dtype and n.

    Returns:
        Booleans of shape `(...)`.
    """
    call = Intake(False, {"a": a})
    xp, a = call.xp, call.matrices("a")
    bound = _tolerance(call, atol, a.shape[-1])
    found = xp.run(_errors, xp.constant(a))
    return (found.orthogonality <= bound) & (found.rows <= bound) & (found.columns <= bound)
