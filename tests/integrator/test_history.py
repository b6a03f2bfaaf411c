"""The history and its interpolant."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial import Polynomial

from pdaspk._control.coefficients import coefficients
from pdaspk._control.controller import Attempt
from pdaspk._integrator import kernels
from pdaspk._integrator.history import History, Interpolant


@settings(max_examples=60)
@given(st.integers(0, 2**31), st.integers(1, 5), st.sampled_from([1, -1]))
def test_predictor_and_interpolant_reproduce_polynomials(seed, order, direction):
    rng = np.random.default_rng(seed)
    polynomial = Polynomial(rng.normal(size=order + 1))
    history, y, yp = History(1, 0.0), np.empty(1), np.empty(1)
    history.reserve(SimpleNamespace(arrays=np.zeros((6, 1))))
    history.restore(Interpolant(0.0, direction, order, tuple(direction * np.arange(1.0, 6)), np.ones((6, 1))))
    for count, h in enumerate(direction * rng.uniform(0.1, 0.4, order + 5)):
        t, planned = history.last.t + h, coefficients(history.last.spans, h, order)
        kernels.predict(history.phi, order, planned.value, planned.slope, 1.0, 1.0, y, yp, np.empty(1))
        # The history starts as nonsense, which `order` + 1 steps push out.
        if count > order:
            assert (y[0], yp[0]) == pytest.approx((polynomial(t), polynomial.deriv()(t)), rel=1e-8, abs=1e-8)
        history.accept(Attempt(t, 0.0, h, order, planned, None), polynomial(t) - y)
    between = t - h * rng.random()
    history.last.evaluate(between, y, yp)
    assert (y[0], yp[0]) == pytest.approx(
        (polynomial(between), polynomial.deriv()(between)), rel=1e-8, abs=1e-8
    )
