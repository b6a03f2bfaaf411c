"""The distillation train."""

import numpy as np
import pytest
from scipy.integrate import simpson

import pdaspk
import pdaspk.problems
from pdaspk.problems import distillation


def test_distillation_conserves_each_component(comm):
    columns, stages, components = 3, 7, 4
    times = np.linspace(0, 4, 401)
    problem = distillation(columns, stages, components, comm=comm)
    result = pdaspk.solve(problem, (0, 4), rtol=1e-8, atol=1e-10, t_eval=times, linear=pdaspk.Direct())
    y = np.hstack(comm.allgather(result.y)).reshape(len(times), columns, stages, components + 2)
    holdups, temperatures = y[..., :components], y[..., -2]
    outflows = holdups / holdups.sum(axis=-1, keepdims=True) * y[..., -1:]
    products = 0.6 / columns / 3 * outflows[:, :, 0].sum(axis=1) + 0.5 * outflows[:, -1, -1]
    feed = (1 + 0.2 * np.outer(np.sin(2 * np.pi * times / 5), np.linspace(2, 0, components))) / components
    gained = (holdups[-1] - holdups[0]).sum(axis=(0, 1))
    assert np.abs(gained).max() > 0.05
    assert gained == pytest.approx(simpson(feed - products, x=times, axis=0), abs=1e-5)
    assert np.all(np.diff(temperatures[-1], axis=1) > 0)  # The light components have risen.


def test_distillation_has_ten_thousand_unknowns_and_few_colors():
    problem = distillation()
    result = pdaspk.solve(problem, (0, 0.01), linear=pdaspk.Direct())
    assert result.y.shape[1] == 10_000
    assert result.stats.colors <= 40


@pytest.mark.parametrize("arguments", [{"stages": 2}, {"columns": 0}, {"components": 2.5}])
def test_an_impossible_column_is_refused(arguments):
    with pytest.raises((ValueError, TypeError), match=next(iter(arguments))):
        distillation(**arguments)
