"""What a call takes beside its arithmetic: the fixed time of every function, and peak memory."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import torch

import gds_array as gds
from benchmarks import harness

RNG = np.random.default_rng(0)


def peak_gb(code):
    return harness.in_new_processes(
        f"import gds_array as gds, numpy as np; from benchmarks.harness import peak\n"
        f"{code}\nprint(peak() / 1e9)"
    )


def peaks():
    tables = {"10⁶ × 10": "(10**6, 10)", "6,000 × 1,501": "(6000, 1501)"}
    for name, shape in tables.items():
        yield f"`rotate`, {name}", peak_gb(f"gds.rotate(np.random.default_rng(0).normal(size={shape}))")
    factor = "np.random.default_rng(0).normal(size=(10**6, 39))"
    code = f"gds.sample_with_moments(40, np.ones(10**6), factor={factor})"
    yield "`sample_with_moments`, 40 × 10⁶, from a factor", peak_gb(code)
    for n, probes in ((16, None), (64, 8)):
        code = f"gds.yang_baxter_error(gds.yang_baxter(np.ones({n}**2)), probes={probes})"
        yield f"`yang_baxter_error`, n = {n}, `probes={probes}`", peak_gb(code)


def small_calls(xp):
    """One call of each public function, on 4 × 4 matrices or the like."""
    a = xp.asarray(gds.random_orthogonal(4, rng=0))
    x, table, p = (xp.asarray(RNG.normal(size=shape)) for shape in [(4, 4), (10, 3), (2, 2)])
    signs, z, angles = (xp.asarray(np.array(values)) for values in ([1.0, -1, 1, 1], 0.5, [math.pi / 3]))
    spectrum = xp.asarray(np.array([1, 1j, -1j, -1]))
    return {
        "random_orthogonal": lambda: gds.random_orthogonal(4, rng=0, xp=xp, dtype=a.dtype),
        "rotate": lambda: gds.rotate(table, rng=0),
        "rotate_circulant": lambda: gds.rotate_circulant(table, rng=0),
        "sample_with_moments": lambda: gds.sample_with_moments(10, signs, factor=x, rng=0),
        "regular_hadamard": lambda: gds.regular_hadamard(4, xp=xp, dtype=a.dtype),
        "regular_hadamard_transform": lambda: gds.regular_hadamard_transform(x),
        "ones_basis": lambda: gds.ones_basis(4, xp=xp, dtype=a.dtype),
        "ones_basis_from": lambda: gds.ones_basis_from(x),
        "from_block": lambda: gds.from_block(x),
        "to_block": lambda: gds.to_block(a),
        "symmetric_3x3": lambda: gds.symmetric_3x3(z),
        "symmetric_3x3_unstable": lambda: gds.symmetric_3x3_unstable(z),
        "from_angles": lambda: gds.from_angles(angles, minus_ones=1),
        "from_eigenvalues": lambda: gds.from_eigenvalues(spectrum),
        "scaled_swap": lambda: gds.scaled_swap(signs),
        "kron_conjugate": lambda: gds.kron_conjugate(x, p),
        "yang_baxter": lambda: gds.yang_baxter(signs),
        "yang_baxter_error": lambda: gds.yang_baxter_error(x),
        "from_unconstrained": lambda: gds.from_unconstrained(x),
        "errors": lambda: gds.errors(a),
        "is_gds": lambda: gds.is_gds(a),
        "is_orthogonal_gds": lambda: gds.is_orthogonal_gds(a),
        "nearest_gds": lambda: gds.nearest_gds(x),
        "nearest_orthogonal": lambda: gds.nearest_orthogonal(x),
        "linalg.qr": lambda: gds.linalg.qr(x),
        "linalg.kron": lambda: gds.linalg.kron(x, p),
        "linalg.kron_apply": lambda: gds.linalg.kron_apply([p, p], x),
        "linalg.block_diag": lambda: gds.linalg.block_diag(x, p),
    }


def every_function(args):
    calls = {"torch": small_calls(torch), "eager JAX": small_calls(jnp)}
    for name in list(calls["torch"])[: 2 if args.quick else None]:
        contenders = {library: functions[name] for library, functions in calls.items()}
        contenders["eager JAX"] = lambda call=contenders["eager JAX"]: jax.block_until_ready(call())
        seconds = harness.race(contenders, args, seconds=0.05)
        yield {"function": name, **{f"{library} (µs)": value * 1e6 for library, value in seconds.items()}}


def main():
    args = harness.arguments(__doc__)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    tables = {
        "The fixed cost in torch and JAX": list(every_function(args)),
    }
    if not args.quick:
        tables["Memory of large calls"] = [
            {"call": call, "peak of the process (GB)": size} for call, size in peaks()
        ]
    harness.report(args.out, "overhead", tables)


if __name__ == "__main__":
    main()
