"""Finds a root T of a covariance with at most n - 1 rows, and reports where T'T is not exact.

A miss that `_core.covariance.allowance` explains is silent. One that the usual samplers would accept gets a
warning, and any other is refused.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gds_array._arguments.call import Call
from gds_array._arguments.keys import FIRST, Positions
from gds_array._arguments.operands import Operand
from gds_array._backends.base import Backend
from gds_array._core import covariance, rank
from gds_array._core.covariance import Precision
from gds_array._core.sequence import Normals
from gds_array._errors import at_index, warn
from gds_array._steps import draw, fused, tiles
from gds_array._typing import Array, Shape

_COV = {"cov": Operand(2, checks_itself=True)}
#: A root that gives a float64 matrix back to within this share of its largest entry is never repaired.
_UNREPAIRED = 1e-10
_SYMMETRISE = "if a filter's rounding did this, pass (cov + cov.mT) / 2"
_OWN_MEAN = "if it comes from n members, pass their own mean, or centre them again in float64"


class Request(NamedTuple):
    """What a root is wanted for."""

    call: Call
    #: The argument that the covariance came in: "cov" or "factor".
    name: str
    #: The means, of shape (..., 1, k).
    mean: Array
    n: int
    #: The variables' labels, for messages.
    labels: Any | None

    def may_look(self) -> bool:
        """Return whether to read a flag. An unchecked call does so only where that waits for no device."""
        if self.call.check:
            return True
        backend = self.call.backend
        # Nor does it if a derivative is needed. Checkpointing may run a step once in eager mode and once
        # under a torch mode, and both runs must save the same tensors.
        is_differentiated = any(x is not None and backend.needs_derivative(x) for x in self.call.arrays)
        return backend.on_cpu and backend.mode == "eager" and not is_differentiated

    def holds(self, ok: Array) -> bool:
        """Return whether `ok` was read and is all true."""
        return self.may_look() and self.call.holds(ok)

    def resolution(self, backend: Backend, batch: Shape) -> Array:
        """Return `rank.resolution` for these batch axes. Of several means, the least counts."""
        xp, spacing = backend.xp, max(self.call.spacing("mean"), self.call.spacing(self.name))
        found = backend.run(rank.resolution, backend.cast(self.mean), n=self.n, spacing=spacing)
        extra = found.ndim - 2 - len(batch)
        if extra > 0:
            found = xp.min(found, axis=tuple(range(extra)))
        shared = tuple(axis - 2 for axis in range(2 - found.ndim, 0) if backend.known(batch[axis]) == 1)
        return xp.min(found, axis=shared, keepdims=True) if shared else found

    def warn_of_misses(self, cause: str, misses: Array, allowed: Array, asked: Array, rank: int) -> None:
        """Name the worst miss, if any is more than allowed. `rank` is 1 for variances, and 2 for matrices."""
        backend, xp = self.call.backend, self.call.backend.xp
        is_exact = misses <= allowed
        if not backend.is_readable(is_exact) or backend.all_true(is_exact):
            return
        worst = int(xp.argmax(xp.reshape(xp.where(is_exact, 0.0, misses / allowed), (-1,))))
        index = tuple(map(int, np.unravel_index(worst, tuple(misses.shape))))
        names = [
            f"{i}" if self.labels is None else f"{i} ({self.labels[i]!r})" for i in sorted(set(index[-rank:]))
        ]
        what = "variance of variable" if len(names) == 1 else "covariance of variables"
        warn(
            f"{self.name} {cause}, so the sample is not exact: it misses the {what} {' and '.join(names)}"
            f"{at_index(index[:-rank])} by {float(misses[index]):.3g}, "
            f"where {float(backend.stop_gradient(asked)[index]):.3g} was asked"
        )


# From a covariance to a square root.


def _first_root(backend: Backend, cov: Array, precision: Precision) -> Array:
    """Return the root in each variable's own units."""
    symmetric, differentiable = backend.run(covariance.symmetric, cov), backend.needs_derivative(cov)
    return backend.run(covariance.root, symmetric, precision=precision, differentiable=differentiable)


def _sound_root(call: Call, cov: Array, *, precision: Precision, rounding: float) -> Array:
    """Return `_first_root` in a fused kernel, which throws its results away unless none needs a repair."""
    t = _first_root(call.backend, cov, precision)
    # While a kernel is written, asking adds the test to the kernel.
    call.holds(covariance.needs_no_repair(call.backend, cov, t, precision, rounding))
    return t


