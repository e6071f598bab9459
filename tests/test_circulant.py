"""`rotate_circulant`."""

import numpy as np
import pytest
import specification
from backends import host
from cases import GOLDEN_2
from hypothesis import given
from hypothesis import strategies as st
from optional import jax, torch
from scipy import linalg, stats

import gds_array as gds

RNG = np.random.default_rng


@pytest.mark.parametrize("n", [1, 2, 3, 4, 15, 37, 48])
def test_applies_the_specified_matrix_along_any_axis_and_undoes_it(b, path, n):
    x = RNG(0).normal(size=(2, n, 3))
    a = np.reshape([specification.circulant(n, 9, 2**32 - 2 + i) for i in range(4)], (2, 2, 1, n, n))
    options = {"axis": -2, "rng": 9, "start": 2**32 - 2}
    b.close(gds.rotate_circulant(b.array(x), (2, 2), **options), a @ x, 500)
    b.close(gds.rotate_circulant(b.array(x), (2, 2), inverse=True, **options), a.mT @ x, 500)


@pytest.mark.parametrize("n", [8, 9, 13])
def test_is_the_matrix_of_from_eigenvalues_in_the_fourier_basis(n):
    a, z = gds.rotate_circulant(np.eye(n), rng=3), specification.circulant_eigenvalues(n, 3)
    np.testing.assert_allclose(a, linalg.circulant(a[:, 0]), atol=1e-15)
    # `from_eigenvalues` orders its basis by angle, and turns each plane by the positive one.
    time, reals, planes = np.arange(n), [np.ones(n)], []
    for f in sorted(range(1, (n + 1) // 2), key=lambda f: abs(np.angle(z[f]))):
        wave = np.exp(2j * np.pi * f * time / n)
        planes += [wave.real, wave.imag * np.sign(z[f].imag)]
    basis = np.array(reals + [(-1.0) ** time] * (1 - n % 2) + planes).T
    np.testing.assert_allclose(
        a, gds.from_eigenvalues(z, basis=basis / np.linalg.norm(basis, axis=0)), atol=1e-14
    )


@pytest.mark.parametrize("case", GOLDEN_2["rotate_circulant"], ids=lambda case: str(case["n"]))
def test_golden_rotations(b, path, case):
    x = b.array(np.sin(np.arange(case["n"]) ** 2.0))
    b.close(host(gds.rotate_circulant(x, 2, rng=3))[1, :4], case["entries"], 500)


@given(n=st.integers(1, 70), k=st.integers(1, 3), seed=st.integers(0, 2**64 - 1))
def test_keeps_every_circular_covariance(n, k, seed):
    x = RNG(seed).normal(size=(n, k)).cumsum(0)
    before, after = (
        [z.sum(0), *(z.T @ np.roll(z, lag, 0) for lag in range(n))]
        for z in (x, gds.rotate_circulant(x, rng=seed))
    )
    np.testing.assert_allclose(np.vstack(after), np.vstack(before), atol=1e-10)


def test_phases_are_uniform_and_independent_and_the_highest_is_a_sign(path):
    z = np.fft.rfft(gds.rotate_circulant(np.eye(6)[0], 20_000, rng=0))
    np.testing.assert_allclose([z[:, 0], z[:, 3] ** 2], 1, atol=1e-14)
    assert stats.binomtest(int((z[:, 3].real > 0).sum()), len(z)).pvalue > 1e-3
    for phase in (z[:, 1], z[:, 2], z[:, 1] * z[:, 2], z[:, 1] / z[:, 2], np.sqrt(z[:, 1]) * z[:, 3]):
        assert stats.kstest(np.angle(phase), "uniform", (-np.pi, 2 * np.pi)).pvalue > 1e-3


@pytest.mark.only("numpy-32", "torch-32", "jax-32")
@pytest.mark.parametrize("n", [1009, 4096])
def test_a_large_mean_costs_only_its_own_rounding(b, n):
    x = (101_325 + RNG(0).normal(size=(n, 3))).astype("f4")
    x[:, 1:] = -9999, 9.96921e36  # fill values
    y = host(gds.rotate_circulant(b.array(x), rng=0))
    np.testing.assert_array_equal(y[:, 1:], x[:, 1:])
    assert abs(y[:, 0] - gds.rotate_circulant(host(x[:, 0]), rng=0)).max() < 0.51 * np.spacing(x[0, 0])


def test_many_copies_come_in_parts_of_one_sequence(b):
    x = RNG(0).normal(size=(2000, 3))
    b.close(
        host(gds.rotate_circulant(b.array(x), 200, rng=1))[-1],
        gds.rotate_circulant(x, rng=1, start=199),
        2000,
    )


def test_a_key_undoes_its_rotation_under_jit():
    def there_and_back(x, key, start):
        y = gds.rotate_circulant(x, rng=key, start=start)
        return y, gds.rotate_circulant(y, rng=key, start=start, inverse=True)

    x = RNG(0).normal(size=10)
    np.testing.assert_allclose(
        jax.jit(there_and_back)(x, jax.random.key(4), 2),
        [specification.circulant(10, 4, 2) @ x, x],
        atol=1e-5,
    )


@pytest.mark.parametrize("rng", [None, RNG(0), np.random.RandomState(0), torch.Generator()], ids=type)
def test_refuses_to_invert_a_draw_that_does_not_repeat(rng):
    with pytest.raises(ValueError, match="rng must be a seed that repeats for inverse=True"):
        gds.rotate_circulant(np.ones(4), rng=rng, inverse=True)
