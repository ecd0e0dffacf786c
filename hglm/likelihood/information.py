"""The information in the covariances of a linear mixed model, or of a working one, at one θ.

A change E of a term's Λ changes V by ZΛ·S·Λ′Z′, where S = F + F′ and F = Λ⁻¹E. With z at its mode
and M = Λ′Z′V⁻¹ZΛ = Q − QH⁻¹Q, two such changes have

    the observed information  2·average − expected − ⟨G, FF′ + FF′⟩,
    the average information   ½ (Sz)′M(Sz)          (Gilmour, Thompson and Cullis, 1995),
    the expected information  ½ tr(MSMS),

where G is Λ′ times the slope of ℓ in ΛΛ′, times Λ. The average takes one solve for each change.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from hglm._support.typing import Array
from hglm.design.parameters import ModelParameters
from hglm.design.random_part import RandomPart
from hglm.design.terms import Prior
from hglm.numerics.linalg import Cholesky

_LEAST_ROOT = 1e-4  # a working singular value of Λ, below which M is lost in rounding


@dataclass(frozen=True)
class Changes:
    """F for each working value of each term's Λ, as (values, k, k)."""

    random: RandomPart
    relative: list[Array]

    @classmethod
    def at(cls, random: RandomPart, parameters: ModelParameters, theta: Array) -> Changes | None:
        """Give None unless each term has one Λ, which is clear of singular, and no ρ."""
        relative = []
        if any(parameters.correlations) or not random.terms:
            return None
        for block in parameters.loadings:
            if not block.may_vanish:
                return None
            slopes = block.slopes
            root = np.tensordot(theta[parameters.spans[block]], slopes, 1)
            if not np.linalg.svd(root, compute_uv=False)[-1] > _LEAST_ROOT * slopes.max():
                return None
            relative.append(np.linalg.solve(root, slopes))
        return cls(random, relative)

    def times(self, nodes: Array) -> Array:
        """Give S·nodes for each change, as (nodes, values)."""
        moved, start = np.zeros((sum(map(len, self.relative)), len(nodes))), 0
        for term, own in zip(self.random.terms, self.relative, strict=True):
            products = np.dot(_symmetric(own).reshape(-1, term.width), term.view(nodes))
            moved[start : start + len(own), term.span] = products.reshape(len(own), -1)
            start += len(own)
        return moved.T

    def average(self, factor: Cholesky, priors: Sequence[Prior], z: Array) -> tuple[Array, ...]:
        """Give the average information, (Sz)′Qz, and H⁻¹QSz, for z shaped (nodes,)."""
        pairs = zip(self.random.terms, priors, strict=True)
        pulled = np.empty_like(z)
        for term, prior in pairs:
            term.view(pulled)[...] = -prior.log_density(term.view(z)[..., None], 1)[1][..., 0]
        left, right = self.times(z), self.times(pulled)
        solved = factor.solve(right)
        return 0.5 * (right.T @ left - right.T @ solved), pulled @ left, solved

    def second_order(self, slopes: Sequence[Array]) -> Array:
        """Give ⟨G, FF′ + FF′⟩, from each term's G."""
        pairs = zip(self.relative, slopes, strict=True)
        halves = block_diag(*(np.einsum("ab,iac,jbc->ij", g, own, own) for own, g in pairs))
        return np.asarray(halves + halves.T)

    def in_all_of_v(self) -> Array:
        """Give the move of the working values that has S = I in every term."""
        flat = (_symmetric(own).reshape(len(own), -1).T for own in self.relative)
        pairs = zip(flat, self.random.terms, strict=True)
        return np.hstack([np.linalg.lstsq(x, np.eye(t.width).ravel())[0] for x, t in pairs])

    def expected(self, factor: Cholesky) -> tuple[Array, Array]:
        """Give the expected information and tr(MS), for one term whose levels are independent."""
        (own,), (block,) = self.relative, self.random.blocks(factor.selected_inverse())
        k, changes = len(block), _symmetric(own)
        shares = (np.eye(k)[:, :, None] - block[..., 0]).reshape(k * k, -1)
        squares = (shares @ shares.T).reshape(k, k, k, k)
        expected = 0.5 * np.einsum("abcd,ibc,jda->ij", squares, changes, changes)
        return expected, np.tensordot(changes, shares.sum(axis=1).reshape(k, k))


def _symmetric(changes: Array) -> Array:
    return np.asarray(changes + changes.transpose(0, 2, 1))
