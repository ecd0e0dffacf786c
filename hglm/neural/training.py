"""The course of a training run: the warm start, the epochs, and when to stop."""

from __future__ import annotations

import math
import time
from typing import NamedTuple

import numpy as np
import pandas as pd

from hglm._support.progress import Progress
from hglm.neural.learner import AveragedAdam, Learner
from hglm.neural.sample import ENOUGH_CLUSTERS

_LEAST_GAIN = 1e-4  # the least fall in the validation loss that renews the patience
# The warm start holds out one cluster in four. With so few, a small gain is likely to be chance:
# the first must take a tenth off the variance, and each later one a hundredth.
_HELD_OUT_ONE_IN, _FIRST_GAIN, _LATER_GAIN = 4, 0.9, 0.99
_WARM_START_PATIENCE = 10  # epochs; it only has to come near


class Run(NamedTuple):
    """The record of a training run."""

    history: pd.DataFrame
    best_epoch: int
    stopped_early: bool


def train(learner: Learner) -> Run:
    """Alternate an epoch of Adam on the weights with an exact step in the rest of h.

    With rows held out, the learner is left at its best epoch, and otherwise at its last.
    """
    settings, validated = learner.settings, len(learner.settings.validation) > 0
    started, adam = time.perf_counter(), AveragedAdam(learner)
    learner.exact_step()
    best, best_epoch = learner.snapshot(), 0
    best_loss = to_beat = _validate(learner).get("validation_loss", math.inf)
    rate, stale, records = settings.learning_rate, 0, []
    with Progress("Training", enabled=settings.progress, total=settings.epochs) as bar:
        for epoch in range(1, settings.epochs + 1):
            if not validated:
                done = (epoch - 1) / settings.epochs
                rate = settings.learning_rate * (1 + math.cos(math.pi * done)) / 2
            adam.run_epoch(learner.loss, learner.training, rate)
            scores = {"loss": -learner.exact_step() / len(learner.training)}
            scores |= _validate(learner)
            clock = {"epoch": epoch, "seconds": time.perf_counter() - started}
            records.append(clock | {"learning_rate": rate} | scores | learner.loss.estimates())
            bar.advance(", ".join(f"{name} {value:.4g}" for name, value in scores.items()))
            if not validated:
                best_epoch = epoch
                continue
            # Keep the best epoch. In a stall, halve the rate at each quarter of the patience.
            loss = scores["validation_loss"]
            if loss < best_loss:
                best, best_epoch, best_loss = learner.snapshot(), epoch, loss
            to_beat, stale = (loss, 0) if loss < to_beat - _LEAST_GAIN else (to_beat, stale + 1)
            if stale == settings.patience:
                break
            if stale and stale % max(settings.patience // 4, 2) == 0:
                rate /= 2
    if validated:
        learner.restore(best)
    return Run(pd.DataFrame(records), best_epoch, stale == settings.patience)


def warm_start(learner: Learner) -> None:
    """Let the module learn what differs between clusters, before the effects can take it.

    Given fitted effects, a covariate that is constant in each level has almost no gradient, and
    with one row a level that is every covariate. So train without effects first. Left to run,
    that would learn each level's own effect by heart, so keep the weights that leave the least
    variance in clusters that were held out.
    """
    sample, settings, rows = learner.sample, learner.settings, learner.training
    clusters = np.unique(sample.clusters[rows])
    if len(clusters) < ENOUGH_CLUSTERS:
        return
    chosen = settings.rng.permutation(clusters)[: len(clusters) // _HELD_OUT_ONE_IN]
    is_held_out = np.isin(sample.clusters[rows], chosen)
    fitted, held_out = rows[~is_held_out], rows[is_held_out]
    fitted_loss, held_out_loss = sample.loss(fitted, effects=False), sample.loss(held_out)
    fitted_loss.maximize(learner.checked_output(fitted_loss, fitted))
    level_weight = float(sample.weights[held_out].sum()) / len(np.unique(sample.codes[held_out]))

    def variance_left() -> float:
        """Of a level's mean. With one row a level, λ alone is poorly told from φ."""
        output = learner.output(held_out)
        if not held_out_loss.is_finite(output):
            return math.inf
        held_out_loss.maximize(output)
        found = held_out_loss.estimates()
        return found["variance"] + found.get("scale", 0.0) / level_weight

    adam, best, stale = AveragedAdam(learner), learner.snapshot(), 0
    least = _FIRST_GAIN * variance_left()
    with Progress("Warm start", enabled=settings.progress) as bar:
        for _ in range(settings.epochs):
            adam.run_epoch(fitted_loss, fitted, settings.learning_rate)
            variance, stale = variance_left(), stale + 1
            if variance < _LATER_GAIN * least:
                best, least, stale = learner.snapshot(), variance, 0
            bar.advance()
            if stale == _WARM_START_PATIENCE:
                break
    learner.restore(best)


def _validate(learner: Learner) -> dict[str, float]:
    """How well each held-out row is predicted, with the effects from the training rows."""
    if not len(rows := learner.settings.validation):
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
