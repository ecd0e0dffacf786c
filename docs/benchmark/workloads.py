"""The benchmark's seeded tables and their models. `k` multiplies the number of rows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

import hglm


@dataclass(frozen=True)
class Workload:
    table: Callable | None  # None where the table is read from a file
    fixed: tuple[str, ...]
    groups: dict[str, tuple[str, ...]]  # each group's random slopes
    llf: tuple[float, float]  # the maximum at k = 1 and seed 0, and its tolerance
    family: str = "gaussian"
    random_dist: str = "normal"

    @property
    def formula(self):
        bars = [f"({' + '.join(['1', *slopes])}|{g})" for g, slopes in self.groups.items()]
        return "y ~ " + " + ".join([*self.fixed, *bars])


def covariates(p):
    return tuple(f"x{j + 1}" for j in range(p))


def linear(rng, rows, p, size):
    x = rng.uniform(-np.pi / 2, np.pi / 2, (rows, p)).round(5)
    return pd.DataFrame(x, columns=covariates(p)), size * x.sum(axis=1)


def bernoulli(rng, eta):
    return rng.binomial(1, 1 / (1 + np.exp(-eta)))


def lmm_wide(rng, k):
    g = np.repeat(np.arange(5000 * k), 20)
    d, eta = linear(rng, g.size, 50, 0.2)
    return d.assign(g=g, y=1 + eta + rng.normal(size=5000 * k)[g] + rng.normal(size=g.size))


def lmm_slopes(rng, k):
    g = np.repeat(np.arange(50_000 * k), 10)
    d, eta = linear(rng, g.size, 4, 0.3)
    v = rng.multivariate_normal([0, 0], [[1, 0.15], [0.15, 0.25]], 50_000 * k)[g]
    return d.assign(g=g, y=eta + v[:, 0] + v[:, 1] * d.x1 + rng.normal(size=g.size))


def lmm_nested(rng, k):
    g = np.repeat(np.arange(40_000 * k), 5)
    h = g // 20
    d, eta = linear(rng, g.size, 4, 0.3)
    eta = eta + rng.normal(0, 0.7, 40_000 * k)[g] + rng.normal(0, 0.5, 2000 * k)[h]
    return d.assign(g=g, h=h, y=eta + rng.normal(size=g.size))


def poisson_gamma(rng, k):
    g = np.repeat(np.arange(20_000 * k), 10)
    d, eta = linear(rng, g.size, 5, 0.2)
    return d.assign(g=g, y=rng.poisson(np.exp(0.5 + eta) * rng.gamma(2, 0.5, 20_000 * k)[g]))


def poisson_normal(rng, k):
    g = np.repeat(np.arange(20_000 * k), 10)
    d, eta = linear(rng, g.size, 5, 0.2)
    return d.assign(g=g, y=rng.poisson(np.exp(0.3 + eta + rng.normal(0, 0.7, 20_000 * k)[g])))


def binary(rng, k):
    g = np.repeat(np.arange(20_000 * k), 5)
    d, eta = linear(rng, g.size, 5, 0.4)
    return d.assign(g=g, y=bernoulli(rng, -0.5 + eta + rng.normal(0, 1.5, 20_000 * k)[g]))


def binary_slopes(rng, k):
    g = np.repeat(np.arange(2000 * k), 15)
    d, eta = linear(rng, g.size, 4, 0.4)
    v = rng.multivariate_normal([0, 0], [[1, 0.15], [0.15, 0.36]], 2000 * k)[g]
    return d.assign(g=g, y=bernoulli(rng, eta + v[:, 0] + v[:, 1] * d.x1))


def binary_crossed(rng, k):
    rows = 50_000 * k
    g, h = rng.integers(0, 2500 * k, rows), rng.integers(0, 200, rows)
    d, eta = linear(rng, rows, 4, 0.4)
    eta = eta + rng.normal(0, 1, 2500 * k)[g] + rng.normal(0, 0.6, 200)[h]
    return d.assign(g=g, h=h, y=bernoulli(rng, eta))


def experiment(rng, k):
    """60 subjects on 48 items in a 2 × 2 Latin square, with every slope varying over both."""
    g, h = np.divmod(np.arange(60 * k * 48), 48)
    a, b = np.divmod((g + h) % 4, 2) - np.array(0.5)
    subjects = rng.normal(0, [0.8, 0.5, 0.3, 0.2], (60 * k, 4))
    items = rng.normal(0, [0.5, 0.3, 0.2, 0.1], (48, 4))
    slopes = [0.5, 0.5, 0.3, 0.4] + subjects[g] + items[h]
    eta = (np.c_[np.ones(g.size), a, b, a * b] * slopes).sum(axis=1)
    return pd.DataFrame({"a": a, "b": b, "ab": a * b, "g": g, "h": h}), eta


def lmm_maximal(rng, k):
    d, eta = experiment(rng, k)
    return d.assign(y=eta + rng.normal(size=eta.size))


def binary_maximal(rng, k):
    d, eta = experiment(rng, k)
    return d.assign(y=bernoulli(rng, eta))


ONE, SLOPE, TWO = {"g": ()}, {"g": ("x1",)}, {"g": (), "h": ()}
THREE = {"s": (), "d": (), "dept": ()}
X4, X5, AB = covariates(4), covariates(5), ("a", "b", "ab")
MAXIMAL = {"g": AB, "h": AB}
WORKLOADS = {
    "lmm_wide": Workload(lmm_wide, covariates(50), ONE, (-149434.4665, 1e-3)),
    "lmm_slopes": Workload(lmm_slopes, X4, SLOPE, (-793533.5942, 1e-3)),
    "lmm_nested": Workload(lmm_nested, X4, TWO, (-310790.9620, 1e-3)),
    "insteval": Workload(None, ("service",), THREE, (-118860.8844, 1e-3)),
    "lmm_maximal": Workload(lmm_maximal, AB, MAXIMAL, (-4336.5874, 1e-3)),
    "poisson_normal": Workload(poisson_normal, X5, ONE, (-317768.0980, 2e-3), "poisson"),
    "poisson_gamma": Workload(poisson_gamma, X5, ONE, (-312158.5617, 1e-3), "poisson", "gamma"),
    "binary": Workload(binary, X5, ONE, (-59056.8852, 2e-3), "binomial"),
    "binary_slopes": Workload(binary_slopes, X4, SLOPE, (-18177.5351, 2e-3), "binomial"),
    "binary_crossed": Workload(binary_crossed, X4, TWO, (-29438.03, 0.2), "binomial"),
    "binary_maximal": Workload(binary_maximal, AB, MAXIMAL, (-1785.007, 0.02), "binomial"),
}


def series(rng):
    """One AR(1) series of 100,000 steps, seen with noise."""
    from scipy.signal import lfilter

    d, eta = linear(rng, 100_000, 2, 0.3)
    v = lfilter([np.sqrt(1 - 0.8**2)], [1, -0.8], rng.normal(size=len(d)))
    d = d.assign(t=d.index, y=eta + v + rng.normal(0, 0.7, len(d)))
    return "y ~ x1 + x2 + ar1(t)", d, {}


def grid_map(rng):
    """A 100 × 100 map, whose cells neighbour on four sides."""
    from scipy.ndimage import gaussian_filter

    cells = np.arange(10_000).reshape(100, 100)
    pairs = [(cells[:-1], cells[1:]), (cells[:, :-1], cells[:, 1:])]
    edges = np.vstack([np.column_stack([a.ravel(), b.ravel()]) for a, b in pairs])
    d, eta = linear(rng, cells.size, 2, 0.3)
    v = 2 * gaussian_filter(rng.normal(size=cells.shape), 1).ravel()
    d = d.assign(cell=cells.ravel(), y=eta + v + rng.normal(0, 0.7, len(d)))
    return "y ~ x1 + x2 + (1|cell)", d, {"cell": lambda: hglm.CAR(edges)}


def herd(rng, sires):
    """Ten generations of 2,000 animals, each from `sires` males and any female."""
    size, parents, values = 2000, [], [rng.normal(size=2000)]
    for generation in range(1, 10):
        sire, dam = rng.integers(0, sires, size), rng.integers(size // 2, size, size)
        values.append((values[-1][sire] + values[-1][dam]) / 2 + rng.normal(0, 0.5**0.5, size))
        parents.append(1 + size * (generation - 1) + np.column_stack([sire, dam]))
    sire, dam = np.vstack([np.zeros((size, 2), int), *parents]).T
    d, eta = linear(rng, 10 * size, 2, 0.3)
    y = eta + np.concatenate(values) + rng.normal(size=len(d))
    d = d.assign(animal=1 + d.index, sire=sire, dam=dam, y=y)
    precision = {"animal": lambda: hglm.pedigree_precision(d[["animal", "sire", "dam"]])}
    return "y ~ x1 + x2 + (1|animal)", d, precision


STRUCTURES = {
    "series": series,
    "map": grid_map,
    "pedigree": lambda rng: herd(rng, sires=100),
    "pedigree_random": lambda rng: herd(rng, sires=1000),
}
