"""Time hglm beside its peers, and print the figures for speed in docs/validation.md.

    python docs/benchmark/run.py [--insteval FILE] [--cap SECONDS] [--only NAME ...] [--seed N]

Each fitter runs in its own process, on the same table. Its time is the best of a few runs after
the imports. A machine's speed drifts, so hglm and the fastest peer then take turns, and each keeps
its best. So do the two sizes of table. Memory is the rise of the process's peak, which only Linux
reports.
"""

import argparse
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
import warnings
from functools import cache
from importlib import import_module, metadata
from pathlib import Path

import numpy as np
import pandas as pd
from fitters import FITTERS, hglm_results, peers_for, time_lme4
from workloads import STRUCTURES, WORKLOADS

import hglm

PEERS_FIT = {"poisson_gamma": "poisson_normal"}  # no peer has gamma effects
_START_UP = 3  # seconds for the imports and the table
_TURNS = 3
PARTS = ("race", "intervals", "growth", "structures", "small")


class Arguments:
    """The command line. Unlike argparse's own class, it can be a key of the cache."""


def megabytes(field):
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) / 1024 for line in lines if line.startswith(field)), np.nan)


def measure(fit, least=1):
    """Run `fit` up to seven times, as four seconds allow. The first gives the memory."""
    if (peak := Path("/proc/self/clear_refs")).exists():
        peak.write_text("5")  # forget the peak of making the table
    before, times, memory = megabytes("VmRSS"), [], None
    while len(times) < 7 and (sum(times) + max(times, default=0) < 4 or len(times) < least):
        started = time.perf_counter()
        llf = fit()
        times.append(time.perf_counter() - started)
        memory = megabytes("VmHWM") - before if memory is None else memory
    return {"seconds": min(times), "memory": memory, "llf": float(llf)}


def run_here(name, fitter, k, insteval, cap, seed):
    warnings.simplefilter("ignore")
    if name in STRUCTURES:
        formula, data, structures = STRUCTURES[name](np.random.default_rng(0))

        def fit():
            random_cov = {group: build() for group, build in structures.items()}
            results = hglm.hglm(formula, data, random_cov=random_cov).fit(progress=False)
            assert results.converged
            return results.llf

        return measure(fit)
    workload = WORKLOADS[name]
    data = workload.table(np.random.default_rng(seed), k) if workload.table else None
    data = pd.read_csv(insteval) if data is None else data
    data = data.astype(dict.fromkeys(workload.groups, "category"))
    if fitter == "lme4":
        seconds, llf = time_lme4(workload, data, cap + _START_UP)
        return {"seconds": seconds, "memory": np.nan, "llf": llf}
    if fitter == "intervals":
        times = []
        for _ in range(2):
            results, started = hglm_results(workload, data), time.perf_counter()
            results.ranef(progress=False)
            results.conf_int(method="h")
            times.append(time.perf_counter() - started)
        return {"seconds": min(times), "error": results.h_confidence().mc_error}
    import_module("statsmodels.formula.api" if fitter == "statsmodels" else fitter)
    return measure(
        lambda: FITTERS[fitter](workload, data), least=3 if k > 1 or fitter == "hglm" else 1
    )


@cache
def run_apart(args, name, fitter="hglm", k=1, turn=0):
    """Measure in a new process for each turn; give None for a peer that fails or passes the cap."""
    task = json.dumps([name, fitter, k, args.insteval, args.cap, args.seed])
    limit = None if fitter in ("hglm", "intervals", "lme4") else args.cap + _START_UP
    try:
        command = [sys.executable, __file__, "--task", task]
        done = subprocess.run(command, capture_output=True, text=True, timeout=limit, check=True)
    except subprocess.TimeoutExpired:
        return None
    except subprocess.CalledProcessError as error:
        if fitter in ("hglm", "intervals"):
            sys.exit(error.stderr)
        return None
    return json.loads(done.stdout.splitlines()[-1])


def time_r(package, call, llf, data, cap):
    """Give an R fit's seconds and ℓ as cells of a table. `d` is the data, with the factor `g`."""
    if not cap:
        return ["", ""]
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "table.csv", index=False)
        script = (
            f"library({package}); d <- read.csv('{path}', stringsAsFactors = TRUE);"
            f"d$g <- factor(d$g); cat(system.time(fit <- {call})[['elapsed']],"
            f"sprintf('%.1f', {llf}))"
        )
        try:
            command = ["Rscript", "-e", script]
            done = subprocess.run(command, capture_output=True, text=True, timeout=cap, check=True)
        except subprocess.TimeoutExpired:
            return [f"over {cap:g}", ""]
        except (subprocess.CalledProcessError, FileNotFoundError):
            return ["failed", ""]
    seconds, value = done.stdout.split()[-2:]
    return [f"{float(seconds):.1f}", value]