def _square_root(request: Request, wide: Backend, given: Array) -> Array:
    call, xp, k = request.call, wide.xp, int(given.shape[-1])
    precision, rounding = Precision(k, call.spacing("cov")), max(call.tolerance("cov", k), _UNREPAIRED)
    if given.ndim > 2:
        inner, options = (
            Call(wide, _COV, [given], check=False),
            {"precision": precision, "rounding": rounding},
        )
        t = fused.attempt(inner, _COV, _sound_root, options, lambda cov, **_: ("covariance", cov[-1]))
        if t is not None:
            return t
    t, share = _first_root(wide, given, precision), min(precision.in_own_units(), rounding) / 2
    if (
        request.may_look()
        and wide.is_readable(t)
        and wide.all_true(wide.run(covariance.is_plainly_right, given, t, share=share))
    ):
        return t
    is_sound = wide.run(covariance.needs_no_repair, given, t, precision=precision, rounding=rounding)
    if request.holds(is_sound):
        return t
    cov, resolution = wide.run(covariance.symmetric, given), request.resolution(wide, given.shape[:-2])
    allowed = wide.run(covariance.allowance, cov, resolution, precision=precision)
    sound, accepted = wide.run(covariance.repaired, cov, t, is_sound, allowed, rounding=rounding)
    t = wide.run(covariance.root, sound, precision=precision, differentiable=wide.needs_derivative(given))
    if call.check:
        cov, limit = wide.stop_gradient(cov), xp.maximum(allowed, accepted)
        skew, misses = xp.abs(wide.stop_gradient(given) - cov), xp.abs(wide.run(covariance.gram, t) - cov)
        label = "a value unlike its mirror's, "
        call.require("cov", skew <= limit, "must be symmetric", given, 2, label, _SYMMETRISE)
        label = "an entry that differs from the nearest such matrix's by "
        call.require("cov", misses <= limit, "must be positive semi-definite", misses, 2, label)
        cause = "is not quite symmetric and positive semi-definite"
        request.warn_of_misses(cause, xp.maximum(misses, skew), allowed, given, 2)
    return t


# From any root to one of at most n - 1 rows.


def _probed(backend: Backend, x: Array, m: int) -> Array:
    """Multiply x, (..., r, k), by m fixed rows of normals. They are drawn in parts, as r may be large."""
    r = int(x.shape[-2])
    if m == 0:
        return x[..., :0, :]

    def rows_of(part: Positions) -> Array:
        return backend.move_axis(backend.matmul(draw.items(backend, Normals(r), part), x), -2, 0)

    rows = tiles.in_parts(backend, rows_of, Positions(rank.PROBE_KEY, FIRST, (m,)), r)
    return backend.move_axis(rows, 0, -2)


def _shortened(backend: Backend, factor: Array, m: int) -> tuple[Array, Array]:
    """Return a root of m rows, and the share of each variable's variance that it lacks."""
    differentiable, is_tall = backend.needs_derivative(factor), factor.shape[-2] >= factor.shape[-1]
    rows, lengths = backend.run(rank.unit_rows, factor)
    s, values, vt = backend.run(
        rank.decomposed, rows if is_tall else rows.mT, differentiable=differentiable, by_blocks=backend.on_cpu
    )
    if is_tall:
        w, lost = backend.run(
            rank.shortening, s, values, vt, rows, _probed(backend, s, m), differentiable=differentiable
        )
        return backend.matmul(w, factor.mT), lost
    # This is the same T, found from the root of B B', so that no matrix of order r is formed.
    w, lost = backend.run(
        rank.shortening, s, values, vt, s, _probed(backend, rows.mT, m), differentiable=differentiable
    )
    return backend.matmul(w, s) * lengths, lost


def _within_rank(request: Request, backend: Backend, factor: Array) -> Array:
    call, name, m, (k, r) = request.call, request.name, request.n - 1, factor.shape[-2:]
    t, lost = _shortened(backend, factor, m)
    if k <= m:
        return t
    rounding = Precision(int(min(k, r)), call.spacing(name)).in_own_units()
    fits = lost <= rounding
    if request.holds(fits):
        return t
    wide = backend.widest()
    resolution = request.resolution(wide, factor.shape[:-2])
    nearest, misses, allowed = wide.run(
        rank.truncated, wide.cast(factor), resolution, fits, m=m, rounding=rounding, by_blocks=wide.on_cpu
    )
    if call.check:
        rule = f"must have rank at most n - 1 = {m}, since the mean takes one of the rows' directions"
        label = "a variable whose variance lies outside those by a share of "
        accepted = max(call.tolerance(name, k), covariance.R_TOLERANCE * math.sqrt(k) if name == "cov" else 0)
        is_exact = backend.xp.all(misses <= allowed, axis=-1, keepdims=True)
        call.require(name, is_exact | (lost <= accepted), rule, lost, 1, label, _OWN_MEAN)
        variances = backend.dots(factor, factor)
        request.warn_of_misses(f"has a rank above n - 1 = {m}", misses, allowed, variances, 1)
    return _shortened(backend, backend.cast(nearest), m)[0]


def root(request: Request, given: Array) -> tuple[Array, Array]:
    """Return T, and the means. In an unchecked call, a variable with a gap in `given` gets a mean of NaN."""
    call, mean, is_cov = request.call, request.mean, request.name == "cov"
    if not is_cov and given.shape[-1] < request.n:
        return given.mT, mean  # No step mixes its variables, so a gap stays where it is.
    backend = call.backend.widest() if is_cov else call.backend.for_steps()
    if not call.check:
        given, has_gap = call.backend.run(covariance.without_gaps if is_cov else rank.without_gaps, given)
        mean = backend.xp.where(has_gap, math.nan, mean)
    if not is_cov:
        return _within_rank(request, backend, given), mean
    t = _square_root(request, backend, backend.cast(given))
    if t.shape[-1] >= request.n:
        t = _within_rank(request, backend, t.mT)
    return call.backend.cast(t), mean
