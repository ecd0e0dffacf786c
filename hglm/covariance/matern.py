"""A Matérn field at scattered sites: exactly, or past a few thousand by Vecchia's approximation.

Vecchia puts the sites in an order, and takes each to depend on only a few of those before it: its
nearest. The precision is then Σ uu′, with one sparse u for each site. The order is random, and
the field at a site depends on 15 neighbours. Where it is the only random term of a linear model,
the approximation is made for the responses instead, with 30.

The likelihood levels off as the range goes to 0 or ∞. So the range is kept within a factor of at
least 300 of a typical one, which is 0.15 times the diagonal of the sites' box. In the h-confidence
its logarithm has a logistic prior about that.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import spatial

from hglm._support.threads import map_threads
from hglm._support.typing import Array
from hglm.covariance.structures import Structure
from hglm.numerics.linalg import dense
from hglm.numerics.stacks import Groups

SMOOTHNESSES = (0.5, 1.5, 2.5)
EXACT_SITES = 2_000
# Neighbours under Vecchia. Noisy responses screen off the rest less well than the field itself.
FIELD_NEIGHBOURS, RESPONSE_NEIGHBOURS = 15, 30
_JITTER = 1e-8  # added to each variance, or sites that all but coincide would have no precision
_EXACT_KRIGING, _KRIGING_NEIGHBOURS = 500, 60  # past so many sites, a new one uses its nearest
_TYPICAL_SHARE = 0.15  # of the extent of the sites: the middle of the ranges that are tried
_WIDEST, _SHORTEST = 300.0, 0.02  # they reach this multiple of that, and this share of the spacing
_CHUNK = 250_000  # numbers in one stack of neighbourhoods, to stay in the cache
_REMEMBERED = 3  # values of the range whose precisions are kept


def correlation(distances: Array, ranges: Array, nu: float) -> tuple[Array, Array]:
    """Give the correlations and their slopes in the log range. The arguments broadcast."""
    x = distances * (np.sqrt(2 * nu) / ranges)
    decay = np.exp(-x)
    first = x * decay
    if nu == SMOOTHNESSES[0]:
        return decay, first
    decay += first
    if nu == SMOOTHNESSES[1]:
        return decay, np.multiply(first, x, out=first)
    first *= x
    first /= 3
    return decay + first, first * (1 + x)


@dataclass(frozen=True)
class Neighbourhoods:
    """Some sites, each last after its m neighbours. The first sites, with fewer, are padded."""

    members: Array  # (m + 1, n)
    is_real: Array  # (m + 1, n)
    distances: Array  # (pairs, n) between the members, above the diagonal

    @classmethod
    def of(cls, points: Array, members: Array, is_real: Array) -> Neighbourhoods:
        """`points` are the members' coordinates, as (m + 1, n, dimensions)."""
        first, second = np.triu_indices(len(members), 1)
        squares = sum((x[first] - x[second]) ** 2 for x in points.transpose(2, 0, 1).copy())
        return cls(members, is_real, np.sqrt(squares))

    def regress(self, reach: float, nu: float, variance: float, noise: Array) -> Regression:
        """Regress each site on its neighbours, where these variances of noise are added."""
        size, n = self.members.shape
        values, slopes = correlation(self.distances, np.array(reach), nu)
        if not self.is_real.all():
            first, second = np.triu_indices(size, 1)
            are_real = self.is_real[first] & self.is_real[second]
            values, slopes = values * are_real, slopes * are_real
        root = np.empty((size, size, n))
        for j, row in enumerate(_by_row(values, size)):
            np.multiply(row, variance, out=root[j, j + 1 :])
        dense.diagonal(root)[...] = variance + noise
        dense.factorise(root)
        last = np.zeros((size, 1, n))
        last[-1] = 1
        return Regression(root, dense.solve(root, last, transpose=False)[:, 0], slopes)


@dataclass(frozen=True)
class Regression:
    """Each site's u, such that u′(its neighbourhood's values) are independent with variance one."""

    root: Array  # (m + 1, m + 1, n) the upper Cholesky factor R of a neighbourhood's covariance
    weights: Array  # (m + 1, n) u
    slopes: Array  # of the correlations in the log range, laid out as the distances are

    def range_products(self) -> Array:
        """Multiply u by the slope of the correlation matrix."""
        u, products = self.weights, np.zeros_like(self.weights)
        for j, row in enumerate(_by_row(self.slopes, len(u))):
            products[j] += np.einsum("kn,kn->n", row, u[j + 1 :])
            products[j + 1 :] += row * u[j]
        return products

    def changes(self, products: Array) -> tuple[Array, Array]:
        """Differentiate u, given the slopes of the covariance times u, as (m + 1, c, n).

        Also give R⁻ᵀ·products, whose last row is the slope of the log conditional variance.
        """
        whitened = dense.solve(self.root, products, transpose=True)
        halved = -whitened
        halved[-1] *= 0.5
        return dense.solve(self.root, halved, transpose=False), whitened


