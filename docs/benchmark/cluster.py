"""Fit a large Parquet table on two Dask workers, each held to 2 GB.

    python docs/benchmark/cluster.py [--rows 20000000] [--models gaussian binomial]

It needs Linux. The files go in a temporary directory, and are deleted at the end. Every group
has rows in many files, so the shuffle moves the whole table.
"""

import argparse
import logging
import os
import pickle
import re
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from distributed import Client, LocalCluster, get_task_stream
from scipy import special

import hglm

FILE_ROWS, GROUP_ROWS, SLOPE = 500_000, 20, 0.3
COVARIATES = ["x1", "x2", "x3", "x4"]
# Each model's options, and its true intercept and variance.
MODELS = {
    "gaussian": ({}, 1.0, 1.0),
    "poisson_gamma": ({"family": "poisson", "random_dist": "gamma"}, 0.5, 0.5),
    "binomial": ({"family": "binomial"}, -0.5, 1.0),
}


def write_table(folder, rows):
    n_groups, rng = rows // GROUP_ROWS, np.random.default_rng(0)
    normal, gamma = rng.normal(size=n_groups), rng.gamma(2, 0.5, n_groups)
    for number, start in enumerate(range(0, rows, FILE_ROWS)):
        size = min(FILE_ROWS, rows - start)
        g, x = rng.integers(n_groups, size=size), rng.uniform(-1.5, 1.5, (size, len(COVARIATES)))
        eta = SLOPE * x.sum(axis=1)
        table = pd.DataFrame(x, columns=COVARIATES).assign(
            g=g,
            gaussian=1 + eta + normal[g] + rng.normal(size=size),
            poisson_gamma=rng.poisson(np.exp(0.5 + eta) * gamma[g]),
            binomial=rng.binomial(1, special.expit(-0.5 + eta + normal[g])),
        )
        table.to_parquet(folder / f"part.{number}.parquet")


def peak_bytes():
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


@contextmanager
def measured(name, pids, record):
    """Record wall time, the CPU time of the client and the workers, and bytes on the loopback."""

    def now():
        cpu = sum(sum(psutil.Process(pid).cpu_times()[:2]) for pid in [os.getpid(), *pids])
        sent = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
        return np.array([time.perf_counter(), cpu, sent / 1e6])

    start = now()
    yield
    record.update(
        zip([f"{name} {unit}" for unit in ("s", "CPU s", "MB")], now() - start, strict=True)
    )


def run(name, folder, scratch, memory):
    options, intercept, variance = MODELS[name]
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        memory_limit=memory,
        host="127.0.0.1",
        dashboard_address=None,
        local_directory=scratch,
        silence_logs=logging.ERROR,
    )
    with cluster, Client(cluster) as client:
        pids, record = set(client.run(os.getpid).values()), {}
        formula = f"{name} ~ {' + '.join(COVARIATES)} + (1|g)"
        with measured("build", pids, record):
            model = hglm.hglm(formula, dd.read_parquet(folder), **options)
        with get_task_stream() as stream, measured("fit", pids, record):
            results = model.fit(progress=False)

        problem = results._problem
        n_partitions = len(problem.layout.partitions)
        asked = sum(str(task["key"]).startswith("hglm-ask") for task in stream.data)
        passes, theta = asked / n_partitions, results._estimate.theta
        request = pickle.dumps((problem.request(results._estimate.recipe), theta))

        truth = [intercept, *[SLOPE] * len(COVARIATES), variance, 1.0][: len(results.params)]
        return record | {
            "passes": round(passes),
            "kB a pass, on the wire": 1000 * record["fit MB"] / passes,
            "bytes to a partition": len(request),
            "bytes from a partition": 8 * (1 + len(theta)),
            "Newton steps": results._estimate.iterations,
            "partitions": n_partitions,
            "worker peak GB": max(client.run(peak_bytes).values()) / 1e9,
            "client GB": psutil.Process().memory_info().rss / 1e9,
            "workers restarted": len(set(client.run(os.getpid).values()) - pids),
            "converged": results.converged,
            "rule": results.integration.rule,
            "llf": f"{results.llf:.3f}",
            "largest |estimate - truth| / se": ((results.params - truth) / results.bse).abs().max(),
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_000_000)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--memory", default="2GB", help="each worker's limit")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "table")
        folder.mkdir()
        write_table(folder, arguments.rows)
        size = sum(path.stat().st_size for path in folder.iterdir())
        print(f"{arguments.rows:,} rows in {size / 1e9:.2f} GB of Parquet", flush=True)
        for name in arguments.models:
            record = run(name, folder, scratch, arguments.memory)
            print(f"\n{name} (load average {os.getloadavg()[1]:.1f})")
            for key, value in record.items():
                print(
                    f"  {key:32}{value:.4g}" if isinstance(value, float) else f"  {key:32}{value}"
                )
            print(end="", flush=True)


if __name__ == "__main__":
    main()
