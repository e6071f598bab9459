"""`rotate` with a weight for each entry, and the memory that weights of either kind take."""

import math
import tracemalloc

import numpy as np
import pytest
import specification
from backends import host
from hypothesis import given
from hypothesis import strategies as st
from optional import da, pd, torch
from scipy import stats
from watch import running

import gds_array as gds
from gds_array import _tuning
from gds_array._api.rotation_table import log_sums
from gds_array._steps import rotate

RNG = np.random.default_rng


def table(n, k, p, spread=1, seed=0):
    rng = RNG(seed)
    return rng.normal(size=(n, k)) + 3, rng.normal(size=(n, p)), rng.lognormal(0, spread, (n, k))


@pytest.mark.parametrize(("n", "k", "p"), [(2, 3, 0), (6, 37, 0), (12, 5, 3), (40, 12, 2), (300, 3, 2)])
def test_follows_the_specification(b, path, n, k, p):
    (x, keep, weights), count = table(n, k, p), 50 if n <= 12 else 2
    redundant = b.array(np.c_[keep, keep[:, :1], np.ones(n)][:, : 2 * p]) if p else None
    has_kernel = path == "kernels" and b.library in ("numpy", "torch", "jax") and b.has_lapack
    with running("column_weights.strips", when=has_kernel):
        found = gds.rotate(b.array(x), count, keep=redundant, weights=b.array(weights), rng=9)
    assert b.owns(found)
    b.close(host(found)[1], specification.weighted_by_column(x, keep, weights, 9, 1), 5000)


@pytest.mark.parametrize(("n", "k"), [(12, 20), (300, 3)])
def test_columns_with_the_same_weights_get_the_result_of_the_vector(path, n, k):
    x, keep, weights = table(n, k, 2)
    found = gds.rotate(
        x + 9 * keep[:, :1], 3, keep=keep, weights=weights[:, :1] * np.logspace(-9, 9, k), rng=1
    )
    expected = gds.rotate(x + 9 * keep[:, :1], 3, keep=keep, weights=weights[:, 0], rng=1)
    np.testing.assert_allclose(found, expected, atol=1e-11)


@given(
    n=st.integers(5, 60),
    k=st.integers(1, 20),
    p=st.integers(0, 3),
    spread=st.sampled_from([0.1, 1, 5]),
    seed=st.integers(0, 999),
    kernels=st.booleans(),
)
def test_each_column_keeps_its_own_weighted_fit_and_variance(n, k, p, spread, seed, kernels):
    x, keep, weights = table(n, k, p, spread, seed)
    with gds.use_kernels(kernels):
        y = gds.rotate(x.T, axis=1, keep=keep, weights=weights.T * 1e250, rng=seed).T
    for before, after, root in zip(x.T, y.T, weights.T**0.5, strict=True):
        fit, squares, *_ = np.linalg.lstsq(
            np.c_[np.ones(n), keep] * root[:, None], np.c_[before, after] * root[:, None]
        )
        np.testing.assert_allclose(fit[:, 1], fit[:, 0], atol=1e-8)
        np.testing.assert_allclose(*squares, rtol=1e-9)


@pytest.mark.parametrize("n", [12, 48, 120])
def test_a_test_of_twenty_correlated_genes_has_its_level(n):
    rng, group, age, p_values = RNG(n), np.arange(n) % 2, RNG(0).normal(size=n), []
    for _ in range(400):
        weights = rng.lognormal(0, 0.5, (n, 1)) * rng.lognormal(0, 0.5, (n, 20))
        y = age[:, None] + (rng.normal(size=(n, 1)) + rng.normal(size=(n, 20))) / weights**0.5
        q = np.linalg.qr(np.c_[np.ones(n), age, group] * weights.T[..., None] ** 0.5)
        contrasts = (q.Q[..., 2] * np.sign(q.R[:, 2:, 2])).T * weights**0.5
        copies = gds.rotate(y, 99, keep=age, weights=weights, rng=rng)
        scores = abs(np.einsum("cij,ij->c", np.r_[y[None], copies], contrasts))
        p_values.append(np.mean(scores >= scores[0]))
    assert stats.binomtest(int(np.sum(np.array(p_values) <= 0.05)), 400, 0.05).pvalue > 0.005
    assert abs(np.mean(p_values) - 0.505) < 0.05


def test_each_column_is_uniform():
    x, keep, weights = table(7, 3, 1, 2)
    copies = gds.rotate(x, 20_000, keep=keep, weights=weights, rng=0)
    for j in range(3):
        free = np.linalg.qr(np.c_[np.ones(7), keep] * weights[:, [j]] ** 0.5, "complete").Q[:, 2:]
        z = copies[..., j] * weights[:, j] ** 0.5 @ free
        share = z[:, 0] / np.linalg.norm(z, axis=1)
        assert stats.kstest((1 + share) / 2, stats.beta(2, 2).cdf).pvalue > 1e-3


@pytest.mark.only("numpy", "torch-32")
@pytest.mark.parametrize("n", [8, 60])
def test_gaps_and_constants_stay_in_their_columns(b, path, n):
    x, keep, weights = table(n, 6, 1)
    x[1, 0], x[:, 1], weights[2, 2], weights[3, 3] = np.nan, 0.1, np.nan, 0
    found = host(gds.rotate(b.array(x), keep=b.array(keep), weights=b.array(weights), rng=0, check=False))
    assert np.isnan(found).any(0).tolist() == np.isnan(found).all(0).tolist() == [1, 0, 1, 1, 0, 0]
    np.testing.assert_array_equal(found[:, 1], host(b.array(x[:, 1])))
    b.close(*(np.average(y[:, 4:], 0, weights[:, 4:]) for y in (found, x)))
    with pytest.raises(ValueError, match=r"weights must be positive and finite, got nan at index \(2, 2\)"):
        gds.rotate(b.array(np.nan_to_num(x)), weights=b.array(weights))


