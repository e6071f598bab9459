"""Whether each fused kernel pays for itself on the smallest batch that takes it, at both ends of
its sizes.
"""

import functools
import itertools
import math
import tempfile

import numpy as np

import gds_array as gds
from benchmarks import harness
from gds_array import _tuning

RNG = np.random.default_rng(0)


def _spectra(count, n):
    pairs = np.exp(1j * RNG.uniform(0.1, 3, (count, (n - 1) // 2)))
    return np.c_[np.ones(count), pairs, pairs.conj(), -np.ones((count, (n - 1) % 2))]


def _signs(count, n):
    return np.c_[np.ones(count), RNG.choice([-1.0, 1.0], (count, n - 1))]


def _covariances(count, k):
    x = RNG.normal(size=(count, k, 2 * k))
    return x @ x.mT


def call_of(kind, size, count, dtype="float64"):
    """Return a call that does `count` items of one of the kinds of work in `_tuning.FUSED`."""
    name, side = kind.removesuffix(" in a basis"), math.isqrt(size)

    def normal(*shape):
        return RNG.normal(size=(count, *shape))

    # The first argument, and then what makes a function of it. Only the kind that is asked for is made.
    make, function = {
        "symmetric_3x3": (lambda: RNG.uniform(-0.3, 0.9, count), gds.symmetric_3x3),
        "from_block": (lambda: normal(size - 1, size - 1), gds.from_block),
        "to_block": (lambda: np.eye(size)[normal(size).argsort()], gds.to_block),
        "from_angles": (
            lambda: normal((size - 1) // 2),
            functools.partial(gds.from_angles, minus_ones=(size - 1) % 2),
        ),
        "from_eigenvalues": (lambda: _spectra(count, size), gds.from_eigenvalues),
        "scaled_swap": (lambda: normal(size), gds.scaled_swap),
        "yang_baxter": (lambda: _signs(count, size), gds.yang_baxter),
        "yang_baxter_error": (lambda: normal(size, size), gds.yang_baxter_error),
        "nearest_gds": (lambda: normal(size, size), gds.nearest_gds),
        "kron": (
            lambda: normal(2, math.ceil(size / 8)),
            functools.partial(gds.linalg.kron, b=np.ones((2, 2), dtype)),
        ),
        "block_diag": (lambda: normal(side - 2, side - 2), lambda x: gds.linalg.block_diag(x, x[0, :2, :2])),
        "covariance": (
            lambda: _covariances(count, size),
            functools.partial(gds.sample_with_moments, size + 2, np.zeros(size, dtype), rng=0),
        ),
    }[name]
    x = make()
    x = x.astype(np.result_type(dtype, "complex64") if np.iscomplexobj(x) else dtype)
    if name == kind:
        return functools.partial(function, x)
    return functools.partial(
        function, x, basis=gds.ones_basis(side if name == "yang_baxter" else size, dtype=dtype)
    )


def by_steps(kind, call):
    """Return the same call with this kind of work not fused. Its other kernels, if it has any, still run."""

    def steps():
        limits, _tuning.FUSED[kind] = _tuning.FUSED[kind], {}
        try:
            return call()
        finally:
            _tuning.FUSED[kind] = limits

    return steps


COLD = """
import time, gds_array as gds
from benchmarks.fused import by_steps, call_of
call = {}
began = time.perf_counter()
call()
print(time.perf_counter() - began)
"""


def cold_seconds(call):
    """Return the time of a first call, in a new process that has no stored kernel."""
    with tempfile.TemporaryDirectory() as empty:
        return harness.in_new_process(COLD.format(call), GDS_ARRAY_CACHE_DIR=empty)


def speed_up(args, kind, size, count, dtype):
    call = call_of(kind, size, count, dtype)
    steps = by_steps(kind, call)
    equal = functools.partial(np.testing.assert_allclose, desired=steps(), atol=1e-2)
    seconds = harness.race({"kernel": call, "steps": steps}, args, equal, 0.1)
    return seconds["steps"] / seconds["kernel"]


def rows(args):
    limits = [(kind, *limit) for kind, limits in _tuning.FUSED.items() for limit in limits.items()]
    for kind, sizes, count in limits[:1] if args.quick else limits:
        corners = itertools.product(set(sizes), ("float64", "float32"))
        calls = f"call_of({kind!r}, {sizes[1]}, {count})", "lambda: gds.random_orthogonal(4)"
        ratios = [np.divide(*map(cold_seconds, calls)) for _ in range(1 if args.quick else harness.ROUNDS)]
        yield {
            "work": kind,
            "sizes": "{} to {}".format(*sizes),
            "fewest items": f"{count:,}",
            "least speed-up (×)": min(speed_up(args, kind, size, count, dtype) for size, dtype in corners),
            "first call ÷ a first draw": harness.Repeated(ratios),
        }


def main():
    args = harness.arguments(__doc__)
    harness.report(args.out, "fused", {"Fused kernels at their thresholds": list(rows(args))})


if __name__ == "__main__":
    main()