class Matern(Structure):
    """Unit variances, and a correlation that falls with the distance over the range."""

    name, title = "matern", "Matérn"
    has_unit_variance = has_distances = True
    _state = ("sites", "nu")

    def __init__(self, sites: Array, nu: float) -> None:
        self.sites, self.nu = np.asarray(sites, float), float(nu)
        self.n_levels, self.is_exact = len(self.sites), len(self.sites) <= EXACT_SITES
        self._tree = spatial.KDTree(self.sites)
        spacing = np.median(self._tree.query(self.sites, 2)[0][:, 1])
        typical = _TYPICAL_SHARE * float(np.linalg.norm(np.ptp(self.sites, axis=0)))
        span = max(_WIDEST, typical / (_SHORTEST * spacing))
        self.bounds = typical / span, typical * span
        self._precisions: dict[bytes, _Precision] = {}

    @property
    def description(self) -> str:
        return f"{self.title} with nu = {self.nu:g}" + ", by Vecchia" * (not self.is_exact)

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        assert self.bounds is not None
        return {"range": self.bounds}

    @property
    def rows(self) -> Array:  # type: ignore[override]
        return self._pairs[0]

    @property
    def cols(self) -> Array:  # type: ignore[override]
        return self._pairs[1]

    @cached_property
    def distances(self) -> Array:
        return np.asarray(spatial.distance.cdist(self.sites, self.sites))

    def at_share(self, share: Array | float) -> Array:
        return np.reshape(np.sqrt(np.prod(self.ranges["range"])) * np.exp(share), (1, 1))

    def precision(self, rho: Array | None) -> tuple[Array, Array]:
        return self._at(rho).entries

    def precision_slope(self, rho: Array | None) -> tuple[Array, Array]:
        return self._at(rho).slopes

    def log_det(self, rho: Array | None) -> tuple[Array, Array]:
        return self._at(rho).log_det

    def neighbourhoods(self, size: int) -> list[Neighbourhoods]:
        """Give each site its nearest among those before it, in a fixed random order."""
        order = np.random.default_rng(0).permutation(self.n_levels)
        earlier = _nearest_earlier(self.sites[order], size)
        members = order[np.vstack([earlier.T, np.arange(self.n_levels)])]
        is_real = np.vstack([earlier.T >= 0, np.ones(self.n_levels, bool)])
        members = np.where(is_real, members, members[-1])

        def gather(some: slice) -> Neighbourhoods:
            own = members[:, some]
            return Neighbourhoods.of(self.sites[own], own, is_real[:, some])

        return map_threads(gather, list(_chunks(self.n_levels, size + 1)))

    @property
    def n_kriging(self) -> int:
        """How many fitted sites a new one is written in."""
        return self.n_levels if self.n_levels <= _EXACT_KRIGING else _KRIGING_NEIGHBOURS

    def krige(self, rho: Array | None, sites: Array) -> tuple[Array, Array, Array]:
        """Write the field at new sites in terms of the fitted ones, as `AR1.bridge` does."""
        assert rho is not None
        if self.n_kriging == self.n_levels:
            ranges = rho[0][:, None, None]
            links = correlation(spatial.distance.cdist(self.sites, sites), ranges, self.nu)[0]
            weights = np.linalg.solve(self.covariances(rho[0])[0], links)
            index = np.broadcast_to(np.arange(self.n_levels)[:, None], links.shape[1:])
            rest = 1 - (weights * links).sum(axis=1).T
            return index, weights.transpose(1, 2, 0), np.maximum(rest, 0)

        index = self._tree.query(sites, self.n_kriging)[1].T

        def regress(some: slice) -> Array:
            points = np.concatenate([self.sites[index[:, some]], sites[None, some]])
            own = Neighbourhoods.of(points, points[..., 0], np.ones(1, bool))
            return np.stack(
                [own.regress(x, self.nu, 1.0, np.array(_JITTER)).weights for x in rho[0]], 2
            )

        u = np.concatenate(map_threads(regress, list(_chunks(len(sites), len(index)))), axis=1)
        return index, -u[:-1] / u[-1], u[-1] ** -2.0

    def covariances(self, ranges: Array) -> tuple[Array, Array]:
        """Give the correlation matrix and its slope in the log range, each as (B, L, L)."""
        values, slopes = correlation(self.distances, ranges[:, None, None], self.nu)
        np.einsum("bii->bi", values)[...] += _JITTER
        return values, slopes

    @cached_property
    def _field_neighbourhoods(self) -> list[Neighbourhoods]:
        return self.neighbourhoods(FIELD_NEIGHBOURS)

    @cached_property
    def _pairs(self) -> tuple[Array, Array, Groups | None]:
        """The entries off the diagonal, and under Vecchia where each product in uu′ belongs."""
        size = self.n_levels
        if self.is_exact:
            return *np.triu_indices(size, 1), None
        members = np.hstack([part.members for part in self._field_neighbourhoods])
        first, second = (members[side] for side in np.triu_indices(len(members)))
        low, high = np.minimum(first, second).ravel(), np.maximum(first, second).ravel()
        keys, codes = np.unique(
            np.where(low == high, low - size, low * size + high), return_inverse=True
        )
        return *np.divmod(keys[size:], size), Groups(codes, len(keys))

    def _at(self, rho: Array | None) -> _Precision:
        assert rho is not None
        known, key = self._precisions, rho.tobytes()
        if (found := known.get(key)) is None:
            found = (_Exact if self.is_exact else _Vecchia)(self, rho[0])
            self._precisions = dict([*known.items(), (key, found)][-_REMEMBERED:])
        return found