@pytest.mark.parametrize("kind", ["f8", "f2", "i8"])
def test_float32_data_takes_weights_of_any_dtype_along_any_axis(path, kind):
    x, weights = RNG(0).normal(size=(3, 9, 4)), RNG(1).integers(1, 9, (3, 9, 4))
    found = gds.rotate(x.astype("f4"), axis=1, weights=weights.astype(kind), rng=0)
    flat = [a.transpose(1, 0, 2).reshape(9, 12) for a in (found, x, weights)]
    assert found.dtype == np.float32
    np.testing.assert_allclose(
        flat[0], specification.weighted_by_column(flat[1], x[0, :, :0], flat[2], 0), atol=1e-5
    )


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    ("kind", "odd"),
    [("f8", None), ("f4", None), ("f4", 1e-44), *(("f8", odd) for odd in (5e-324, 0, -1, np.inf, np.nan))],
)
def test_the_sums_of_log_weights_are_exact_over_the_whole_range(path, order, kind, odd):
    reach = np.finfo(kind).maxexp - 2
    weights = np.array(2.0 ** RNG(0).uniform(-reach, reach, (3, 1100)), kind, order=order)
    weights[0] = np.nextafter(2, 0, dtype=kind)  # The product of these would overflow.
    if odd is not None:
        weights[1, 600] = odd
    valid = weights[:, np.all((weights > 0) & np.isfinite(weights), axis=0)].astype(float)
    with running("logarithms.products", when=path == "kernels"):
        found = log_sums(False, weights, axis=0)
    np.testing.assert_allclose(found, [*map(math.fsum, np.log(valid)), valid.shape[1]], rtol=1e-13)


@pytest.mark.parametrize("kind", ["f4", "f2"])
def test_narrow_weights_cost_a_float64_table_no_digits(path, kind):
    x, keep, weights = table(12, 21, 1)
    for given_weights in (weights.astype(kind), weights[:, 0].astype(kind)):
        found, expected = (
            gds.rotate(x, keep=keep, weights=w, rng=1) for w in (given_weights, given_weights.astype(float))
        )
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-13)


def test_spans_that_are_nearly_perpendicular(path):
    x, _, weights = table(4, 3, 0, 0.1)
    weights[0, 0], weights[1, 1:] = 1e40, 1e60
    y = gds.rotate(x, weights=weights, rng=0)
    np.testing.assert_allclose(*(np.sum(weights * (z - np.average(z, 0, weights)) ** 2, 0) for z in (y, x)))


@pytest.mark.parametrize(("count", "tile"), [(5, 128), (40, 128), (40, 1024)])
def test_tiles_of_columns_and_chunks_share_the_rotation(monkeypatch, count, tile):
    x, keep, weights = table(9, 50, 1)
    expected = gds.rotate(x, count, keep=keep, weights=weights, rng=1)
    lazy = gds.rotate(
        da.from_array(x, (-1, 7)), count, keep=keep, weights=da.from_array(weights, (4, 11)), rng=1
    )
    np.testing.assert_allclose(lazy, expected, atol=1e-12)
    monkeypatch.setattr(_tuning, "CPU_TILE", {"numpy": tile})
    with gds.use_kernels(False):
        for convert in (np.asarray, torch.tensor):
            found = gds.rotate(convert(x), count, keep=convert(keep), weights=convert(weights), rng=1)
            np.testing.assert_allclose(found, expected, atol=1e-12)


def test_the_labels_of_both_axes_are_compared():
    x, _, weights = (pd.DataFrame(a.T) for a in table(5, 3, 0))
    gds.rotate(x, axis=1, weights=weights)
    for shuffled in (weights[::-1], weights.iloc[:, ::-1]):
        with pytest.warns(UserWarning, match="of weights has the labels"):
            gds.rotate(x, axis=1, weights=shuffled)


def peak(function):
    function()
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.slow
@pytest.mark.parametrize(("n", "k", "p"), [(20, 50_000, 0), (20, 50_000, 2), (10_000, 80, 1), (500, 1500, 0)])
def test_weights_hold_at_most_one_more_table(path, n, k, p):
    x, keep, weights = table(n, k, p)
    plain = peak(lambda: gds.rotate(x, keep=keep))
    for given_weights in (weights[:, 0], weights):
        assert peak(lambda w=given_weights: gds.rotate(x, keep=keep, weights=w)) < plain + 1.15 * x.nbytes


def test_the_kernel_takes_copies_that_a_library_has_widened(monkeypatch):
    x, keep, weights = (a.astype("f4") for a in table(9, 5, 1))
    expected, copies = gds.rotate(x, 2, keep=keep, weights=weights, rng=0), rotate.copies
    monkeypatch.setattr(rotate, "copies", lambda *arguments: copies(*arguments).astype(float))
    with running("column_weights.strips"):
        np.testing.assert_array_equal(gds.rotate(x, 2, keep=keep, weights=weights, rng=0), expected)
