"""Exact confidence and predictive distributions for one parameter θ and one random unknown u.

`future_value` and `realised_value` find quantiles by root finding, densities by finite differences,
and the second marginal by adaptive quadrature. For tail probabilities down to 10⁻⁵, the tests hold
probabilities and quantiles to a relative error of 10⁻⁷ in probability, and densities to 10⁻⁶.

A distribution function near 1 has few digits to spare. So quantiles and logarithms in a tail of
less than 10⁻¹¹ get a warning, and densities there may round to 0. Moments extend each tail as a
power law beyond a probability of about 10⁻⁹, with a warning if that supplies over 1% of the answer.
The two exponential models have closed forms, and are free of all this.
"""

from hglm.confidence.constructions import future_value, realised_value
from hglm.confidence.distributions import ConfidenceDistribution, JointConfidence
from hglm.confidence.exponential import exponential_future, exponential_realised

__all__ = [
    "ConfidenceDistribution",
    "JointConfidence",
    "exponential_future",
    "exponential_realised",
    "future_value",
    "realised_value",
]
