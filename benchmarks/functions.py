"""The paper's constructions, `rotate` and `from_unconstrained`, each against the usual way."""

import functools

import numpy as np
import torch
from scipy.stats import ortho_group

import gds_array as gds
from benchmarks import harness

RNG = np.random.default_rng(0)


def versus(what, ours, rival, theirs, args, check):
    _, seconds = harness.race({"ours": ours, "theirs": theirs}, args, check)
    ms = {name: value * 1e3 for name, value in seconds.items()}
    return {
        "task": what,
        "ours (ms)": ms["ours"],
        "against": rival,
        "theirs (ms)": ms["theirs"],
        "speed-up": ms["theirs"] / ms["ours"],
    }


def near(expected, view=np.asarray, atol=1e-9):
    return lambda found: np.testing.assert_allclose(view(found), expected, atol=atol)


def peak_gb(code):
    return harness.in_new_process(
        f"import gds_array as gds, numpy as np; from benchmarks.harness import peak\n"
        f"{code}\nprint(peak() / 1e9)"
    )


def blocks(n, args):
    x, u = RNG.normal(size=(n - 1, n - 1)), gds.ones_basis(n)[:, 1:].copy()
    a = u @ x @ u.T + 1 / n
    yield versus(
        f"from_block, n={n}",
        lambda: gds.from_block(x),
        "dense basis",
        lambda: u @ x @ u.T + 1 / n,
        args,
        near(a),
    )
    yield versus(
        f"to_block, n={n}", lambda: gds.to_block(a), "dense basis", lambda: u.T @ a @ u, args, near(x)
    )


def paper(args):
    for n in (10,) if args.quick else (1000, 2000):
        yield from blocks(n, args)
    n = 3 if args.quick else 32
    d, p = np.r_[1, RNG.choice([-1.0, 1.0], n * n - 1)], gds.ones_basis(n)
    b = gds.scaled_swap(d)

    def dense():
        both = np.kron(p, p)
        return both @ b @ both.T

    yield versus(
        f"yang_baxter, n={n}", lambda: gds.yang_baxter(d), "dense Kronecker", dense, args, near(dense())
    )
    yield versus(
        f"kron_conjugate, n={n}",
        lambda: gds.kron_conjugate(b, p),
        "dense Kronecker",
        dense,
        args,
        near(dense()),
    )
    shapes = [(10**5, 4, 4), (10**4, 6, 6), (10**4, 8, 8), (1000, 32, 32), (500, 500), (4, 4)]
    for shape in shapes[-1:] if args.quick else shapes:
        values = RNG.normal(size=shape)
        for xp in (np, torch):
            ours, theirs = (functools.partial(qr, xp.asarray(values)) for qr in (gds.linalg.qr, xp.linalg.qr))
            check = near(np.linalg.qr(values).Q, lambda found: np.asarray(found.Q))
            yield versus(f"linalg.qr, {' × '.join(map(str, shape))}", ours, xp.__name__, theirs, args, check)


