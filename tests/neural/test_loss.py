import itertools

import mpmath
import numpy as np
import pytest
import torch
from scipy import integrate, optimize, stats
from torch.nn.utils import parameters_to_vector

from hglm.covariance.structures import AR1
from hglm.errors import DataError
from hglm.neural import GaussianLoss, PoissonGammaLoss

# Two series with gaps; level 3 has no rows.
SERIES, TIMES = np.array([0, 0, 0, 0, 1, 1]), np.array([1, 2, 5, 6, 2, 4])
GROUPS = np.array([0, 0, 1, 2, 2, 2, 4, 5, 5, 0, 4])
KINDS = ["independent", "ar1", "poisson"]


def small(kind):
    """A loss at an arbitrary point, and an output for its 11 rows."""
    rng = np.random.default_rng(1)
    if kind == "poisson":
        loss = PoissonGammaLoss(rng.poisson(9, 11), GROUPS)
    else:
        time = {"times": TIMES, "series": SERIES} if kind == "ar1" else {}
        weights = rng.uniform(0.5, 2, 11)
        loss = GaussianLoss(rng.normal(size=11) + GROUPS, GROUPS, var_weights=weights, **time)
    for parameter in loss.parameters():
        parameter.data.copy_(torch.as_tensor(rng.normal(-0.3, 0.3, parameter.shape)))
    return loss, torch.tensor(rng.normal(size=11))


def correlation(rho, series=SERIES, times=TIMES):
    return (series[:, None] == series) * rho ** np.abs(times[:, None] - times)


def gradient(loss, output, rows):
    output = output.clone().requires_grad_()
    value = loss(output[rows], rows)
    return parameters_to_vector(torch.autograd.grad(value, [output, *loss.parameters()]))


@pytest.mark.parametrize("kind", KINDS)
def test_batch_gradients_average_to_the_full_gradient(kind):
    loss, output = small(kind)
    full = gradient(loss, output, torch.arange(11))
    batches = torch.tensor(np.random.default_rng(0).permutation(11)).split(4)
    assert [len(rows) for rows in batches] == [4, 4, 3]
    weighted = sum(len(rows) / 11 * gradient(loss, output, rows) for rows in batches)
    torch.testing.assert_close(weighted, full, rtol=1e-12, atol=1e-13)
    # A short batch is unbiased on its own, over all the ways to draw it.
    pairs = [gradient(loss, output, torch.tensor(p)) for p in itertools.combinations(range(11), 2)]
    torch.testing.assert_close(torch.stack(pairs).mean(0), full, rtol=1e-12, atol=1e-13)
    assert not torch.allclose(pairs[0], full)


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_match_finite_differences(kind):
    loss, output = small(kind)
    names, values = zip(*loss.named_parameters(), strict=True)

    def value(output, *point):
        return torch.func.functional_call(loss, dict(zip(names, point, strict=True)), output)

    assert torch.autograd.gradcheck(value, (output.requires_grad_(), *values))


@pytest.mark.parametrize("kind", ["independent", "ar1"])
def test_gaussian_loss_is_the_joint_density_plus_the_modification(kind):
    loss, output = small(kind)
    y, v, z = loss.y.numpy(), loss.effects.detach().numpy(), np.eye(6)[GROUPS]
    noise = loss.scale.item() / loss.weights.numpy()
    prior = loss.variance.item() * correlation(loss.rho.item() if kind == "ar1" else 0.0)
    joint = stats.norm.logpdf(y, output.numpy() + z @ v, np.sqrt(noise)).sum()
    joint += stats.multivariate_normal(cov=prior).logpdf(v)
    posterior = np.linalg.inv(np.linalg.inv(prior) + z.T @ (z / noise[:, None]))
    modification = -stats.multivariate_normal(cov=posterior).logpdf(np.zeros(6))
    assert -11 * loss(output).item() == pytest.approx(joint + modification, rel=1e-12)
    np.testing.assert_allclose(loss.posterior().spread, posterior.diagonal(), rtol=1e-12)


def test_ar1_precision_is_the_one_that_the_core_uses():
    loss, _ = small("ar1")
    ours = loss._curvature(torch.tensor(0.0), loss.rho.detach())
    core = AR1(SERIES, TIMES)
    diagonal, off = core.precision(loss.rho.item())
    np.testing.assert_allclose(ours.diagonal, diagonal[:, 0], rtol=1e-13)
    np.testing.assert_allclose(ours.beside[core.rows], off[:, 0], rtol=1e-13)


