import numpy as np
import torch

from hglm.neural.learner import batches


def test_batches_hold_every_row_once_and_none_is_short():
    parts = list(batches(1025, 512, np.random.default_rng(0)))
    assert [len(part) for part in parts] == [342, 342, 341]
    assert sorted(torch.cat(parts).tolist()) == list(range(1025))
