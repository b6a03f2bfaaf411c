"""A problem, with the communicator, buffers and counters of one solve."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import numpy as np

from .._checks import Array, Mask
from .._control.rules import PRESETS, Rules
from .._layout.halo import Halo
from .._layout.vectors import read_only
from .._parallel.clock import PHASES, Clock
from .._parallel.collective import Collective
from .._parallel.jit import lean_kernel
from .._parallel.lifetime import Resources
from .._parallel.runtime import MPI, require_real_double_petsc
from .._parallel.threads import limit_threads_of_job
from .complex_values import ComplexWarning, refuse_imaginary_part
from .forgiving import Forgiving
from .functions import Excuse, UserFunction, wrong_return_as
from .parameters import Parameters
from .problem import Problem
from .stats import Stats
from .tolerances import root_mean, weighted_squares
from .warning_filters import ThreadFilter, forget_past_warnings

_DOMAIN_ERRORS = (ValueError, ArithmeticError, AssertionError, IndexError)


@dataclass(slots=True)
class Linearization:
    """Where the iteration matrix A = dF/dy + cj dF/dy' is taken. The arrays are flat, borrowed, and change."""

    t: float
    y: Array
    yp: Array
    cj: float
    residual: Array  # F(t, y, yp)
    weights: Array  # rtol |y| + atol
    h: float
    # For initial values: the unknowns whose y is given, so that their columns lack dF/dy.
    # An approximation of A may ignore this.
    held: Mask | None = None
    # If `weights` are those of a sensitivity: y's own as a share of them. Those set the length of differences.
    y_weights: Array | None = None


