"""Uniform matrices on the CPU, against every recipe that is installed."""

import functools
import importlib.util
import tempfile

import numpy as np
from matplotlib import pyplot as plt

import gds_array as gds
from benchmarks import bound, harness, recipes
from gds_array._cli import libraries
from gds_array._compiler.cpu import threads

SIZES = (3, 4, 8, 16, 32, 64, 256, 1000)
BETWEEN = (5, 6, 12, 20, 24, 40, 45, 96, 128, 512, 2048, 2049)
HEADLINE = "Uniform matrices in bulk"
PEERS = [name for name in ("scipy", "numpy", "torch", "jax") if importlib.util.find_spec(name)]


def ours(n, count, library="numpy", dtype="float64"):
    module, device = libraries.load(library, "cpu", dtype)
    return functools.partial(gds.random_orthogonal, n, count, rng=0, xp=module, dtype=dtype, device=device)


def one_thread(call):
    with threads.only_one():
        return call()


def portable(n, count, library):
    if library == "jax":
        import jax

        draw = jax.jit(lambda seed: ours(n, count, library)(rng=jax.random.key(seed)))
        return gds.use_kernels(False)(lambda: draw(0).block_until_ready())
    return gds.use_kernels(False)(ours(n, count, library))


def nanoseconds(contenders, n, count, args):
    """The time for one matrix, of each contender."""
    check = functools.partial(harness.require_valid, shape=(count, n, n))
    seconds = harness.race(contenders, args, check)
    return {name: value / count * 1e9 for name, value in seconds.items()}


def with_units(row, unit):
    return {f"{name} ({unit})": value for name, value in row.items()}


def headline(args, batch):
    core = bound.rates()
    tables = {title: [] for title in (HEADLINE, "Each recipe", "Our variants", "The bound")}
    for n in SIZES[1:3] if args.quick else SIZES:
        count = batch(n)
        peers = {name: getattr(recipes, name)(n, count) for name in PEERS}
        variants = {
            "float32": ours(n, count, dtype="float32"),
            **{f"xp={name}": ours(n, count, name) for name in ("torch", "jax") if name in PEERS},
        }
        main = {"paper": recipes.paper(n, count), **peers, "gds_array": ours(n, count)}
        if n <= 4:
            main["closed form"] = recipes.closed_form(n, count)
        alone = functools.partial(one_thread, ours(n, count))
        ns = nanoseconds({**main, **variants, "one thread": alone}, n, count, args)
        fastest, least = min(peers, key=ns.get), bound.nanoseconds(n, core)
        rows = (
            {"gds_array (ns)": ns["gds_array"], "speed-up": ns[fastest] / ns["gds_array"]},
            with_units({name: ns.get(name, "none") for name in ("paper", *peers, "closed form")}, "ns"),
            with_units({name: ns[name] for name in variants}, "ns"),
            {
                "our time on one thread (ns)": ns["one thread"],
                "the bound (ns)": least,
                "our time ÷ the bound": ns["one thread"] / least,
            },
        )
        for table, row in zip(tables.values(), rows, strict=True):
            table.append({"n": n, **row})
    tables["The core's rates"] = [
        {"vector operations in a ns": core.operations, "multiply-adds in a ns": core.multiply_adds}
    ]
    return tables


def between(args, batch):
    for n in BETWEEN[:1] if args.quick else BETWEEN:
        ns = nanoseconds(
            {dtype: ours(n, batch(n), dtype=dtype) for dtype in ("float64", "float32")}, n, batch(n), args
        )
        yield {"n": n, **with_units({**ns, "a float64 entry": ns["float64"] / n**2}, "ns")}


def without_kernels(args, batch):
    for n in (4,) if args.quick else (4, 32, 256):
        row = {"n": n}
        for library in PEERS[1:]:
            pair = {"ours": portable(n, batch(n), library), "recipe": getattr(recipes, library)(n, batch(n))}
            ns = nanoseconds(pair, n, batch(n), args)
            row[f"{library} (speed-up)"] = ns["recipe"] / ns["ours"]
        yield row


def start_up(args):
    """The median of several processes. Each prints its seconds to import and to draw, and its memory."""
    code = """
import time
began = time.perf_counter()
import gds_array
loaded = time.perf_counter()
gds_array.random_orthogonal(4)
drawn = time.perf_counter()
from benchmarks.harness import peak
print(loaded - began, drawn - loaded, peak() / 1e6)
"""
    harness.in_new_process("import gds_array._compiler.cpu.codegen; print(0)")  # writes the bytecode
    runs = {"cold": [], "warm": []}
    for _ in range(1 if args.quick else 7):
        with tempfile.TemporaryDirectory() as cache:
            for found in runs.values():
                found.append(harness.in_new_process(code, GDS_ARRAY_CACHE_DIR=cache))
    for state, found in runs.items():
        importing, drawing, memory = map(harness.Repeated, np.transpose(found))
        yield {
            "cache": state,
            "import (s)": importing,
            "first matrix (s)": drawing,
            "the process's peak (MB)": memory,
        }


