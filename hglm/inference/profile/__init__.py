"""The profile likelihood of θ, and the normalised profile h-likelihood of a random unknown."""
