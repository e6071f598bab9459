"""`sample_with_moments`."""

import tracemalloc

import numpy as np
import pytest
import specification
from backends import host
from cases import GOLDEN_2
from hypothesis import given
from hypothesis import strategies as st
from optional import da, pd, torch
from scipy import stats

import gds_array as gds

RNG = np.random.default_rng


def spread(k, r, rank, kind):
    factor = RNG(0).normal(size=(k, rank)) @ np.linalg.qr(RNG(1).normal(size=(r, rank))).Q.T / rank**0.5
    return {"factor": factor} if kind == "factor" else {"cov": factor @ factor.T}


@pytest.mark.parametrize("kind", ["cov", "factor"])
@pytest.mark.parametrize(
    ("n", "k", "r", "rank"),
    [
        (2, 1, 1, 1),
        (4, 3, 3, 3),
        (40, 3, 5, 3),
        (40, 4, 2, 2),
        (3, 6, 2, 2),
        (4, 7, 5, 3),
        (5, 7, 6, 2),
        (200, 40, 40, 5),
    ],
)
def test_follows_the_specification(b, kind, n, k, r, rank):
    mean, given = np.arange(k) / k, spread(k, r, rank, kind)
    found = gds.sample_with_moments(n, b.array(mean), **{kind: b.array(given[kind])}, size=2, rng=9, start=4)
    assert b.owns(found)
    b.close(found, [specification.sample(n, mean, 9, position, **given) for position in (4, 5)], 2000)


@pytest.mark.parametrize(
    "case", GOLDEN_2["sample_with_moments"], ids=lambda case: f"{case['n']}-{case['kind']}"
)
def test_golden_samples(b, path, case):
    factor = np.sin(np.arange(5)[:, None] + np.arange(6) ** 2.0)  # of rank 2
    given = {case["kind"]: b.array(factor if case["kind"] == "factor" else factor @ factor.T)}
    found = gds.sample_with_moments(case["n"], b.array(np.arange(5)), **given, size=2, rng=3)
    b.close(host(found)[1, 1], case["row"], 2000)


@given(
    rank=st.integers(0, 6),
    spare=st.integers(1, 40),
    k=st.integers(1, 9),
    ddof=st.integers(0, 1),
    seed=st.integers(0, 999),
    kind=st.sampled_from(["cov", "factor"]),
    kernels=st.booleans(),
)
def test_moments_are_exact_at_any_rank_and_in_any_units(rank, spare, k, ddof, seed, kind, kernels):
    rng, n = RNG(seed), max(2, min(rank, k) + spare)
    units = 10.0 ** rng.choice([-6, 0, 5], k)
    factor = rng.integers(-2, 3, (k, rank)) @ rng.integers(-2, 3, (rank, rank + 2)) * units[:, None]
    given = {kind: factor if kind == "factor" else factor @ factor.T}
    with gds.use_kernels(kernels):
        y = gds.sample_with_moments(n, 3 * units, **given, size=2, ddof=ddof, rng=seed) / units - 3
    expected = (factor / units[:, None]) @ (factor / units[:, None]).T
    np.testing.assert_allclose(y.mean(1), 0, atol=1e-12)
    np.testing.assert_allclose(y.mT @ y / (n - ddof), [expected] * 2, atol=1e-13 * max(1, expected.max()))


@pytest.mark.only("numpy", "torch-32", "jax-32")
@pytest.mark.parametrize(("n", "k"), [(3, 2), (9, 8), (17, 1), (20, 4)])
def test_the_worst_of_many_samples_is_exact(b, n, k):
    y = host(gds.sample_with_moments(n, b.array(np.zeros(k)), b.array(np.eye(k)), size=50_000, rng=0))
    b.close(
        np.c_[y.mT @ y / (n - 1), y.mean(1)[..., None]],
        np.broadcast_to(np.eye(k, k + 1), (len(y), k, k + 1)),
        30,
    )


@pytest.mark.parametrize(("n", "k"), [(4, 2), (4, 5), (36, 2)])
def test_has_the_law_of_rotate(n, k):
    x = RNG(0).exponential(size=(n, k))
    found, expected = (
        gds.sample_with_moments(n, x.mean(0), np.cov(x.T), size=5000, rng=1),
        gds.rotate(x, 5000, rng=2),
    )
    for statistic in (
        lambda y: y[:, 0, 0],
        lambda y: y[:, -1, 1] * y[:, 1, 0],
        lambda y: (y * x).sum((1, 2)),
        lambda y: np.linalg.det(y[:, :2, :2]),
    ):
        assert stats.ks_2samp(statistic(found), statistic(expected), method="asymp").pvalue > 1e-3


@pytest.mark.parametrize("modes", [20, 40])
def test_an_ensemble_of_fields_takes_memory_in_proportion(modes):
    anomalies = RNG(0).normal(size=(100_000, modes)).astype("f4")
    anomalies -= anomalies.mean(1, keepdims=True)
    mean = np.full(len(anomalies), 280, "f4")
    gds.sample_with_moments(40, mean[:50], factor=anomalies[:50])
    tracemalloc.start()
    try:
        y = gds.sample_with_moments(40, mean, factor=anomalies, rng=0)
        assert tracemalloc.get_traced_memory()[1] < 5 * y.nbytes
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(np.cov(y[:, :9].T), anomalies[:9] @ anomalies[:9].T, atol=1e-3)


@pytest.mark.parametrize("kind", ["cov", "factor"])
@pytest.mark.parametrize("n", [3, 4, 9])
def test_gradients_follow_a_singular_covariance(kind, n):
    def function(left, right):
        factor = left @ right
        return gds.sample_with_moments(
            n, left[:, 0], **{kind: factor if kind == "factor" else factor @ factor.T}, rng=0
        )

    arrays = [torch.tensor(RNG(0).normal(size=shape), requires_grad=True) for shape in [(5, 2), (2, 4)]]
    assert torch.autograd.gradcheck(function, arrays, fast_mode=True)


