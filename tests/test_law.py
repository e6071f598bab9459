"""The draws are uniform and accurate. Each check also has to reject the paper's recipe."""

import numpy as np
import pytest
import specification
from backends import host
from scipy import stats

import gds_array as gds

COUNT = 20_000


def embed(blocks):
    u = specification.ones_basis(blocks.shape[-1] + 1)[:, 1:]
    return u @ blocks @ u.T + 1 / len(u)


def paper_recipe(n):
    """Example 3 of the paper: QR without a correction of signs."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(COUNT, n, n))
    x[..., 0] = n**-0.5
    u = np.linalg.qr(x).Q[..., 1:]
    return u @ np.linalg.qr(rng.normal(size=(COUNT, n - 1, n - 1))).Q @ u.mT + 1 / n


def trace(a):
    return np.trace(a, axis1=-2, axis2=-1)


def worst_moment(a):
    """The largest distance, in standard errors, of a sample moment from its exact value."""
    n = a.shape[-1]
    m, u = n - 1, specification.ones_basis(n)[:, 1:]
    x = u.T @ a @ u
    moments = [
        (x, 0),
        (x**2, 1 / m),
        (x**4, 3 / (m * (m + 2))),
        (x[:, 0, 0] ** 2 * x[:, -1, -1] ** 2, (m + 1) / (m * (m - 1) * (m + 2))),
        (x[:, 0, 0] * x[:, 0, -1] * x[:, -1, 0] * x[:, -1, -1], -1 / (m * (m - 1) * (m + 2))),
        (trace(x), 0),
        (trace(x) ** 2, 1),
        (trace(x @ x), 1),
        (np.sign(np.linalg.det(x)), 0),
        (x[1:] * x[:-1], 0),
    ]
    return max(np.max(abs(v.mean(0) - exact) / (v.std(0) / len(v) ** 0.5 + 1e-12)) for v, exact in moments)


def smallest_p_value(a, det=None):
    blocks = stats.ortho_group.rvs(a.shape[-1] - 1, size=COUNT, random_state=1)
    if det:
        blocks[:, 0] *= det * np.sign(np.linalg.det(blocks))[:, None]
    # Rounding merges the atoms that a trace has at n = 3.
    statistics = [
        lambda a: trace(a).round(4),
        lambda a: trace(a @ a).round(4),
        lambda a: a[:, 0, 0],
        lambda a: a[:, -1, 1],
    ]
    reference = embed(blocks)
    return min(stats.ks_2samp(f(a), f(reference), method="asymp").pvalue for f in statistics)


@pytest.mark.only("numpy", "cupy", "torch_cuda")
@pytest.mark.parametrize("n", [3, 4, 7, 14])
def test_is_uniform(b, path, n):
    a = host(gds.random_orthogonal(n, COUNT, rng=n, **b.options))
    assert worst_moment(a) < 5
    assert smallest_p_value(a) > 1e-3


@pytest.mark.parametrize("n", [3, 4, 7, 14])
def test_the_checks_reject_the_paper_recipe(n):
    a = paper_recipe(n)
    assert worst_moment(a) > 20
    assert smallest_p_value(a) < 1e-20


def test_large_matrices_have_the_exact_moments():
    assert worst_moment(gds.random_orthogonal(40, 8000, rng=0)) < 5.5


@pytest.mark.parametrize("det", [1, -1])
@pytest.mark.parametrize("n", [3, 4, 5])
def test_is_uniform_given_the_determinant(n, det):
    a = gds.random_orthogonal(n, COUNT, rng=n, det=det)
    np.testing.assert_allclose(np.linalg.det(a), det)
    assert smallest_p_value(a, det) > 1e-3


def test_neighbouring_seeds_are_unrelated():
    assert worst_moment(np.stack([gds.random_orthogonal(4, rng=seed) for seed in range(4000)])) < 5


def test_no_repeats_among_a_million():
    a = gds.random_orthogonal(3, 10**6, rng=0)
    assert len(np.unique(a[:, 0, 0] + 1j * a[:, 0, 1])) == 10**6


@pytest.mark.parametrize(
    ("n", "table_4"),
    [
        (10, (1.34e-15, 1.12e-15, 1.09e-15)),
        (50, (2.21e-15, 4.50e-15, 4.69e-15)),
        (100, (2.30e-15, 7.26e-15, 7.56e-15)),
        (500, (3.40e-15, 2.43e-14, 2.39e-14)),
        (1000, (6.34e-15, 4.34e-14, 4.03e-14)),
    ],
)
def test_errors_are_within_twice_the_papers(path, n, table_4):
    medians = np.median(gds.errors(gds.random_orthogonal(n, 3 if n > 100 else 41, rng=0)), axis=1)
    np.testing.assert_array_less(medians, 2 * np.array(table_4))


@pytest.mark.parametrize("n", [1, 2, 3, 4, 11])
@pytest.mark.parametrize("max_angle", [0, 1e-3, np.pi])
def test_small_rotations_turn_no_vector_further(b, n, max_angle):
    a = gds.random_orthogonal(n, 200, rng=0, max_angle=max_angle, **b.options)
    b.valid(a)
    b.close(np.linalg.det(host(a)), np.ones(200))
    chord, limit = (
        np.linalg.norm(host(a) - np.eye(n), 2, axis=(1, 2)).max(),
        2 * np.sin(max_angle / 2) * (n > 2),
    )
    assert 0.95 * limit <= chord <= limit + 20 * b.eps * (limit > 0)


@pytest.mark.parametrize("n", [3, 6])
def test_small_rotations_have_uniform_angles_and_no_favoured_direction(n):
    a = gds.random_orthogonal(n, COUNT, rng=1, max_angle=0.7)
    planes = (n - 1) // 2
    angles = np.sort(np.angle(np.linalg.eigvals(a)), axis=-1)[:, -planes:]
    assert stats.kstest(angles.ravel(), stats.uniform(0, 0.7).cdf).pvalue > 1e-3
    mean = embed(np.eye(n - 1) * (1 - 2 * planes / (n - 1) * (1 - np.sin(0.7) / 0.7)))
    assert np.max(abs(a.mean(0) - mean) / a.std(0)) * COUNT**0.5 < 5
    q = embed(stats.ortho_group.rvs(n - 1, random_state=2))
    assert stats.ks_2samp(a[::2, 0, 1], (q @ a[1::2] @ q.T)[:, 0, 1], method="asymp").pvalue > 1e-3
