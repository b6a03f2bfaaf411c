"""The root search by itself."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pdaspk._control.roots import Sides, first_root

TOLERANCE = 1e-13
SHAPES = {
    "line": lambda x: x,
    "steep": lambda x: math.expm1(30 * x),
    "flat": lambda x: x**9,
    "cusp": lambda x: math.copysign(abs(x) ** 0.1, x),
    "jump": lambda x: 1e6 if x >= 0 else -1.0,
    "tiny": lambda x: 1e-290 * x,
    "stays at zero": lambda x: min(x, 0.0),
}


def search(functions, end):
    trials = []

    def sample(t):
        trials.append(t)
        return [function(t) for function in functions]

    sides = Sides([0] * len(functions), 0.0, sample(0.0))
    return first_root(sample, sides, end, sample(end), TOLERANCE)[0], trials[2:]


@given(
    st.lists(st.tuples(st.sampled_from(sorted(SHAPES)), st.integers(1, 1000)), min_size=1, max_size=4),
    st.sampled_from([1, -1]),
)
def test_the_earliest_root_is_found_in_few_trials(choices, way):
    functions = [lambda t, shape=shape, at=at: SHAPES[shape](way * t - at / 1000) for shape, at in choices]
    root, trials = search(functions, way * 1.0)
    earliest = min(at for _, at in choices)
    assert way * root.t == pytest.approx(earliest / 1000, abs=TOLERANCE)
    assert root.fired == [int(at == earliest) for _, at in choices]
    assert all(0 <= way * t <= 1 for t in trials) and len(trials) <= 4 * math.log2(1 / TOLERANCE)


def test_a_smooth_root_takes_far_fewer_trials_than_bisection():
    root, trials = search([lambda t: math.cos(2 * t)], 1.0)
    assert root.t == pytest.approx(math.pi / 4, abs=TOLERANCE) and len(trials) <= 12
