"""The marginal likelihood, in closed form or by integration. Arrays only.

Every array carries a trailing batch axis B, so that many values of θ cost one call.
"""
