"""Covariances as they are really computed, against NumPy's own verdict and R's rule."""

import io
import tracemalloc
import warnings

import numpy as np
import pytest
import specification
from backends import host
from hypothesis import given, settings
from hypothesis import strategies as st
from optional import jax, pd, torch

import gds_array as gds

RNG = np.random.default_rng


def units_of(cov):
    deviations = np.sqrt(abs(np.diag(cov)).astype(float))
    return np.outer(deviations, deviations)


def missed(sample, cov):
    """Return the miss of each entry, in the units of its two variables."""
    return abs(np.cov(host(sample).T) - cov) / units_of(cov)


def after_an_update(seed, noise):
    root, observed = RNG(seed).normal(size=(6, 6)), np.eye(6)[:3]
    prior = 10 * root @ root.T
    gain = prior @ observed.T @ np.linalg.inv(observed @ prior @ observed.T + noise * np.eye(3))
    return (np.eye(6) - gain @ observed) @ prior


def conditioned(noise):
    """A smooth process at 21 points, given six of them."""
    points = np.linspace(0, 1, 21)
    prior = np.exp(-((np.subtract.outer(points, points) / 0.3) ** 2) / 2)
    return prior - prior[::4].T @ np.linalg.solve(prior[::4, ::4] + noise * np.eye(6), prior[::4])


SINGULAR = np.cov(RNG(0).normal(size=(6, 4)))
#: Each with the miss that it may have, over its largest entry.
COMPUTED = {
    "an update": (after_an_update(0, 0.01), 1e-12),
    "an update on exact data": (after_an_update(1, 0), 1e-10),
    "a conditioned process": (conditioned(1e-4), 1e-9),
    "one conditioned on exact data": (conditioned(0), 1e-9),
    "stored in float32": (SINGULAR.astype("f4").astype(float), 1e-6),
    "printed to seven places": (SINGULAR.round(7), 1e-6),
    "small, to nine places": ((1e-4 * SINGULAR).round(9), 1e-4),
    "a variance below zero": (np.diag([1, 2, -2e-16]), 1e-15),
    "a constant that covaries": (np.array([[1, 1e-20], [1e-20, 0]]), 1e-15),
    "a correlation of ten": (np.array([[1, 1e-8], [1e-8, 1e-18]]), 1e-14),
}


@pytest.mark.only("numpy-64", "torch-64", "cupy-64", "dpnp-64")
@pytest.mark.parametrize("name", COMPUTED)
def test_is_met_alike_checked_or_not(b, name):
    cov, miss = COMPUTED[name]
    arrays = b.array(np.zeros(len(cov))), b.array(cov)
    checked, unchecked = (host(gds.sample_with_moments(30, *arrays, rng=0, check=c)) for c in (True, False))
    np.testing.assert_allclose(np.cov(checked.T), cov, rtol=0, atol=miss * abs(cov).max())
    np.testing.assert_array_equal(checked, unchecked)


@pytest.mark.only("jax-64")
@pytest.mark.filterwarnings("ignore:cov is not quite")
def test_a_graph_gives_the_same_and_spoils_only_what_is_indefinite(b):
    covs = [cov for cov, _ in COMPUTED.values() if len(cov) == 6] + [np.diag([1, 1, 1, 1, 1, -1e-6]) * 0.9]
    covs = np.stack([*covs, np.diag([1, 1, 1, 1, 1, -1e-3])])

    def sample(cov):
        return gds.sample_with_moments(9, cov[..., 0] * 0, cov, rng=0)

    for found in (jax.jit(sample)(b.array(covs)), torch.vmap(sample)(torch.tensor(covs)[None])[0]):
        np.testing.assert_allclose(host(found)[:-1], sample(covs[:-1]), atol=1e-6)
        assert np.isnan(host(found)[-1]).all()


