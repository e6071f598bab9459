"""A reduction over 10^8 matrices of 4 by 4 (12.8 GB), on Dask workers capped at 1 GB each."""

import time

import dask.array as da
import distributed
import numpy as np

import gds_array as gds
from benchmarks import harness


def reduce(workers, count):
    options = {
        "threads_per_worker": 1,
        "memory_limit": "1GB",
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(n_workers=workers, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        client.run(gds.random_orthogonal, 4)  # loads the kernel
        runs = []
        for _ in range(harness.ROUNDS):
            used, began = sum(client.run(time.process_time).values()), time.perf_counter()
            mean = gds.random_orthogonal(4, count, rng=0, xp=da).mean(axis=0).compute()
            runs.append((time.perf_counter() - began, sum(client.run(time.process_time).values()) - used))
            np.testing.assert_allclose(mean, 1 / 4, atol=3 / count**0.5)
        seconds, busy = map(harness.Repeated, np.transpose(runs))
        peak = max(client.run(harness.peak).values())
    return {
        "workers": workers,
        "seconds": seconds,
        "cores busy": busy / seconds,
        "worker's peak (GB)": peak / 1e9,
    }


def main():
    args = harness.arguments(__doc__)
    rows = [reduce(workers, 10**4 if args.quick else 10**8) for workers in (1, 2)]
    harness.report(args.out, "cluster", {"Dask": rows})


if __name__ == "__main__":
    main()
