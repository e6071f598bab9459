"""The matrices that are never formed, and samples with given moments."""

import functools

import numpy as np
import torch

import gds_array as gds
from benchmarks.calls import RNG, Race, shown
from benchmarks.calls.rotating import frames, same_moments

GROUP = 256


def portable(function):
    def call():
        with gds.use_kernels(False):
            return function()

    return call


def hadamard(quick):
    x = torch.randn(4 if quick else 512, 4096)
    name, ours = (
        f"`regular_hadamard_transform`, {shown(*x.shape)}",
        functools.partial(gds.regular_hadamard_transform, x, GROUP, check=False),
    )
    groups = x.numpy().reshape(-1, GROUP)

    def same_lengths(y):
        lengths = np.linalg.norm(torch.as_tensor(y).float().reshape(-1, GROUP), axis=1)
        np.testing.assert_allclose(
            lengths / lengths[0], np.linalg.norm(groups, axis=1) / np.linalg.norm(groups[0]), rtol=0.01
        )

    if not quick:  # the peers are installed for the benchmarks alone
        import fht_cpu
        from comfy_kitchen.tensor import int8_utils

        dense = functools.partial(int8_utils._rotate_activation, x, int8_utils._build_hadamard(GROUP), GROUP)
        torch.testing.assert_close(ours(), dense())
        yield Race(f"{name}, portable path", "comfy-kitchen", portable(ours), dense, same_lengths)
        on_numpy = functools.partial(gds.regular_hadamard_transform, groups)
        sylvester = functools.partial(fht_cpu.fht, groups, inplace=False)
        yield Race(f"{name}, NumPy, checked", "fht-cpu", on_numpy, sylvester, same_lengths)
        yield Race(name, "comfy-kitchen", ours, dense, same_lengths)
        yield Race(name, "fht-cpu", ours, sylvester, same_lengths)
    yield Race(name, "a copy", ours, x.clone, same_lengths)
    half = x.bfloat16()
    ours = functools.partial(gds.regular_hadamard_transform, half, GROUP, check=False)
    yield Race(f"{name}, bfloat16", "a copy", ours, half.clone, same_lengths)


def channels(tokens, width):
    """What `rotate_linears` adds to a layer. The peer has the matrix ready: one group's, if it has groups."""
    rotation, x = gds.nn.torch.ChannelRotation(width), torch.randn(tokens, width)
    group = rotation.group_size or width
    matrix = rotation(torch.eye(group, width))[:, :group].contiguous()

    def dense():
        return (x.view(-1, group) @ matrix).view(x.shape)

    kind = f"groups of {group}" if rotation.group_size else "circulant"
    equal = functools.partial(torch.testing.assert_close, expected=dense(), atol=1e-4, rtol=0)
    name = f"`ChannelRotation`, {shown(tokens, width)}, {kind}"
    return Race(name, "dense product", functools.partial(rotation, x), dense, equal)


def kronecker():
    """pykronecker runs on JAX here, as it does wherever that is installed."""
    from pykronecker import KroneckerProduct

    for orders, columns in [((100, 100, 100), ()), ((4,) * 10, ()), ((64, 64), (512,))]:
        factors, x = (
            [gds.random_orthogonal(n, rng=RNG) for n in orders],
            RNG.normal(size=(np.prod(orders), *columns)),
        )
        ours, product = (
            functools.partial(gds.linalg.kron_apply, factors, x, axis=0),
            KroneckerProduct(factors),
        )
        name = f"`linalg.kron_apply`, {len(orders)} of order {orders[0]}, on {shown(*x.shape)}"
        yield Race(name, "pykronecker", ours, lambda product=product, x=x: np.asarray(product @ x))


def surrogates(n, k, count):
    x = RNG.normal(size=(n, k))

    def by_hand():
        phases = np.exp(2j * np.pi * RNG.random((count, n // 2 + 1, 1)))
        phases[:, 0], phases[:, -1] = 1, np.sign(phases[:, -1].real)
        return np.fft.irfft(np.fft.rfft(x, axis=0) * phases, n, axis=1)

    name = f"`rotate_circulant`, {shown(n, k)}" + f", {count:,} copies" * (count > 1)
    return Race(
        name,
        "FFT, random phases",
        functools.partial(gds.rotate_circulant, x, count, rng=RNG),
        by_hand,
        same_moments(x),
    )


def samples(n, k, count):
    x = RNG.normal(size=(n, k))
    mean, cov = x.mean(0), np.cov(x.T).reshape(k, k)

    def by_hand():
        return frames(count, n, np.linalg.cholesky(cov * (n - 1)).T, mean)

    name = f"`sample_with_moments`, {shown(n, k)}" + f", {count:,} samples" * (count > 1)
    ours = functools.partial(gds.sample_with_moments, n, mean, cov, size=count, rng=RNG)
    return Race(name, "Cholesky QR", ours, by_hand, same_moments(x))


def batched_samples(n, k, count):
    x = RNG.normal(size=(count, n, k))
    mean = x.mean(1)
    cov = (x - mean[:, None]).mT @ (x - mean[:, None]) / (n - 1)

    def by_hand():
        return frames(count, n, np.linalg.cholesky(cov * (n - 1)).mT, mean[:, None])

    def check(y):
        np.testing.assert_allclose(y[-1].T @ y[-1], x[-1].T @ x[-1], atol=1e-6)

    name = f"`sample_with_moments`, {shown(n, k)}, {count:,} covariances"
    ours = functools.partial(gds.sample_with_moments, n, mean, cov, rng=RNG)
    return Race(name, "Cholesky QR", ours, by_hand, check)


def races(quick):
    yield from hadamard(quick)
    for width in (40,) if quick else (768, 4096, 344, 1000):
        yield from (channels(tokens, width) for tokens in ((1,) if quick else (1, 64, 2048)))
    yield batched_samples(20, 3, 9 if quick else 10_000)
    if not quick:
        yield batched_samples(5, 3, 10_000)
        yield from kronecker()
    for n, k, count in [(120, 3, 1), (120, 3, 1000), (2520, 3, 1), (2520, 3, 1000), (10**5, 10, 1)][
        : 1 if quick else None
    ]:
        yield surrogates(n, k, count)
    for n, k, count in [(100, 3, 1), (30, 1, 50_000), (12, 8, 10_000), (10**5, 10, 1)][
        : 1 if quick else None
    ]:
        yield samples(n, k, count)
