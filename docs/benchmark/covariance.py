"""Time an unstructured MMRM beside R's mmrm, and a Gaussian field beside GPBoost's Vecchia fit.

    python docs/benchmark/covariance.py [--cap SECONDS] [--only mmrm | field]

R runs once, if `Rscript` has mmrm. Each field is fitted in a process of its own.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
from run import measure, megabytes, print_table, time_r

import hglm
from hglm.covariance.matern import RESPONSE_NEIGHBOURS

SUBJECTS, VISITS, DROPOUT, MISSED = 1000, 10, 0.03, 0.05  # the last two at each visit
SITES, RANGE, NU, NOISE, WAVES = 50_000, 0.05, 1.5, 0.5, 4000


def trial(rng):
    g, visit = np.divmod(np.arange(SUBJECTS * VISITS), VISITS)
    lags, deviations = np.abs(np.subtract.outer(*[range(VISITS)] * 2)), np.linspace(1, 2, VISITS)
    root = np.linalg.cholesky((0.3 + 0.7 * 0.7**lags) * np.outer(deviations, deviations))
    arm, base = rng.integers(2, size=SUBJECTS)[g], rng.normal(size=SUBJECTS)[g]
    y = 0.5 * base + 0.1 * arm * visit + (rng.normal(size=(SUBJECTS, VISITS)) @ root.T).ravel()
    is_seen = (visit < rng.geometric(DROPOUT, SUBJECTS)[g]) & (rng.random(len(g)) > MISSED)
    names = np.array([f"V{number:02}" for number in range(VISITS)])
    return pd.DataFrame({"y": y, "g": g, "visit": names[visit], "arm": arm, "base": base})[is_seen]


def field(rng):
    """Sum waves whose frequencies have the Matérn spectrum, which is a Student t."""
    sites, x = rng.uniform(size=(SITES, 2)), rng.normal(size=SITES)
    y = 1 + 0.5 * x + rng.normal(0, NOISE, SITES)
    for _ in range(WAVES):
        frequency = rng.normal(size=2) / np.sqrt(rng.chisquare(2 * NU) / (2 * NU)) / RANGE
        y += np.sqrt(2 / WAVES) * np.cos(sites @ frequency + rng.uniform(0, 2 * np.pi))
    return pd.DataFrame({"y": y, "x": x, "east": sites[:, 0], "north": sites[:, 1]})


def checked(results):
    assert results.converged
    assert results.bse.notna().all()
    return results.llf


def time_field(package):
    data = field(np.random.default_rng(0))

    def ours():
        return checked(hglm.hglm(f"y ~ x + matern(east, north, nu={NU})", data).fit(progress=False))

    def theirs():
        import gpboost

        model = gpboost.GPModel(
            gp_coords=data[["east", "north"]].to_numpy(),
            cov_function="matern",
            cov_fct_shape=NU,
            gp_approx="vecchia",
            num_neighbors=RESPONSE_NEIGHBOURS,
        )
        model.fit(data.y.to_numpy(), np.column_stack([np.ones(SITES), data.x]))
        return -model.get_current_neg_log_likelihood()

    result = measure(ours if package == "hglm" else theirs, least=2)
    return [
        package,
        f"{result['seconds']:.1f}",
        f"{megabytes('VmHWM'):.0f}",
        f"{result['llf']:.1f}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cap", type=float, default=300, help="seconds allowed to R")
    parser.add_argument("--only", choices=["mmrm", "field"])
    args = parser.parse_args()
    if args.only != "field":
        data, formula = trial(np.random.default_rng(0)), "y ~ base + arm*visit"

        def fit():
            model = hglm.hglm(formula, data, residual_cov="us(visit|g)")
            results = model.fit(reml=True, progress=False)
            results.summary_frame(ddf="satterthwaite")
            return checked(results)

        ours = measure(fit)
        peer = time_r("mmrm", f"mmrm({formula} + us(visit|g), d)", "logLik(fit)", data, args.cap)
        cells = [f"{ours['seconds']:.2f}", f"{ours['llf']:.1f}", *peer]
        print_table("Seconds | Our ℓ | mmrm's seconds | mmrm's ℓ", [cells])
    if args.only != "mmrm":
        with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
            rows = pool.map(time_field, ["hglm", "GPBoost"])
            print_table("Package | Seconds | Peak MB of the process | ℓ", rows)


if __name__ == "__main__":
    main()
