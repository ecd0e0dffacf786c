"""Fit many small simulated models, and count what goes wrong.

    python docs/studies/hard_fits.py [--responses basic] [--models 2000] [--first 0] [--jobs 2]
                                     [--seconds 600] [--verbose]

Small tables are the hard ones: variances land on zero, correlations on ±1, and responses separate.
Each model is fitted with default options, then again from three other starting values, or from
one if the fit samples. `--responses further` draws ordinal, beta, Tweedie, t, zero-inflated and
hurdle models and the like, in place of the exponential families. Their densities cost more, so
they also get one restart where the rule has over 100 points.
"""

import argparse
import signal
import time
import warnings
from collections import Counter
from contextlib import contextmanager

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import hglm
from hglm.families import get_effect, get_family

BASIC = [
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
FURTHER = [
    ("ordinal", "logit"),
    ("ordinal", "probit"),
    ("ordinal", "cloglog"),
    ("ordinal", "cauchit"),
    ("negativebinomial1", "log"),
    ("beta", "logit"),
    ("betabinomial", "logit"),
    ("tweedie", "log"),
    ("student_t", "identity"),
    ("student_t", "identity"),
    ("poisson", "log", "zero_inflation"),
    ("poisson", "log", "zero_inflation"),
    ("negativebinomial", "log", "zero_inflation"),
    ("negativebinomial1", "log", "zero_inflation"),
    ("binomial", "logit", "zero_inflation"),
    ("betabinomial", "logit", "zero_inflation"),
    ("poisson", "log", "hurdle"),
    ("negativebinomial", "log", "hurdle"),
    ("gamma", "log", "hurdle"),
    ("beta", "logit", "hurdle"),
]
RESPONSES = {"basic": BASIC, "further": FURTHER}
ZERO_FORMULAS = ["~ 1", "~ 1", "~ x", "~ w", "~ 1 + (1|g)", "~ x + (1|g)"]
ZERO_CHANCES = {"zero_inflation": [0, 0.05, 0.4], "hurdle": [0.05, 0.4]}
# True values of a response's parameters. A df of 1,000 is as good as normal.
VALUES = {"scale": [0.05, 0.4], "df": [1.5, 4, 1000], "power": [1.1, 1.5, 1.9]}
STRUCTURES = {
    "(1|g)": 20,
    "(x|g)": 6,
    "(x||g)": 3,
    "(1|g/n)": 4,
    "(1|g) + (1|h)": 1,
    "ar1(t|g)": 1,
}


def simulate(seed, responses="basic"):
    """Draw a model and a table from it."""
    rng = np.random.default_rng(seed)
    name, link, *zero_part = RESPONSES[responses][rng.integers(len(RESPONSES[responses]))]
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
    weights = np.ones(len(data))
    if family.has_trials:
        weights *= rng.choice([1.0, 6.0] if responses == "basic" else [4.0, 12.0])
        data["trials"], options["var_weights"] = weights, "trials"
    if name == "ordinal":
        shares = np.cumsum(rng.dirichlet(np.full(rng.choice([3, 5, 7]), 4)))[:-1]
        latent = eta + family.link.link(rng.random(len(data)))
        data["y"] = np.digitize(latent, np.quantile(latent, shares))
    else:
        values = [rng.choice(VALUES[parameter.name]) for parameter in family.parameters]
        data["y"] = family.simulate(rng, weights, eta, values)
    if name == "beta":  # as if recorded to six places, and kept off the ends
        data["y"] = data["y"].clip(1e-6, 1 - 1e-6)
    for option in zero_part:
        options[option] = formula = str(rng.choice(ZERO_FORMULAS))
        log_odds = special.logit(rng.choice(ZERO_CHANCES[option])) + 0.7 * x * ("x" in formula)
        log_odds += effects(data["g"].to_numpy(), "normal") * ("|g" in formula)
        data["y"] *= rng.random(len(data)) >= special.expit(log_odds)
    options |= {"family": name, "link": link, "random_dist": str(effect)}
    return f"y ~ x + w + {terms}", data, options


def other_starts(results, rng):
    """Give starts with small, large and mixed variances, and with all else shaken."""
    params, p = results.params, len(results.fe_params)
    spread = results.model.exog[:, results.fe_params.index.get_loc("x")].var()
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
            elif name.startswith("zero["):
                centre, size = {"zero[Intercept]": (-1.5, 1.5), "zero[x]": (0, spread**-0.5)}.get(
                    name, (0, 1)
                )
                start[name] = rng.normal(centre, size)
            elif name == "df":
                start[name] = rng.choice([1, 3, 30])
            elif name == "power":
                start[name] = rng.uniform(1.05, 1.95)
            elif not name.startswith("threshold["):
                start[name] = max(params[name], 0.02) * rng.choice([0.5, 2])
        if (cuts := params.index.str.startswith("threshold[")).any():
            start[cuts] = params[cuts] * rng.choice([0.5, 2]) + rng.normal(0, 0.5)
        yield start


def gain_from_restarts(model, results, seed, responses):
    """Give the first gain in the log-likelihood that is more than noise, or zero."""
    starts = list(other_starts(results, np.random.default_rng(seed)))
    is_costly = results.integration.ess is not None
    is_costly |= responses == "further" and results.integration.size > 100
    for start in [starts[seed % 3]] if is_costly else starts:
        again = model.fit(start_params=start, progress=False)
        noise = np.hypot(again.integration.error, results.integration.error)
        is_comparable = again.converged and again.method == results.method
        if is_comparable and again.llf - results.llf > max(0.01, np.nan_to_num(noise)):
            return again.llf - results.llf
    return 0.0


class OutOfTime(BaseException):
    """Not an `Exception`, so that nothing in a fit can catch it."""


@contextmanager
def time_limit(seconds):
    """Stop after this much CPU time, where the system has such a timer."""

    def stop(*_):
        raise OutOfTime

    if not hasattr(signal, "setitimer"):
        yield
        return
    signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def trial(seed, responses, limit):
    """Give one model's outcome, a line about it, and its time."""
    formula, data, options = simulate(seed, responses)
    about = f"{seed:5} {formula[12:]:14} {options['family']}/{options['link']}"
    about += f"/{options['random_dist']} rows={len(data)}"
    about += "".join(f" {x}={options[x]}" for x in ZERO_CHANCES if x in options)
    started = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = hglm.hglm(formula, data, **options)
            with time_limit(limit):
                results = model.fit(progress=False)
            results.summary()
        except OutOfTime:
            return "stopped at the time limit", about, limit
        except hglm.errors.HGLMError as error:
            return "refused with a reason", f"{about}: {error}", 0.0
        except Exception as error:
            return "crashed", f"{about}: {error!r}", 0.0
    seconds, said = time.process_time() - started, " | ".join(str(w.message) for w in caught)
    if any(not issubclass(w.category, OURS) for w in caught):
        return "crashed", f"{about}: raw warning {said}", seconds
    if not results.converged:
        kind = "did not converge, with a warning" if said else "did not converge, silently"
        if any(x in said for x in NO_MAXIMUM):
            kind = "has no unique finite maximum, and says so"
        return kind, f"{about}: {said}", seconds

    try:
        with warnings.catch_warnings(), time_limit(limit):
            warnings.simplefilter("ignore")
            gain = gain_from_restarts(model, results, seed, responses)
    except OutOfTime:
        return "converged, but its restarts met the time limit", about, seconds
    except Exception as error:
        return "crashed", f"{about}: in a restart, {error!r}", seconds
    if gain:
        return "improved by a restart", f"{about}: {gain:.3f} {said}", seconds
    if said:
        is_rough = any(w.category is hglm.errors.ApproximationWarning for w in caught)
        subject = "integration" if is_rough else "data"
        return f"converged, and warns of its {subject}", f"{about}: {said}", seconds
    return "converged", about, seconds


NO_MAXIMUM = ("Separation", "cannot determine", "groups differ more", "Nothing bounds")
OURS = (hglm.errors.ConvergenceWarning, hglm.errors.ApproximationWarning, hglm.errors.DataWarning)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--responses", choices=RESPONSES, default="basic")
    parser.add_argument("--models", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--seconds", type=float, default=600, help="of CPU time for one fit")
    parser.add_argument("--verbose", action="store_true", help="list every unusual model")
    args = parser.parse_args()
    seeds = range(args.first, args.first + args.models)
    counts, times = Counter(), []
    run = Parallel(args.jobs, return_as="generator")
    trials = (delayed(trial)(seed, args.responses, args.seconds) for seed in seeds)
    for outcome, about, seconds in run(trials):
        counts[outcome] += 1
        times.append(seconds)
        if args.verbose and (outcome != "converged" or seconds > 5):
            print(f"{outcome}: {seconds:.1f} s {about}"[:400], flush=True)
    print("| Outcome | Models |\n|---|---:|")
    for outcome, count in counts.most_common():
        print(f"| {outcome.capitalize()} | {count:,} |")
    print(f"\nCPU seconds for one fit: median {np.median(times):.2f}, longest {max(times):.0f}")


if __name__ == "__main__":
    main()