def test_nothing_to_vary():
    np.testing.assert_array_equal(gds.sample_with_moments(1, [1, 2], np.zeros((2, 2)), ddof=0), [[1, 2]])
    np.testing.assert_array_equal(gds.sample_with_moments(2, [1], factor=np.ones((1, 0))), [[1], [1]])
    assert gds.sample_with_moments(3, [], np.ones((0, 0)), size=2).shape == (2, 3, 0)


def test_warns_of_labels_in_another_order():
    table = pd.DataFrame(RNG(0).normal(size=(9, 2)), columns=["a", "b"])
    np.testing.assert_allclose(np.cov(gds.sample_with_moments(5, table.mean(), table.cov()).T), table.cov())
    with pytest.warns(UserWarning, match=r"cov\.loc\[mean\.index, mean\.index\]"):
        gds.sample_with_moments(5, table.mean()[::-1], table.cov())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one of cov and factor must be given, got neither"),
        ({"cov": np.eye(2), "factor": np.eye(2)}, "got both"),
        ({"cov": [[1, 0.5], [0, 1]]}, r"cov must be symmetric.*index \(0, 1\)"),
        ({"cov": [[1, 2], [2, 1]]}, "cov must be positive semi-definite"),
        ({"cov": [[1e-22, 2e-22], [2e-22, 1e-22]]}, "cov must be positive semi-definite"),
        ({"cov": [[1, 0], [0, -2e-6]]}, r"positive semi-definite.*by 2e-06 at index \(1, 1\)"),
        ({"cov": [np.eye(2), -np.eye(2)]}, r"positive semi-definite.*index \(1, 0, 0\)"),
        ({"cov": [np.eye(2)] * 2, "mean": np.ones((3, 2))}, "batch axes that broadcast"),
        ({"cov": [[1, 0], [0, 1e-22]], "n": 2}, "cov must have rank at most n - 1 = 1"),
        ({"factor": [[1, 0, 0], [0, 1e-11, 0]], "n": 2}, "factor must have rank at most n - 1 = 1"),
        ({"cov": np.eye(2), "n": 1, "ddof": 0}, "rank at most n - 1 = 0"),
        ({"cov": np.eye(2), "ddof": 5}, "ddof must be below n"),
        ({"cov": np.eye(3)}, r"cov must have shape \(2, 2\)"),
        ({"factor": [[1, 2]]}, r"factor must have shape \(2, r\)"),
        ({"cov": np.eye(2), "size": 10**13}, "fewer samples"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((TypeError, ValueError, MemoryError), match=message):
        gds.sample_with_moments(**{"n": 5, "mean": [0, 0], **options})


def test_well_conditioned_covariances_are_accepted():
    for seed in range(500):
        cov = np.cov((3 * RNG(seed).normal(size=(200, 1)) + RNG(seed + 500).normal(size=(200, 5))).T)
        sample = gds.sample_with_moments(9, np.zeros(5), cov, rng=0)
        np.testing.assert_allclose(np.cov(sample.T), cov, rtol=1e-14)


@pytest.mark.only("numpy", "torch-", "jax-32", "strict-64", "cupy-64", "dpnp-64")
@pytest.mark.parametrize(
    ("kind", "n", "k", "r"),
    [("cov", 5, 3, 4), ("cov", 30, 3, 4), ("cov", 3, 4, 2), ("factor", 30, 4, 2), ("factor", 4, 2, 6)],
)
def test_batches_broadcast_and_take_consecutive_positions(b, path, kind, n, k, r):
    means, factors = RNG(0).normal(size=(2, 1, k)), RNG(1).normal(size=(3, k, r)) / r**0.5
    given = factors if kind == "factor" else factors @ factors.mT
    found = gds.sample_with_moments(n, b.array(means), **{kind: b.array(given)}, size=2, rng=9, start=4)
    expected = [
        specification.sample(n, means[i, 0], 9, 4 + position, **{kind: given[j]})
        for position, (_, i, j) in enumerate(np.ndindex(2, 2, 3))
    ]
    b.close(found, np.reshape(expected, (2, 2, 3, n, k)), 2000)


@pytest.mark.parametrize("n", [6, 20])
def test_a_batch_may_be_large_empty_lazy_or_of_means_alone(path, n):
    factors = RNG(0).normal(size=(7001, 3, 9))
    covs, means = factors @ factors.mT, factors[..., 0]
    y = gds.sample_with_moments(n, means, covs, size=3, rng=1)
    np.testing.assert_allclose(
        (y - means[:, None]).mT @ (y - means[:, None]) / (n - 1), [covs] * 3, atol=1e-12
    )
    np.testing.assert_allclose(
        y[2, -1], gds.sample_with_moments(n, means[-1], covs[-1], rng=1, start=21_002), atol=1e-12
    )
    shifted = gds.sample_with_moments(n, means[:5], covs[0], rng=1) - means[:5, None]
    np.testing.assert_allclose(
        shifted, gds.sample_with_moments(n, [0, 0, 0], covs[0], size=5, rng=1), atol=1e-12
    )
    assert gds.sample_with_moments(n, means[0], covs[:0], size=2).shape == (2, 0, n, 3)
    lazy = gds.sample_with_moments(n, da.from_array(means[:9], 2), covs[:9], rng=1)
    assert lazy.shape == (9, n, 3)
    np.testing.assert_allclose(lazy, y[0, :9], atol=1e-12)
