"""One table and one plot of all the calls."""

import jax
import matplotlib.pyplot as plt
import numpy as np

from benchmarks import harness
from benchmarks.calls import drawing, matrices, rotating, transforms


def equal_to(expected):
    def check(found):
        for ours, theirs in zip(
            *(x if isinstance(x, tuple) else (x,) for x in (found, expected)), strict=True
        ):
            np.testing.assert_allclose(ours, theirs, atol=1e-9)

    return check


def rows(args):
    for group in (drawing, rotating, transforms, matrices):
        for call, peer, ours, theirs, check in group.races(args.quick):
            if args.only not in call:
                continue
            _, seconds = harness.race(
                {"ours": ours, "theirs": theirs}, args, check or equal_to(theirs()), 0.15
            )
            yield {
                "call": call,
                "by hand": peer,
                "gds_array (ms)": seconds["ours"] * 1e3,
                "by hand (ms)": seconds["theirs"] * 1e3,
                "speed-up": seconds["theirs"] / seconds["ours"],
            }


def plot(table, path):
    half = -(-len(table) // 2)
    figure, panels = plt.subplots(1, 2, figsize=(12, 1 + 0.19 * half), sharex=True, layout="constrained")
    for axes, part in zip(panels, (table[:half], table[half:]), strict=True):
        ratios = np.array([row["speed-up"] for row in part])
        axes.barh(range(len(part)), ratios - 1, left=1, color=np.where(ratios >= 1, "tab:blue", "tab:orange"))
        axes.set_yticks(range(len(part)), [row["call"].replace("`", "") for row in part], fontsize=8)
        axes.set(xscale="log", ylim=(half - 0.5, -0.5), xlabel="speed-up over the same work by hand")
        axes.xaxis.set_major_formatter("{x:g}×")
        axes.axvline(1, color="black", linewidth=0.8)
        axes.grid(axis="x", alpha=0.3)
    figure.savefig(path, dpi=100)


def main():
    args = harness.arguments(__doc__, only="run just the calls whose names hold this text")
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    table = list(rows(args))
    harness.report(args.out, "calls", {"Calls against the same work by hand": table})
    plot(table, args.out / "calls.png")


if __name__ == "__main__":
    main()
