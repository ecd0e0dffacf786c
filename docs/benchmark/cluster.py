"""Fit Parquet tables on two one-thread Dask workers.

    python docs/benchmark/cluster.py race    four million rows, against the fit in memory
    python docs/benchmark/cluster.py large   twenty million rows, on workers held to 1.5 GB

It needs Linux. The files go in a temporary directory, and are deleted at the end. Every group
has rows in many files, so the shuffle moves the whole table.
"""

import argparse
import logging
import os
import re
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import cloudpickle
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from distributed import Client, LocalCluster
from scipy import special
from workloads import WORKLOADS

import hglm
from hglm.distributed.parts import Parts

RACE, RACE_FILES = {"lmm_slopes": 8, "binary": 40}, 16  # multiples that give four million rows
FILE_ROWS, GROUP_ROWS, SLOPE = 500_000, 20, 0.3
COVARIATES = ["x1", "x2", "x3", "x4"]
# Each large model's options, and its true intercept and variance.
MODELS = {
    "gaussian": ({}, 1.0, 1.0),
    "poisson_gamma": ({"family": "poisson", "random_dist": "gamma"}, 0.5, 0.5),
    "binomial": ({"family": "binomial"}, -0.5, 1.0),
}


@contextmanager
def two_workers(scratch, memory):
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
        yield client


def race(name, scratch, arguments):
    """Time the fit in memory first, since an idle cluster would slow it."""
    workload, folder = WORKLOADS[name], Path(scratch, name)
    table = workload.table(np.random.default_rng(arguments.seed), RACE[name])
    table = table.sample(frac=1, random_state=arguments.seed, ignore_index=True)
    dd.from_pandas(table, RACE_FILES).to_parquet(folder, write_index=False)
    del table

    def timed(read):
        start = time.perf_counter()
        model = hglm.hglm(workload.formula, read(folder), family=workload.family)
        results = model.fit(reml=arguments.reml, progress=False)
        estimates = results.params, results.bse
        return time.perf_counter() - start, results.llf, *estimates

    in_memory = [timed(pd.read_parquet) for _ in range(arguments.runs)]
    with two_workers(scratch, arguments.memory or "auto"):
        on_dask = [timed(dd.read_parquet) for _ in range(arguments.runs)]
    (best, llf, params, bse), found = min(in_memory, key=lambda run: run[0]), on_dask[-1]
    return {
        "in memory, best s": best,
        "on Dask, each run s": " ".join(f"{run[0]:.1f}" for run in on_dask),
        "best over best": min(run[0] for run in on_dask) / best,
        "difference in llf": abs(found[1] - llf),
        "in the estimates, in se": ((found[2] - params) / bse).abs().max(),
        "in the se, relative": (found[3] / bse - 1).abs().max(),
    }


def write_table(folder, rows, seed):
    n_groups, rng = rows // GROUP_ROWS, np.random.default_rng(seed)
    normal, gamma = rng.normal(size=n_groups), rng.gamma(2, 0.5, n_groups)
    folder.mkdir()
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
    units = [f"{name} {unit}" for unit in ("s", "CPU s", "MB on the loopback")]
    record.update(zip(units, now() - start, strict=True))


@contextmanager
def round_trips(n_partitions):
    """List the bytes to and from one partition, in each request that goes to all of them."""
    sizes, reduce = [], Parts.reduce

    def spy(parts, combine):
        answer = reduce(parts, combine)
        if len(parts) == n_partitions:
            sizes.append([len(cloudpickle.dumps(x)) for x in (parts.graph[parts.keys[0]], answer)])
        return answer

    with mock.patch.object(Parts, "reduce", spy):
        yield sizes


def large(name, scratch, arguments):
    (options, intercept, variance), folder = MODELS[name], Path(scratch, "table")
    if not folder.exists():
        write_table(folder, arguments.rows, arguments.seed)
    with two_workers(scratch, arguments.memory or "1.5GB") as client:
        pids = set(client.run(os.getpid).values())
        record = {"Parquet GB": sum(path.stat().st_size for path in folder.iterdir()) / 1e9}
        formula = f"{name} ~ {' + '.join(COVARIATES)} + (1|g)"
        with measured("build", pids, record):
            model = hglm.hglm(formula, dd.read_parquet(folder), **options)
        n_partitions = len(model._problem.layout.partitions)
        with round_trips(n_partitions) as sizes, measured("fit", pids, record):
            results = model.fit(reml=arguments.reml, progress=False)
        truth = [intercept, *[SLOPE] * len(COVARIATES), variance, 1.0][: len(results.params)]
        return record | {
            "partitions": n_partitions,
            "round trips": len(sizes),
            "most bytes to a partition": max(sent for sent, _ in sizes),
            "most bytes from one": max(received for _, received in sizes),
            "worker peak GB": max(client.run(peak_bytes).values()) / 1e9,
            "client GB": psutil.Process().memory_info().rss / 1e9,
            "workers restarted": len(set(client.run(os.getpid).values()) - pids),
            "converged": results.converged,
            "rule": results.integration.rule,
            "largest |estimate - truth| / se": ((results.params - truth) / results.bse).abs().max(),
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["race", "large"])
    parser.add_argument("--only", nargs="+", choices=[*RACE, *MODELS])
    parser.add_argument("--rows", type=int, default=20_000_000, help="of the large table")
    parser.add_argument("--memory", help="each worker's limit")
    parser.add_argument("--runs", type=int, default=3, help="of each side in the race")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--reml", action="store_true")
    arguments = parser.parse_args()
    run, names = (race, RACE) if arguments.part == "race" else (large, MODELS)
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.only or names:
            print(f"\n{name} (load average {os.getloadavg()[0]:.1f})", flush=True)
            for key, value in run(name, scratch, arguments).items():
                shown = f"{value:.4g}" if isinstance(value, float) else value
                print(f"  {key:32}{shown}", flush=True)


if __name__ == "__main__":
    main()
