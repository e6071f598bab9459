"""Samples whose mean and covariance are exactly those given."""

import functools
import math
from typing import Any, Unpack, overload

from gds_array._api.entry import entry
from gds_array._arguments import doubts, keys, memory, scalars
from gds_array._arguments.call import Call
from gds_array._arguments.operands import Operand
from gds_array._backends.base import Backend
from gds_array._core import moments
from gds_array._core.sequence import MOST_NORMALS
from gds_array._steps import moments as sampling
from gds_array._typing import (
    A,
    Array,
    ArrayOf,
    Data,
    DrawOptions,
    HostData,
    Integer,
    NumPyArray,
    Plain,
    Position,
    Rng,
    Shape,
    Size,
)

_SPREAD = Operand(None, optional=True)


class _Options(DrawOptions, total=False):
    size: Size
    ddof: Integer


@overload
def sample_with_moments(
    n: Integer,
    mean: HostData,
    cov: HostData | None = ...,
    *,
    factor: HostData | None = ...,
    **options: Unpack[_Options],
) -> NumPyArray: ...
@overload
def sample_with_moments(
    n: Integer,
    mean: ArrayOf[A] | Plain,
    cov: ArrayOf[A] | Plain | None = ...,
    *,
    factor: ArrayOf[A] | Plain | None = ...,
    **options: Unpack[_Options],
) -> A: ...
def sample_with_moments(
    n: Integer,
    mean: Data,
    cov: Data | None = None,
    *,
    factor: Data | None = None,
    size: Size = None,
    ddof: Integer = 1,
    rng: Rng = None,
    start: Position = 0,
    check: bool = True,
) -> Array:
    """Draw n rows whose sample mean and covariance are exactly those given.

    Examples:
        >>> x = gds.sample_with_moments(5, [10, 0], [[4, 1], [1, 1]], rng=0)
        >>> np.allclose(x.mean(0), [10, 0]), np.allclose(np.cov(x.T), [[4, 1], [1, 1]])
        (True, True)

    The sample is uniform among all such, which is the law of `rotate`. This is R's
    `mvrnorm(empirical=TRUE)`, and the second-order exact sampling that starts an ensemble filter.

    Args:
        n: The number of rows, which must exceed the covariance's rank.
        mean: Shape `(k,)`.
        cov: Shape `(k, k)`, symmetric and positive semi-definite. It may be singular, and its
            variables may have any units.
        factor: Shape `(k, r)`, in place of `cov = factor @ factor.T`, which is then never formed.
        size: Leading axes of independent samples.
        ddof: The sample covariance is that with the divisor `n - ddof`.
        rng: The source of randomness, as for `random_orthogonal`.
        start: The position of the first sample in the sequence.
        check: Whether to check values.

    Returns:
        Shape `(*size, n, k)`.

    Warns:
        UserWarning: If `cov` or `factor` has the pandas labels of `mean` in another order.
    """
    if (cov is None) == (factor is None):
        raise TypeError(
            f"exactly one of cov and factor must be given, got {'neither' if cov is None else 'both'}"
        )
    n = scalars.integer("n", n, 1)
    ddof = scalars.integer("ddof", ddof, 0)
    if ddof >= n:
        raise ValueError(f"ddof must be below n, which is {n}, got {ddof}")
    doubts.compare_labels("mean", mean, 0, *(("factor", factor) if cov is None else ("cov", cov)))
    rows = (*scalars.batch_shape(size), n)
    return _sample(check, mean, cov, factor, size=rows, ddof=ddof, rng=rng, start=start)


def _require_shapes(mean: Array, cov: Array, factor: Array) -> None:
    if mean.ndim != 1:
        raise ValueError(f"mean must have shape (k,), got {tuple(mean.shape)}")
    k = mean.shape[0]
    if cov is not None and tuple(cov.shape) != (k, k):
        raise ValueError(f"cov must have shape ({k}, {k}) to match mean, got {tuple(cov.shape)}")
    if factor is not None and (factor.ndim != 2 or factor.shape[0] != k):
        raise ValueError(f"factor must have shape ({k}, r) to match mean, got {tuple(factor.shape)}")


