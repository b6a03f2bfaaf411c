"""The ordinary steps of a small problem, as one compiled loop. With few unknowns, the interpreter is all of the cost.

It has no rule of its own. It calls the step's kernels and the controller's functions, for which records stand in for
the dataclasses, and yields for each residual or probe. Whatever is not plain success it leaves to `Stepper`.
"""

import math
from collections.abc import Iterator
from dataclasses import fields
from enum import IntEnum
from typing import Any

import numpy as np

from .._checks import Array, Mask
from .._control import clock, coefficients, newton, order, pace, planning, rules
from .._control.causes import Fit
from .._control.newton import Iteration, Progress
from .._control.step_state import Course, StepState
from .._linear import new_cj
from .._linear.interface import DenseSolve
from .._parallel.jit import inlined, kernel_over
from . import kernels


def _numbers_of(kind: Any) -> np.dtype[np.void]:
    return np.dtype([(field.name, field.type) for field in fields(kind) if field.type in (float, int, bool)])


class Stage(IntEnum):
    """Where the loop has ended, or has yielded `PAUSE`."""

    PLANNED = 0  # The attempt is still to be begun.
    UPDATED = 1  # Its last update is still to be judged.
    PASSED = 2  # It has converged and passed the error test, and waits for the `fit` of a probe.
    CONFIRMED = 3  # The probed step is accepted, and `last_unprobed` is wanted anew.


PAUSE = math.inf
# The attempt under way, but for what the state has of it; the counts of `Stats`; and the limits on the steps.
PLACE = np.dtype(
    [
        ("stage", int), ("t", float), ("lag", float), ("setup", bool), ("error_constant", float), ("fit", int),
        ("steps", int), ("newton", int), ("last_unprobed", int), ("last_step", int), ("until", float),
    ]
)  # fmt: skip
STATE, COURSE, ITERATION = _numbers_of(StepState), _numbers_of(Course), _numbers_of(Iteration)


@inlined
def _six(row: Array) -> tuple[float, ...]:
    return row[0], row[1], row[2], row[3], row[4], row[5]


@inlined
def _opened(records: tuple[Any, ...]) -> tuple[Any, ...]:
    """Again after each yield, across which Numba keeps only copies of records."""
    return records[0][0], records[1][0], records[2][0], records[3][0]


@kernel_over([clock, coefficients, newton, order, pace, planning, rules, new_cj])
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
    """Yields each t at which the residual at `local` is wanted, or else `PAUSE`.

    `rows` has the spans, and then those of `fill_coefficients`. `sums` gets the norms of an `UPDATED` attempt.
    """
    state, course, iteration, place = _opened(records)
    (y, yp, residual, weights, update, correction, spare), size = work, float(phi.shape[1])
    spans, new_spans, values, slopes, factors = rows[0], rows[1], rows[2], rows[3], rows[4]
    has_residual, is_planned, is_probed = place.setup, True, False  # A set-up has needed the first residual.
    while True:
        k = state.order
        place.error_constant, cj = coefficients.fill_coefficients(
            spans, state.h, k, new_spans, values, slopes, factors
        )
        if not is_planned:
            place.setup = planning.plan_setup(state, course, cj, True, True)
        iteration.rate_factor, iteration.tolerance = state.rate_factor, pace.newton_tolerance(state, course)
        if is_probed:
            place.stage = Stage.CONFIRMED
            yield PAUSE
            state, course, iteration, place = _opened(records)
        place.stage = Stage.PLANNED
        if not is_planned and (place.setup or not (dense.suits_any_cj or cj == dense.cj)):
            return

        value = _six(values)
        y_squares, zeros = kernels.exact_predict(phi, k, value, _six(slopes), rtol, atol, y, yp, weights)
        rounding = newton.rounding_of(y_squares, size)
        iteration.number, progress = 0, Progress.GOING_ON
        while progress == Progress.GOING_ON:
            if not has_residual:
                for i in range(len(y)):
                    local[0, i], local[1, i] = y[i], yp[i]
                yield place.t
                state, course, iteration, place = _opened(records)
            new_cj.solve_dense(dense, cj, residual, update, spare)
            moved, errors = kernels.exact_correct(
                phi, k, value, tested, update, cj, iteration.number == 0, y, yp, weights, correction
            )
            place.newton, has_residual = place.newton + 1, False
            norm = rules.step_norm(moved[0], moved[1], size, course.largest_peak)
            is_sound = zeros == 0 and rounding <= 1 and norm < math.inf
            progress = newton.judge_update(iteration, norm, rounding) if is_sound else Progress.STALLED

        estimates = order.estimate_errors(state, course, factors, errors, size)
        passes = progress == Progress.CONVERGED and place.error_constant * estimates.correction <= 1
        is_ordinary = passes and _is_ordinary(state, course, iteration, place)
        is_probed = is_ordinary and place.steps >= place.last_unprobed
        if is_probed:
            place.stage = Stage.PASSED
            yield PAUSE
            state, course, iteration, place = _opened(records)
        if not is_ordinary or (is_probed and place.fit > Fit.GOOD):
            for i, total in enumerate((y_squares, float(zeros), *moved, *errors)):
                sums[i] = total
            place.stage = Stage.UPDATED
            return

        kernels.advance(phi, k, value, correction)
        state.rate_factor = iteration.rate_factor
        if is_probed and place.fit == Fit.GOOD:
            planning.expect_rough_factors(state)
        planning.move_on(state, course, estimates, place.t, place.lag)
        for j in range(k + 1):
            spans[j] = new_spans[j]
        place.t, place.lag = planning.plan_size(state, course, spans[0], False)
        place.steps, is_planned = place.steps + 1, False


@inlined
def _is_ordinary(state: Any, course: Any, iteration: Any, place: Any) -> bool:
    """Whether nobody need hear of this step, and the controller would have nothing to ask or to report."""
    return bool(
        place.steps < place.last_step
        and (place.until - place.t) * math.copysign(1.0, state.h) > 0
        and place.t != state.stop
        and not (place.setup and iteration.rate > newton.SHARP_BEND)
        and state.order > 1  # `Recovery` counts the steps at order 1.
        and state.stretch_steps + 1 < pace.STRETCH_STEPS  # The last of a stretch judges the pace.
        # Much smaller steps may leave t where it is, or be too small to go on with.
        and abs(state.h) > rules.ROUNDING * max(abs(place.t), abs(place.t - course.origin))
    )
