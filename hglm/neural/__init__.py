"""Hierarchical models with a neural network as the mean, trained by mini-batches."""

try:
    import torch  # noqa: F401
except ImportError as error:
    raise ModuleNotFoundError(
        f'hglm.neural needs PyTorch ({error}). Install it with: pip install "hglm[neural]"',
        name="torch",
    ) from error

from hglm.neural.gaussian import GaussianLoss
from hglm.neural.loss import HLikelihoodLoss
from hglm.neural.model import NeuralHGLM
from hglm.neural.poisson import PoissonGammaLoss
from hglm.neural.results import NeuralResults, load

__all__ = [
    "GaussianLoss",
    "HLikelihoodLoss",
    "NeuralHGLM",
    "NeuralResults",
    "PoissonGammaLoss",
    "load",
]
