"""The ordinary steps of a small problem, as one compiled loop. With few unknowns, the interpreter is all of the cost.

It has no rule of its own. It calls the step's kernels and the controller's functions, for which records stand in for
the dataclasses, and yields whenever it needs the residual. Whatever is not plain success it leaves to `Stepper`.
"""

import math
from collections.abc import Iterator
from dataclasses import fields
from typing import Any

import numpy as np

from .._checks import Array, Mask
from .._control import clock, coefficients, newton, order, pace, planning, rules, step_state
from .._control.newton import Iteration, Progress
from .._control.step_state import Course, StepState
from .._linear import lapack, new_cj
from .._linear.interface import DenseSolve
from .._parallel.jit import inlined, kernel_over
from . import kernels


def _numbers_of(kind: Any) -> np.dtype[np.void]:
    return np.dtype([(field.name, field.type) for field in fields(kind) if field.type in (float, int, bool)])


# The attempt under way, but for what the state has of it; the limits on the steps; and how far they have come.
PLACE = np.dtype(
    [
        ("t", float), ("lag", float), ("setup", bool), ("error_constant", float),
        ("most_steps", int), ("until", float), ("steps", int), ("updates", int), ("is_begun", bool),
    ]
)  # fmt: skip
STATE, COURSE, ITERATION = _numbers_of(StepState), _numbers_of(Course), _numbers_of(Iteration)


@inlined
def _six(row: Array) -> tuple[float, ...]:
    return row[0], row[1], row[2], row[3], row[4], row[5]


@kernel_over(
    [clock, coefficients, newton, order, pace, planning, rules, new_cj], [step_state, kernels, lapack]
)
def glide(
    records: tuple[Any, ...],
    rows: Array,
    sums: Array,
    dense: DenseSolve,
    rtol: Array | float,
    atol: Array | float,
    tested: Mask | bool,
    phi: Array,
    work: tuple[Array, ...],
    local: Array,
) -> Iterator[float]:
    """Yields each t at which the residual is wanted. It ends before an attempt, or else after an update of one.

    `rows` has the spans, and then those of `fill_coefficients`. `sums` gets the attempt's norms.
    """
    state, course, iteration, place = records[0][0], records[1][0], records[2][0], records[3][0]
    (y, yp, residual, weights, update, correction, spare), size = work, float(phi.shape[1])
    spans, new_spans, values, slopes, factors = rows[0], rows[1], rows[2], rows[3], rows[4]
    while True:
        k = state.order
        place.error_constant, cj = coefficients.fill_coefficients(
            spans, state.h, k, new_spans, values, slopes, factors
        )
        if place.steps > 0:
            place.setup = planning.plan_setup(state, course, cj, True, True)
        iteration.rate_factor, iteration.tolerance = state.rate_factor, pace.newton_tolerance(state, course)
        if place.steps > 0 and (place.setup or not (dense.suits_any_cj or cj == dense.cj)):
            return
        value = _six(values)
        y_squares, zeros = kernels.predict(phi, k, value, _six(slopes), rtol, atol, y, yp, weights)
        rounding = newton.rounding_of(y_squares, size)
        iteration.number, progress = 0, Progress.GOING_ON
        while progress == Progress.GOING_ON:
            if place.updates > 0 or not place.setup:  # A set-up has needed the first residual.
                for i in range(len(y)):
                    local[0, i], local[1, i] = y[i], yp[i]
                yield place.t
                # Numba keeps only copies of records across a yield.
                state, course, iteration, place = records[0][0], records[1][0], records[2][0], records[3][0]
            new_cj.solve_dense(dense, cj, residual, update, spare)
            moved, errors = kernels.correct(
                phi, k, value, tested, update, cj, iteration.number == 0, y, yp, weights, correction
            )
            place.updates += 1
            norm = rules.step_norm(moved[0], moved[1], size, course.largest_peak)
            is_sound = zeros == 0 and rounding <= 1 and norm < math.inf
            progress = newton.judge_update(iteration, norm, rounding) if is_sound else Progress.STALLED
        estimates = order.estimate_errors(state, course, factors, errors, size)
        if not (
            progress == Progress.CONVERGED
            and place.error_constant * estimates.correction <= 1
            and not (place.setup and iteration.rate > newton.SHARP_BEND)
            and _is_ordinary(state, course, place)
        ):
            for i, total in enumerate((y_squares, float(zeros), *moved, *errors)):
                sums[i] = total
            place.is_begun = True
            return
        kernels.advance(phi, k, value, correction)
        state.rate_factor = iteration.rate_factor
        planning.move_on(state, course, estimates, place.t, place.lag)
        for j in range(k + 1):
            spans[j] = new_spans[j]
        place.t, place.lag = planning.plan_size(state, course, spans[0], False)
        place.steps += 1


@inlined
def _is_ordinary(state: Any, course: Any, place: Any) -> bool:
    """Whether nobody need hear of this step. Those at order 1 are counted, as a sign of trouble."""
    return bool(
        place.steps < place.most_steps
        and (place.until - place.t) * math.copysign(1.0, state.h) > 0
        and place.t != state.stop
        and state.order > 1
        and state.stretch_steps + 1 < pace.STRETCH_STEPS
        and abs(state.h) > rules.ROUNDING * max(abs(place.t), abs(place.t - course.origin))
    )
