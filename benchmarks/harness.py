"""Timing, checking and reporting, shared by the benchmarks."""

import argparse
import contextlib
import ctypes
import functools
import importlib.metadata
import json
import os
import platform
import statistics
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parent.parent
ROUNDS = 3


def arguments(description, **texts):
    """`texts` are further options, each with its help."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("build/benchmarks"), help="folder for the results")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, only to see that it runs")
    for name, text in texts.items():
        parser.add_argument(f"--{name}", default="", help=text)
    return parser.parse_args()


def measure(call, check, seconds):
    """The median seconds of the calls after the first, whose result is checked.

    The calls run back to back, so that each contender gets memory that is already mapped.
    """
    time.sleep(min(seconds, 0.2))  # lets the idle threads of the last contender stop spinning
    result = call()
    if check is not None:
        check(result)
    del result
    times, end = [], time.perf_counter() + seconds
    while len(times) < (3 if seconds else 1) or time.perf_counter() < end:
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


class Repeated(float):
    """The median of some rounds. Products and ratios are taken round by round, and so keep a spread."""

    def __new__(cls, rounds):
        self = super().__new__(cls, np.median(rounds))
        self.rounds = np.asarray(rounds)
        return self

    def __mul__(self, other):
        return Repeated(self.rounds * getattr(other, "rounds", other))

    def __truediv__(self, other):
        return Repeated(self.rounds / getattr(other, "rounds", other))

    def __rtruediv__(self, other):
        return Repeated(other / self.rounds)

    __rmul__ = __mul__


def race(contenders, args, check=None, seconds=0.3):
    """Seconds by name. The contenders take turns, so that a noisy spell is likely to hit them all."""
    rounds = {name: [] for name in contenders}
    for _ in range(1 if args.quick else ROUNDS):
        for name, call in contenders.items():
            rounds[name].append(measure(call, None if rounds[name] else check, 0 if args.quick else seconds))
    return {name: Repeated(times) for name, times in rounds.items()}


def figures(pairs):
    return [{"figure": name, "value": value} for name, value in pairs]


def require_valid(a, shape):
    """Check with NumPy alone that a contender made orthogonal g.d.s. matrices, and different ones."""
    a = np.asarray(a)
    sample = a.reshape(-1, *a.shape[-2:])[:: max(1, a.size // 2**16)].astype(float)
    error = np.max(
        [abs(x).max() for x in (sample @ sample.mT - np.eye(shape[-1]), sample.sum(1) - 1, sample.sum(2) - 1)]
    )
    if (
        a.shape != shape
        or not error < 1000 * np.finfo(a.dtype).eps
        or (len(sample) > 9 and np.ptp(sample, axis=0).max() == 0)
    ):
        raise AssertionError(f"wrong output: shape {a.shape}, error {error:.1e}")


def peak():
    """The most memory that this process has held, in bytes."""
    status = Path("/proc/self/status")
    if status.exists():  # here ru_maxrss would include the parent's peak
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    if sys.platform == "win32":
        counters = (ctypes.c_size_t * 9)()  # PROCESS_MEMORY_COUNTERS: two 32-bit fields, and then the peak
        own = ctypes.c_void_p(-1)
        if not ctypes.windll.psapi.GetProcessMemoryInfo(own, counters, ctypes.sizeof(counters)):
            raise ctypes.WinError()
        return counters[1]
    return importlib.import_module("resource").getrusage(0).ru_maxrss  # which macOS counts in bytes


def in_new_process(code, **variables):
    """What `code` prints, as a number or a list of several."""
    env = {**os.environ, "PYTHONDONTWRITEBYTECODE": "", **variables}  # a user's install has its bytecode
    numbers = list(
        map(float, subprocess.check_output([sys.executable, "-c", code], env=env, cwd=ROOT).split())
    )
    return numbers if len(numbers) > 1 else numbers[0]


def in_new_processes(code, **variables):
    return Repeated([in_new_process(code, **variables) for _ in range(ROUNDS)])


@functools.cache
def machine():
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line.split(":")[1].strip() for line in lines if line.startswith("model name"))
        processor += (
            " with AVX-512" if "avx512f" in str(lines) else " with AVX2" if "avx2" in str(lines) else ""
        )
    versions = {"python": platform.python_version()}
    for name in ("numpy", "scipy", "llvmlite", "torch", "jax"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return {"processor": processor, "cores": os.cpu_count(), **versions}


def cell(value):
    if isinstance(value, Repeated):
        return f"{cell(float(value))} ({cell(value.rounds.min())} to {cell(value.rounds.max())})"
    if isinstance(value, float):
        return f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:.3g}"
    return "not measured" if value is None else str(value)


def table(rows):
    lines = [
        list(rows[0]),
        ["---"] * len(rows[0]),
        *([cell(value) for value in row.values()] for row in rows),
    ]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def report(folder, name, tables, *, prints=True):
    """Print the tables, and write them as Markdown and JSON."""
    folder.mkdir(parents=True, exist_ok=True)
    where = machine()
    text = ", ".join(f"{key} {value}" for key, value in where.items()) + "\n"
    text += "".join(f"\n## {title}\n\n{table(rows)}" for title, rows in tables.items())
    if prints:
        print(text)
    (folder / f"{name}.md").write_text(text, encoding="utf-8")
    (folder / f"{name}.json").write_text(json.dumps({"machine": where, **tables}, indent=1), encoding="utf-8")
