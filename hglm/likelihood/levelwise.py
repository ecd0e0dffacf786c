"""The working linear model with each level taken by itself, as a cheap guide to the variances.

At one θ, take a level's own prior out of its normal law. What is left, exp(h′v − ½v′Wv), is all
that the data and the other effects say of it. Holding that fixed, with H = I + Λ′WΛ,

    ℓ ≈ Σ −½ log |H| + ½ h′ΛH⁻¹Λ′h   over the levels of every term.

That is exact for one term of a linear model. Levels with a like W are pooled in a few classes.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hglm._support.typing import Array
from hglm.design.parameters import ModelParameters
from hglm.likelihood.extended import Point
from hglm.likelihood.priors import few_groups_factor
from hglm.numerics.stacks import inverse, product, semidefinite_cholesky, transpose

_CLASSES = 4  # of each term's levels; W changes the prior and ℓ slowly


@dataclass(frozen=True)
class _Classes:
    """One term's classes of levels, along the last axis. In a linear model they are for φ = 1."""

    counts: Array
    weights: Array  # the mean W
    squares: Array  # Σ hh′
    traces: Array  # the levels' information, and what estimating the coefficients takes of it

    def __add__(self, other: _Classes) -> _Classes:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return _Classes(*(np.concatenate(pair, axis=-1) for pair in pairs))


@dataclass(frozen=True)
class Levelwise:
    """It adds over tables that share no level."""

    parameters: ModelParameters
    terms: list[_Classes]
    count: float  # of observations
    squares: float  # in a linear model, the sum of squares that the levels leave

    @classmethod
    def at(cls, point: Point, covariance_root: Array, squares: float = 0.0) -> Levelwise:
        """Build it at a mode whose Λ are not singular, given a root of Cov β.

        In a linear model, `squares` is r′V⁻¹r there.
        """
        joint, random = point.joint, point.joint.random
        scale = _scale(joint.extended.parameters, joint.state.response)[0]
        squares *= scale
        blocks, terms = point.covariance_blocks(), []
        lost = ((point.coefficient_slopes[:, :, 0] @ covariance_root) ** 2).sum(axis=1)
        for term, loading, block in zip(random.terms, joint.loadings, blocks, strict=False):
            # 1. Pool the levels by how much is known of them.
            shares = term.width - np.trace(block[..., 0])
            classes = np.array_split(np.argsort(shares), min(_CLASSES, term.n_levels))
            z, counts = term.view(point.z)[..., 0], np.array([len(own) for own in classes])
            precisions = inverse(np.dstack([block[:, :, own, 0].mean(axis=2) for own in classes]))
            moments = np.dstack([z[:, own] @ z[:, own].T for own in classes])
            squares += scale * (precisions * moments).sum()
            # 2. Take the prior out, and go from z to v.
            back = np.linalg.inv(loading[:, :, 0, 0])[:, :, None] * np.sqrt(scale)
            weights = _sandwich(back, precisions - np.eye(term.width)[:, :, None])
            moments = scale * _sandwich(product(precisions, back), moments)
            traces = np.array([[shares.sum()], [term.view(lost).sum()]])
            terms.append(_Classes(counts, weights, moments, traces))
        return cls(joint.extended.parameters, terms, joint.extended.observations.count, squares)

    def __add__(self, other: Levelwise) -> Levelwise:
        terms = [a + b for a, b in zip(self.terms, other.terms, strict=True)]
        count, squares = self.count + other.count, self.squares + other.squares
        return replace(self, terms=terms, count=count, squares=squares)

    def evaluate(self, theta: Array) -> tuple[Array, Array]:
        """Give ℓ with the coefficients integrated out, and the log prior of C1, up to constants."""
        parameters, state = self.parameters, self.parameters.unpack(theta)
        scale, value, prior = _scale(parameters, state.response), np.zeros(1), np.zeros(1)
        if parameters.scale is not None:
            freedom = self.count - parameters.n_coefficients
            value = -0.5 * (freedom * np.log(scale) + self.squares / scale)
        parts = zip(self.terms, parameters.loadings, state.loadings, strict=True)
        for term, block, loading in parts:
            root, counts, weights = loading / np.sqrt(scale), term.counts, term.weights[..., None]
            loaded, identity = product(weights, root), np.eye(len(root))[:, :, None, None]
            curvature = identity + product(transpose(root), loaded)
            covariance, (whole, lost) = inverse(curvature), term.traces.sum(axis=1)
            fitted = (covariance * _sandwich(root, term.squares[..., None])).sum(axis=(0, 1, 2))
            penalty = (1 - lost / whole) * counts @ _log_det(curvature)
            value = value + 0.5 * (fitted / scale - penalty)
            # The information in the entries of ΛΛ′ is ½ Σ tr(PEPE), where P = (W⁻¹ + ΛΛ′)⁻¹.
            p = (weights - _sandwich(transpose(loaded), covariance)) / scale
            _, a, b = np.nonzero(np.tril(block.patterns))
            pairs = p[a[:, None], a] * p[b[:, None], b] + p[a[:, None], b] * p[b[:, None], a]
            prior = prior + 0.5 * _log_det(counts @ pairs)
            means = (counts @ covariance / counts.sum()).transpose(2, 0, 1)
            prior = prior + sum(few_groups_factor(means[:, own, own]) for own in block.correlated)
        return value, prior


def _scale(parameters: ModelParameters, response: list[Array]) -> Array:
    return np.ones(1) if parameters.scale is None else np.exp(response[0][0])


def _sandwich(outer: Array, inner: Array) -> Array:
    return product(transpose(outer), product(inner, outer))


def _log_det(stack: Array) -> Array:
    diagonal = np.einsum("aa...->a...", semidefinite_cholesky(stack))
    return np.asarray(2 * np.log(diagonal).sum(axis=0))
