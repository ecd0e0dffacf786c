"""Exact confidence and predictive distributions for one parameter θ and one random unknown u."""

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
