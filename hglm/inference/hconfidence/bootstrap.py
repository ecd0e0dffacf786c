"""The parametric bootstrap: θ̂ of responses drawn from the fitted model, with new effects."""

from __future__ import annotations

from collections import Counter

import numpy as np

from hglm._support.progress import Progress
from hglm._support.typing import Array
from hglm.errors import ApproximationWarning, ModelError, warn
from hglm.inference.protocol import Replicate
from hglm.numerics.sampling.sample import Sample

REPLICATES = 1000
_TASK = 10  # replicates that share one copy of the problem
_TOLERATED = 0.01  # a share of failures that cannot move a 95% limit by much


def bootstrap(
    replicate: Replicate, draws: int | None, seed: int, n_jobs: int, progress: bool
) -> Sample:
    """Refit `draws` responses. Each has its own stream, so `n_jobs` cannot change the result."""
    from joblib import Parallel, delayed

    draws = draws or REPLICATES
    seeds = np.random.SeedSequence(seed).spawn(draws)
    parts = (seeds[start : start + _TASK] for start in range(0, draws, _TASK))
    tasks = [delayed(_replicates)(replicate, part) for part in parts]
    outcomes: list[Array | str] = []
    with Progress("Bootstrap", enabled=progress, total=draws) as bar:
        for part in _run(Parallel, tasks, n_jobs):
            outcomes += part
            bar.advance(steps=len(part))

    thetas = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    failures, notes = Counter(x for x in outcomes if isinstance(x, str)), []
    if failures:
        reasons = "; ".join(f"{count} {reason}" for reason, count in failures.most_common(3))
        notes.append(f"{failures.total()} of {draws} bootstrap replicates were dropped: {reasons}.")
        if 2 * len(thetas) < draws:
            raise ModelError(f'{notes[0]} The rest say too little; use method="h".')
        if failures.total() > _TOLERATED * draws:
            warn(f"{notes[0]} The intervals may be too narrow.", ApproximationWarning)
    weights = np.full(len(thetas), 1 / len(thetas))
    return Sample(np.column_stack(thetas), weights, notes=tuple(notes))


def _run(parallel: type, tasks: list[object], n_jobs: int) -> list[list[Array | str]]:
    """Yield results as they come, if the backend that the user has chosen can."""
    try:
        runner = parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:
        runner = parallel(n_jobs=n_jobs)
    return runner(tasks)  # type: ignore[no-any-return]


def _replicates(replicate: Replicate, seeds: list[np.random.SeedSequence]) -> list[Array | str]:
    with np.errstate(all="ignore"):  # a worker does not inherit the caller's setting
        return [replicate(np.random.default_rng(seed)) for seed in seeds]
