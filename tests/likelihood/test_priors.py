"""The priors and the Jacobian, against dense matrices and finite differences."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hglm
from hglm.likelihood.priors import ReferencePriors

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"g": np.repeat(np.arange(6), 5), "t": np.tile(np.arange(5), 6)})
DATA = DATA.assign(x=RNG.normal(1, 2, 30), u=RNG.normal(size=30), z=DATA["g"] % 2)
DATA = DATA.assign(y=RNG.normal(size=30), count=RNG.poisson(3, 30), w=RNG.uniform(0.5, 2, 30))
SAME, SAME_TIME = (np.equal.outer(*[DATA[name].to_numpy()] * 2) for name in ("g", "t"))
X, U, Z, T, W = (DATA[name].to_numpy() for name in "xuztw")
ETA = np.linspace(0, 1, 30)


def slopes(tau):
    matrix = np.array(
        [[tau[0], tau[3], tau[4]], [tau[3], tau[1], tau[5]], [tau[4], tau[5], tau[2]]]
    )
    columns = np.column_stack([np.ones(30), X, U])
    return SAME * (columns @ matrix @ columns.T) + tau[6] * np.eye(30)


# formula, options, and V as a function of the natural dispersions
MODELS = {
    "one-way": ("y ~ 1 + (1|g)", {}, lambda t: t[0] * SAME + t[1] * np.eye(30)),
    "slopes": ("y ~ 1 + (x + u|g)", {}, slopes),
    "crossed and weighted": (
        "y ~ 1 + (1|g) + (1|t)",
        {"var_weights": "w"},
        lambda t: t[0] * SAME + t[1] * SAME_TIME + t[2] * np.diag(1 / W),
    ),
    "dispersion models": (
        "y ~ 1 + (1|g)",
        {"dispersion": "~ u", "random_dispersion": {"g": "~ z"}},
        lambda t: SAME * np.exp(t[0] + t[1] * Z) + np.diag(np.exp(t[2] + t[3] * U)),
    ),
    "negative binomial": (
        "count ~ 1 + (1|g)",
        {"family": "negativebinomial"},
        lambda t: t[0] * SAME + np.diag(np.exp(-ETA) + t[1]),
    ),
    "inverse gamma": (
        "w ~ 1 + (1|g)",
        {"family": "gamma", "random_dist": "inverse_gamma"},
        lambda t: t[0] / (1 + t[0]) * SAME + t[1] * np.eye(30),
    ),
}


def setup(formula, options, deviation=0.8):
    problem = hglm.hglm(formula, DATA, **options).fit(maxiter=1)._problem
    size = problem.parameters.size - 1
    psi = np.random.default_rng(1).normal(-0.3, deviation, (size, 5))
    coordinates = problem.parameters.dispersions

    def theta(psi):
        return np.vstack([np.zeros(psi.shape[1]), coordinates.from_sampling(psi)])

    return problem, coordinates, psi, theta


def priors(problem):
    return ReferencePriors(problem._extended, problem.start, ETA[None, :, None])


def derivatives(function, at):
    steps = 1e-5 * np.eye(len(at))
    return np.array([(function(at + step) - function(at - step)) / 2e-5 for step in steps])


def log_root_information(covariance, at):
    moves = np.linalg.solve(covariance(at), derivatives(covariance, at))
    return 0.5 * np.linalg.slogdet(np.einsum("aij,bji->ab", moves, moves))[1]


def few_groups(tau):
    """Give the log of (|B|^½ / tr(I − B))², where B is the mean of Cov(v | y) over Cov v."""
    covariance = tau[[[0, 3, 4], [3, 1, 5], [4, 5, 2]]]
    groups = np.split(np.column_stack([np.ones(30), X, U]), 6)
    b = np.mean([np.linalg.inv(np.eye(3) + covariance @ z.T @ z / tau[6]) for z in groups], axis=0)
    return np.linalg.slogdet(b)[1] - 2 * np.log(3 - np.trace(b))


pytestmark = pytest.mark.filterwarnings("ignore::hglm.errors.ConvergenceWarning")


@pytest.mark.parametrize("name", MODELS)
def test_jeffreys_is_the_root_of_the_dense_information(name):
    formula, options, covariance = MODELS[name]
    problem, coordinates, psi, theta = setup(formula, options)

    def in_psi(at):
        return covariance(problem.parameters.natural(theta(at[:, None]))[1:, 0])

    dense = [log_root_information(in_psi, at) for at in psi.T]
    if name == "slopes":
        dense = np.add(
            dense, [few_groups(problem.parameters.natural(at)[1:]) for at in theta(psi).T]
        )
    ours = priors(problem).jeffreys(theta(psi)).value + coordinates.sampling_log_jacobian(psi)
    assert np.ptp(ours - dense) < 0.01
    assert np.ptp(dense) > 0.1


def test_jeffreys_has_its_closed_form_from_tiny_to_huge_variances():
    problem, _, _, theta = setup("y ~ 1 + (1|g)", {})
    at = theta(np.array([np.linspace(-12, 8, 11), np.linspace(-1, 1, 11)]))
    lam, phi = problem.parameters.natural(at)[1:]
    ours = priors(problem).jeffreys(at).value - np.log(phi)  # from log φ to φ
    assert np.ptp(ours + np.log(phi * (phi + 5 * lam))) < 0.01


def test_rho_has_the_arcsine_law():
    problem, _, psi, theta = setup("y ~ 1 + ar1(t|g)", {})
    dense = []
    for lam, rho, phi in problem.parameters.natural(theta(psi))[1:].T:
        correlation = SAME * rho ** np.abs(np.subtract.outer(T, T))
        given = log_root_information(
            lambda t, c=correlation: t[0] * c + np.exp(t[1]) * np.eye(30),
            np.array([lam, np.log(phi)]),
        )
        dense.append(given + 0.5 * np.log(1 - rho**2))  # in atanh ρ
    assert np.ptp(priors(problem).jeffreys(theta(psi)).value - dense) < 0.01


def test_c2_is_flat_in_the_users_deviations_and_correlations():
    problem, coordinates, psi, theta = setup("y ~ 1 + (x + u|g)", {})

    def flat(at):
        tau = problem.parameters.natural(theta(at[:, None]))[1:, 0]
        sd = np.sqrt(tau[:3])
        return np.r_[sd, tau[3:6] / (sd[[0, 0, 1]] * sd[[1, 2, 2]]), np.log(tau[6])]

    volumes = [np.linalg.slogdet(derivatives(flat, at))[1] for at in psi.T]
    ours = priors(problem).flat(theta(psi), False).value + coordinates.sampling_log_jacobian(psi)
    assert np.ptp(ours - volumes) < 1e-5


def test_the_coordinates_keep_the_covariance_whatever_the_signs():
    problem, coordinates, _, theta = setup("y ~ 1 + (x + u|g) + (1|t)", {})
    working = np.random.default_rng(2).normal(size=(problem.parameters.size, 6))
    again = theta(coordinates.to_sampling(working[1:]))
    assert_allclose(problem.parameters.natural(again)[1:], problem.parameters.natural(working)[1:])