class System:
    """Evaluates F. Creating and closing one are collective.

    `local` holds y and y' with their ghosts, flat; `seen` is the same memory as the user's code sees it.
    The user's functions take `p_with_halo` or `p_without_halo` after those; both are empty if there are no parameters.
    Each part of the solver adds its own work to `stats`.
    """

    def __init__(
        self, problem: Problem, rules: Rules = PRESETS["default"], parameters: Array | None = None
    ) -> None:
        require_real_double_petsc()
        limit_threads_of_job()
        self.problem, self.rules = problem, rules
        self.space = space = problem._space
        self.resources = Resources(problem.comm)
        self.collective = Collective(self.resources.comm, replicated=not space.distributed)
        # With no layout, each rank has all of every vector and matrix.
        self.vector_comm = self.collective.comm if space.distributed else MPI.COMM_SELF
        self.stats, self.clock = Stats(), Clock()
        self.is_noisy = False  # The residual is known to have no more than single precision.
        self.has_kinks = False  # The solution has met an infinite slope since the last fresh start.
        self.local = np.zeros((2, space.n_local))
        self.seen = (read_only(self.local[0], space.local_shape), read_only(self.local[1], space.local_shape))
        self._take_parameters(problem._parameter_values() if parameters is None else parameters)
        self._residual = self.user_function("residual", self._fill)
        self._earliest, self._latest = -math.inf, math.inf
        self._excuse: Excuse | None = None
        self.last_time = 0.0  # of a `call`
        self._has_cast = self._has_told_of_casts = False
        self._halo = None
        if space.distributed and self.collective.any(space.ghost_indices.size):
            places = space.owned_positions(), space.ghost_positions, space.ghost_indices
            self._halo = Halo(self.resources, space.offsets, *places, self.local)

    def _take_parameters(self, values: Array | None) -> None:
        problem, space = self.problem, self.problem._parameter_space
        self.inputs = [self.local]  # All the arrays that a `call` reads.
        self.p_with_halo: tuple[Array, ...] = ()
        self.p_without_halo: tuple[Array, ...] = ()
        # The user may assign another residual at any time.
        self._fill: Callable[..., Any] = lambda t, y, yp, out: problem._fill(t, y, yp, out)
        if space is not None and values is not None:
            self.parameters = Parameters(self.resources, space, values)
            self.inputs += self.parameters.current
            p = self.parameters.with_halo
            self.p_with_halo, self.p_without_halo = (p,), (self.parameters.without_halo,)
            self._fill = lambda t, y, yp, out: problem._fill(t, y, yp, p, out)

    def user_function(self, role: str, function: Callable[..., Any]) -> UserFunction:
        return UserFunction(role, function, self.collective, self.space)

    def note_noise(self, is_noisy: bool) -> None:
        self.is_noisy = is_noisy

    def note_kinks(self, has_kinks: bool) -> None:
        self.has_kinks = has_kinks

    def confine(self, first: float, last: float) -> None:
        """Let the user's code see only times between these, which keeps it on its side of a breakpoint."""
        self._earliest, self._latest = sorted((first, last))

    def user_time(self, t: float) -> float:
        """The time to give to the user's code in place of `t`."""
        return self._earliest if t < self._earliest else self._latest if t > self._latest else t

    def evaluate(self, t: float, y: Array, yp: Array, out: Array, term: UserFunction | None = None) -> bool:
        """Collective. Put F(t, y, yp) in `out`, which may be `y` or `yp`; see `call`."""
        self.load(y, yp)
        return self.call(t, out, term)

    def load(self, y: Array, yp: Array) -> None:
        """Collective. Put owned values in `local`, and fill its ghosts."""
        _spread(y, yp, self.space.run_starts, self.space.run, self.local)
        if self._halo is not None:
            self.exchange()

    def exchange(self) -> None:
        """Collective. Fill the ghosts of `local`."""
        if (halo := self._halo) is not None:
            left, stats = self.clock.switch("halo"), self.stats
            halo.fill()
            stats.halo_exchanges += 1
            stats.halo_messages += halo.messages
            stats.halo_bytes += halo.bytes
            self.clock.switch(left)

    def call(self, t: float, out: Array, term: UserFunction | None = None) -> bool:
        """Call the residual, or a `term` of it, on `local` as it stands. False, and NaN in `out`, if it raised."""
        self.stats.residuals += 1
        self.last_time = t
        clock, (y, yp) = self.clock, self.seen
        t = t if self._earliest <= t <= self._latest else self.user_time(t)
        left = clock.switch("residual")
        returned = (term or self._residual).fill((t, y, yp), out, self._excuse)
        clock.switch(left)
        return returned

    def call_at(self, times: Iterable[float], out: Array) -> None:
        """`call` at each of the `times`, whose source fills `local` and reads `out` in between."""
        fill, (y, yp), stats, seconds = self._residual.fill, self.seen, self.stats, 0.0
        earliest, latest = self._earliest, self._latest
        for t in times:
            stats.residuals += 1
            began = perf_counter()
            fill((t if earliest <= t <= latest else self.user_time(t), y, yp), out)
            seconds += perf_counter() - began
        self.clock.credit("residual", seconds)

    def verify(self, t: float, y: Array, yp: Array) -> None:
        """Collective. Refuse a residual that returns the wrong shape, gives complex values, or leaves `out` unset."""
        self.load(y, yp)
        self.stats.residuals += 1
        forget_past_warnings()
        with self.clock.phase("residual"), self.noting_casts():
            self._residual.fill_and_check((self.user_time(t), *self.seen), np.empty(self.space.n))
        with wrong_return_as(ValueError):
            self.require_real(t, y, yp)

    @contextmanager
    def noting_casts(self) -> Iterator[None]:
        """Of complex values to real, for `require_real`."""
        with ThreadFilter("ignore", ComplexWarning) as casts:
            yield
        self._has_cast |= any("imaginary part" in message for message in casts.heard)

    def require_real(self, t: float, y: Array, yp: Array) -> None:
        """Collective. If there was such a cast, refuse a residual that is complex at this point, or else warn."""
        if self.collective.any(self._has_cast) and not self._has_told_of_casts:
            self._has_told_of_casts = True
            self.load(y, yp)
            local = np.array(self.seen)
            refuse_imaginary_part(self._fill, self.user_time(t), local, self.space.shape, self.collective)

    def forgiving(
        self, term: UserFunction | None = None, errors: Any = _DOMAIN_ERRORS, ends_in_reduction: bool = False
    ) -> Forgiving:
        """Collective. At points of our own invention, `errors` only mean that F, or the `term`, is not defined.

        An error that does not come again at the same point had another cause, and is a fault like any other.
        To learn of that takes a reduction, unless the block has one of ours after its last call: `ends_in_reduction`.
        """
        return Forgiving(self, term or self._residual, errors, ends_in_reduction)

    def use_excuse(self, excuse: Excuse | None) -> Excuse | None:
        """For `Forgiving`. Returns the one that it replaces."""
        before, self._excuse = self._excuse, excuse
        return before

    def norm(self, vector: Array, weights: Array) -> float:
        """Collective. The weighted root-mean-square norm."""
        return root_mean(self.collective.total(weighted_squares(vector, weights))[0], self.space.size)

    def report(self) -> Stats:
        """A copy of the counters as they stand."""
        seconds = {phase: self.clock.seconds[phase] for phase in PHASES}
        seconds["total"] = sum(seconds.values())
        reductions = self.stats.reductions + self.collective.reductions
        return replace(self.stats, reductions=reductions, seconds=seconds)

    def resume_counts(self, saved: dict[str, Any]) -> None:
        """Go on from the `report` of an earlier job."""
        self.stats = Stats(**{name: saved[name] for name in saved.keys() & self.stats.keys()})
        self.clock.add(saved["seconds"])

    def close(self) -> None:
        self.resources.close()


@lean_kernel
def _spread(y: Array, yp: Array, run_starts: Array, run: int, local: Array) -> None:
    for row in range(len(run_starts)):
        start = run_starts[row]
        y_row, yp_row = y[row * run : (row + 1) * run], yp[row * run : (row + 1) * run]
        local_y, local_yp = local[0, start : start + run], local[1, start : start + run]
        for i in range(run):
            local_y[i] = y_row[i]
            local_yp[i] = yp_row[i]
