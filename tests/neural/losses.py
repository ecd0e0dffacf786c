"""Small losses, shared by the tests of each kind."""

import numpy as np
import torch

from hglm.neural import GaussianLoss, PoissonGammaLoss

# Two series with gaps; level 3 has no rows.
SERIES, TIMES = np.array([0, 0, 0, 0, 1, 1]), np.array([1, 2, 5, 6, 2, 4])
GROUPS = np.array([0, 0, 1, 2, 2, 2, 4, 5, 5, 0, 4])
KINDS = ["independent", "ar1", "poisson"]


def small(kind):
    """A loss at an arbitrary point, and an output for its 11 rows."""
    rng = np.random.default_rng(1)
    if kind == "poisson":
        loss = PoissonGammaLoss(rng.poisson(9, 11), GROUPS)
    else:
        time = {"times": TIMES, "series": SERIES} if kind == "ar1" else {}
        weights = rng.uniform(0.5, 2, 11)
        loss = GaussianLoss(rng.normal(size=11) + GROUPS, GROUPS, var_weights=weights, **time)
    for parameter in loss.parameters():
        parameter.data.copy_(torch.as_tensor(rng.normal(-0.3, 0.3, parameter.shape)))
    return loss, torch.tensor(rng.normal(size=11))


def correlation(rho, series=SERIES, times=TIMES):
    return (series[:, None] == series) * rho ** np.abs(times[:, None] - times)
