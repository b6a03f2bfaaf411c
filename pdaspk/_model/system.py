"""A problem, with the communicator, buffers and counters of one solve."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from .._checks import Array, Mask
from .._control.rules import PRESETS, Rules
from .._layout.halo import Halo
from .._parallel.clock import PHASES, Clock
from .._parallel.collective import Collective
from .._parallel.jit import kernel
from .._parallel.lifetime import Resources
from .._parallel.runtime import MPI, limit_threads, require_real_double_petsc
from .._result import Stats
from ..errors import CallbackError, Retry
from .problem import Problem, WrongReturn
from .report import append_report

# A NaN that no arithmetic makes, to mark entries that the user's code has not written.
UNSET = np.uint64(0x7FF8_DA5B_DA5B_DA5B)
Errors = tuple[type[Exception], ...]
DOMAIN_ERRORS = (ValueError, ArithmeticError, AssertionError, IndexError)


class System:
    """Evaluates F. Creating and closing one are collective.

    `local` holds y and y' with their ghosts, flat; `seen` is the same memory as the user's code sees it.
    """

    def __init__(self, problem: Problem, rules: Rules = PRESETS["default"]) -> None:
        require_real_double_petsc()
        limit_threads()
        self.problem, self.rules = problem, rules
        self.space = space = problem._space
        self.resources = Resources(problem.comm)
        self.collective = Collective(self.resources.comm, replicated=not space.distributed)
        # With no layout, each rank has all of every vector and matrix.
        self.vector_comm = self.collective.comm if space.distributed else MPI.COMM_SELF
        self.stats, self.clock = Stats(), Clock()
        # The residual sees no time outside this window, which keeps it on its side of a breakpoint.
        self.window = (-math.inf, math.inf)
        self.local = np.zeros((2, space.n_local))
        self.seen = (read_only(self.local[0], space.local_shape), read_only(self.local[1], space.local_shape))
        self.has_separate_fields = False  # Known not to couple one field of a grid to another.
        self._fill = problem._fill
        self._forgiven: Errors = ()
        self._doubt: tuple[Exception, float, Array] | None = None  # The first one forgiven, and where.
        self._last_time = 0.0
        self._is_flat = len(space.shape) == 1
        self._halo = None
        if space.distributed and self.collective.any(space.ghost_indices.size):
            ghosts = space.ghost_positions, space.ghost_indices
            self._halo = Halo(
                self.resources, space.offsets, space.owned_positions(), *ghosts, space.n_local, 2
            )

    def evaluate(self, t: float, y: Array, yp: Array, out: Array) -> bool:
        """Collective. Put F(t, y, yp) in `out`; see `call`."""
        self.load(y, yp)
        return self.call(t, out)

    def load(self, y: Array, yp: Array) -> None:
        """Collective. Put owned values in `local`, and fill its ghosts."""
        _spread(y, yp, self.space.run_starts, self.space.run, self.local)
        if self._halo is not None:
            self.exchange()

    def exchange(self, halo: Halo | None = None, local: Array | None = None) -> None:
        """Collective. Fill the ghosts of `local`; by default, those of y and y'."""
        halo = halo or self._halo
        if halo is not None:
            left = self.clock.switch("halo")
            local = self.local if local is None else local
            halo.fill(local)
            self.stats.halo_exchanges += 1
            self.stats.halo_messages += halo.messages
            self.stats.halo_bytes += halo.entries * local.itemsize
            self.clock.switch(left)

    def call(self, t: float, out: Array) -> bool:
        """Call the residual on `local` as it stands. If it raises, fill `out` with NaN and return False.

        An exception other than `Retry` is raised on all ranks by the collective's next decision.
        """
        self.stats.residuals += 1
        self._last_time = t
        left = self.clock.switch("residual")
        y, yp = self.seen
        shaped = out if self._is_flat else out.reshape(self.space.shape)
        fill = self._fill_or_refuse if self._forgiven else self._fill
        returned = self.collective.guard("residual", fill, self.user_time(t), y, yp, shaped)
        if not returned:
            out.fill(np.nan)
        self.clock.switch(left)
        return returned

    @contextmanager
    def forgiving(self, errors: Errors = DOMAIN_ERRORS) -> Iterator[None]:
        """Collective. At points of our own invention, `errors` only mean that F is not defined there.

        An error that does not come again at the same point had another cause, and is a fault like any other.
        """
        before, self._forgiven = self._forgiven, errors
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                yield
                if self.collective.any(self._doubt is not None):
                    self._repeat_doubtful_call()
        finally:
            self._forgiven, self._doubt = before, None

    def _fill_or_refuse(self, t: float, y: Array, yp: Array, out: Array) -> None:
        try:
            self._fill(t, y, yp, out)
        except Retry:
            raise
        except self._forgiven as error:
            self._doubt = self._doubt or (error, t, self.local.copy())
            raise Retry from error

    def _repeat_doubtful_call(self) -> None:
        """Collective, since the residual may communicate."""
        kept = self.local.copy()
        error, t, self.local[:] = self._doubt or (None, self._last_time, kept)
        if self.call(t, np.empty(self.space.n)) and error is not None:
            self.collective.guard("residual", _raise, error)
        self.local[:] = kept
        self.collective.check()

    def user_time(self, t: float) -> float:
        """The time to give to the user's code in place of `t`."""
        earliest, latest = self.window
        return earliest if t < earliest else latest if t > latest else t

    def verify(self, t: float, y: Array, yp: Array) -> None:
        """Collective. Refuse a residual that returns the wrong shape, or leaves entries of `out` unset."""
        out = np.full(self.space.n, UNSET).view(np.float64)
        self.evaluate(t, y, yp, out)
        try:
            self.collective.check()
        except CallbackError as error:
            if isinstance(error.__cause__, WrongReturn):
                raise ValueError(str(error.__cause__)) from None
            raise
        with self.collective.together():
            unset = np.flatnonzero(is_unset(out))
            if unset.size:
                raise ValueError(
                    f"the residual left {unset.size} of the {out.size} entries of out unset, first that of "
                    f"{self.space.describe(unset[0])}. Assign every entry, as in out[:] = ...; "
                    "a plain out = ... only renames, and out is not zero on entry"
                )

    def norm(self, vector: Array, weights: Array) -> float:
        """Collective. The root mean square of vector / weights."""
        return math.sqrt(self.collective.total(weighted_squares(vector, weights))[0] / self.space.size)

    def report(self) -> Stats:
        """A copy of the counters as they stand."""
        seconds = {phase: self.clock.seconds[phase] for phase in PHASES}
        seconds["total"] = sum(seconds.values())
        return replace(
            self.stats, reductions=self.stats.reductions + self.collective.reductions, seconds=seconds
        )

    def close(self) -> None:
        """Collective."""
        append_report(self.collective.comm, self.space.size, self.report())
        self.resources.close()


def _raise(error: Exception) -> None:
    raise error


def is_unset(values: Array) -> Mask:
    unset: Mask = values.view(np.uint64) << np.uint64(1) == UNSET << np.uint64(1)  # of either sign
    return unset


def read_only(flat: Array, shape: tuple[int, ...]) -> Array:
    view = flat.reshape(shape)
    view.flags.writeable = False
    return view


@kernel
def _spread(y: Array, yp: Array, run_starts: Array, run: int, local: Array) -> None:
    for row in range(len(run_starts)):
        start = run_starts[row]
        y_row, yp_row = y[row * run : (row + 1) * run], yp[row * run : (row + 1) * run]
        local_y, local_yp = local[0, start : start + run], local[1, start : start + run]
        for i in range(run):
            local_y[i] = y_row[i]
            local_yp[i] = yp_row[i]


@kernel
def weighted_squares(vector: Array, weights: Array) -> float:
    total = 0.0
    for i in range(len(vector)):
        total += (vector[i] / weights[i]) ** 2
    return total
