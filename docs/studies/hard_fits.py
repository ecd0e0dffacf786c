"""Fit many small simulated models, and count what goes wrong.

    python docs/studies/hard_fits.py [--models 2000] [--first 0] [--jobs 2] [--verbose]

Small tables are the hard ones: variances land on zero, correlations on ±1, and responses separate.
Each model is fitted with default options, then again from three other starting values, or from
one if the fit samples.
"""

import argparse
import time
import warnings
from collections import Counter

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import hglm
from hglm.families import get_effect, get_family

RESPONSES = [
    ("gaussian", "identity"),
    ("gaussian", "identity"),
    ("gaussian", "log"),
    ("binomial", "logit"),
    ("binomial", "logit"),
    ("binomial", "probit"),
    ("binomial", "cloglog"),
    ("poisson", "log"),
    ("poisson", "log"),
    ("negativebinomial", "log"),
    ("gamma", "log"),
    ("exponential", "log"),
    ("inverse_gaussian", "log"),
]
STRUCTURES = {
    "(1|g)": 20,
    "(x|g)": 6,
    "(x||g)": 3,
    "(1|g/n)": 4,
    "(1|g) + (1|h)": 1,
    "ar1(t|g)": 1,
}


def simulate(seed):
    """Draw a model and a table from it."""
    rng = np.random.default_rng(seed)
    name, link = RESPONSES[rng.integers(len(RESPONSES))]
    shares = np.array(list(STRUCTURES.values()))
    terms = rng.choice(list(STRUCTURES), p=shares / shares.sum())
    effect = "normal"
    if terms in ("(1|g)", "(1|g/n)", "(1|g) + (1|h)") and rng.random() < 0.5:
        effect = rng.choice(["gamma", "beta", "inverse_gamma"])

    n_groups = rng.choice([5, 8, 15, 30])
    sizes = 1 + rng.poisson(rng.choice([3, 6, 12]), n_groups)
    data = pd.DataFrame({"g": np.repeat(np.arange(n_groups), sizes)})
    data["t"] = data.groupby("g").cumcount()
    data["n"], data["h"] = data["t"] % 3, rng.integers(0, 5, len(data))
    x, data["w"] = rng.normal(size=len(data)), rng.normal(size=n_groups)[data["g"]]
    data["x"] = x * 10.0 ** rng.integers(-3, 4)

    def effects(codes, law=effect):
        variance = rng.choice([0, 0.05, 0.3, 1.0]) / get_effect(law).limit_variance
        return get_effect(law).draw(rng, variance, codes.max() + 1)[codes]

    eta = rng.choice([-0.5, 0.5, 1.5]) + 0.4 * x + 0.3 * data["w"].to_numpy()
    if terms == "ar1(t|g)":
        noise = rng.normal(0, 0.6, (n_groups, sizes.max()))
        for t in range(1, sizes.max()):
            noise[:, t] = 0.6 * noise[:, t - 1] + 0.8 * noise[:, t]
        eta += noise[data["g"], data["t"]]
    else:
        eta += effects(data["g"].to_numpy())
    if "x" in terms:
        eta += 0.5 * x * effects(data["g"].to_numpy(), "normal")
    if "/n" in terms:
        eta += effects((3 * data["g"] + data["n"]).to_numpy())
    if "|h" in terms:
        eta += effects(data["h"].to_numpy())

    family, options = get_family(name, link), {}
    trials = np.full(len(data), rng.choice([1.0, 6.0])) if name == "binomial" else None
    if trials is not None:
        data["trials"], options["var_weights"] = trials, "trials"
    scale = rng.choice([0.05, 0.4]) if family.has_scale else None
    data["y"] = family.draw(rng, family.link.inverse(eta), scale, trials)
    options |= {"family": name, "link": link, "random_dist": str(effect)}
    return f"y ~ x + w + {terms}", data, options


def other_starts(results, rng):
    """Give starts with small, large and mixed variances, and with shaken coefficients."""
    params, p = results.params, len(results.fe_params)
    spread = results.model.exog[:, 1].var()
    for variances in ([0.01], [1.5], [0.003, 0.1, 1.0]):
        start = params.copy()
        start.iloc[:p] += np.nan_to_num(results.bse_fe.to_numpy()) * rng.normal(size=p)
        for name in params.index[p:]:
            if name.startswith("var("):
                start[name] = rng.choice(variances) / (spread if name.startswith("var(x") else 1)
            elif name.startswith("rho("):
                start[name] = rng.uniform(-0.8, 0.9)
            elif name.startswith("cov("):
                pair = start["var(Intercept|g)"] * start["var(x|g)"]
                start[name] = rng.uniform(-0.9, 0.9) * np.sqrt(pair)
            else:
                start[name] = max(params[name], 0.02) * rng.choice([0.5, 2])
        yield start


def trial(seed):
    """Give one model's outcome, a line about it, and its time."""
    formula, data, options = simulate(seed)
    about = f"{seed:5} {formula[12:]:14} {options['family']}/{options['link']}"
    about += f"/{options['random_dist']} rows={len(data)}"
    started = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = hglm.hglm(formula, data, **options)
            results = model.fit(progress=False)
            results.summary()
        except hglm.errors.HGLMError as error:
            return "refused with a reason", f"{about}: {error}", 0.0
        except Exception as error:
            return "crashed", f"{about}: {error!r}", 0.0
    seconds, said = time.process_time() - started, " | ".join(str(w.message) for w in caught)
    if any(not issubclass(w.category, OURS) for w in caught):
        return "crashed", f"{about}: raw warning {said}", seconds
    if not results.converged:
        kind = "did not converge, with a warning" if said else "did not converge, silently"
        if any(x in said for x in ("Separation", "cannot determine", "groups differ more")):
            kind = "has no unique finite maximum, and says so"
        return kind, f"{about}: {said}", seconds

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        starts = list(other_starts(results, np.random.default_rng(seed)))
        for start in starts if results.integration.ess is None else [starts[seed % 3]]:
            again = model.fit(start_params=start, progress=False)
            noise = 3 * np.hypot(again.integration.error, results.integration.error)
            is_comparable = again.converged and again.method == results.method
            if is_comparable and again.llf - results.llf > max(0.01, np.nan_to_num(noise)):
                return "improved by a restart", f"{about}: {again.llf - results.llf:.3f}", seconds
    if said:
        return "converged, and warns of its integration", f"{about}: {said}", seconds
    return "converged", about, seconds


OURS = (hglm.errors.ConvergenceWarning, hglm.errors.ApproximationWarning, hglm.errors.DataWarning)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--verbose", action="store_true", help="list every unusual model")
    args = parser.parse_args()
    seeds = range(args.first, args.first + args.models)
    counts, times = Counter(), []
    run = Parallel(args.jobs, return_as="generator")
    for outcome, about, seconds in run(delayed(trial)(seed) for seed in seeds):
        counts[outcome] += 1
        times.append(seconds)
        if args.verbose and (outcome != "converged" or seconds > 5):
            print(f"{outcome}: {seconds:.1f} s {about}"[:260], flush=True)
    print("| Outcome | Models |\n|---|---:|")
    for outcome, count in counts.most_common():
        print(f"| {outcome.capitalize()} | {count:,} |")
    print(f"\nCPU seconds for one fit: median {np.median(times):.2f}, longest {max(times):.0f}")


if __name__ == "__main__":
    main()