def print_table(header, rows):
    print(f"| {header} |\n|" + "---|" * (header.count("|") + 1), flush=True)
    for row in rows:
        print("| " + " | ".join(row) + " |", flush=True)
    print()


def race(args, names):
    peers = {}

    def rows():
        for name in filter(WORKLOADS.get, names):
            ours, theirs = run_apart(args, name), PEERS_FIT.get(name, name)
            if theirs not in peers:
                peers[theirs] = {
                    p: run_apart(args, theirs, p) for p in peers_for(WORKLOADS[theirs])
                }
            times = {peer: result["seconds"] for peer, result in peers[theirs].items() if result}
            best = min(times, key=times.get, default="none")
            seconds, peer_seconds = ours["seconds"], times.get(best, np.nan)
            for turn in range(1, _TURNS * bool(times)):
                seconds = min(seconds, run_apart(args, name, turn=turn)["seconds"])
                if again := run_apart(args, theirs, best, turn=turn):
                    peer_seconds = min(peer_seconds, again["seconds"])
            reference, tolerance = WORKLOADS[name].llf
            agrees = args.seed or abs(ours["llf"] - reference) <= tolerance
            yield [
                name,
                f"{seconds:.3f}",
                f"{best} {peer_seconds:.3f}",
                f"{seconds / peer_seconds:.2f}",
                f"{ours['llf']:.3f}" + ("" if agrees else f" **not {reference}**"),
            ]

    print_table("Workload | Seconds | Fastest peer | Ratio | Our ℓ", rows())
    details = [
        [name, peer]
        + (
            [f"{r['seconds']:.3f}", f"{r['memory']:.0f}".replace("nan", ""), f"{r['llf']:.3f}"]
            if r
            else [f"over {args.cap:g}, or failed", "", ""]
        )
        for name, results in peers.items()
        for peer, r in results.items()
    ]
    print_table("Workload | Peer | Seconds | Peak MB | Its ℓ", details)


def intervals(args, names):
    def rows():
        for name in filter(WORKLOADS.get, names):
            fit, own = run_apart(args, name), run_apart(args, name, "intervals")
            fits = own["seconds"] / fit["seconds"]
            yield [name, f"{own['seconds']:.2f}", f"{fits:.1f}", f"{own['error']:.4f}"]

    print_table("Workload | Seconds | In fits | `mc_error`", rows())


def growth(args, names):
    def rows():
        for name in names:
            if name in WORKLOADS and WORKLOADS[name].table:
                runs = [run_apart(args, name, k=k, turn=t) for t in range(_TURNS) for k in (1, 10)]
                one, ten = (min(runs[k::2], key=lambda run: run["seconds"]) for k in (0, 1))
                yield [
                    name,
                    f"{ten['seconds']:.2f}",
                    f"{ten['seconds'] / one['seconds']:.1f}",
                    f"{one['memory']:.0f}, {ten['memory']:.0f}",
                    f"{ten['memory'] / one['memory']:.1f}",
                ]

    print_table("Workload | Seconds at 10× | Growth | Peak MB at 1×, 10× | Growth", rows())


def structures(args, names):
    results = ((name, run_apart(args, name)) for name in STRUCTURES if name in names)
    rows = ([name, f"{r['seconds']:.1f}", f"{r['memory']:.0f}"] for name, r in results)
    print_table("Structure | Seconds | Peak MB", rows)


def small(args, names):
    data = hglm.datasets.load("sleepstudy")
    results = hglm.hglm("Reaction ~ Days + (Days|Subject)", data).fit()
    response = data["Reaction"] + np.random.default_rng(0).normal(0, 10, len(data))
    fits = {
        "sleepstudy with slopes": lambda: hglm.hglm(results.model.formula, data).fit().llf,
        "its refit on a new response": lambda: results.refit(response).llf,
    }
    rows = ([name, f"{1000 * measure(fit)['seconds']:.1f}"] for name, fit in fits.items())
    print_table("Small fit | Milliseconds", rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--insteval", help="lme4's InstEval as CSV; left out without it")
    parser.add_argument("--cap", type=float, default=30, help="seconds allowed to each peer")
    parser.add_argument("--only", nargs="+", choices=[*WORKLOADS, *STRUCTURES], metavar="NAME")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--task", help=argparse.SUPPRESS)
    parser.add_argument("--seed", type=int, default=0, help="of the tables")
    args = parser.parse_args(namespace=Arguments())
    if args.task:
        print(json.dumps(run_here(*json.loads(args.task))))
        return
    names = [n for n in args.only or [*WORKLOADS, *STRUCTURES] if n != "insteval" or args.insteval]
    wanted = {"hglm", "numba", "numpy", "scipy", "glmm", "gpboost", "mixedlm-rs", "statsmodels"}
    found = sorted({f"{d.name} {d.version}" for d in metadata.distributions() if d.name in wanted})
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, {', '.join(found)}\n")
    for part in args.parts:
        globals()[part](args, names)


if __name__ == "__main__":
    main()
