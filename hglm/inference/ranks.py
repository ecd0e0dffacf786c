"""The distribution of ranks, from joint draws of what is ranked."""

from __future__ import annotations

import numpy as np

from hglm._support.typing import Array


def rank_distribution(draws: Array, weights: Array, alpha: float) -> dict[str, Array]:
    """Describe the rank of each row of (n, N) draws. No tail beyond a limit is over alpha/2."""
    is_usable = np.isfinite(draws).all(axis=0)
    draws, weights = draws[:, is_usable], weights[is_usable] / weights[is_usable].sum()
    # A variance of zero ties all the levels, and then every order is as likely as any other.
    order = np.lexsort([np.random.default_rng(0).random(draws.shape), draws], axis=0)
    ranks = np.argsort(order, axis=0) + 1
    order = np.argsort(ranks, axis=1)
    below, rows = np.cumsum(weights[order], axis=1), np.arange(len(ranks))
    lower, upper = (
        ranks[rows, order[rows, (below[:, :-1] < level).sum(axis=1)]]
        for level in (alpha / 2, 1 - alpha / 2)
    )
    ends = {"lowest": (ranks == 1) @ weights, "highest": (ranks == len(ranks)) @ weights}
    return {"mean_rank": ranks @ weights, "lower": lower, "upper": upper} | ends
