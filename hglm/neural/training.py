"""The course of a training run: the warm start, the epochs, and when to stop."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hglm._support.progress import Progress
from hglm._support.typing import Array
from hglm.neural.learner import Descent, Learner
from hglm.neural.sample import ENOUGH_CLUSTERS
from hglm.neural.settings import Settings

_WORTHWHILE = 1e-4  # the least fall in the validation loss that renews the patience


@dataclass(frozen=True)
class Run:
    """The record of a training run."""

    history: pd.DataFrame
    best_epoch: int
    stopped_early: bool


def train(learner: Learner, held_out: Array, settings: Settings, rng: np.random.Generator) -> Run:
    """Alternate an epoch of Adam on the weights with an exact step in the rest of h.

    With rows held out, the learner is left at its best epoch, and otherwise at its last.
    """
    started, descent = time.perf_counter(), Descent(learner, settings, rng)
    learner.settle()
    best, best_epoch = learner.snapshot(), 0
    best_loss = mark = _validate(learner, held_out).get("validation_loss", math.inf)
    rate, stale, records = settings.learning_rate, 0, []
    with Progress("Training", enabled=settings.progress, total=settings.epochs) as bar:
        for epoch in range(1, settings.epochs + 1):
            if not len(held_out):
                done = (epoch - 1) / settings.epochs
                rate = settings.learning_rate * (1 + math.cos(math.pi * done)) / 2
            descent.run_epoch(learner.loss, learner.training, rate)
            scores = {"loss": -learner.settle() / len(learner.training)}
            scores |= _validate(learner, held_out)
            clock = {"epoch": epoch, "seconds": time.perf_counter() - started}
            records.append(clock | {"learning_rate": rate} | scores | learner.loss.estimates())
            bar.advance(", ".join(f"{name} {value:.4g}" for name, value in scores.items()))
            if not len(held_out):
                best_epoch = epoch
                continue
            loss = scores["validation_loss"]
            if loss < best_loss:
                best, best_epoch, best_loss = learner.snapshot(), epoch, loss
            mark, stale = (loss, 0) if loss < mark - _WORTHWHILE else (mark, stale + 1)
            if stale == settings.patience:
                break
            if stale and stale % max(settings.patience // 4, 2) == 0:
                rate /= 2
    if len(held_out):
        learner.restore(best)
    return Run(pd.DataFrame(records), best_epoch, stale == settings.patience)


def warm_start(learner: Learner, settings: Settings, rng: np.random.Generator) -> None:
    """Let the module learn what differs between clusters, before the effects can take it.

    Given fitted effects, a covariate that is constant in each level has almost no gradient, and
    with one row a level that is every covariate. So train without effects first. Left to run,
    that would learn each level's own effect by heart, so keep the weights that leave the least
    variance in clusters that were held out.
    """
    sample, rows = learner.sample, learner.training
    clusters = np.unique(sample.clusters[rows])
    if len(clusters) < ENOUGH_CLUSTERS:
        return
    spared = np.isin(sample.clusters[rows], rng.permutation(clusters)[: len(clusters) // 4])
    fitted, judged = rows[~spared], rows[spared]
    plain, judge = sample.loss(fitted, effects=False), sample.loss(judged)
    plain.maximize(learner.checked_output(plain, fitted))
    level_weight = float(sample.weights[judged].sum()) / len(np.unique(sample.codes[judged]))

    def variance_left() -> float:
        """Of a level's mean. With one row a level, λ alone is poorly told from φ."""
        output = learner.output(judged)
        if not judge.is_finite(output):
            return math.inf
        judge.maximize(output)
        found = judge.estimates()
        return found["variance"] + found.get("scale", 0.0) / level_weight

    descent, best, stale = Descent(learner, settings, rng), learner.snapshot(), 0
    least = 0.9 * variance_left()  # a small gain on few clusters is likely to be chance
    with Progress("Warm start", enabled=settings.progress) as bar:
        for _ in range(settings.epochs):
            descent.run_epoch(plain, fitted, settings.learning_rate)
            variance, stale = variance_left(), stale + 1
            if variance < 0.99 * least:
                best, least, stale = learner.snapshot(), variance, 0
            bar.advance()
            if stale == 10:
                break
    learner.restore(best)


def _validate(learner: Learner, rows: Array) -> dict[str, float]:
    """How well each held-out row is predicted, with the effects from the training rows."""
    if not len(rows):
        return {}
    sample, output = learner.sample, learner.output(rows).numpy()
    y, effects = sample.design.response[rows], learner.loss.posterior().take(sample.codes[rows])
    noise = learner.loss.estimates().get("scale", 1.0) / sample.weights[rows]
    with np.errstate(over="ignore"):  # a wild prediction is a bad epoch, not an error
        error = y - sample.family.link.inverse(output + effects.mode)
        return {
            "validation_loss": -float(effects.log_predictive(y, output, noise).mean()),
            "validation_rmse": float(np.sqrt(np.mean(error**2))),
        }
