"""`from_unconstrained`."""

import numpy as np
import optional
import pytest
import specification
from backends import host
from optional import torch
from watch import running

import gds_array as gds

RNG = np.random.default_rng


@pytest.mark.parametrize("n", [1, 2, 3, 4, 8, 9, 40, 65])
def test_is_a_rotation_at_every_scale(b, path, n):
    x = RNG(n).normal(size=(n, n))
    a = host(
        gds.from_unconstrained(b.array([x + x.T, *(x * scale for scale in (0, 1, 1e-6, 1e3, 1e6, 1e30))]))
    )
    b.valid(a)
    b.close(np.linalg.det(a), np.ones(7), 300)
    np.testing.assert_array_equal(a[:2], [np.eye(n)] * 2)
    b.close(a[2], specification.from_unconstrained(x))


@pytest.mark.parametrize("scale", [1e-3, 1, 1e4])
def test_a_middling_matrix_is_accurate_even_if_its_reflectors_are_nearly_parallel(path, scale):
    x = (np.stack([RNG(0).normal(size=(256, 256)), np.tri(256)]) * scale).astype("f4")
    with running("unconstrained_strips.rotations", when=path == "kernels"):
        a = gds.from_unconstrained(x).astype(float)
    errors = a @ a.mT - np.eye(256), a.sum(1) - 1, a.sum(2) - 1
    assert max(abs(error).max() for error in errors) < (30 if path == "kernels" else 200) * 2.0**-23


def test_large_batches_and_large_orders(b, path):
    x = RNG(0).normal(size=(60_001, 6, 6))
    b.close(
        host(gds.from_unconstrained(b.array(x)))[[0, -1]],
        [specification.from_unconstrained(x[0]), specification.from_unconstrained(x[-1])],
    )
    if b.library != "jax":
        b.valid(gds.from_unconstrained(b.array(RNG(0).normal(size=(2, 200, 200)) * [[[1]], [[1e6]]])))


@pytest.mark.parametrize("n", [3, 4, 10])
def test_gradient_has_full_rank_at_the_identity_and_is_finite_elsewhere(n):
    jacobian = torch.func.jacrev(gds.from_unconstrained)
    assert (
        torch.linalg.matrix_rank(jacobian(torch.zeros(n, n).double()).reshape(n * n, -1))
        == (n - 1) * (n - 2) // 2
    )
    for scale in (1e-30, 1e6, 1e30):
        assert jacobian(scale * torch.tensor(RNG(0).normal(size=(n, n))).float()).isfinite().all()


@pytest.mark.only("torch")
@pytest.mark.parametrize("n", [3, 4, 9, 33, 60, 65])
def test_the_backward_pass_equals_that_of_the_portable_steps(b, path, n):
    scales = np.array([0, 1e-3, 1, 1e3, 1e30])[:, None, None]
    x, cotangent = (b.array(RNG(n).normal(size=(7, 5, n, n)) * scale) for scale in (scales, 1))
    (expected,) = torch.func.vjp(gds.from_unconstrained, x)[1](cotangent.mT)
    has_kernels = path == "kernels" and b.device.type == "cpu"
    module = "unconstrained" if n < 60 else "unconstrained_strips"
    with running(f"{module}.rotations", f"{module}.gradients", when=has_kernels):
        (found,) = torch.autograd.grad(gds.from_unconstrained(x.requires_grad_()), x, cotangent.mT)
    size = abs(host(expected)).max((2, 3), keepdims=True) + 1 / (1 + scales)
    b.close(host(found) / size, host(expected) / size, 100 * n)


@pytest.mark.parametrize("n", [4, 9])
def test_behaves_as_any_step_of_autograd(path, n):
    with torch.inference_mode():  # whatever is kept from this call must serve the next
        gds.from_unconstrained(torch.zeros(n, n))
    x, calls = torch.tensor(RNG(0).normal(size=(n, n)), dtype=torch.float32, requires_grad=True), []
    expected = torch.func.jacrev(gds.from_unconstrained)(x.detach())
    torch.testing.assert_close(
        torch.autograd.functional.jacobian(gds.from_unconstrained, x, vectorize=True), expected
    )
    x.register_hook(calls.append)
    for twice in (False, True):
        (found,) = torch.autograd.grad(gds.from_unconstrained(x).mul_(2)[0, 1], x, create_graph=twice)
        torch.testing.assert_close(found, 2 * expected[0, 1])
    assert len(calls) == 2


def test_inductor_compiles_forward_and_backward(compiled):
    x = torch.tensor(RNG(0).normal(size=(6, 4, 4)), dtype=torch.float32, requires_grad=True)
    results = []
    for function in (gds.from_unconstrained, compiled(gds.from_unconstrained, inductor=True)):
        a = function(x)
        results.append((a, *torch.autograd.grad(a[:, 0, 1].sum(), x)))
    torch.testing.assert_close(*results)


def test_drops_into_hyper_connections():
    torch.manual_seed(0)
    seen = []

    def constraint(x):
        seen.append(gds.from_unconstrained(x))
        return seen[-1]

    library = optional.load("hyper_connections.manifold_constrained_hyper_connections")
    make, expand, reduce = library.get_init_and_expand_reduce_stream_functions(4)
    layer = make(dim=8, branch=torch.nn.Linear(8, 8), residual_mix_constraint_fn=constraint)
    optimiser, streams, target = (
        torch.optim.Adam(layer.parameters(), 0.05),
        torch.randn(8, 5, 8),
        torch.randn(8, 5, 8),
    )
    for _ in range(5):
        optimiser.zero_grad()
        (layer(streams) - target).square().mean().backward()
        optimiser.step()
    assert gds.is_orthogonal_gds(seen[-1]).all()
    assert not torch.allclose(seen[-1], seen[0], atol=0.01)
    plain = make(dim=8, branch=torch.nn.Linear(8, 8), residual_mix_constraint_fn=gds.from_unconstrained)
    assert reduce(plain(expand(torch.randn(2, 5, 8)))).shape == (2, 5, 8)
