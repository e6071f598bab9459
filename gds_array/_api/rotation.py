"""Random rotations applied to data."""

from __future__ import annotations

import functools
from typing import Any, Unpack, overload

from gds_array._api.rotation_table import kept_columns, log_sums, rotated
from gds_array._arguments import host, keys, labels, scalars, wrappers
from gds_array._backends import registry
from gds_array._core import frames
from gds_array._lazy import xarray
from gds_array._typing import (
    A,
    Array,
    ArrayOf,
    Data,
    DrawOptions,
    HostData,
    Integer,
    Labelled,
    NumPyArray,
    Plain,
    Position,
    Rng,
    Size,
    X,
)


class _Options(DrawOptions, total=False):
    axis: Integer


@overload
def rotate(
    x: X,
    size: Size = ...,
    *,
    axis: str,
    keep: HostData | Labelled | None = ...,
    weights: HostData | Labelled | None = ...,
    **options: Unpack[DrawOptions],
) -> X: ...
@overload
def rotate(
    x: HostData,
    size: Size = ...,
    *,
    keep: HostData | None = ...,
    weights: HostData | None = ...,
    **options: Unpack[_Options],
) -> NumPyArray: ...
@overload
def rotate(
    x: ArrayOf[A],
    size: Size = ...,
    *,
    keep: ArrayOf[Any] | Plain | None = ...,
    weights: ArrayOf[Any] | Plain | None = ...,
    **options: Unpack[_Options],
) -> A: ...
def rotate(
    x: Data | Labelled,
    size: Size = None,
    *,
    axis: Integer | str = 0,
    keep: Data | Labelled | None = None,
    weights: Data | Labelled | None = None,
    rng: Rng = None,
    start: Position = 0,
    check: bool = True,
) -> Array:
    """Rotate data at random, keeping its column means and its covariance.

    Examples:
        >>> x = np.random.default_rng(0).normal(size=(500, 3))
        >>> y = gds.rotate(x, rng=1)
        >>> np.allclose(y.mean(0), x.mean(0)), np.allclose(np.cov(y.T), np.cov(x.T))
        (True, True)

    The rows are mixed with each other, and every column is mixed in the same way. The result is distributed
    as `A @ x`, where A is uniform among orthogonal matrices whose rows and columns sum to one. To turn
    several tables by one rotation, put them side by side in one call, or pass them as a Dataset.

    A table of n rows and k columns is *tall* if n is above 32 and at least 4 k, after subtracting the columns
    of `keep` from n. It then costs O(n k^2), and no matrix is formed. Any other table costs O(n^2 k). If it
    also has no `keep` and no `weights`, A is `random_orthogonal(n, size, rng=rng, start=start)`.

    Args:
        x: The data: an array, a list, a DataFrame, or xarray's DataArray or Dataset.
        size: The number of independent copies, or a shape of them. They form the result's leading axes.
        axis: The axis of length n that is mixed: members, observations or rows. It is the first by default.
            For xarray, give the name of a dimension. All variables that have it are then turned as one table.
        keep: Covariates, of shape `(n,)` or `(n, p)`. Each copy has the same least-squares fit on them as
            `x`. They may include an intercept or redundant columns, and have any offsets and scales. For a
            rotation test, pass those of the null model.
        weights: Positive precision weights: an entry's variance is in proportion to one over its weight. Of
            shape `(n,)`, they serve all columns, and the weighted means, covariance and fit on `keep` stay.
            Of the shape of `x`, each column keeps its own weighted mean, variance and fit.
        rng: The source of randomness, as for `random_orthogonal`. Do not reuse an integer for different data,
            since the results can then be perfectly correlated. Pass one generator to every call.
        start: The position of the first copy in the sequence, so that copies can be made in parts.
        check: Whether to raise an error for invalid values, such as NaN. If not, a NaN in `x` spoils its own
            column and no other.

    Returns:
        An array of shape `(*size, *x.shape)`, in the dtype of `x`. If `axis` is a name, the result is of the
            kind of `x`, with its coordinates and attributes, and `size` adds the dimension `copy`, or
            `copy_0`, `copy_1` and so on.

    Warns:
        UserWarning: If `keep` leaves nothing to rotate, or if two arguments have the same label at different
            positions. Rows pair by position, except that DataArrays are matched by label if `axis` is a name.
    """
    shape = scalars.batch_shape(size)
    if xarray.names_a_dimension(x, axis):
        rotate_parts = functools.partial(_rotate_parts, check, size=shape, rng=rng, start=start)
        return xarray.apply(rotate_parts, x, axis, shape, keep, weights)
    if keep is not None or weights is not None:
        x, keep, weights = wrappers.materialise(x), wrappers.materialise(keep), wrappers.materialise(weights)
        labels.compare_with_table(x, axis, keep, weights)
    return rotated(check, x, keep, weights, None, axis=axis, size=shape, rng=rng, start=start)


def _rotate_parts(
    check: bool, parts: list[xarray.Part], keep: Any, *, rng: Rng, **options: Any
) -> list[Array]:
    """Rotate the variables of a Dataset as if they lay side by side in one table."""
    n, rng = parts[0].data.shape[parts[0].axis], keys.repeating(rng)
    if keep is not None and registry.library_of_array(keep) in (None, "numpy"):
        keep = host.to_numpy("keep", wrappers.unwrap("keep", keep), shiftable=True)
    tall = frames.is_tall(n, sum(part.columns() for part in parts), kept_columns(keep, n, 0))
    if tall and len(parts) > 1:  # The tall route couples the columns, but then they are few.
        joined = xarray.joined(parts)
        copies = rotated(check, joined.data, keep, joined.weights, None, axis=0, rng=rng, **options)
        return xarray.split(copies, parts)
    sums = None
    if len(parts) > 1 and parts[0].is_by_column:
        sums = sum(log_sums(check, part.weights, axis=part.axis) for part in parts)

    def rotate_part(part: xarray.Part) -> Array:
        return rotated(
            check,
            part.data,
            keep,
            part.weights,
            sums,
            axis=part.axis,
            rng=rng,
            tall=tall,
            name=part.title,
            **options,
        )

    return [rotate_part(part) for part in parts]