def rotation(args):
    wide, a = RNG.normal(size=(20, 100 if args.quick else 10**6)), gds.random_orthogonal(20, rng=0)
    check = near(a @ wide)
    yield versus(
        "rotate, 20 × 10^6", lambda: gds.rotate(wide, rng=0), "one product", lambda: a @ wide, args, check
    )
    n = 50 if args.quick else 2000
    x, u = RNG.normal(size=(n, 10)), gds.ones_basis(n)[:, 1:].copy()

    def dense():
        return u @ (ortho_group.rvs(n - 1, random_state=RNG) @ (u.T @ x)) + x.mean(0)

    check = near(x.T @ x, lambda y: y.T @ y)
    yield versus("rotate, 2,000 × 10", lambda: gds.rotate(x), "dense SciPy", dense, args, check)
    check = near(x.T @ x, lambda y: y[-1].T @ y[-1])
    yield versus(
        "rotate, 1,000 copies of it",
        lambda: gds.rotate(x, n // 2),
        "a loop of our own",
        lambda: [gds.rotate(x) for _ in range(n // 2)],
        args,
        check,
    )


def diagnostics(args):
    a = gds.random_orthogonal(4, 20 if args.quick else 10**5, rng=0)
    drifted, u = a + 1e-3 * RNG.normal(size=a.shape), gds.ones_basis(4)[:, 1:].copy()

    def is_valid():
        worst = abs(a.mT @ a - np.eye(4)).max((1, 2))
        return np.maximum(worst, np.maximum(*(abs(a.sum(axis) - 1).max(1) for axis in (1, 2)))) < 1e-13

    def nearest():
        left, _, right = np.linalg.svd(u.T @ drifted @ u)
        return u @ (left @ right) @ u.T + 1 / 4

    def errors():
        spectral = abs(np.linalg.eigvalsh(drifted.mT @ drifted - np.eye(4))).max(1)
        return spectral, *(np.linalg.norm(drifted.sum(axis) - 1, axis=1) for axis in (2, 1))

    for function, x, rival, theirs in (
        (gds.is_orthogonal_gds, a, "largest entries", is_valid),
        (gds.nearest_orthogonal, drifted, "batched SVD", nearest),
        (gds.errors, drifted, "batched eigvalsh", errors),
    ):
        ours = functools.partial(function, x)
        yield versus(f"{function.__name__}, 10^5 of 4 × 4", ours, rival, theirs, args, near(theirs()))


def cayley(x):
    n = x.shape[-1]
    u, identity = gds.ones_basis(n, xp=torch)[:, 1:], torch.eye(n - 1)
    skew = u.T @ (x - x.mT) @ u
    return u @ torch.linalg.solve(identity - skew, identity + skew) @ u.T + 1 / n


def sinkhorn(x):
    a = (x - x.amax(-2, keepdim=True).detach()).exp()
    for _ in range(20):
        a = a / a.sum(-2, keepdim=True)
        a = a / a.sum(-1, keepdim=True)
    return a


def training_step(function, x):
    weights = torch.randn_like(x)
    return lambda: torch.autograd.grad(function(x), x, weights)


def mixing(args):
    torch.manual_seed(0)
    x = torch.randn(64 if args.quick else 65_536, 4, 4, requires_grad=True)
    maps = {
        "from_unconstrained": gds.from_unconstrained,
        "Cayley by a solve": cayley,
        "20 Sinkhorn iterations": sinkhorn,
    }
    _, seconds = harness.race({name: training_step(function, x) for name, function in maps.items()}, args)
    for name, function in maps.items():
        a = function(x).detach().double()
        sums = {
            f"worst {what} sum error": float((a.sum(axis) - 1).abs().max())
            for what, axis in (("row", -1), ("column", -2))
        }
        yield {
            "map": name,
            "ms": seconds[name] * 1e3,
            "over ours": seconds[name] / seconds["from_unconstrained"],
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
        name: training_step(function, (torch.randn(n, n) / n).requires_grad_())
        for name, function in maps.items()
    }
    for name, seconds in harness.race(steps, args)[1].items():
        with torch.profiler.profile(profile_memory=True, acc_events=True) as profile:
            steps[name]()
        events = sorted(
            (e.start_ns(), e.nbytes())
            for e in profile.profiler.kineto_results.events()
            if e.name() == "[memory]"
        )
        yield {
            "map": name,
            "ms": seconds * 1e3,
            "peak MB": float(np.cumsum([size for _, size in events]).max() / 1e6),
        }


def scaling(args):
    for power in (3,) if args.quick else (5, 6):
        call = functools.partial(gds.rotate, RNG.normal(size=(10**power, 10)))
        yield f"rotate, 10^{power} × 10 (ms)", harness.race({"": call}, args)[1][""] * 1e3
    if not args.quick:
        yield (
            "rotate, 10^6 × 10 (GB)",
            peak_gb("gds.rotate(np.random.default_rng(0).normal(size=(10**6, 10)))"),
        )
        yield (
            "yang_baxter_error, n=16, exact (GB)",
            peak_gb("gds.yang_baxter_error(gds.yang_baxter(np.ones(16**2)))"),
        )
        yield (
            "yang_baxter_error, n=64, 8 probes (GB)",
            peak_gb("gds.yang_baxter_error(gds.yang_baxter(np.ones(64**2)), probes=8)"),
        )


def main():
    args = harness.arguments(__doc__)
    tables = {
        "Constructions": list(paper(args)),
        "Diagnostics and repair": list(diagnostics(args)),
        "Rotating data": list(rotation(args)),
        "Growth, and peak memory of the process": harness.figures(scaling(args)),
        "Forward and backward, 65,536 float32 matrices of 4 × 4": list(mixing(args)),
        "Forward and backward, one float32 matrix of 512 × 512": list(large_layers(args)),
    }
    harness.report(args.out, "functions", tables)


if __name__ == "__main__":
    main()
