"""A sensitivity s and its derivative at a fresh start, where J s + M s' + P dp = 0, and M s is given.

The equations are linear, and are solved with the matrix of a very short step, as those for y were.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from .._checks import Array
from .._initial.kinds import HeldSystem, ImpulseSystem, SteadySystem
from .._initial.multipliers import far_move
from .._initial.options import Initial
from .._initial.singular_mass import ProjectedSystem
from .._initial.steady import is_isolated
from .._initial.system import InitialSystem
from .._integrator.followers import Start
from .._model.parameters import Change
from ..errors import InitializationError
from .directions import Direction, at_random
from .quotients import INCREMENT, Move, Quotients, Sizes

# Tuned on tests/sensitivity. Each Krylov solve leaves this share. The iterations end at an update of so many
# tolerances, or once one is more than this share of the last, or after so many.
_FORCING, _ACCURACY, _STALL, _ITERATIONS = 1e-4, 0.01, 0.7, 60
# Derived: differences are good to about u^(2/3) of a size. This allows for a matrix that magnifies that by 30,000.
_NOISE = 1e-6
# Derived: for a difference of differences, this share of the time scale and this stretch leave 1e-8 of either.
_SHARE_OF_TIME, _STRETCH = 1e-4, 20.0
_STRAIGHT = 1e-6  # Chosen: a jump that turns by less than this share does so by rounding.


class LinearStart:
    """Every method is collective, and so is creating one, which makes a set-up."""

    def __init__(self, start: Start, quotients: Quotients, sizes: Sizes) -> None:
        self._start, self._at, self._quotients, self._sizes = start, start.at, quotients, sizes
        self._system, self._linear = start.at.system, start.setting.linear
        self._is_algebraic = start.mass.algebraic
        self._at.evaluate()
        self._equations = equations = self._choose_equations()
        self._h = equations.first_h if isinstance(equations, HeldSystem) else equations.largest_h
        self._set_up()
        if isinstance(equations, SteadySystem):
            if not is_isolated(equations, start.initial or Initial()):
                raise self._refusal("the steady state is not the only one nearby, so it has no derivative")
            self._set_up()
        elif not isinstance(equations, HeldSystem):
            self._require_straight_jump()

    def solve(self, given: Array, direction: Direction) -> tuple[Array, Array]:
        """s and s'."""
        s, sp, change = given.copy(), np.zeros_like(given), direction.change
        if isinstance(self._equations, HeldSystem):
            self._hold(s, sp, change)
        else:
            self._project(s, sp, change)
        if isinstance(self._equations, ImpulseSystem):
            self._require_no_impulse(s, given, direction)
            self._find_multipliers(s, sp, change)
        elif isinstance(self._equations, ProjectedSystem):
            sp[:] = 0.0  # The jump has left its mark there.
            self._project(s, sp, change)
        return s, sp

    def _choose_equations(self) -> InitialSystem:
        at, setting, mass, multipliers = self._start[:4]
        if self._start.is_steady:
            return SteadySystem(at, setting, mass)
        if multipliers is not None:
            return ImpulseSystem(at, setting, multipliers)
        return (ProjectedSystem if mass.is_singular else HeldSystem)(at, setting, mass)

    def _set_up(self) -> None:
        if self._equations.setup(self._h, False):
            self._equations.shift(0)
            if self._equations.setup(self._h, True):
                raise self._refusal("the linearised equations are singular, as they are at an index above 2")

    def _hold(self, s: Array, sp: Array, change: Change) -> None:
        def apply(update: Array) -> Array:
            s[:] -= update * self._is_algebraic
            sp[:] -= self._equations.point.cj * update * ~self._is_algebraic
            return update

        self._iterate(s, lambda: self._defect(s, sp, change), apply)

    def _project(self, s: Array, sp: Array, change: Change) -> None:
        """Backward Euler steps with t frozen, each from the given s and with the last one's s' already applied.

        They settle where M s is as given. At cj = 0 they are Newton's iterations for the steady equations.
        """
        given, cj, multipliers = s.copy(), self._equations.point.cj, self._start.multipliers
        counts = True if multipliers is None or self._start.is_steady else ~multipliers.mask

        def apply(update: Array) -> Array:
            s[:] -= update
            sp[:] += cj * (s - given - update)
            return update * counts

        self._iterate(s, lambda: self._defect(s, sp, change), apply)

    def _find_multipliers(self, s: Array, sp: Array, change: Change) -> None:
        """They and s' follow from the time derivative of the linearised constraints."""
        at, multipliers, cj = self._at, self._start.multipliers, self._equations.point.cj
        assert multipliers is not None
        is_open = multipliers.mass.rows | (at.change(far_move(at, multipliers.mask)) != 0)
        span, (rate,) = self._start.setting.span, self._sizes.largest_shares(at.y, [at.yp])
        step = _SHARE_OF_TIME * math.copysign(min(abs(span), 1 / rate if rate else math.inf), span)
        step = (at.t + step) - at.t
        s[multipliers.mask], sp[:] = 0.0, 0.0

        def defect() -> Array:
            (size,) = self._sizes.largest_shares(at.y, [s * ~multipliers.mask])
            here, near, far = (
                self._quotients.along(
                    self._quotients.residual(at.t + ahead), at.y + ahead * at.yp, at.yp,
                    Move((s + ahead * sp) * ~multipliers.mask, sp, change, size), _STRETCH,
                )
                for ahead in (0.0, step, 2 * step)
            )  # fmt: skip
            return np.where(
                is_open, self._defect(s, sp, change), (4 * near - 3 * here - far) / (2 * step * cj)
            )

        def apply(update: Array) -> Array:
            s[:] -= update * multipliers.mask
            sp[:] -= cj * update * ~multipliers.mask
            return update

        self._iterate(s, defect, apply)

    def _defect(self, s: Array, sp: Array, change: Change) -> Array:
        """An impulse makes s' and the multipliers so large that one difference would lose the rest in rounding."""
        at, still, cj = self._at, np.zeros_like(s), self._equations.point.cj or 1.0
        along = partial(self._quotients.along, self._quotients.residual(at.t), at.y, at.yp)
        differential, algebraic = s * ~self._is_algebraic, s * self._is_algebraic
        size, *others = self._sizes.largest_shares(at.y, [differential, algebraic, sp / cj])
        if isinstance(self._equations, HeldSystem):
            return along(Move(s, sp, change, max(size, *others)))
        return along(Move(differential, still, change, size)) + along(
            Move(algebraic, sp, None, max(1.0, *others))
        )

    def _iterate(self, s: Array, defect: Callable[[], Array], apply: Callable[[Array], Array]) -> None:
        """`apply` returns the part of an update that tells how far there is to go."""
        system, point, update, last = self._system, self._equations.point, np.empty_like(s), math.inf
        for count in range(_ITERATIONS):
            if not self._linear.solve_closely(_FORCING, point, defect(), update):
                break
            moved = apply(update)
            own = self._start.setting.tolerances.weights(s, np.empty_like(s)) + INCREMENT**2 * self._sizes.of(
                point.y
            )
            size = system.norm(moved, own + math.ulp(0.0))
            has_stalled, last = count > 2 and size > _STALL * last, size
            if (count and size <= _ACCURACY) or (has_stalled and system.norm(moved, self._noise(s)) <= 1):
                return
        raise self._refusal("the linearised equations could not be solved, as at an index above 2")

    def _noise(self, s: Array) -> Array:
        """What rounding and the tolerances leave open in s."""
        weights = self._start.setting.tolerances.weights(np.abs(s) + np.abs(self._at.y), np.empty_like(s))
        return weights + _NOISE * (self._sizes.of(self._at.y) + np.abs(s)) + math.ulp(0.0)

    def _require_no_impulse(self, s: Array, given: Array, direction: Direction) -> None:
        start = self._start
        may_jump = not start.is_first or (start.initial is not None and start.initial.project)
        if not may_jump and self._system.norm((s - given) * ~self._is_algebraic, self._noise(s)) > 1:
            raise self._refusal(
                f"the index is 2, and a change of {direction.name} would take y0 off the constraints. Make y0 a "
                "function of p that meets them, or give initial=Initial(project=True)"
            )

    def _require_straight_jump(self) -> None:
        """If y itself had to jump, the way that it went must not turn with y or p. We know only the first order."""
        at, system, multipliers = self._at, self._system, self._start.multipliers
        jump = (at.y - self._start.given) * ~self._is_algebraic
        if system.norm(jump, self._equations.weights) <= 1:
            return
        push = np.zeros_like(jump) if multipliers is None else far_move(at, multipliers.mask)
        (size,), cj = self._sizes.largest_shares(at.y, [jump]), self._equations.point.cj
        residual, sizes = self._quotients.residual(at.t), self._sizes.of(at.y)

        def response(y: Array, yp: Array) -> Array:
            return residual(y + push, yp + cj * jump / size) - residual(y, yp)

        move = Move(at.uneven(sizes), np.zeros_like(jump), at_random(system).change, 1.0)
        turning = np.abs(self._quotients.along(response, at.y, at.yp, move))
        if system.collective.any((turning > _STRAIGHT * at.response(np.abs(push), abs(cj) * sizes)).any()):
            raise self._refusal(
                "y had to jump to become consistent, in a direction that depends on y or p. Give consistent values"
            )

    def _refusal(self, reason: str) -> InitializationError:
        return InitializationError(f"at t = {self._at.t:.10g}, the sensitivities cannot start: {reason}")
