"""Densities, integrals and derivatives that share no code with hglm, and made-up data."""

import numpy as np
import pandas as pd
from scipy import integrate, signal, special, stats

MEANS = {
    "identity": lambda eta: eta,
    "log": np.exp,
    "sqrt": lambda eta: np.where(eta > 0, eta**2, np.nan),
    "inverse": lambda eta: 1 / eta,
    "inverse_squared": lambda eta: eta**-0.5,
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
    "loglog": lambda eta: np.exp(-np.exp(-eta)),
    "cauchit": lambda eta: 0.5 + np.arctan(eta) / np.pi,
}
HAS_SCALE = ("gaussian", "negativebinomial", "gamma", "inverse_gaussian")
TRIALS = 5


def response_law(family, mu, scale=None, trials=TRIALS):
    """Give SciPy's distribution and its arguments."""
    return {
        "gaussian": lambda: (stats.norm, mu, np.sqrt(scale)),
        "binomial": lambda: (stats.binom, trials, mu),
        "poisson": lambda: (stats.poisson, mu),
        "negativebinomial": lambda: (stats.nbinom, 1 / scale, 1 / (1 + scale * mu)),
        "gamma": lambda: (stats.gamma, 1 / scale, 0, mu * scale),
        "exponential": lambda: (stats.expon, 0, mu),
        "inverse_gaussian": lambda: (stats.invgauss, mu * scale, 0, 1 / scale),
    }[family]()


def log_response(family, link, y, eta, scale=None, trials=TRIALS):
    with np.errstate(all="ignore"):
        mu = MEANS[link](eta)
        if link == "log":  # SciPy loses a mean that underflows or overflows
            mu = np.clip(mu, 1e-100, 1e100)
        law, *arguments = response_law(family, mu, scale, trials)
        value = (law.logpmf if hasattr(law, "logpmf") else law.logpdf)(y, *arguments)
    return np.where(np.isnan(value), -np.inf, value)


def log_effect(effect, v, lam):
    with np.errstate(all="ignore"):
        if effect == "gamma":
            return stats.loggamma.logpdf(v, 1 / lam, np.log(lam))
        if effect == "inverse_gamma":
            return stats.loggamma.logpdf(-v, 1 + 1 / lam, np.log(lam))
        if effect == "beta":
            shape = 0.5 / lam
            logs = special.log_expit(v) + special.log_expit(-v)
            return shape * logs - special.betaln(shape, shape)
        return stats.norm.logpdf(v, 0, np.sqrt(lam))


def log_integral(log_integrand, width, points=4001):
    """Integrate over the line, on a grid that is fine near the peak and reaches far."""
    t = np.linspace(-10, 10, points)
    peak = width * np.sinh(t[log_integrand(width * np.sinh(t)).argmax()])
    values = log_integrand(peak + width * np.sinh(t))
    top = values.max()
    return top + np.log(integrate.simpson(np.exp(values - top) * width * np.cosh(t), x=t))


def marginal(family, link, effect, y, eta, groups, lam, scale=None, points=4001):
    """Give ℓ for one random intercept."""
    y, eta, groups = np.asarray(y), np.asarray(eta), np.asarray(groups)

    def of_group(rows):
        def log_integrand(v):
            data = log_response(family, link, y[rows, None], eta[rows, None] + v, scale)
            return data.sum(axis=0) + log_effect(effect, v, lam)

        return log_integral(log_integrand, 0.2 * min(np.sqrt(lam), 1), points)

    return sum(of_group(groups == group) for group in np.unique(groups))


def series_marginal(log_steps, variance, rho, points=121):
    """Give ℓ of an AR(1) effect by a forward filter. `log_steps(v)` is (..., steps, len(v))."""
    z, width = np.linspace(-7, 7, points, retstep=True)
    moves = stats.norm.pdf(z, rho * z[:, None], np.sqrt(1 - rho**2)) * width
    logs = np.moveaxis(log_steps(np.sqrt(variance) * z), -2, 0)
    tops = logs.max(axis=-1, keepdims=True)
    law, total = stats.norm.pdf(z) * width, tops.sum(axis=0)
    for step in np.exp(logs - tops):
        law = law * step
        mass = law.sum(axis=-1, keepdims=True)
        law, total = law / mass @ moves, total + np.log(mass)
    return total[..., 0]


def series(rng, steps, variance, rho):
    """Draw a stationary AR(1) series."""
    shocks = rng.normal(size=steps) * np.append(1, np.full(steps - 1, np.sqrt(1 - rho**2)))
    return np.sqrt(variance) * signal.lfilter([1], [1, -rho], shocks)


def simulate(family, link="log", *, groups=12, size=6, intercept=0.5, spread=0.6, seed=0):
    """Make a table with y, a covariate x, groups g, h across them and k within them."""
    rng, n = np.random.default_rng(seed), groups * size
    g, time = np.divmod(np.arange(n), size)
    table = pd.DataFrame({"g": g, "time": time, "h": (g + time) % 5, "k": 2 * g + time % 2})
    table = table.assign(
        x=rng.normal(size=n),
        z=rng.normal(size=groups)[g],
        o=rng.uniform(-0.2, 0.2, n),
        w=rng.integers(1, 4, n),
        f=rng.integers(1, 3, n),
        row=np.arange(n),
    )
    effects = rng.normal(size=groups)[g] + 0.6 * rng.normal(size=5)[table.h]
    eta = intercept + spread * (0.5 * table.x.to_numpy() + effects)
    law, *arguments = response_law(family, MEANS[link](eta), 0.3)
    return table.assign(y=law.rvs(*arguments, random_state=rng))


def response(family):
    return f"cbind(y, {TRIALS} - y)" if family == "binomial" else "y"


def ring(size):
    """Give the adjacency matrix of areas on a circle, with one chord."""
    matrix = np.roll(np.eye(size), 1, axis=0)
    matrix[0, size // 2] = 1
    return matrix + matrix.T


def gradient(function, x, step=1e-5):
    """Take central differences of a function with any shape of value; x is the last axis."""
    steps = np.eye(len(x)) * step
    changes = [np.subtract(function(x + h), function(x - h)) / (2 * h.sum()) for h in steps]
    return np.stack(changes, axis=-1)


def hessian(function, x, step=1e-3):
    """Take central second differences."""
    steps, centre = np.eye(len(x)) * step, function(x)

    def bend(h):
        return function(x + h) + function(x - h) - 2 * centre

    own = [bend(h) for h in steps]
    result = np.diag(own)
    for i, j in zip(*np.tril_indices(len(x), -1), strict=True):
        result[i, j] = result[j, i] = (bend(steps[i] + steps[j]) - own[i] - own[j]) / 2
    return result / np.outer(steps.sum(axis=0), steps.sum(axis=0))


ONE_INTERCEPT = [
    ("gaussian", "identity", "normal"),
    ("poisson", "log", "gamma"),
    ("gamma", "log", "inverse_gamma"),
    ("binomial", "logit", "beta"),
    ("negativebinomial", "log", "normal"),
]
