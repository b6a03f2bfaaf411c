"""Agreement between ranks: reduce, let rank 0 decide, broadcast."""

import logging
import pickle
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, SupportsFloat, TypeVar

import numpy as np

from ..errors import CallbackError, PreconditionerError, Retry
from .runtime import MPI, mark_agreed

T = TypeVar("T")
log = logging.getLogger("pdaspk")


class Collective:
    """The ranks of one communicator, which the collective neither copies nor frees.

    An exception in the user's code is held where it happens (`guard`). The rank goes on with the
    communication that it owes, and the next `decide`, `total` or `check` raises on all ranks.

    In a `replicated` collective each rank has all the data, so sums take rank 0's values alone.
    """

    def __init__(self, comm: MPI.Comm, replicated: bool = False) -> None:
        self.comm = comm
        self.rank: int = comm.rank
        self.size: int = comm.size
        self.replicated = replicated
        self.reductions = 0
        # Set `alert` on any rank, even in a signal handler; the next decision sets `alerted` on all.
        self.alert = False
        self.alerted = False
        self._fault: tuple[str, BaseException] | None = None

    def guard(self, role: str, function: Callable[..., Any], *arguments: Any) -> bool:
        """Call the user's code, and say whether it returned. `Retry` is no fault."""
        try:
            function(*arguments)
        except Retry:
            return False
        except BaseException as error:
            if self._fault is None:
                self._fault = role, error
            return False
        return True

    def decide(
        self, partials: list[float], flags: Sequence[float], rule: Callable[[list[float], Any], T]
    ) -> T:
        """Collective. Sum `partials` and `flags` in one message, and share rank 0's `rule` of the sums.

        Flags count from every rank, in a replicated collective too.
        """
        self.reductions += 1
        if self.size == 1:
            if self._fault is not None:
                raise self._agree_on_fault()
            self.alerted = self.alert
            return rule(partials, flags)
        if self.replicated and self.rank:
            partials = [0.0 * partial for partial in partials]  # NaN survives.
        mine = np.array([*partials, *flags, self._fault is not None, self.alert], dtype=np.float64)
        summed = np.empty_like(mine)
        self.comm.Reduce(mine, summed)
        message = None
        if self.rank == 0:
            *sums, faults, alerts = summed.tolist()
            count = len(partials)
            message = faults > 0, alerts > 0, None if faults else rule(sums[:count], sums[count:])
        has_fault, self.alerted, decision = self.comm.bcast(message)
        if has_fault:
            raise self._agree_on_fault()
        return decision

    def total(self, *partials: SupportsFloat) -> list[float]:
        """Collective. The sums over the ranks' pieces, the same to the last bit on all ranks."""
        return self.decide([float(partial) for partial in partials], (), lambda sums, _: sums)

    def any(self, flag: Any) -> bool:
        """Collective."""
        return self.decide([], (bool(flag),), lambda _, flags: flags[0] > 0)

    def check(self) -> None:
        """Collective. Raise if the user's code has failed on any rank."""
        self.any(False)

    def largest(self, value: T) -> T:
        """Collective. `value` may be a tuple, to carry a label along with a number."""
        self.reductions += 1
        return value if self.size == 1 else self.comm.allreduce(value, op=MPI.MAX)

    def broadcast(self, value: T, root: int = 0) -> T:
        """Collective."""
        return value if self.size == 1 else self.comm.bcast(value, root=root)

    def warn(self, message: str) -> None:
        """Log a warning that all ranks have, once."""
        if self.rank == 0:
            log.warning(message)

    def require_same(self, **values: Any) -> None:
        """Collective. Refuse arguments that differ between ranks. Compares with `==`."""
        first = self.broadcast(values)
        with self.together():
            for name, value in values.items():
                if value != first[name]:
                    raise ValueError(f"{name} must be the same on every rank, but differs from rank 0's")

    @contextmanager
    def together(self) -> Iterator[None]:
        """Collective. If the block raises on any rank, raise on all. The block must not communicate."""
        if self.size == 1:
            yield
            return
        error = None
        try:
            yield
        except BaseException as caught:
            error = caught
        culprit = self._first_rank_where(error is not None)
        if culprit is None:
            return
        shared = self.broadcast(_portable(error) if error is not None else None, culprit)
        if error is None:
            assert shared is not None
            error = shared
            if len(error.args) == 1 and isinstance(error.args[0], str):
                error.args = (f"on rank {culprit}: {error.args[0]}",)
        mark_agreed(error, self.rank)
        try:
            raise error
        finally:
            del error, shared  # See `_agree_on_fault`.

    def direct(self, worker: Any, script: Callable[[Any], T]) -> T:
        """Collective. Rank 0 runs `script(worker)`, and every rank joins in each method call that it makes.

        The methods are collective, take and return small picklable values, and raise on all ranks or none.
        So a search can be written as plain loops, and ranks still cannot disagree.
        """
        if self.size == 1:
            return script(worker)
        if self.rank == 0:
            return _Director(self, worker).run(script)
        while True:
            method, payload = self.comm.bcast(None)
            if method == _RETURN:
                return payload
            if method == _RAISE:
                raise payload
            getattr(worker, method)(*payload[0], **payload[1])

    def _first_rank_where(self, flag: bool) -> int | None:
        first = -self.largest(-self.rank if flag else -self.size)
        return first if first < self.size else None

    def _agree_on_fault(self) -> BaseException:
        """Returned, not raised: a frame that held its own exception would keep the solve alive."""
        culprit = self._first_rank_where(self._fault is not None)
        assert culprit is not None
        fault, self._fault = self._fault, None
        report = None
        if fault is not None:
            role, cause = fault
            text = "".join(traceback.format_exception(cause))
            report = (
                role,
                cause if self.size == 1 else _portable(cause),
                f"{type(cause).__name__}: {cause}",
                text,
            )
        report = self.broadcast(report, culprit)
        assert report is not None
        role, cause, summary, text = report
        if not isinstance(cause, Exception):  # KeyboardInterrupt or SystemExit
            mark_agreed(cause, self.rank)
            return cause
        if self.rank == culprit and fault is not None:
            cause = fault[1]
        if self.size > 1:
            # The log holds the one copy of the traceback, whichever rank's error gets printed.
            cause = cause.with_traceback(None)
            if self.rank == 0:
                log.error("the %s failed on rank %d:\n%s", role, culprit, text.rstrip())
        kind = PreconditionerError if role == "preconditioner" else CallbackError
        error = kind(f"the {role} raised an exception on rank {culprit}: {summary}")
        mark_agreed(error, self.rank)
        error.__cause__ = cause
        return error


_RETURN, _RAISE = "<return>", "<raise>"


class _Director:
    """Stands in for the worker on rank 0, and announces each call before it makes it."""

    def __init__(self, collective: Collective, worker: Any) -> None:
        self._collective, self._worker = collective, worker
        self._inside_call = False

    def run(self, script: Callable[[Any], T]) -> T:
        try:
            outcome = script(self)
        except BaseException as error:
            if not self._inside_call:  # Otherwise the others have raised it too.
                self._collective.broadcast((_RAISE, _portable(error)))
            raise
        self._collective.broadcast((_RETURN, outcome))
        return outcome

    def __getattr__(self, method: str) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            self._collective.broadcast((method, (arguments, keywords)))
            self._inside_call = True
            answer = getattr(self._worker, method)(*arguments, **keywords)
            self._inside_call = False
            return answer

        return call


def _portable(error: BaseException) -> BaseException:
    """A copy of `error` that can be sent to other ranks."""
    try:
        copy: BaseException = pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return copy