def new_processes():
    def timed(code, setup="", **variables):
        program = f"import time\n{setup}\nt = time.perf_counter()\n{code}\nprint(time.perf_counter() - t)"
        return harness.in_new_processes(program, **variables)

    for n in (4, 1000, 10_000) if "jax" in PEERS else ():
        setup = "import gds_array, jax; jax.config.update('jax_enable_x64', True); key = jax.random.key(0)"
        code = f"jax.jit(lambda key: gds_array.random_orthogonal({n}, 100, rng=key)).lower(key).compile()"
        yield f"jax.jit compilation at n={n} (s)", timed(code, setup)
    for library in (name for name in PEERS if name in ("numpy", "torch")):
        setup = (
            f"import gds_array, {library} as xp; from benchmarks.harness import peak\n"
            "f = lambda k: gds_array.random_orthogonal(4, k, xp=xp, dtype='float64'); f(1)"
        )
        for kernels, path in (("1", "kernel"), ("0", "portable")):
            code = f"{setup}; before = peak(); a = f(10**7); print((peak() - before) / a.nbytes)"
            yield (
                f"peak memory over result, 10^7 at n=4, {library}, {path}",
                harness.in_new_processes(code, GDS_ARRAY_KERNELS=kernels),
            )
    for power in (7, 8):
        setup = (
            f"import gds_array\nf = lambda: gds_array.random_orthogonal(4, 10**{power}, dtype='float32'); f()"
        )
        yield (
            f"10^{power} float32 matrices at n=4 in one call (ns each)",
            timed("f()", setup) * 10 ** (9 - power),
        )


def plot(rows, path):
    figure, axes = plt.subplots(figsize=(7.6, 4), layout="constrained")
    labels = {
        "closed form": "closed form (n = 3 and 4)",
        "scipy": "SciPy",
        "numpy": "NumPy QR",
        "torch": "torch QR",
        "jax": "JAX, jitted",
        "paper": "paper's recipe (not uniform)",
    }

    def speeds(name):
        """Millions of entries in a second, by n."""
        times = {row["n"]: row[f"{name} (ns)"] for row in rows}
        return {n: n**2 * 1e3 / float(ns) for n, ns in times.items() if ns != "none"}

    for name in ("gds_array", "closed form", *PEERS, "paper"):
        style = {"linewidth": 2.5, "color": "black"} if name == "gds_array" else {"linewidth": 1}
        axes.loglog(speeds(name).keys(), speeds(name).values(), ".-", label=labels.get(name, name), **style)
    for n, speed in speeds("gds_array").items():
        gain = speed / max(speeds(name).get(n, 0) for name in ("closed form", *PEERS))
        place = {"xytext": (-7 * (n == 3) + 7 * (n == 4), 7), "textcoords": "offset points", "ha": "center"}
        axes.annotate(f"{gain:.1f}×" if gain < 10 else f"{gain:.0f}×", (n, speed), fontsize=9, **place)
    note = "Labels: our speed-up over the fastest uniform recipe"
    axes.text(0.98, 0.97, note, transform=axes.transAxes, fontsize=9, ha="right", va="top")
    axes.set_xticks([row["n"] for row in rows], [str(row["n"]) for row in rows])
    axes.set_xticks([], minor=True)
    axes.margins(0.08, 0.22)
    axes.set(
        xlabel="n, the order of a matrix",
        ylabel="million float64 entries per second",
        title="Batches of uniform matrices on a CPU",
    )
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)


def main():
    args = harness.arguments(__doc__)
    if "jax" in PEERS:
        import jax

        jax.config.update("jax_platforms", "cpu")
        jax.config.update("jax_enable_x64", True)

    def batch(n):
        return max(2, 2 ** (12 if args.quick else 21) // n**2)

    tables = headline(args, batch)
    tables["Sizes in between"] = list(between(args, batch))
    tables["Without kernels"] = list(without_kernels(args, batch))
    tables["Start-up"] = list(start_up(args))
    if not args.quick:
        tables["Compilation and memory"] = harness.figures(new_processes())
    harness.report(args.out, "generation", tables)
    plot(
        [ours | theirs for ours, theirs in zip(tables[HEADLINE], tables["Each recipe"], strict=True)],
        args.out / "generation.png",
    )


if __name__ == "__main__":
    main()
