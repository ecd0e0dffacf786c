import numpy as np
import pytest
import torch
from scipy import optimize, stats

from hglm.covariance.structures import AR1
from hglm.neural import GaussianLoss
from tests.neural.losses import GROUPS, SERIES, TIMES, correlation, small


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
    np.testing.assert_allclose(loss.posterior().variance, posterior.diagonal(), rtol=1e-12)


def test_ar1_precision_is_the_one_that_the_core_uses():
    loss, _ = small("ar1")
    ours = loss._curvature(torch.tensor(0.0), loss.rho.detach())
    core = AR1(SERIES, TIMES)
    diagonal, off = core.precision(loss.rho.item())
    np.testing.assert_allclose(ours.diagonal, diagonal[:, 0], rtol=1e-13)
    np.testing.assert_allclose(ours.off[core.rows], off[:, 0], rtol=1e-13)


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


def test_a_hundred_thousand_levels_need_no_dense_matrix():
    rng, levels = np.random.default_rng(4), np.arange(100_000)
    loss = GaussianLoss(rng.normal(size=100_000), levels, times=levels)
    loss(torch.zeros(5, 1), torch.arange(5)).backward()
    assert loss.atanh_rho.grad.isfinite()
