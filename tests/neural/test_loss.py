import itertools

import numpy as np
import pytest
import torch
from torch.nn.utils import parameters_to_vector

from hglm.errors import DataError
from hglm.neural import GaussianLoss, PoissonGammaLoss
from tests.neural.losses import GROUPS, KINDS, correlation, small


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


@pytest.mark.parametrize("shape", [(11,), (11, 1)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_regress_is_generalised_least_squares_for_any_network_output(shape, dtype):
    loss, output = small("ar1")
    output, columns = output.to(dtype), np.column_stack([np.ones(11), np.arange(11)])
    found = loss.estimates()
    covariance = found["variance"] * correlation(found["rho"])[np.ix_(GROUPS, GROUPS)]
    covariance += np.diag(found["scale"] / loss.weights.numpy())
    weighted = np.linalg.solve(covariance, columns).T
    expected = np.linalg.solve(weighted @ columns, weighted @ (loss.y - output).numpy())
    step = loss.regress(output.reshape(shape), torch.tensor(columns, dtype=dtype))
    np.testing.assert_allclose(step, expected, rtol=1e-9)


def test_regress_keeps_an_error_in_the_constant_out_of_the_variance():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(40, 1)) + rng.normal(size=(40, 8))
    loss, output = GaussianLoss(y.ravel(), np.repeat(np.arange(40), 8)), torch.full((320, 1), 5.0)
    loss.maximize(output)
    assert loss.variance > 20
    loss.maximize(output + loss.regress(output, torch.ones(320, 1)))
    # The maximum likelihood estimate of a balanced one-way layout.
    expected = y.mean(axis=1).var() - y.var(axis=1, ddof=1).mean() / 8
    assert loss.variance.item() == pytest.approx(expected, rel=1e-5)


def test_a_zero_variance_is_reached_and_is_no_trap():
    groups, y = np.repeat(np.arange(10), 2), np.tile([1.0, 3.0], 10)
    for loss, flat in [(GaussianLoss(y, groups), 2.0), (PoissonGammaLoss(y, groups), np.log(2))]:
        loss.maximize(torch.full((20,), flat))
        assert loss.variance < 1e-8
        loss.maximize(torch.tensor(flat + 3 * np.cos(groups)))
        assert loss.variance > 1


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
        (lambda: GaussianLoss([1, 2], [0, 1]).regress(torch.zeros(2), torch.ones(2)), "columns"),
        (lambda: PoissonGammaLoss([1, 2], [0, 1]).maximize(torch.full((2,), 1e4)), "diverged"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(DataError, match=message):
        build()
