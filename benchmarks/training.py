"""The trainable map in torch, beside the other ways to constrain a matrix."""

import numpy as np
import torch

import gds_array as gds
from benchmarks import harness


def cayley(n, device="cpu"):
    u = gds.ones_basis(n, xp=torch, device=device)[:, 1:].contiguous()
    identity = torch.eye(n - 1, device=device)

    def function(x):
        skew = u.T @ (x - x.mT) @ u
        return u @ torch.linalg.solve(identity - skew, identity + skew) @ u.T + 1 / n

    return function


def sinkhorn(x):
    a = (x - x.amax(-2, keepdim=True).detach()).exp()
    for _ in range(20):
        a = a / a.sum(-2, keepdim=True)
        a = a / a.sum(-1, keepdim=True)
    return a


def step(function, x):
    weights = torch.randn_like(x)
    return lambda: torch.autograd.grad(function(x), x, weights)


def mixing(args):
    torch.manual_seed(0)
    x = torch.randn(64 if args.quick else 65_536, 4, 4, requires_grad=True)
    maps = {
        "from_unconstrained": gds.from_unconstrained,
        "Cayley by a solve": cayley(4),
        "20 Sinkhorn iterations": sinkhorn,
    }
    seconds = harness.race({name: step(function, x) for name, function in maps.items()}, args)
    for name, function in maps.items():
        a = function(x).detach().double()
        sums = {
            f"worst {what} sum error": float((a.sum(axis) - 1).abs().max())
            for what, axis in (("row", -1), ("column", -2))
        }
        yield {
            "map": name,
            "time (ms)": seconds[name] * 1e3,
            **sums,
        }


def large_layers(args):
    n = 16 if args.quick else 512
    own = torch.nn.utils.parametrizations.orthogonal(torch.nn.Linear(n, n))
    maps = {
        "from_unconstrained": gds.from_unconstrained,
        "orthogonal_gds": gds.nn.torch.orthogonal_gds(torch.nn.Linear(n, n)).parametrizations.weight[0],
        "torch's orthogonal": own.parametrizations.weight[0],
    }
    steps = {
        name: step(function, (torch.randn(n, n) / n).requires_grad_()) for name, function in maps.items()
    }
    for name, seconds in harness.race(steps, args).items():
        with torch.profiler.profile(profile_memory=True, acc_events=True) as profile:
            steps[name]()
        events = sorted(
            (e.start_ns(), e.nbytes())
            for e in profile.profiler.kineto_results.events()
            if e.name() == "[memory]"
        )
        yield {
            "map": name,
            "time (ms)": seconds * 1e3,
            "peak memory (MB)": float(np.cumsum([size for _, size in events]).max() / 1e6),
        }


def main():
    args = harness.arguments(__doc__)
    tables = {
        "The trainable map on a batch": list(mixing(args)),
        "The trainable map on one large matrix": list(large_layers(args)),
    }
    harness.report(args.out, "training", tables)


if __name__ == "__main__":
    main()
