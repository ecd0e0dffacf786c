from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from hglm.distributed import shuffle
from hglm.distributed.parts import Parts


@pytest.mark.parametrize(("n_frames", "n_homes"), [(1, 1), (7, 3), (2, 10), (30, 28)])
def test_each_row_arrives_in_order_through_any_number_of_stages(monkeypatch, n_frames, n_homes):
    monkeypatch.setattr(shuffle, "FAN", 3)
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"label": pd.Categorical(rng.choice(["b", "a"], 60), ["b", "a"]), "row": np.arange(60)},
        index=rng.integers(9, size=60),
    )
    homes = rng.integers(n_homes, size=60)
    ends = np.r_[0, np.sort(rng.integers(60, size=n_frames - 1)), 60]
    frames = [table.assign(**{shuffle.HOME: homes})[a:b] for a, b in pairwise(ends)]
    arrived = shuffle.shuffle(Parts.of(frames), n_homes).gather()
    assert len(arrived) == n_homes
    for home, frame in enumerate(arrived):
        pd.testing.assert_frame_equal(frame, table[homes == home])
