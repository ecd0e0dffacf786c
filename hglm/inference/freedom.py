"""Effective degrees of freedom, from the working linear models of the parts of a table."""

from __future__ import annotations

from collections.abc import Callable
from operator import attrgetter

import numpy as np

from hglm._support.typing import Array
from hglm.likelihood.conditional import DesignPosterior
from hglm.likelihood.posterior import Answer, Posterior
from hglm.likelihood.working import WorkingModel, covariance_root


def of_working_model(
    posterior: Posterior[DesignPosterior], question: Callable[[WorkingModel], Answer]
) -> Callable[[DesignPosterior], Answer]:
    """Prepare to ask each part's model, with the coefficients estimated from all the parts."""
    information = posterior.total(attrgetter("working_model.information"))
    return lambda part: question(part.working_model.within(information))


def hat_trace(posterior: Posterior[DesignPosterior]) -> float:
    """Give the effective number of coefficients and effects."""
    return posterior.total(of_working_model(posterior, WorkingModel.trace))


def dispersion_freedom(posterior: Posterior[DesignPosterior], covariance: Array) -> float:
    """Give what estimating the dispersions τ adds to Σ ∂μ̂/∂y: Greven and Kneib's term.

    If g is the rows' score in η, the data move τ̂ by −Cov(τ̂) ∂g/∂τ, and τ̂ moves η̂ by ∂η̂/∂τ.
    """
    if not (size := len(covariance)):
        return 0.0
    products = posterior.total(lambda part: part.working_model.dispersion_products())
    products, of_columns = np.vsplit(products, [products.shape[1]])
    root = covariance_root(of_columns[:, size:])
    follows = root @ (root.T @ of_columns[:, :size])  # the slopes of β̂ in τ
    left, right = (np.vstack([np.eye(size), sign * follows]) for sign in (1, -1))
    return -float(np.vdot(covariance, left.T @ products @ right))