@given(k=st.integers(2, 8), seed=st.integers(0, 999), scale=st.integers(-5, 12), noise=st.integers(-16, -5))
def test_takes_what_numpy_or_r_takes(k, seed, scale, noise):
    factor = RNG(seed).normal(size=(k, k // 2)) * 10.0 ** RNG(seed).integers(-3, 1, (k, 1))
    cov = factor @ factor.T
    cov = 10.0**scale * (cov / abs(cov).max() + 10.0**noise * RNG(seed + 1).uniform(-1, 1, (k, k)))
    values = np.linalg.eigvalsh((cov + cov.T) / 2)
    is_taken = values[0] >= -1e-6 * values[-1] and abs(cov - cov.T).max() <= 1e-6 * values[-1]
    try:
        RNG(0).multivariate_normal(np.zeros(k), cov, check_valid="raise")
    except ValueError:
        if not is_taken:
            return
    with warnings.catch_warnings(record=True, action="always") as caught:
        sample = gds.sample_with_moments(k + 2, np.zeros(k), cov, rng=0)
    assert caught or np.all(missed(sample, cov) < 3e-5 + 2e-12 * abs(cov).max() / units_of(cov))
    assert np.all(
        abs(np.cov(sample.T) - cov) <= (1e-9 + 2 * k * 10.0**noise) * 10.0**scale + 3e-5 * units_of(cov)
    )


def test_a_stored_covariance_keeps_its_rank():
    sample = gds.sample_with_moments(4, np.zeros(6), SINGULAR.astype("f4").astype(float), rng=0)
    np.testing.assert_allclose(np.cov(sample.T), SINGULAR, atol=1e-6)


def test_a_wide_factor_takes_memory_in_proportion():
    snapshots = RNG(0).normal(size=(3, 100_000))
    gds.sample_with_moments(50, np.zeros(3), factor=snapshots[:, :60])
    tracemalloc.start()
    try:
        sample = gds.sample_with_moments(50, np.zeros(3), factor=snapshots)
        assert tracemalloc.get_traced_memory()[1] < 6 * snapshots.nbytes
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(np.cov(sample.T), snapshots @ snapshots.T, atol=1e-8)


@pytest.mark.parametrize(("n", "k", "r", "rank"), [(9, 3, 20, 3), (9, 4, 20, 2), (4, 6, 9, 3)])
def test_a_wide_factor_follows_the_specification_and_has_gradients(n, k, r, rank):
    left, right = RNG(0).normal(size=(k, rank)), RNG(1).normal(size=(rank, r))

    def sample(left, right):
        return gds.sample_with_moments(n, 0 * left[:, 0], factor=left @ right, rng=5)

    expected = specification.sample(n, np.zeros(k), 5, factor=left @ right)
    np.testing.assert_allclose(sample(left, right), expected, atol=1e-11)
    assert torch.autograd.gradcheck(
        sample, [torch.tensor(x, requires_grad=True) for x in (left, right)], fast_mode=True
    )


def test_a_repaired_covariance_has_the_gradient_of_the_covariance_itself():
    cov = torch.tensor([[4, 0, 0], [0, 1, 1e-8], [0, 1e-8, 1e-18]], dtype=torch.float64, requires_grad=True)
    sample = gds.sample_with_moments(9, [0, 0, 0], cov, rng=0)
    (gradient,) = torch.autograd.grad(sample[:, 0].var(), cov)
    assert gradient[0, 0].item() == pytest.approx(1, abs=1e-6)


def through_text(values, digits):
    file = io.StringIO()
    np.savetxt(file, values, f"%.{digits}g")
    return np.loadtxt(io.StringIO(file.getvalue())).reshape(values.shape)


TRIPS = {
    "none": lambda values: values,
    "float32": lambda values: values.astype("f4").astype(float),
    "seven digits": lambda values: through_text(values, 7),
    "six digits": lambda values: through_text(values, 6),
}


def ensemble(seed, n, k, dtype):
    """Return members as people have them, and which variables are not constant."""
    rng = RNG(seed)
    members = rng.normal(size=(n, k))
    roles = rng.choice(["own", "constant", "repeated"], k, p=[0.6, 0.2, 0.2])
    members[:, roles == "repeated"] = members[:, :1]
    members[:, roles == "constant"] = rng.normal(size=k)[roles == "constant"]
    means = rng.choice([0, 1, 280, 1e6 if dtype == "f8" else 1e3], k)
    members = ((members + means) * 10.0 ** rng.integers(-9, 10, k)).astype(dtype)
    return members, np.ptp(members, axis=0) > 0


@settings(max_examples=300)
@given(
    seed=st.integers(0, 10**6),
    n=st.integers(2, 30),
    k=st.integers(2, 40),
    spare=st.sampled_from([0, 0, 1, 20]),
    dtype=st.sampled_from(["f8", "f4"]),
    trip=st.sampled_from(list(TRIPS)),
    kind=st.sampled_from(["cov", "factor"]),
    check=st.booleans(),
)
def test_covariances_as_people_make_them_are_met_in_silence(seed, n, k, spare, dtype, trip, kind, check):
    members, varies = ensemble(seed, n, k, dtype)
    mean = members.mean(0)
    factor = (members - mean).T / np.sqrt(n - 1)
    given = TRIPS[trip](factor if kind == "factor" else factor @ factor.T)
    sample = gds.sample_with_moments(n + spare, mean, **{kind: given}, rng=seed, check=check)
    cov = given @ given.T if kind == "factor" else given
    # A variable may lose what is only the rounding of its mean, which the members themselves do not have.
    rounding = (n + 4) * np.finfo(dtype).eps * abs(mean)
    allowed = 3e-5 * units_of(cov) + np.outer(rounding, rounding)
    assert np.all((abs(np.cov(sample.T) - cov) <= allowed)[np.ix_(varies, varies)])
    assert np.all(abs(sample - mean)[:, ~varies] <= 10 * rounding[~varies])


@pytest.mark.parametrize("kind", ["cov", "factor"])
def test_constant_cells_are_no_rank_on_any_backend(b, kind):
    members = host(b.array(280 + RNG(0).normal(size=(6, 40)) * (np.arange(40) < 9) + np.arange(40) / 7))
    factor = (members - members.mean(0) * (1 + b.eps)).T / 5**0.5
    given = factor if kind == "factor" else factor @ factor.T
    sample = gds.sample_with_moments(6, b.array(members.mean(0)), **{kind: b.array(given)}, rng=3)
    assert missed(host(sample)[:, :9], np.cov(members[:, :9].T)).max() < 1000 * b.eps


def test_a_large_mean_excuses_no_real_variance():
    with pytest.raises(ValueError, match="rank at most n - 1 = 2"):
        gds.sample_with_moments(3, [1e9, 1e9, 1e9], np.eye(3))
    with pytest.raises(ValueError, match="rank at most n - 1 = 2"):
        gds.sample_with_moments(3, [[0, 0, 0], [0, 0, 1e17]], np.eye(3))
    assert gds.sample_with_moments(3, [[0, 0, 1e17]] * 2, np.eye(3)[None]).shape == (2, 3, 3)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_a_kalman_update_is_silent_and_keeps_a_tiny_variable(dtype):
    for seed in range(100):
        root = (RNG(seed).normal(size=(7, 12)) * np.array([1, 1, 1, 1, 1, 1, 1e-12])[:, None]).astype(dtype)
        prior = root @ root.T
        cov = prior - prior[:2].T @ np.linalg.inv(prior[:2, :2]) @ prior[:2]
        sample = gds.sample_with_moments(20, np.zeros(7, dtype), cov, rng=0)
        assert missed(sample[:, 2:], cov[2:, 2:]).max() < 3e-5


def equicorrelated(k):
    cov = np.full((k, k), 0.8, "f4") + np.float32(0.2) * np.eye(k, dtype="f4")
    cov[0, 1] = cov[1, 0] = 0
    return cov


@pytest.mark.parametrize(
    ("n", "cov", "message"),
    [
        (9, np.diag([1e8, -5, 1]), "the variance of variable 1 by 5, where -5 was asked"),
        (9, [np.eye(2), np.diag([1, -1e-9])], "the variance of variable 1 at index 1 by 1e-09"),
        (9, [[1e8, 0, 0], [0, 1, 0.5], [0, 0, 1]], "the covariance of variables 1 and 2 by 0.25"),
        (9, [[1e8, 0, 0], [0, 1, 2], [0, 2, 1]], "variables? [12].* by 0.5"),
        (9, (np.eye(3) * 1.9 - 0.9) * np.outer(*[[1e3, 1e-6, 1]] * 2), "variables? [12]"),
        (9, pd.DataFrame(np.diag([1e8, -5]), ["p", "q"], ["p", "q"]), r"variable 1 \('q'\) by 5"),
        (801, equicorrelated(800), "variables? [01]"),
        (2, np.ones((90, 90), "f4") + 7e-5 * np.eye(90, dtype="f4"), "rank above n - 1 = 1.*variance of"),
    ],
    ids=range(8),
)
def test_a_miss_that_other_samplers_accept_is_named(n, cov, message):
    mean = np.zeros(np.shape(cov)[-1], np.asarray(cov).dtype)
    with pytest.warns(UserWarning, match=f"^cov .*{message}") as caught:
        warned = gds.sample_with_moments(n, mean, cov, rng=0)
    assert [warning.filename for warning in caught] == [__file__]
    np.testing.assert_array_equal(gds.sample_with_moments(n, mean, cov, rng=0, check=False), warned)


@pytest.mark.only("numpy", "torch-64", "jax-32", "strict-64", "cupy-64")
@pytest.mark.parametrize("kind", ["cov", "factor"])
@pytest.mark.parametrize(("n", "members", "k"), [(30, 9, 5), (6, 30, 5), (4, 4, 9), (3, 9, 4)])
def test_land_stays_nan_and_the_sea_is_exact(b, kind, n, members, k):
    x = RNG(0).normal(size=(members, k))
    x[:, 0], x[1, 2] = np.nan, np.nan
    factor, sea = (x - x.mean(0)).T / (members - 1) ** 0.5, ~np.isin(np.arange(k), (0, 2))
    given, mean = factor if kind == "factor" else factor @ factor.T, np.where(np.arange(k), 1, np.nan)
    sample = host(gds.sample_with_moments(n, b.array(mean), **{kind: b.array(given)}, rng=0, check=False))
    assert np.isnan(sample[:, ~sea]).all()
    assert missed(sample[:, sea], np.cov(x[:, sea].T)).max() < 300 * b.eps


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_one_missing_covariance_takes_its_two_variables_even_in_a_large_batch(bad):
    covs = np.tile(np.eye(3) + 1, (9000, 1, 1))
    covs[7, 0, 2] = bad
    samples = gds.sample_with_moments(5, np.zeros(3), covs, rng=0, check=False)
    assert np.argwhere(np.isnan(samples).any(1)).tolist() == [[7, 0], [7, 2]]
    np.testing.assert_allclose(samples[[7, 8], :, 1].var(1, ddof=1), 2)


@pytest.mark.parametrize(("n", "k", "rank"), [(7, 4, 2), (3, 4, 2), (40, 3, 1)])
def test_second_derivatives_are_right_along_matrices_of_one_rank(n, k, rank):
    factor = torch.tensor(np.random.default_rng(0).normal(size=(k, rank)), requires_grad=True)

    def sample(b):
        return gds.sample_with_moments(n, torch.zeros(k).double(), b @ b.T, rng=1)[:3]

    assert torch.autograd.gradgradcheck(sample, factor)
