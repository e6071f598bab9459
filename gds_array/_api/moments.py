"""Samples whose mean and covariance are exactly those given."""

from __future__ import annotations

import functools
import math
from typing import Any, Unpack, overload

from gds_array import _forks
from gds_array._api.entry import are_numpy, entry
from gds_array._arguments import keys, labels, memory, operands, scalars, wrappers
from gds_array._arguments.call import Call
from gds_array._arguments.labels import Axis
from gds_array._arguments.operands import VECTORS, Operand
from gds_array._backends.numpy import HOST
from gds_array._core.sequence import MOST_NORMALS
from gds_array._errors import ArgumentTypeError
from gds_array._steps import covariance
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

_SPREAD = Operand(2, optional=True)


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

    The sample is uniform among all such, as a result of `rotate` is. This is R's `mvrnorm(empirical=TRUE)`.
    Ensemble filters call it second-order exact sampling.

    Args:
        n: The number of rows, which must exceed the covariance's rank.
        mean: An array of shape `(..., k)`.
        cov: An array of shape `(..., k, k)`, symmetric and positive semi-definite. It may be singular, and
            its variables may have any units. Asymmetry and negative eigenvalues that rounding explains are
            taken out.
        factor: An array of shape `(..., k, r)`, in place of `cov = factor @ factor.T`, which is then never
            formed.
        size: The number of independent samples, or a shape of them. They form the result's leading axes.
        ddof: The sample covariance is that with the divisor `n - ddof`.
        rng: The source of randomness, as for `random_orthogonal`. Do not reuse an integer for different
            samples, since they can then be perfectly correlated. Pass one generator to every call.
        start: The position of the first sample in the sequence.
        check: Whether to raise an error for invalid values, such as NaN. If not, a variable with NaN in
            `mean`, or in its row of `cov` or `factor`, is NaN in the sample, and the others are as without
            it. A rank above n - 1 then loses variance with no error.

    Returns:
        An array of shape `(*size, ..., n, k)`. The sample at flat index i of the leading axes uses position
            `start + i`. It is rounded to its dtype, so use float64 if a standard deviation is tiny relative
            to its mean.

    Warns:
        UserWarning: If the sample misses a variance or a covariance by more than rounding, in the units of
            its own variables, or if the arguments have the same label at different positions.
    """
    if (cov is None) == (factor is None):
        raise ArgumentTypeError(
            f"exactly one of cov and factor must be given, got {'neither' if cov is None else 'both'}"
        )
    n = scalars.integer("n", n, 1)
    ddof = scalars.integer("ddof", ddof, 0)
    if ddof >= n:
        raise ValueError(f"ddof must be below n, which is {n}, got {ddof}")
    names = None
    if not are_numpy((mean, cov, factor)):
        mean, cov, factor = map(wrappers.materialise, (mean, cov, factor))
        axes = ("mean", mean, -1), ("cov", cov, -2), ("cov", cov, -1), ("factor", factor, -2)
        variables = [Axis(*axis) for axis in axes if labels.has_labels(axis[1])]
        labels.compare(*variables)
        if check and variables:  # torch.compile sees no labels, and in 2.6 could not follow `next`.
            names = next(filter(None, map(labels.along, variables)), None)
    shape = scalars.batch_shape(size)
    return _sample(check, mean, cov, factor, n=n, names=names, size=shape, ddof=ddof, rng=rng, start=start)


def _require_shapes(mean: Array, cov: Array | None, factor: Array | None) -> None:
    k, rule = mean.shape[-1], "after any batch axes, to match mean"
    if cov is not None and tuple(cov.shape[-2:]) != (k, k):
        raise ValueError(f"cov must have shape ({k}, {k}) {rule}, got {tuple(cov.shape)}")
    if factor is not None and factor.shape[-2] != k:
        raise ValueError(f"factor must have shape ({k}, r) {rule}, got {tuple(factor.shape)}")


def _sample_lazily(
    check: bool,
    mean: Array,
    cov: Array | None,
    factor: Array | None,
    *,
    size: Shape,
    start: int,
    **options: Any,
) -> Array:
    with _forks.importing():
        from gds_array._lazy import dask

    name, spread = ("factor", factor) if cov is None else ("cov", cov)
    assert spread is not None
    batches = {
        "mean": operands.batch_axes("mean", VECTORS, mean.shape),
        name: operands.batch_axes(name, _SPREAD, spread.shape),
    }
    _require_shapes(mean, cov, factor)
    batch, function = operands.broadcast(HOST, batches), functools.partial(_sample, check, **options)
    copies = dask.Copies(size, start, math.prod(batch))
    return dask.map_chunks(function, {}, [mean, cov, factor], copies, (*batch, options["n"], mean.shape[-1]))


@entry(mean=VECTORS, cov=_SPREAD, factor=_SPREAD, on_dask=_sample_lazily)
def _sample(
    call: Call,
    mean: Array,
    cov: Array | None,
    factor: Array | None,
    *,
    n: int,
    names: list[Any] | None,
    size: Shape,
    ddof: int,
    rng: Rng,
    start: Any,
) -> Array:
    _require_shapes(mean, cov, factor)
    backend, mean = call.backend.for_steps(), mean[..., None, :]
    shape = (*size, *call.batch, n, mean.shape[-1])
    remedy = "ask for fewer samples at a time, and continue with start="
    memory.require_room(backend, shape, call.backend.result, remedy)
    positions = keys.positions_for(backend, rng, start, size + call.batch)
    if backend.count((*call.batch, shape[-1])) == 0:
        return call.finish(backend.zeros(shape) + mean)
    name, spread = ("factor", factor) if cov is None else ("cov", cov)
    t, mean = covariance.root(covariance.Request(call, name, mean, n, names), spread)
    rank = backend.count(t.shape[-2:-1])
    if backend.count(size) == 0 or rank == 0:
        return call.finish(backend.zeros(shape) + mean)
    if backend.count((n,)) * rank >= MOST_NORMALS:
        raise ValueError(f"n times the rank must be below 2**32, got {n} times {rank}")
    found = sampling.samples(backend, positions, call.batch, n, mean, t, math.sqrt(n - ddof))
    return call.finish(keys.nan_if_negative(backend, start, positions, backend.xp.reshape(found, shape)))
