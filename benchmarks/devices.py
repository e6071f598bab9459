"""Every backend and device present: generation beside each stock recipe, and torch's workloads.

The results are written after each row, and a contender that fails is reported and passed over.
"""

import contextlib
import functools
import importlib
import itertools
import os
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
    os.environ.setdefault(
        "XLA_PYTHON_CLIENT_PREALLOCATE", "false"
    )  # or it takes most of a GPU that others need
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

    return harness.measure(call, shape and (lambda a: harness.require_valid(target.fetch(a), shape)), budget)


@contextlib.contextmanager
def surviving(failures, what):
    try:
        yield
    except Exception as error:  # noqa: BLE001 - a device fails in many ways, and the other rows still count
        failures.append({"what": what, "error": f"{type(error).__name__}: {error}".splitlines()[0][:200]})


def sweep(name, target, n, dtype, counts, budget, failures):
    """One row for each batch size. The stock recipe stops growing once it takes a second."""
    library, on_cpu, stock = name.split()[0], name.endswith("cpu"), 0.0
    for count in counts:
        row, shape = {"target": name, "n": n, "dtype": dtype, "batch": count}, (count, n, n)
        row |= dict.fromkeys(["ours (ns)", "stock (ns)", "speed-up", "to host (ns)", "of copy bandwidth"])
        if not (target and dtype in target.dtypes and count * n * n <= LARGEST_BATCH[on_cpu]):
            yield row
            continue
        options = {"rng": 0, "xp": target.xp, "dtype": dtype, "device": target.device}
        make = functools.partial(gds.random_orthogonal, n, count, **options)
        with surviving(failures, f"ours, {name}, {dtype}, {shape}"):
            ours = seconds(target, make, shape, budget)
            row["ours (ns)"] = ours / count * 1e9
            if not on_cpu:
                a = make()
                target.wait(a)
                row["to host (ns)"] = (
                    harness.measure(functools.partial(target.fetch, a), None, budget) / count * 1e9
                )
                # A copy moves twice the bytes that we write.
                row["of copy bandwidth"] = seconds(target, lambda a=a: a + 0, shape, budget) / 2 / ours
        if stock < 1:
            with surviving(failures, f"stock, {name}, {dtype}, {shape}"):
                stock = seconds(
                    target, getattr(recipes, library)(n, count, dtype, target.device), shape, budget
                )
                row["stock (ns)"] = stock / count * 1e9
                row["speed-up"] = row["ours (ns)"] and row["stock (ns)"] / row["ours (ns)"]
        yield row


def torch_workloads(found, quick, failures):
    """Each on every torch device, with its speed-up over the same call on the CPU."""
    from benchmarks import workloads

    for number, make in enumerate(workloads.makers(quick)):
        on_cpu = None
        for name in (name for name in found if name.startswith("torch")):
            target, times = found[name], {"ours": None, "theirs": None}
            with surviving(failures, f"workload {number}, {name}"):
                load = make(target.device)
                for side in times:
                    with surviving(failures, f"{side}, {name}, {load.name}"):
                        times[side] = 1e3 * seconds(target, getattr(load, side), None, 0 if quick else 0.3)
                ours, theirs = times.values()
                on_cpu = ours if name == "torch cpu" else on_cpu
                yield {
                    "call": load.name,
                    "target": name,
                    "ours (ms)": ours,
                    "by hand (ms)": theirs,
                    "over by hand": ours and theirs and theirs / ours,
                    "over ours on the CPU": ours and on_cpu and on_cpu / ours,
                }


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
            own = [row for row in rows if (row["target"], row["n"], row["dtype"]) == (name, n, dtype)]
            if own := [row for row in own if row["ours (ns)"]]:
                batches = [row["batch"] for row in own]
                axes.plot(batches, [row["ours (ns)"] for row in own], f"C{colour}.-", label=name)
                axes.plot(batches, [row["stock (ns)"] or float("nan") for row in own], f"C{colour}:")
        axes.set(xscale="log", yscale="log", title=f"n={n}, {dtype}", xlabel="batch", ylabel="ns per matrix")
    figure.legend(
        *max((axes.get_legend_handles_labels() for axes in panels.flat), key=lambda found: len(found[0])),
        loc="outside right center",
        title="solid: gds_array\ndotted: stock recipe",
    )
    figure.savefig(path, dpi=90)


def main():
    args, found = harness.arguments(__doc__), find()
    sizes, counts = ((4,), (1, 100)) if args.quick else ((4, 16, 64), [8**power for power in range(8)])
    rows, loads, failures = [], [], []

    def report(**options):
        tables = {
            "GPU against CPU": list(compare(rows)),
            "Per matrix": [row for row in rows if row["ours (ns)"]],
            "Workloads in torch": loads,
            "Failures": failures,
        }
        harness.report(
            args.out, "devices", {title: rows for title, rows in tables.items() if rows}, **options
        )

    for name, n, dtype in itertools.product(NAMES, sizes, Target.dtypes):
        for row in sweep(name, found.get(name), n, dtype, counts, 0 if args.quick else 0.1, failures):
            rows.append(row)
            report(prints=False)
    for row in torch_workloads(found, args.quick, failures) if "torch cpu" in found else ():
        loads.append(row)
        report(prints=False)
    report()
    plot(rows, args.out / "devices.png")


if __name__ == "__main__":
    main()
