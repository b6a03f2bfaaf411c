"""The loops alone, on one scalar equation and with no arrays."""

import math
from types import SimpleNamespace

import pytest

from pdaspk._control.causes import Cause
from pdaspk._initial.newton import DampedNewton
from pdaspk._initial.options import Initial
from pdaspk._initial.system import NewtonStep

CONTROLS = Initial(smallest_step=1e-11)
WEIGHT = 1e-6


class Scalar:
    """A direct method for f(z) = 0, which records its set-ups and trials."""

    linear = SimpleNamespace(is_direct=True, has_setup=True)

    def __init__(self, function, derivative, guess):
        self.function, self.derivative, self.guess, self.z = function, derivative, guess, guess
        self.setups, self.lengths = [], []

    def update_weights(self):
        pass

    def max_step(self):
        return 1.0

    def setup(self, h, jacobian_suspect):
        self.setups.append((h, self.z))
        self.slope = self.derivative(self.z)
        return None if self.slope else Cause.SINGULAR

    def merit(self):
        return abs(self.function(self.z) / self.slope) / WEIGHT

    def direction(self, accuracy, relative):
        self.start, self.step = self.z, self.function(self.z) / self.slope
        return NewtonStep(self.merit(), self.merit(), 1.0, False)

    def trial(self, length):
        self.lengths.append(length)
        self.z = self.start - length * self.step
        return self.merit()

    def is_sound(self):
        return True

    def retreat(self):
        self.z = self.start

    def restore(self):
        self.z = self.guess


def test_success_is_judged_with_a_set_up_at_the_answer():
    work = Scalar(lambda z: z * z - 4, lambda z: 2 * z, 1e4)
    assert DampedNewton(work, CONTROLS).converge(step_sizes=5)
    assert work.z == pytest.approx(2, abs=1e-12) and work.setups[-1][1] == pytest.approx(2, abs=2 * WEIGHT)


def test_the_line_search_halves():
    work = Scalar(math.atan, lambda z: 1 / (1 + z * z), 10.0)
    DampedNewton(work, CONTROLS).converge()
    assert work.lengths[:5] == [1, 1 / 2, 1 / 4, 1 / 8, 1]  # The full step is 148.6 long, and 20 would gain.


def test_each_failure_divides_h_by_ten():
    work = Scalar(lambda z: 1.0, lambda z: 0.0, 3.0)
    search = DampedNewton(work, CONTROLS)
    assert not search.converge(0.5, step_sizes=3) and search.cause is Cause.SINGULAR
    assert [h for h, _ in work.setups] == pytest.approx([0.5, 0.05, 0.005])


def test_slow_progress_is_kept_for_the_next_h():
    work = Scalar(lambda z: z, lambda z: 4.0, 100.0)  # Each iteration multiplies z by 3/4.
    assert not DampedNewton(work, CONTROLS).converge(step_sizes=2)
    assert len(work.setups) == 2 * 6 and work.z == pytest.approx(100 * 0.75 ** (2 * 6 * 5))
