from dataclasses import dataclass

import numpy as np
from numpy.testing import assert_allclose

from hglm.numerics.newton import fall_below, maximise_batch


@dataclass
class Peak:
    """−√(1 + (x − centre)²), on which a whole Newton step from afar overshoots ever further."""

    position: np.ndarray
    centre: np.ndarray
    edge: float = np.inf

    @property
    def value(self):
        heights = -np.hypot(1, self.position - self.centre)
        return np.where(self.position < self.edge, heights, np.nan)

    def newton_step(self):
        distance = self.centre - self.position
        step = distance * (1 + distance**2)
        return step, np.abs(step)

    def at(self, position):
        return Peak(position, self.centre, self.edge)

    def fall(self, start):
        return fall_below(self.value, start.value, 1e-14)


def test_each_member_retreats_by_itself():
    centres = np.array([0.0, 0.5, -3, 40])
    point, found = maximise_batch(Peak(np.zeros(4), centres), 1e-9)
    assert found.all()
    assert_allclose(point.position, centres, atol=1e-9)


def test_members_with_no_maximum_fail_alone():
    point, found = maximise_batch(Peak(np.zeros(3), np.array([0.5, 1.5, np.nan]), edge=1.0), 1e-9)
    assert found.tolist() == [True, False, False]
    assert_allclose(point.position[:2], [0.5, 1], atol=0.01)


def test_the_steps_are_limited():
    assert not maximise_batch(Peak(np.zeros(1), np.array([40.0])), 1e-9, most_steps=2)[1].any()
