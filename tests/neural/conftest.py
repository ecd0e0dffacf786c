import numpy as np
import pandas as pd
import pytest
import torch


@pytest.fixture(autouse=True, scope="package")
def one_thread():
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


@pytest.fixture(scope="session")
def simulate():
    """Curved means in x and w, a covariate z of the group, and effects of variance 1 (or ½)."""

    def table(groups=60, rows=10, seed=0, between=np.zeros_like):
        rng = np.random.default_rng(seed)
        g = np.repeat(np.arange(groups), rows)
        x, w = rng.normal(size=(2, len(g)))
        z, v = rng.normal(size=(2, groups))
        mean = 2 * np.sin(2 * x) + w + between(z)[g]
        v, years = (v - v.mean()) / v.std(), rng.uniform(0.5, 2, len(g))
        count = rng.poisson(years * np.exp(1 + mean / 3) * rng.gamma(2, 0.5, groups)[g])
        return pd.DataFrame(
            {"g": g, "t": np.tile(np.arange(rows), groups), "x": x, "w": w, "z": z[g]}
        ).assign(mean=mean, y=mean + v[g] + rng.normal(size=len(g)), years=years, count=count)

    return table
