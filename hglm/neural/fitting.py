"""How each kind of mean is set up for training, and read off afterwards."""

from __future__ import annotations

import numpy as np
import torch
from torch import nn

from hglm._support.typing import Array
from hglm.errors import DataError
from hglm.formula.basis import find_span
from hglm.neural.learner import Learner
from hglm.neural.network import Mean, Network, Scaler, is_indicator, perceptron
from hglm.neural.sample import Sample
from hglm.neural.settings import Settings
from hglm.neural.training import Run, train, warm_start

_LINEAR_COLUMNS = 200  # beyond this, their exact step would cost more than an epoch
_ROWS_PER_COLUMN = 10  # the usual rule for coefficients without a penalty
_LEAST_ROWS = 5  # or counts, that each value of an indicator needs for a coefficient
_WARM_START_SHARE = 0.25  # of a covariate's variance between clusters, which effects could take
_SHARE_DECIMALS = 6  # so that rounding does not order columns whose shares are equal
_TOLERANCE = 1e-11  # in ℓ, so that a linear mean agrees with hglm.hglm
_ZERO_COUNT = 1e-8  # a fitted count below this is on its way to zero


def fit_linear(sample: Sample, settings: Settings) -> tuple[Mean, Run, str]:
    """Train by Adam, then finish by Newton's method. The text is why it did not converge, if so."""
    fixed, training = sample.design.fixed, settings.training
    inputs = fixed.values @ fixed.basis
    if len(settings.validation) and (names := _undetermined(sample, training)):
        raise DataError(
            f"The training rows do not determine {names}. "
            "A linear mean needs no rows held out: use validation=0."
        )
    module = perceptron(inputs.shape[1], (), settings.rng)
    nearest_constant = inputs.mean(axis=0)  # in the orthonormal inputs
    learner = Learner(sample, settings, module, inputs, inputs @ nearest_constant[:, None])
    run = train(learner)
    weights = next(module.parameters()).detach().cpu().double()[0]
    start = learner.coefficients * torch.from_numpy(nearest_constant) + learner.unit * weights
    columns = torch.from_numpy(inputs)
    found, converged = learner.fit_columns(columns, start, _TOLERANCE)
    failure = _separation(sample, training, (learner.offset + columns @ found).numpy()[training])
    if not converged and not failure:
        failure = "Newton's method was still moving. Compare the estimates with hglm.hglm's."
    return Mean(0.0, fixed.basis @ found.numpy(), None), run, failure


def fit_network(
    sample: Sample, settings: Settings, module: nn.Module, scaler: Scaler, *, linear_part: bool
) -> tuple[Mean, Run]:
    """Train a module beside a constant and, if asked, beside a linear part."""
    inputs, training = scaler(sample.design.fixed.values), settings.training
    between = sample.between_shares(inputs)
    chosen = _linear_columns(sample, inputs, training, between) if linear_part else np.arange(0)
    columns = np.column_stack([np.ones(len(inputs)), inputs[:, chosen]])
    learner = Learner(sample, settings, module, inputs, columns)
    sparse_levels = sample.grouping and len(sample) < 2 * len(sample.grouping.levels)
    if sparse_levels or between.max() > _WARM_START_SHARE:
        warm_start(learner)
    run = train(learner)
    constant, *rest = learner.coefficients.tolist()
    slopes = np.array(rest) / scaler.scale[chosen]
    coefficients = np.zeros(len(sample.design.fixed.names))
    coefficients[scaler.columns[chosen]] = slopes
    network = Network(module.cpu().eval(), scaler, learner.unit)
    return Mean(constant - float(slopes @ scaler.location[chosen]), coefficients, network), run


def _separation(sample: Sample, training: Array, output: Array) -> str:
    """Says so if some coefficients rest only on rows whose fitted count has gone to zero."""
    if not sample.counts or (live := output > np.log(_ZERO_COUNT)).all():
        return ""
    if not (names := _undetermined(sample, training[live])):
        return ""
    return (
        f"There is no finite estimate of {names}: the counts that would give it are all zero. "
        "Merge that category with another, or remove the term."
    )


def _undetermined(sample: Sample, rows: Array) -> str:
    """The names of the columns that are redundant on these rows."""
    fixed = sample.design.fixed
    return ", ".join(np.delete(fixed.names, find_span(fixed.values[rows]).kept))


def _linear_columns(sample: Sample, inputs: Array, training: Array, between: Array) -> Array:
    """The inputs that can bear an unpenalised coefficient, those between clusters first."""
    inputs = inputs[training]
    events = sample.design.response[training] if sample.counts else np.ones(len(training))
    above = events @ (inputs > 0)
    rare = is_indicator(inputs) & (np.minimum(above, events.sum() - above) < _LEAST_ROWS)
    order = np.argsort(-between.round(_SHARE_DECIMALS), kind="stable")
    order = order[~rare[order]][: min(_LINEAR_COLUMNS, len(training) // _ROWS_PER_COLUMN)]
    independent = find_span(np.column_stack([np.ones(len(inputs)), inputs[:, order]])).kept
    return np.asarray(order[independent[1:] - 1])
