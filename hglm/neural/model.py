"""The model: a formula, a table, and the kind of mean."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import torch
from torch import nn

from hglm._support.caller import caller_variables
from hglm._support.options import Checked, unexpected_keyword, whole_number
from hglm.errors import ConvergenceWarning, ModelError, warn
from hglm.families import get_family
from hglm.formula import Encoder, build_design
from hglm.neural.effects import Effects
from hglm.neural.fitting import fit_linear, fit_network
from hglm.neural.network import Mean, Scaler, checked_copy, perceptron, seeded_generators
from hglm.neural.results import NeuralResults
from hglm.neural.sample import CONJUGATE_EFFECTS, Sample, unsupported
from hglm.neural.settings import Settings
from hglm.neural.training import Run

_DEFAULT_HIDDEN = (64, 32)
_TRIAL_ROWS = 7  # on which a user's module is tried; few layers have this width by chance
_CORE_OPTIONS = {"freq_weights", "dispersion", "random_dispersion", "random_cov"}
_NOT_STOPPED = {  # by whether rows were held out
    True: "Not converged: the epochs ran out before the validation loss had stalled. Raise "
    "`epochs`, and look at plot_history().",
    False: "No rows were held out, so overfitting would go unseen and shrink the variances.",
}


@dataclass(frozen=True, repr=False, eq=False)
class NeuralHGLM(Checked):
    """A model with one random intercept, and a mean that is trained by mini-batches.

    Build it with `from_formula`.

    Attributes
    ----------
    formula : str
    hidden : tuple of int or None
        The perceptron's layers. It is empty for a linear mean, and None for the user's module.
    module : torch.nn.Module or None
        The user's module. Training changes a copy, never this.
    """

    formula: str
    hidden: tuple[int, ...] | None
    module: nn.Module | None
    _sample: Sample
    _encoder: Encoder
    _scaler: Scaler

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        hidden: Iterable[int] | int | None = None,
        module: nn.Module | None = None,
        family: Any = "gaussian",
        link: Any = None,
        random_dist: str | Mapping[str, str] = "normal",
        var_weights: Any = None,
        offset: Any = None,
        exposure: Any = None,
        missing: str = "drop",
        **others: Any,
    ) -> NeuralHGLM:
        """Describe a model.

        Units do not matter. Each input is centred and divided by its standard deviation, or by
        its range if it takes two values. For a Gaussian response, the output is multiplied by the
        standard deviation of what is left to explain. A network always has a constant, even
        under ``0 +``.

        Parameters
        ----------
        formula : str
            The fixed terms are the network's inputs. The random term is ``(1|g)``,
            ``ar1(time)``, ``ar1(time|g)`` or absent.
        data : DataFrame
        hidden : tuple of int, default (64, 32)
            The sizes of the ReLU layers of a perceptron, which is added to a linear part.
            ``()`` is a linear mean.
        module : torch.nn.Module, optional
            Takes the place of both. It maps the standardised `feature_names`, of shape
            (rows, features), to shape (rows,) or (rows, 1). A copy of it is trained, beside a
            constant, and becomes ``results.module``.
        family, link, random_dist
            The default, or ``family="poisson", random_dist="gamma"``.
        var_weights, offset, exposure, missing
            As in `hglm.hglm`. Weights are for a Gaussian response.

        Returns
        -------
        NeuralHGLM
        """
        for option, value in others.items():
            if option not in _CORE_OPTIONS:
                names = inspect.signature(cls.from_formula).parameters
                raise unexpected_keyword("from_formula", option, names)
            if value is not None:
                raise unsupported(option)
        layers, chosen = _layers(hidden, module), get_family(family, link)
        if (chosen.name, chosen.link.name) not in CONJUGATE_EFFECTS:
            raise unsupported(f"the {chosen.name} family with the {chosen.link.name} link")
        design, encoder = build_design(
            formula,
            data,
            var_weights=var_weights,
            offset=offset,
            exposure=exposure,
            missing=missing,
            context=caller_variables(),
        )
        sample, scaler = Sample(design, chosen, random_dist), Scaler.learn(design.fixed.values)
        if not len(scaler.columns):
            if module is not None:
                raise ModelError("The formula has no covariates to give to the module.")
            layers = ()  # a perceptron without inputs is a constant
        encoder = replace(encoder, covariates={})  # a saved network holds no rows
        return cls(formula, layers, module, sample, encoder, scaler)

    @property
    def feature_names(self) -> tuple[str, ...]:
        """The network's inputs in order: the fixed columns without the intercept."""
        return tuple(self._sample.design.fixed.names[j] for j in self._scaler.columns)

    def fit(
        self,
        epochs: int | None = None,
        batch_size: int | None = None,
        learning_rate: float = 0.01,
        validation: float | Literal["auto"] | None = "auto",
        seed: int | np.random.Generator | None = 0,
        device: str | torch.device = "cpu",
        *,
        patience: int = 20,
        progress: bool = True,
    ) -> NeuralResults:
        """Train the mean by Adam, and maximise h in the effects and variances after each epoch.

        The steps are these.

        1. The linear part is fitted alone. Beside a perceptron it has at most 200 columns and
           one for every ten rows, and leaves out rare indicators.
        2. If a covariate varies mainly between groups, or levels have fewer than two rows on
           average, the effects could take up what the network should learn. The network is then
           first trained without effects, for as long as that helps on a quarter of the groups,
           which are set aside. This warm start needs eight groups, takes at most `epochs`
           passes, and is not in the history.
        3. In each epoch, Adam moves the weights, and they are averaged over the epoch's steps.
           Then the linear part takes a Newton step, and the effects, λ, ρ and φ move to their
           exact maximum.
        4. A linear mean is finished by Newton's method, so it reaches the maximum likelihood.

        Parameters
        ----------
        epochs : int, optional
            The most passes over the rows. By default 500, or 100 without validation, or at most
            30 for a linear mean.
        batch_size : int, optional
            The most rows in a batch. By default a twentieth of them, from 32 to 1,024.
            Batches are of nearly equal size.
        learning_rate : float
            Adam's first rate. It halves when the validation loss stalls. Without validation it
            falls to zero along a cosine.
        validation : float, "auto" or None
            The share of rows held out at random to choose the best epoch and stop early. "auto"
            is 0.2, or 0.1 from 10,000 rows, or none for a linear mean. These rows never train
            the mean; the final effects and variances do use them.
        seed : int or Generator
            Fixes the split, the first weights, the batches and any dropout. Global random state
            is left as it was.
        device : str or torch.device
            Where the network is trained. "auto" takes a GPU if there is one. Only the CPU is
            tested.
        patience : int
            Stop after this many epochs without a gain on the validation rows.
        progress : bool
            Show a bar, on a terminal or in a notebook, once training has taken a few seconds.

        Returns
        -------
        NeuralResults
        """
        linear = self.hidden == ()
        settings = Settings(
            len(self._sample),
            linear,
            epochs=epochs,
            batch_size=batch_size,
            learning_rate=learning_rate,
            validation=validation,
            seed=seed,
            device=device,
            patience=patience,
            progress=progress,
        )
        validated = len(settings.validation) > 0
        if linear:
            mean, run, failure = fit_linear(self._sample, settings)
        else:
            mean, run = self._fit_network(settings)
            failure = "" if run.stopped_early else _NOT_STOPPED[validated]
        # A user who sets the epochs, or holds nothing out, has chosen where a network stops.
        if failure and (linear or (epochs is None and validated)):
            warn(failure, ConvergenceWarning)
        return self._results(mean, run, settings, failure)

    def _fit_network(self, settings: Settings) -> tuple[Mean, Run]:
        sample, scaler = self._sample, self._scaler
        if self.module is not None:
            with seeded_generators(settings.rng, settings.device):
                examples = scaler(sample.design.fixed.values[:_TRIAL_ROWS])
                module = checked_copy(self.module, examples, self.feature_names)
                return fit_network(sample, settings, module, scaler, linear_part=False)
        layers = perceptron(len(scaler.columns), self.hidden or (), settings.rng)
        mean, run = fit_network(sample, settings, layers, scaler, linear_part=True)
        layers.double()  # so that a row's prediction does not depend on the rows beside it
        return mean, run

    def _results(self, mean: Mean, run: Run, settings: Settings, failure: str) -> NeuralResults:
        """Fit the effects and the variances to all rows, given the trained mean."""
        sample, design = self._sample, self._sample.design
        output = mean(design.fixed.values) + sample.offset
        loss = sample.loss(np.arange(len(sample)))
        llf = loss.maximize(torch.from_numpy(output))
        effects = None
        if grouping := sample.grouping:
            term, posterior = grouping.columns.names[0], loss.posterior()
            effects = Effects(
                grouping.name, term, grouping.levels, grouping.codes, posterior, sample.structure
            )
        return NeuralResults(
            formula=self.formula,
            family=sample.family.name,
            hidden=self.hidden,
            llf=llf,
            converged=not failure,
            history=run.history,
            best_epoch=run.best_epoch,
            notes=(*design.notes, failure) if failure else design.notes,
            _n_dropped=design.n_dropped,
            _estimates=loss.estimates(),
            _index=design.index,
            _held_out=settings.is_held_out,
            _output=output,
            _mean=mean,
            _effects=effects,
            _encoder=self._encoder,
        )

    def __repr__(self) -> str:
        return f"<NeuralHGLM {self.formula!r}, {len(self._sample):,} rows>"


def _layers(hidden: Any, module: Any) -> tuple[int, ...] | None:
    if module is None:
        hidden = _DEFAULT_HIDDEN if hidden is None else hidden
        sizes = hidden if isinstance(hidden, Iterable) and not isinstance(hidden, str) else [hidden]
        return tuple(whole_number("Each size in `hidden`", size, least=1) for size in sizes)
    if not isinstance(module, nn.Module):
        raise ModelError(f"module must be an instance of torch.nn.Module, not {module!r:.60}.")
    if hidden is not None:
        raise ModelError("Give either `hidden` or `module`, not both.")
    return None