def _shortening(call: Call, name: str, backend: Backend, s: Array, rows: Array, n: int) -> Array:
    w, lost = sampling.shortening(backend, s, rows, n - 1)
    if call.check:
        rule = f"must have rank at most n - 1 = {n - 1}, since the mean takes one of the rows' directions"
        label = "a variable whose variance lies outside those by a share of "
        call.require(name, lost <= call.tolerance(name, s.shape[0]), rule, lost, 1, label)
    return w


def _from_cov(call: Call, cov: Array, n: int) -> Array:
    """T, with at most n - 1 rows."""
    wide, k = call.backend.widest(), int(cov.shape[0])
    c, deviations = wide.run(moments.correlations, wide.cast(cov))
    s = wide.run(moments.root, c, spacing=call.spacing("cov"), differentiable=wide.needs_derivative(c))
    if call.check:
        is_possible, asymmetry, miss = wide.run(moments.defects, cov, c, s)
        tolerance = call.tolerance("cov", k)
        rule = "must be positive semi-definite"
        call.require("cov", is_possible, f"{rule}, and so 0 wherever a variance is not positive", cov, 2)
        call.require(
            "cov", asymmetry <= tolerance, "must be symmetric", cov, 2, "a value unlike its mirror's, "
        )
        call.require("cov", miss <= tolerance, rule, miss, 2, "a correlation that no such matrix has, by ")
    t = s if k < n else wide.matmul(_shortening(call, "cov", wide, s, s, n), s)
    return call.backend.cast(t * deviations)


def _from_factor(call: Call, factor: Array, n: int) -> Array:
    backend = call.backend.for_steps()
    if factor.shape[1] < n:
        return factor.mT
    differentiable = backend.needs_derivative(factor)
    rows, s = backend.run(moments.unit_rows, factor, differentiable=differentiable, by_blocks=backend.on_cpu)
    return backend.matmul(_shortening(call, "factor", backend, s, rows, n), factor.mT)


def _sample_lazily(
    check: bool, mean: Array, cov: Array, factor: Array, *, size: Shape, **options: Any
) -> Array:
    from gds_array._lazy import dask

    _require_shapes(mean, cov, factor)
    function = functools.partial(_sample, check, size=size, **options)
    return dask.map_chunks(function, "mean", mean.rechunk(-1), [cov, factor], size)


@entry(mean=Operand(None), cov=_SPREAD, factor=_SPREAD, on_dask=_sample_lazily)
def _sample(
    call: Call, mean: Array, cov: Array, factor: Array, *, size: Shape, ddof: int, rng: Rng, start: Any
) -> Array:
    """`size` has all the result's axes but the last, as for the other functions that add some."""
    _require_shapes(mean, cov, factor)
    backend, copies, n, shape = call.backend.for_steps(), size[:-1], size[-1], (*size, mean.shape[0])
    memory.require_room(
        backend, shape, call.backend.result, "ask for fewer samples at a time, and continue with start="
    )
    stretch = keys.stretch_for(backend, rng, start, copies)
    if shape[-1] == 0:
        return call.finish(backend.zeros(shape) + mean, 0)
    t = _from_factor(call, factor, n) if cov is None else _from_cov(call, cov, n)
    if 0 in shape or t.shape[0] == 0:
        return call.finish(backend.zeros(shape) + mean, 0)
    if n * t.shape[0] >= MOST_NORMALS:
        raise ValueError(f"n times the rank must be below 2**32, got {n} times {t.shape[0]}")
    found = sampling.samples(backend, stretch, n, mean, t * math.sqrt(n - ddof))
    return call.finish(keys.spoil_negative(backend, start, stretch, backend.xp.reshape(found, shape)), 0)
