"""Time hglm beside its peers, and print the tables of the benchmark page.

    python docs/benchmark/run.py [--insteval FILE] [--cap SECONDS] [--only NAME ...]

Each fitter runs in its own process, on the same table. Its time is the best of a few runs after
the imports. Its memory is the rise of the process's peak, which only Linux reports.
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
from importlib import import_module, metadata
from pathlib import Path

import numpy as np
import pandas as pd
from fitters import FITTERS, peers_for, time_lme4
from workloads import STRUCTURES, WORKLOADS

import hglm

# Our workload and method, the peers' workload and method, and the most that the ratio may be.
RACES = [
    ("lmm_wide", "auto", "lmm_wide", "laplace", 0.8),
    ("lmm_slopes", "auto", "lmm_slopes", "laplace", 0.8),
    ("lmm_nested", "auto", "lmm_nested", "laplace", 0.8),
    ("insteval", "auto", "insteval", "laplace", 0.5),
    ("poisson_normal", "auto", "poisson_normal", "laplace", 0.5),
    ("poisson_gamma", "auto", "poisson_normal", "laplace", 0.3),
    ("binary", "auto", "binary", "laplace", 1.0),
    ("binary_slopes", "auto", "binary_slopes", "quadrature", 0.25),
    ("binary_crossed", "auto", "binary_crossed", "laplace", 3.0),
    ("binary", "laplace", "binary", "laplace", 1.0),
    ("binary_slopes", "laplace", "binary_slopes", "laplace", 1.0),
    ("binary_crossed", "laplace", "binary_crossed", "laplace", 1.0),
]
_START_UP = 3  # seconds for the imports and the table
PARTS = ("race", "growth", "structures", "small")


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


def run_here(name, fitter, method, k, insteval, cap):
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
    data = workload.table(np.random.default_rng(0), k) if workload.table else pd.read_csv(insteval)
    data = data.astype(dict.fromkeys(workload.groups, "category"))
    if fitter == "lme4":
        seconds, llf = time_lme4(workload, data, method, cap + _START_UP)
        return {"seconds": seconds, "memory": np.nan, "llf": llf}
    import_module("statsmodels.formula.api" if fitter == "statsmodels" else fitter)
    result = measure(lambda: FITTERS[fitter](workload, data, method), least=3 if k > 1 else 1)
    return result | {"design": 8 * len(data) * (1 + len(workload.fixed)) / 2**20}


def run_apart(args, name, fitter="hglm", method="auto", k=1):
    """Measure in a new process; give None for a peer that fails or passes the cap."""
    task = json.dumps([name, fitter, method, k, args.insteval, args.cap])
    limit = None if fitter in ("hglm", "lme4") else args.cap + _START_UP
    try:
        command = [sys.executable, __file__, "--task", task]
        done = subprocess.run(command, capture_output=True, text=True, timeout=limit, check=True)
    except subprocess.TimeoutExpired:
        return None
    except subprocess.CalledProcessError as error:
        if fitter == "hglm":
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


def verdict(is_met):
    return "met" if is_met else "**missed**"


def race(args, names):
    peers = {}

    def rows():
        for name, method, their_name, their_method, target in RACES:
            if name not in names:
                continue
            ours, key = run_apart(args, name, method=method), (their_name, their_method)
            if key not in peers:
                able = peers_for(WORKLOADS[their_name], their_method)
                peers[key] = {p: run_apart(args, their_name, p, their_method) for p in able}
            times = {peer: result["seconds"] for peer, result in peers[key].items() if result}
            best = min(times, key=times.get, default="none")
            ratio = ours["seconds"] / times.get(best, np.nan)
            reference, tolerance = WORKLOADS[name].llf[method]
            agrees = abs(ours["llf"] - reference) <= tolerance
            yield [
                name,
                "default" if method == "auto" else method,
                f"{ours['seconds']:.3f}",
                f"{best} {times.get(best, np.nan):.3f}",
                f"{ratio:.2f}",
                f"{target} {verdict(ratio <= target)}",
                f"{ours['llf']:.3f}" + ("" if agrees else f" **not {reference}**"),
            ]

    print_table("Workload | Our fit | Seconds | Fastest peer | Ratio | Target | Our ℓ", rows())
    details = [
        [f"{name}, 11 nodes" if method == "quadrature" else name, peer]
        + (
            [f"{r['seconds']:.3f}", f"{r['memory']:.0f}".replace("nan", ""), f"{r['llf']:.3f}"]
            if r
            else [f"over {args.cap:g}, or failed", "", ""]
        )
        for (name, method), results in peers.items()
        for peer, r in results.items()
    ]
    print_table("Workload | Peer | Seconds | Peak MB | Its ℓ", details)


def growth(args, names):
    def rows():
        for name in names:
            if name in WORKLOADS and WORKLOADS[name].table:
                one, ten = run_apart(args, name), run_apart(args, name, k=10)
                ratios = [ten[what] / one[what] for what in ("seconds", "memory")]
                limit = 5 * ten["design"] + 300
                yield [
                    name,
                    f"{ten['seconds']:.2f}",
                    f"{ratios[0]:.1f} {verdict(ratios[0] <= 13)}",
                    f"{one['memory']:.0f}, {ten['memory']:.0f}",
                    f"{ratios[1]:.1f} {verdict(ratios[1] <= 13)}",
                    f"{limit:.0f} {verdict(ten['memory'] <= limit)}",
                ]

    header = "Workload | Seconds at 10× | Growth | Peak MB at 1×, 10× | Growth | MB allowed at 10×"
    print_table(header, rows())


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
    args = parser.parse_args()
    if args.task:
        print(json.dumps(run_here(*json.loads(args.task))))
        return
    names = [n for n in args.only or [*WORKLOADS, *STRUCTURES] if n != "insteval" or args.insteval]
    wanted = {"hglm", "numpy", "scipy", "glmm", "gpboost", "mixedlm-rs", "statsmodels"}
    found = sorted({f"{d.name} {d.version}" for d in metadata.distributions() if d.name in wanted})
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, {', '.join(found)}\n")
    for part in args.parts:
        globals()[part](args, names)


if __name__ == "__main__":
    main()
