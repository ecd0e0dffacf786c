"""Time a Cox model with gamma frailty beside R's coxph, and at ten times the rows.

    python docs/benchmark/survival.py [--cap SECONDS]

The table has 100,000 rows in 5,000 groups, in random order, with three covariates and no ties. R
runs once, if `Rscript` has survival, and `--cap 0` leaves it out.
"""

import argparse

import numpy as np
from run import measure, print_table, time_r
from workloads import linear

import hglm

ROWS, SIZE, VARIANCE, SHAPE, LONGEST = 100_000, 20, 0.5, 1.3, 3.0
TERMS = "Surv(time, event) ~ x1 + x2 + x3 + "


def table(rng, n_rows):
    g = rng.integers(n_rows // SIZE, size=n_rows)
    data, eta = linear(rng, n_rows, 3, 0.3)
    hazards = rng.gamma(1 / VARIANCE, VARIANCE, n_rows // SIZE)[g] * np.exp(eta)
    times = (rng.exponential(size=n_rows) / hazards) ** (1 / SHAPE)
    ends = rng.uniform(0, LONGEST, n_rows)
    return data.assign(g=g, time=np.minimum(times, ends), event=1 * (times < ends))


def time_ours(data):
    def fit():
        model = hglm.hglm(TERMS + "(1|g)", data, family="cox", random_dist="gamma")
        results = model.fit(progress=False)
        assert results.converged
        assert results.bse.notna().all()
        return results.llf

    return measure(fit, least=3)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cap", type=float, default=300, help="seconds allowed to R")
    args = parser.parse_args()
    data = table(np.random.default_rng(0), ROWS)
    ours, larger = time_ours(data), time_ours(table(np.random.default_rng(0), 10 * ROWS))
    call = f"coxph({TERMS}frailty(g), d, ties = 'breslow')"
    peer = time_r("survival", call, "fit$history[[1]]$c.loglik", data, args.cap)
    cells = [f"{ours['seconds']:.2f}", f"{ours['llf']:.1f}", *peer, f"{larger['seconds']:.1f}"]
    print_table(
        "Seconds | Our ℓ | coxph's seconds | coxph's ℓ | Seconds at 10× | Growth",
        [[*cells, f"{larger['seconds'] / ours['seconds']:.1f}"]],
    )


if __name__ == "__main__":
    main()
