"""A neural fit for a reader: the summary, and the plot of its history."""

from __future__ import annotations

from typing import TYPE_CHECKING

from statsmodels.iolib.summary import Summary

from hglm.results.markup import statistic
from hglm.results.summary_tables import Facts, Numbers, Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from hglm.neural.results import NeuralResults


def summary(results: NeuralResults) -> Summary:
    """What was fitted, the estimates, and what they rest on."""
    held, llf = len(results.validation_index), statistic(results.llf, 3)
    facts = [
        ["Formula:", " ".join(results.formula.split())],
        ["Family:", results.family],
        ["Mean:", _describe_mean(results.hidden)],
        *(["Effects:", f"{name}: {len(v):,}"] for name, v in results.random_effects.items()),
        ["Rows:", f"{results.nobs:,}", "Held out for validation:", f"{held:,}"],
        ["Epochs run:", str(len(results.history)), "Epoch kept:", str(results.best_epoch)],
        ["Converged:", "yes" if results.converged else "NO", "Log-likelihood:", llf],
    ]
    estimates = list(results.fe_params.items()) if results.hidden == () else []
    estimates += [(f"{name} Var", table.iloc[0, 0]) for name, table in results.cov_re.items()]
    estimates += [
        (key, results._estimates[key]) for key in ("rho", "scale") if key in results._estimates
    ]
    tables: list[Facts | Numbers] = [Facts("HGLM trained by mini-batches", facts)]
    if estimates:
        rows = [[str(name), f"{value:.6g}"] for name, value in estimates]
        tables.append(Numbers("Parameters", ["estimate"], rows))
    return Report(tables, _notes(results))


def _describe_mean(hidden: tuple[int, ...] | None) -> str:
    if hidden is None:
        return "user's module"
    return f"linear + perceptron {' x '.join(map(str, hidden))}" if hidden else "linear"


def _notes(results: NeuralResults) -> list[str]:
    notes = list(results.notes)
    held, network = len(results.validation_index), results.hidden != ()
    if results._n_dropped:
        notes.append(f"Rows dropped for missing values: {results._n_dropped:,}.")
    if held:
        notes.append(
            f"The mean was trained without the {held:,} rows held out. The effects, the "
            "variances and the log-likelihood use all rows."
        )
    if network and results.best_epoch == 0:
        notes.append("No epoch predicted the held-out rows better than the start, which was kept.")
    if effects := results._effects:
        if effects.posterior.spread.min() > (1 - 1e-6) * results._estimates["variance"]:
            notes.append(f"The variance of {effects.name} is at its boundary, zero.")
        if results.rho is not None and results.scale < 1e-3 * results._estimates["variance"]:
            notes.append("`scale` is near zero: the effects have taken up the noise of the rows.")
        notes.append("Intervals from ranef() are conditional on the network and the variances.")
    return notes


def plot_history(results: NeuralResults, ax: Axes | None) -> Figure:
    """Both losses against the epoch, and the epoch that was kept."""
    try:
        import matplotlib.pyplot as plt
    except ModuleNotFoundError as error:
        message = 'Plots need matplotlib. Install it with: pip install "hglm[plots]"'
        raise ModuleNotFoundError(message, name="matplotlib") from error
    if ax is None:
        _, ax = plt.subplots(figsize=(6, 4), layout="constrained")
    history = results.history
    marker = "." if len(history) < 50 else None
    ax.plot(history["epoch"], history["loss"], marker=marker, label="training")
    if "validation_loss" in history:
        ax.plot(history["epoch"], history["validation_loss"], marker=marker, label="validation")
        ax.axvline(results.best_epoch, color="0.4", linestyle=":", label="epoch kept")
    ax.set(xlabel="epoch", ylabel="−log-likelihood per row")
    ax.locator_params(axis="x", integer=True)
    ax.legend(frameon=False)
    return ax.figure.figure  # the root, if the axes are in a subfigure
