"""Solutions of the Yang-Baxter equation (Algorithms 5 and 6), and its residual."""

import math
from typing import Any

from gds_array._backends import keys, scalars
from gds_array._backends.entry import entry
from gds_array._backends.intake import Intake, given
from gds_array._backends.namespace import Namespace
from gds_array._blocks import take_basis
from gds_array._core import basis as default
from gds_array._core import kronecker, norms
from gds_array._core.sequence import Recipe
from gds_array._draw import draw
from gds_array._typing import Array

_AT_ONCE = 2**22  # entries of the residual


def _side(name: str, what: str, length: int) -> int:
    n = round(math.sqrt(length))
    if n * n != length or n == 0:
        raise ValueError(f"{name} must have {what} that is a square n**2 with n at least 1, got {length}")
    return n


@entry(d=1)
def scaled_swap(d: Array, *, check: bool = True) -> Array:
    """Build `diag(d)` times the swap of two tensor factors (Algorithm 5).

    >>> gds.scaled_swap([1, 2, 3, 4])
    array([[1., 0., 0., 0.],
           [0., 0., 2., 0.],
           [0., 3., 0., 0.],
           [0., 0., 0., 4.]])

    It solves the Yang-Baxter equation for any `d`.

    Args:
        d: Shape `(..., n**2)`.
        check: Whether to check values.

    Returns:
        Shape `(..., n**2, n**2)`.
    """
    call = Intake(check, {"d": d})
    xp, d = call.xp, call.take("d", 1)
    n = _side("d", "a length", d.shape[-1])
    call.reserve(n * n, n * n)
    index = xp.arange(n * n)
    return call.finish(xp.where(index == (index % n * n + index // n)[:, None], d[..., None], 0.0))


def _reciprocal_condition(xp: Namespace, p: Array) -> Array:
    values = xp.linalg.svdvals(norms.without_nan(xp, xp.constant(p))[0])
    return values[..., -1] / norms.magnitude(xp, values, -1)[..., 0]


@entry(b=2, p=2)
def kron_conjugate(b: Array, p: Array, *, check: bool = True) -> Array:
    """Form `(P⊗P) B (P⊗P)^-1` in O(n^5), without forming `P⊗P`.

    >>> a = gds.kron_conjugate(gds.scaled_swap([1, -1, 1, 1]), gds.ones_basis(2))
    >>> bool(gds.is_orthogonal_gds(a)), bool(gds.yang_baxter_error(a) < 1e-14)
    (True, True)

    If B solves the Yang-Baxter equation, so does the result. With a ones basis for P
    this is Algorithm 6. Rounding errors grow with the square of P's condition number.

    Args:
        b: Shape `(..., n**2, n**2)`.
        p: Invertible, of shape `(..., n, n)`.
        check: Whether to check values.

    Returns:
        Shape `(..., n**2, n**2)`.
    """
    call = Intake(check, {"b": b, "p": p})
    xp, b, p = call.xp, call.matrices("b"), call.matrices("p")
    n = p.shape[-1]
    if b.shape[-1] != n * n:
        raise ValueError(
            f"b must have shape (..., {n * n}, {n * n}) for p of order {n}, got {tuple(b.shape)}"
        )
    call.reserve(n * n, n * n)
    p = p / norms.magnitude(xp, p, (-2, -1))  # the scale cancels, but its square could overflow
    # Mere scaling of rows or columns must not count as singularity.
    rows = norms.magnitude(xp, p, -1)
    columns = norms.magnitude(xp, p / rows, -2)
    balanced = p / rows / columns
    if check:
        ratio = xp.run(_reciprocal_condition, balanced)
        call.require(
            ratio > n * xp.eps,
            "p must be invertible",
            ratio,
            label="a singular matrix, with reciprocal condition number ",
        )
    return call.finish(xp.run(kronecker.conjugate, b, p, xp.inverse(balanced) / columns.mT / rows.mT))


@entry(d=1, basis=2)
def yang_baxter(d: Array, *, basis: Array = None, check: bool = True) -> Array:
    """Build an orthogonal g.d.s. solution of the Yang-Baxter equation in O(n^5).

    >>> (2 * gds.yang_baxter([1, -1, 1, 1])).round(12)
    array([[ 1., -1.,  1.,  1.],
           [ 1.,  1.,  1., -1.],
           [-1.,  1.,  1.,  1.],
           [ 1.,  1., -1.,  1.]])

    This is Algorithms 5 and 6 in one step: `kron_conjugate(scaled_swap(d), basis)`.

    Args:
        d: Signs, 1 or -1, of shape `(..., n**2)`, with `d[..., 0] = 1`.
        basis: Ones bases of shape `(..., n, n)`; by default `ones_basis(n)`.
        check: Whether to check values.

    Returns:
        Shape `(..., n**2, n**2)`.
    """
    call = Intake(check, {"d": d, **given(basis=basis)})
    xp, d = call.xp, call.take("d", 1)
    n = _side("d", "a length", d.shape[-1])
    p = take_basis(call, basis, n)
    call.reserve(n * n, n * n)
    if check:
        call.require(xp.abs(d) == 1, "d must hold only the signs 1 and -1", d, 1)
        call.require(d[..., :1] == 1, "d must start with 1", d[..., :1], 1)
    return call.finish(xp.run(kronecker.conjugated_swap, d, default.dense(xp, n) if p is None else p))


@entry(a=2)
def yang_baxter_error(a: Array, *, probes: int | None = None, rng: Any = None) -> Array:
    """Measure the Frobenius norm of `(A⊗I)(I⊗A)(A⊗I) - (I⊗A)(A⊗I)(I⊗A)`.

    >>> gds.yang_baxter_error(gds.scaled_swap([1, 2, 3, 4])).item()
    0.0
    >>> bool(gds.yang_baxter_error(gds.random_orthogonal(9, rng=0), probes=4, rng=0) > 1)
    True

    The residual, of order n^3, is never formed whole. The exact norm costs O(n^8), and
    each probe O(n^5).

    Args:
        a: Shape `(..., n**2, n**2)`.
        probes: Estimate the norm from this many Gaussian vectors. The estimate's square
            is unbiased, with a relative standard deviation of at most `sqrt(2 / probes)`.
        rng: The source of the probes, as for `random_orthogonal`.

    Returns:
        Shape `(...)`; NaN for a matrix that holds NaN or infinity.
    """
    call = Intake(False, {"a": a})
    xp, a = call.xp, call.matrices("a")
    n = _side("a", "an order", a.shape[-1])
    total = n**3 if probes is None else scalars.integer("probes", probes, 1)
    key = None if probes is None else keys.take(xp, rng)
    # A power of two changes no digit, and keeps the cubes in range.
    scale = 2.0 ** xp.floor(xp.log2(norms.magnitude(xp, a, (-2, -1))))
    a, scale, squares = a / scale, scale[..., 0, 0], xp.zeros(call.batch)
    step = max(1, min(n * n if probes is None else total, _AT_ONCE // (n**3 * max(1, math.prod(call.batch)))))
    for first in range(0, total, step):
        count = min(step, total - first)
        if probes is None:
            vectors = xp.eye(n**3, count, -first)
        else:
            vectors = draw(xp.using(xp.working), Recipe(False, n**3), key, first, count).mT
        squares = squares + xp.run(kronecker.braid_squares, a, vectors, n=n)
    return call.finish(norms.root(xp, squares / (1 if probes is None else total)) * scale * scale * scale, 0)