@pytest.mark.parametrize(("rho", "step"), [(0.8, 1), (-0.7, 1), (0.9, 2), (0.99, 30)])
def test_maximize_finds_the_maximum_of_the_dense_likelihood(rho, step):
    rng, times = np.random.default_rng(2), step * np.arange(25)
    groups, series = rng.integers(25, size=70), np.zeros(25)
    v = np.linalg.cholesky(4 * correlation(rho, series, times)) @ rng.normal(size=25)
    y = v[groups] + rng.normal(size=70)

    def dense(point):
        within = correlation(np.tanh(point[2]), series, times)[np.ix_(groups, groups)]
        covariance = np.exp(point[0]) * within + np.exp(point[1]) * np.eye(70)
        quadratic = y @ np.linalg.solve(covariance, y)
        return (quadratic + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2

    best = optimize.minimize(dense, [np.log(4), 0, np.arctanh(rho)])
    loss = GaussianLoss(y, groups, times=times)
    assert loss.maximize(torch.zeros(70)) == pytest.approx(-best.fun, abs=1e-7)
    assert 70 * loss(torch.zeros(70)).item() == pytest.approx(best.fun, abs=1e-7)
    expected = {
        "variance": np.exp(best.x[0]),
        "scale": np.exp(best.x[1]),
        "rho": np.tanh(best.x[2]),
    }
    assert loss.estimates() == pytest.approx(expected, rel=1e-4)


def test_poisson_maximum_is_the_integral_over_the_effects():
    loss, output = small("poisson")
    value, y, mean = loss.maximize(output), loss.y.numpy(), output.exp().numpy()

    def integral(variance):
        def level(u, rows):
            prior = stats.gamma.pdf(u, 1 / variance, scale=variance)
            return prior * stats.poisson.pmf(y[rows, None], mean[rows, None] * u).prod(axis=0)

        v = np.linspace(-6, 6, 2001)
        areas = [
            integrate.trapezoid(level(np.exp(v), g == GROUPS) * np.exp(v), v) for g in set(GROUPS)
        ]
        return np.log(areas).sum()

    variance = loss.variance.item()
    assert value == pytest.approx(integral(variance), abs=1e-8)
    assert value == pytest.approx(-11 * loss(output).item(), abs=1e-10)
    assert value > max(integral(variance * 0.99), integral(variance * 1.01))


@pytest.mark.parametrize("variance", [1e-10, 1e-4, 1 / 29, 1 / 31, 50.0])
def test_poisson_level_terms_keep_their_precision(variance):
    loss = PoissonGammaLoss([7], [0])
    loss.log_variance.data.fill_(np.log(variance))
    with mpmath.workdps(50):
        a = 1 / mpmath.mpf(variance)
        prior = a * mpmath.log(a) - mpmath.loggamma(a) - a
        expected = float(prior + (7 + a) + mpmath.loggamma(7 + a) - (7 + a) * mpmath.log(7 + a))
    assert loss.level_terms().item() == pytest.approx(expected, abs=1e-13)


@pytest.mark.parametrize("kind", KINDS)
def test_joint_adam_reaches_the_maximum_and_keeps_the_variance(kind):
    rng = np.random.default_rng(3)
    groups, times = np.repeat(np.arange(60), 5), np.arange(60)
    v = np.linalg.cholesky(correlation(0.6, 0 * times, times)) @ rng.normal(size=60)
    if kind == "poisson":
        loss = PoissonGammaLoss(rng.poisson(np.exp(v[groups])), groups)
    else:  # in units far from 1
        y = 1e3 * (v[groups] + rng.normal(size=300))
        loss = GaussianLoss(y, groups, times=times if kind == "ar1" else None)
    adam, output = torch.optim.Adam(loss.parameters()), torch.zeros(300)
    for epoch in range(80):
        adam.param_groups[0]["lr"] = 0.08 * (1 - epoch / 80)
        for rows in torch.tensor(rng.permutation(300)).split(100):
            adam.zero_grad()
            loss(output[rows], rows).backward()
            adam.step()
    by_adam = loss.estimates()
    loss.maximize(output)
    assert by_adam == pytest.approx(loss.estimates(), rel=0.03)


def test_a_zero_variance_is_reached_and_is_no_trap():
    groups, y = np.repeat(np.arange(10), 2), np.tile([1.0, 3.0], 10)
    for loss, flat in [(GaussianLoss(y, groups), 2.0), (PoissonGammaLoss(y, groups), np.log(2))]:
        loss.maximize(torch.full((20,), flat))
        assert loss.variance < 1e-8
        loss.maximize(torch.tensor(flat + 3 * np.cos(groups)))
        assert loss.variance > 1


def test_a_hundred_thousand_levels_need_no_dense_matrix():
    rng, levels = np.random.default_rng(4), np.arange(100_000)
    loss = GaussianLoss(rng.normal(size=100_000), levels, times=levels)
    loss(torch.zeros(5, 1), torch.arange(5)).backward()
    assert loss.atanh_rho.grad.isfinite()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: GaussianLoss([1, np.nan], [0, 1]), "missing or infinite"),
        (lambda: GaussianLoss([1, 2], ["a", "b"]), "factorize"),
        (lambda: GaussianLoss([1, 2], [0, -1]), "from 0"),
        (lambda: GaussianLoss([1, 2], [0, 0.5]), "whole"),
        (lambda: GaussianLoss([1, 2], [0]), "vector of 2"),
        (lambda: GaussianLoss([1, 2], [0, 1], times=[2, 1]), "in order"),
        (lambda: GaussianLoss([1, 2], [0, 1], series=[0, 0]), "needs `times`"),
        (lambda: GaussianLoss([1, 2], [0, 1], var_weights=[0, 1]), "positive"),
        (lambda: PoissonGammaLoss([1, 2.5], [0, 1]), "counts"),
        (lambda: GaussianLoss([1, 2], [0, 1])(torch.zeros(2, 2)), "one number for each"),
        (lambda: GaussianLoss([1, 2], [0, 1])(torch.zeros(1)), "one number for each"),
        (lambda: PoissonGammaLoss([1, 2], [0, 1]).maximize(torch.full((2,), 1e4)), "diverged"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(DataError, match=message):
        build()