class _Exact:
    """Q = K⁻¹ at a batch of ranges, with dQ = −Q·dK·Q."""

    def __init__(self, field: Matern, ranges: Array) -> None:
        self._field, self._ranges = field, ranges
        matrices, self._slopes = field.covariances(ranges)
        self._inverse, log_det = dense.inverse(matrices)
        self.entries = self._laid_out(self._inverse)
        self.log_det = -log_det, -np.einsum("bij,bij->b", self._inverse, self._slopes) / ranges

    @cached_property
    def slopes(self) -> tuple[Array, Array]:
        diagonal, off = self._laid_out(self._inverse @ self._slopes @ self._inverse)
        return -diagonal / self._ranges, -off / self._ranges

    def _laid_out(self, matrices: Array) -> tuple[Array, Array]:
        off = matrices[:, self._field.rows, self._field.cols].T
        return np.einsum("bii->ib", matrices).copy(), off


class _Vecchia:
    """Q = Σ uu′ at a batch of ranges."""

    def __init__(self, field: Matern, ranges: Array) -> None:
        self._field = field

        def regress(part: Neighbourhoods) -> Array:
            found = []
            for reach in ranges:
                regression = part.regress(reach, field.nu, 1.0, np.array(_JITTER))
                slopes = regression.changes(regression.range_products()[:, None])[0][:, 0]
                found.append([regression.weights, slopes / reach])
            return np.moveaxis(np.array(found), 0, -1)

        u, du = np.concatenate(map_threads(regress, field._field_neighbourhoods), axis=2)
        self._u, self._du = u, du
        self._first, self._second = np.triu_indices(len(u))
        self.entries = self._summed(u[self._first] * u[self._second])
        self.log_det = 2 * np.log(u[-1]).sum(axis=0), 2 * (du[-1] / u[-1]).sum(axis=0)

    @cached_property
    def slopes(self) -> tuple[Array, Array]:
        u, du, first, second = self._u, self._du, self._first, self._second
        return self._summed(u[first] * du[second] + du[first] * u[second])

    def _summed(self, products: Array) -> tuple[Array, Array]:
        entries = self._field._pairs[2]
        assert entries is not None
        sums = entries.sum(products.reshape(-1, products.shape[2]))
        return sums[: self._field.n_levels], sums[self._field.n_levels :]


_Precision = _Exact | _Vecchia


def _by_row(upper: Array, size: int) -> list[Array]:
    """Split the entries above a diagonal into the rows of their matrix."""
    return np.split(upper, np.cumsum(np.arange(size - 1, 0, -1)))


def _chunks(count: int, size: int) -> Iterator[slice]:
    step = max(_CHUNK // size**2, 4 * size)
    return (slice(start, start + step) for start in range(0, count, step))


def _nearest_earlier(points: Array, size: int) -> Array:
    """Give each point's nearest among those before it, as (n, size), padded with −1."""
    nearest, start = np.full((len(points), size), -1), 1
    while start < len(points):
        # In a random order, most of the nearest among a few more points are earlier ones.
        stop = min(len(points), start + max(start // 4, size))
        tree, pending, count = spatial.KDTree(points[:stop]), np.arange(start, stop), size
        while len(pending):
            count = min(count * 3 // 2 + 1, stop)
            found = tree.query(points[pending], np.arange(1, count + 1))[1]
            is_earlier = found < pending[:, None]
            is_done = is_earlier.sum(axis=1) >= np.minimum(size, pending)
            first = np.argsort(~is_earlier, axis=1, kind="stable")[:, :size]
            chosen = np.take_along_axis(np.where(is_earlier, found, -1), first, axis=1)
            nearest[pending[is_done], : chosen.shape[1]] = chosen[is_done]
            pending = pending[~is_done]
        start = stop
    return nearest
