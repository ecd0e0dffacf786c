"""Families whose derivatives are written by hand."""

import numpy as np
import pytest
from scipy import stats

import hglm
from hglm.errors import ModelError
from hglm.families import Family
from hglm.families.links import Identity

DF = 4.5  # close to its estimate for this table


class Student(Family):
    """Its kernel is not proportional to 1/φ, and it does not say how φ enters."""

    name, links, mean_range = "t4", (Identity,), (-np.inf, np.inf)

    def variance(self, mu, phi):
        return np.full(np.shape(mu), DF / (DF - 2))

    def cdf(self, y, mu, phi, var_weights):
        return stats.t.cdf(y, DF, mu, np.sqrt(phi))

    def _draw(self, rng, mu, phi, weights):
        return mu + np.sqrt(phi) * rng.standard_t(DF, mu.shape)

    def _prepare(self, y, weights, frequency):
        return y, frequency

    def _kernel(self, rows, eta, phi, order):
        _, y, frequency = rows
        r, c = y - eta, DF * phi
        total = c + r**2
        terms = [
            -0.5 * np.log(total / c),
            r / total,
            (r**2 - c) / total**2,
            2 * r * (r**2 - 3 * c) / total**3,
        ]
        return [(DF + 1) * frequency * term for term in terms[: order + 1]]

    def _constant(self, y, weights, phi):
        return stats.t.logpdf(0, DF) - 0.5 * np.log(phi) + 0 * y, -0.5

    def _validate(self, y, weights, name):
        pass


class WrongSign(Student):
    def _kernel(self, rows, eta, phi, order):
        terms = super()._kernel(rows, eta, phi, order)
        return [*terms[:3], *(-term for term in terms[3:])]


class WrongScale(Student):
    def _scale_derivatives(self, rows, eta, phi, order):
        return [-term for term in self._kernel(rows, eta, phi, order)]


class WrongConstant(Student):
    def _constant(self, y, weights, phi):
        return super()._constant(y, weights, phi)[0], 0.0


def model(family):
    data = hglm.datasets.load("sleepstudy")
    return hglm.hglm("Reaction ~ Days + (1|Subject)", data, family=family)


def test_no_inherited_derivative_is_wrong():
    # The maximum on a fine grid, with the degrees of freedom free, is at 4.5013.
    assert model(Student).fit().llf == pytest.approx(-891.1675, abs=2e-3)


@pytest.mark.parametrize(
    ("family", "variables"),
    [(WrongSign, "eta and eta and eta"), (WrongScale, "scale"), (WrongConstant, "scale")],
)
def test_a_wrong_derivative_is_refused(family, variables):
    with pytest.raises(ModelError, match=f"derivative in {variables} is wrong"):
        model(family)
