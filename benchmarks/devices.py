"""Batched generation on every backend and device present, beside each backend's stock recipe."""

import contextlib
import functools
import importlib
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from matplotlib import pyplot as plt

import gds_array as gds
from benchmarks import harness, recipes

NAMES = ("numpy cpu", "torch cpu", "jax cpu", "torch cuda", "torch mps", "jax gpu", "cupy cuda")
LARGEST_BATCH = {True: 2**24, False: 2**27}  # entries, on a CPU and elsewhere


@dataclass
class Target:
    xp: Any
    device: Any
    wait: Callable  # takes an array, and returns when the device has finished it
    fetch: Callable  # copies an array to the host
    dtypes: tuple = ("float64", "float32")


def _torch(kind):
    torch = importlib.import_module("torch")
    driver = getattr(torch, kind)
    if not driver.is_available():
        raise RuntimeError(f"no {kind} device")
    dtypes = ("float32",) if kind == "mps" else Target.dtypes
    return Target(torch, kind, lambda _: driver.synchronize(), lambda a: a.cpu().numpy(), dtypes)


def _jax(kind):
    jax = importlib.import_module("jax")
    jax.config.update("jax_enable_x64", True)
    # JAX keeps the host copy of an array, so fetch a new array each time.
    return Target(jax.numpy, jax.devices(kind)[0], jax.block_until_ready, lambda a: jax.device_get(a.copy()))


def _cupy(_kind):
    cupy = importlib.import_module("cupy")
    if not cupy.cuda.runtime.getDeviceCount():
        raise RuntimeError("no CUDA device")
    device = cupy.cuda.Device()
    return Target(cupy, device, lambda _: device.synchronize(), lambda a: a.get())


def _numpy(kind):
    return Target(importlib.import_module("numpy"), kind, id, lambda a: a)


def find():
    """The targets that are present, by name."""
    found = {}
    for name in NAMES:
        library, kind = name.split()
        with contextlib.suppress(ImportError, RuntimeError):
            found[name] = {"numpy": _numpy, "torch": _torch, "jax": _jax, "cupy": _cupy}[library](kind)
    return found


def seconds(target, make, shape, budget):
    def call():
        a = make()
        target.wait(a)
        return a

    return harness.measure(call, lambda a: harness.require_valid(target.fetch(a), shape), budget)[1]


def sweep(name, target, n, dtype, counts, budget):
    """One row for each batch size. The stock recipe stops growing once it takes a second."""
    library, on_cpu, stock = name.split()[0], name.endswith("cpu"), 0.0
    for count in counts:
        row = {"target": name, "n": n, "dtype": dtype, "batch": count}
        row |= dict.fromkeys(["ours (ns)", "stock (ns)", "speed-up", "to host (ns)", "of copy bandwidth"])
        if target and dtype in target.dtypes and count * n * n <= LARGEST_BATCH[on_cpu]:
            make = functools.partial(
                gds.random_orthogonal, n, count, rng=0, xp=target.xp, dtype=dtype, device=target.device
            )
            ours = seconds(target, make, (count, n, n), budget)
            row["ours (ns)"] = ours / count * 1e9
            if stock < 1:
                with contextlib.suppress(NotImplementedError):  # MPS may have no QR
                    stock = seconds(
                        target,
                        getattr(recipes, library)(n, count, dtype, target.device),
                        (count, n, n),
                        budget,
                    )
                    row["stock (ns)"], row["speed-up"] = stock / count * 1e9, stock / ours
            if not on_cpu:
                a = make()
                target.wait(a)
                row["to host (ns)"] = (
                    harness.measure(functools.partial(target.fetch, a), None, budget)[1] / count * 1e9
                )
                # A copy moves twice the bytes that we write.
                row["of copy bandwidth"] = (
                    seconds(target, lambda a=a: a + 0, (count, n, n), budget) / 2 / ours
                )
        yield row


def compare(rows):
    """Each accelerator against the fastest CPU backend, at the batch sizes where both ran."""
    cpu = {}
    for row in rows:
        if row["target"].endswith("cpu") and row["ours (ns)"]:
            case = row["n"], row["dtype"], row["batch"]
            cpu[case] = min(row["ours (ns)"], cpu.get(case, float("inf")))
    others = [row for row in rows if not row["target"].endswith("cpu")]
    for (name, n, dtype), group in itertools.groupby(
        others, lambda row: (row["target"], row["n"], row["dtype"])
    ):
        shared = [row for row in group if row["ours (ns)"] and (n, dtype, row["batch"]) in cpu]
        ratios = [cpu[n, dtype, row["batch"]] / row["ours (ns)"] for row in shared]
        wins = (row["batch"] for i, row in enumerate(shared) if min(ratios[i:]) > 1)
        yield {
            "target": name,
            "n": n,
            "dtype": dtype,
            "GPU over CPU, largest batch": ratios[-1] if ratios else None,
            "wins from batch": next(wins, "never") if ratios else None,
        }


def plot(rows, path):
    sizes, dtypes = (list(dict.fromkeys(row[key] for row in rows)) for key in ("n", "dtype"))
    shape = {"figsize": (2 + 3 * len(sizes), 6), "layout": "constrained", "squeeze": False}
    figure, panels = plt.subplots(len(dtypes), len(sizes), **shape)
    for axes, (dtype, n) in zip(panels.flat, itertools.product(dtypes, sizes), strict=True):
        for colour, name in enumerate(NAMES):
            own = [
                row
                for row in rows
                if (row["target"], row["n"], row["dtype"]) == (name, n, dtype) and row["ours (ns)"]
            ]
            batches = [row["batch"] for row in own]
            axes.plot(
                batches,
                [row["ours (ns)"] for row in own],
                f"C{colour}.-",
                label=name if own else f"{name}: not measured",
            )
            axes.plot(batches, [row["stock (ns)"] or float("nan") for row in own], f"C{colour}:")
        axes.set(xscale="log", yscale="log", title=f"n={n}, {dtype}", xlabel="batch", ylabel="ns per matrix")
    figure.legend(
        *panels.flat[-1].get_legend_handles_labels(), loc="outside right center", title="dotted: stock recipe"
    )
    figure.savefig(path, dpi=90)


def main():
    args, found = harness.arguments(__doc__), find()
    sizes, counts = ((4,), (1, 100)) if args.quick else ((4, 16, 64), [8**power for power in range(8)])
    rows = [
        row
        for name, n, dtype in itertools.product(NAMES, sizes, Target.dtypes)
        for row in sweep(name, found.get(name), n, dtype, counts, 0 if args.quick else 0.1)
    ]
    tables = {"GPU against CPU": list(compare(rows)), "Per matrix": [row for row in rows if row["ours (ns)"]]}
    harness.report(args.out, "devices", tables)
    plot(rows, args.out / "devices.png")


if __name__ == "__main__":
    main()
