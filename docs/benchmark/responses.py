"""Time each further response beside our negative binomial fit, and beside glmmTMB or ordinal.

    python docs/benchmark/responses.py [--cap SECONDS] [--only NAME ...]

Every table has 100,000 rows, four covariates and 10,000 random intercepts. A peer runs once, if
`Rscript` has it, and `--cap 0` leaves the peers out.
"""

import argparse

import numpy as np
from run import measure, print_table, time_r
from scipy import special
from workloads import X4, linear

import hglm

GROUPS, SIZE, TRIALS = 10_000, 10, 10
TERMS = " ~ " + " + ".join([*X4, "(1|g)"])
ZERO = "~ x1"
# For each model, its response, our options, and the R call that fits it by Laplace.
MODELS = {
    "negativebinomial": ("nb", {"family": "negativebinomial"}, "nbinom2"),
    "negativebinomial1": ("nb1", {"family": "negativebinomial1"}, "nbinom1"),
    "zero-inflated poisson": (
        "zip",
        {"family": "poisson", "zero_inflation": ZERO},
        f"poisson, zi={ZERO}",
    ),
    "zero-inflated negativebinomial": (
        "zinb",
        {"family": "negativebinomial", "zero_inflation": ZERO},
        f"nbinom2, zi={ZERO}",
    ),
    "hurdle poisson": (
        "zip",
        {"family": "poisson", "hurdle": ZERO},
        f"truncated_poisson, zi={ZERO}",
    ),
    "hurdle negativebinomial": (
        "zinb",
        {"family": "negativebinomial", "hurdle": ZERO},
        f"truncated_nbinom2, zi={ZERO}",
    ),
    "hurdle gamma": ("amount", {"family": "gamma", "hurdle": ZERO}, f"ziGamma('log'), zi={ZERO}"),
    "hurdle beta": ("part", {"family": "beta", "hurdle": ZERO}, f"beta_family(), zi={ZERO}"),
    "ordinal": ("rating", {"family": "ordinal"}, None),
    "beta": ("share", {"family": "beta"}, "beta_family()"),
    "betabinomial": (f"cbind(wins, {TRIALS} - wins)", {"family": "betabinomial"}, "betabinomial"),
    "tweedie": ("claim", {"family": "tweedie"}, "tweedie"),
    "student_t": ("heavy", {"family": "student_t"}, "t_family"),
}


def table(rng):
    g = np.repeat(np.arange(GROUPS), SIZE)
    data, eta = linear(rng, g.size, 4, 0.2)
    eta += rng.normal(0, 0.7, GROUPS)[g]
    mean, chance = np.exp(0.5 + eta), special.expit(eta)
    kept = rng.random(g.size) > special.expit(-1 + 0.5 * data["x1"])
    counts = rng.poisson(mean * rng.gamma(2, 0.5, g.size))
    share = rng.beta(8 * chance, 8 * (1 - chance)).clip(1e-12, 1 - 1e-12)
    root = np.sqrt(mean)  # a Tweedie with φ = 2 and p = 1.5 sums Poisson(√μ) amounts of mean √μ
    return data.assign(
        g=g,
        nb=counts,
        nb1=rng.poisson(rng.gamma(mean / 1.5, 1.5)),
        zip=rng.poisson(mean) * kept,
        zinb=counts * kept,
        amount=rng.gamma(3, mean / 3) * kept,
        share=share,
        part=share * kept,
        rating=np.digitize(eta + rng.logistic(size=g.size), [-1.5, -0.5, 0.5, 1.5]),
        wins=rng.binomial(TRIALS, share),
        claim=rng.gamma(rng.poisson(root), root),
        heavy=eta + rng.standard_t(4, g.size),
    )


def time_peer(data, response, family, cap):
    """Give the peer's seconds and log-likelihood as cells of the table."""
    call = f"glmmTMB::glmmTMB({response}{TERMS}, d, {family})"
    if family is None:
        call = f"ordinal::clmm(factor({response}){TERMS}, data = d)"
    return time_r("glmmTMB", call, "logLik(fit)", data, cap)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cap", type=float, default=120, help="seconds allowed to each peer")
    parser.add_argument("--only", nargs="+", choices=MODELS, default=MODELS, metavar="NAME")
    args = parser.parse_args()
    data = table(np.random.default_rng(0))

    def fit(name):
        response, options, _ = MODELS[name]
        results = hglm.hglm(response + TERMS, data, **options).fit(progress=False)
        assert results.converged
        assert results.bse.notna().all()
        return results.llf

    def rows():
        unit = measure(lambda: fit("negativebinomial"), least=3)["seconds"]
        for name in args.only:
            ours = measure(lambda name=name: fit(name), least=2)
            peer = time_peer(data, *MODELS[name][::2], args.cap)
            seconds = ours["seconds"]
            yield [name, f"{seconds:.2f}", f"{seconds / unit:.1f}", f"{ours['llf']:.1f}", *peer]

    print_table("Response | Seconds | Times the first | Our ℓ | Peer's seconds | Peer's ℓ", rows())


if __name__ == "__main__":
    main()
