"""Agreement between ranks: reduce, let rank 0 decide, broadcast.

Numbers travel in buffers. MPI requires an Allreduce to give every rank the same result, so rounding cannot part them.
Only `broadcast`, what builds on it, and the `largest` of labelled values pickle anything.
"""

import logging
import math
import pickle
import traceback
from array import array
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol, SupportsFloat, TypeVar

import numpy as np

from .._control.rules import Norms
from ..errors import CallbackError, PreconditionerError
from .large import broadcast_large
from .private import private
from .runtime import MPI, mark_agreed

T = TypeVar("T")
log = logging.getLogger("pdaspk")
_NEWS = 3  # Derived: each reduction ends with the counts of faults, alerts and doubts.
_ZERO = array("d", [0.0])


class Form(Protocol[T]):
    """How a decision travels: as `size` numbers, of which `pack` may leave out the last if they are zero."""

    size: int

    def pack(self, decision: T, /) -> Sequence[float]: ...

    def unpack(self, numbers: list[float], /) -> T: ...


class Collective:
    """The ranks of a communicator. If that is the user's, `comm` is our lasting duplicate, which nobody is to free.

    An exception in the user's code is held where it happens (`hold`). The rank goes on with the communication
    that it owes, and the next `decide`, `total`, `any`, `all` or `check` raises on all ranks.

    If the data are `replicated`, each rank has them all, so sums take rank 0's values alone.
    """

    def __init__(self, comm: MPI.Comm, replicated: bool = False) -> None:
        self.comm = private(comm)
        self.rank: int = comm.rank
        self.size: int = comm.size
        self.replicated = replicated
        self.reductions = 0
        self._alert = self._is_alerted = self._doubt = self._is_troubled = False
        self._fault: tuple[str | None, BaseException] | None = None

    def hold(self, role: str | None, error: BaseException) -> None:
        """Keep the first fault for the next decision. With no `role`, all ranks hold it, and it is raised as it is."""
        self._fault = self._fault or (role, error)

    def alert(self) -> None:
        """On any rank, even in a signal handler. The news travels with the next decision."""
        self._alert = True

    def is_alerted(self) -> bool:
        """The same on all ranks, though it sends nothing."""
        return self._is_alerted if self.size > 1 else self._alert

    def clear_alert(self) -> None:
        self._alert = self._is_alerted = False

    def doubt(self, has_doubt: bool) -> None:
        """On any rank: whether it has met what may prove a fault. The news travels with each reduction."""
        self._doubt = has_doubt

    def is_troubled(self) -> bool:
        """Whether any rank had a doubt or a fault at the last reduction. It sends nothing."""
        return self._is_troubled if self.size > 1 else self._doubt or self._fault is not None

    def decide(
        self, norms: Norms, flags: Sequence[float], rule: Callable[[Norms, Sequence[float]], T], form: Form[T]
    ) -> T:
        """Collective. Sum `norms` and `flags` in one reduction, and broadcast rank 0's `rule` of the sums.

        Flags count from every rank, even if the data are replicated.
        """
        self.reductions += 1
        if self.size == 1:
            if self._fault is not None:
                raise self._agree_on_fault()
            return rule(norms, flags)
        mine = self._terms([part for group in norms.values() for part in group], flags)
        summed, message = mine[:], _ZERO * (form.size + _NEWS)
        self.comm.Reduce(mine, summed)
        if self.rank:
            self.comm.Bcast(message)
            return form.unpack(self._checked(message))
        message[-_NEWS:] = summed[-_NEWS:]
        if not summed[-_NEWS]:
            sums, totals = summed.tolist(), Norms()
            for name, group in norms.items():
                totals[name], sums = sums[: len(group)], sums[len(group) :]
            decision = rule(totals, sums[:-_NEWS])
            packed = array("d", form.pack(decision))
            message[: len(packed)] = packed
        self.comm.Bcast(message)
        self._checked(message)
        return decision

    def announce(self, decision: T, form: Form[T]) -> T:
        """Collective. Rank 0's `decision`."""
        if self.size == 1:
            return decision
        message, packed = _ZERO * form.size, array("d", form.pack(decision))
        message[: len(packed)] = packed
        self.comm.Bcast(message)
        return form.unpack(message.tolist())

    def total(self, *partials: SupportsFloat, flags: Sequence[float] = ()) -> list[float]:
        """Collective. The sums over the ranks' pieces, and then of the `flags`, which count as in `decide`."""
        if self.size > 1:
            terms = self._terms(partials, flags)
            self.combine(terms, MPI.SUM)
            return self._checked(terms)
        self.reductions += 1
        if self._fault is not None:
            raise self._agree_on_fault()
        return [*map(float, partials), *flags]

    def any(self, flag: Any) -> bool:
        """Collective."""
        return self.total(flags=(bool(flag),))[0] > 0

    def all(self, flag: Any) -> bool:
        """Collective."""
        return not self.any(not flag)

    def check(self) -> None:
        """Collective. Raise if the user's code has failed on any rank."""
        self.any(False)

    def maxima(self, *values: float) -> list[float]:
        """Collective. The largest of each, or NaN if it is NaN on any rank. It raises no fault."""
        if self.size == 1:
            self.reductions += 1
            return list(values)
        # MPI's maximum may drop a NaN.
        are_nan = [value != value for value in values]
        numbers = [0.0 if is_nan else value for value, is_nan in zip(values, are_nan, strict=True)]
        terms = self._terms((), [*numbers, *are_nan])
        self.combine(terms, MPI.MAX)
        found, count = self._heard(terms), len(values)
        return [math.nan if found[count + i] else found[i] for i in range(count)]

    def largest(self, value: T) -> T:
        """Collective. `value` may be a tuple, to carry a label along with a number, but that takes far longer."""
        if self.size > 1 and isinstance(value, int | float | np.number | np.bool_):
            found, is_real = self.maxima(float(value), isinstance(value, float | np.floating))
            kind: Any = type(value)
            largest: Any = found if is_real else kind(found)
            return largest
        self.reductions += 1
        return value if self.size == 1 else self.comm.allreduce(value, op=MPI.MAX)

    def is_same(self, value: float) -> bool:
        """Collective. Whether all ranks have this number."""
        highest, negative_lowest = self.maxima(value, -value)
        return highest == -negative_lowest

    def combine(self, values: Any, operation: MPI.Op) -> None:
        """Collective. Reduce an array in place."""
        self.reductions += 1
        self.comm.Allreduce(MPI.IN_PLACE, values, op=operation)

    def broadcast(self, value: T, root: int = 0) -> T:
        """Collective."""
        return value if self.size == 1 else broadcast_large(self.comm, value, root)

    def common(self, value: T) -> T:
        """Collective. Rank 0's `value` if the data are replicated, since a refused call may have spoilt another's."""
        return self.broadcast(value) if self.replicated else value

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

    def run_on_root(self, function: Callable[[], T]) -> T:
        """Collective. Rank 0's answer, or its error, on every rank. `function` must not communicate."""
        answer: Any = None
        with self.together():
            if self.rank == 0:
                answer = function()
        return self.broadcast(answer)

    def _terms(self, partials: Sequence[Any], flags: Sequence[float]) -> "array[float]":
        """This rank's part of a reduction, with its news at the end."""
        if self.replicated and self.rank:
            partials = [0.0 * float(partial) for partial in partials]  # NaN survives.
        return array("d", [*partials, *flags, self._fault is not None, self._alert, self._doubt])

    def _heard(self, message: "array[float]") -> list[float]:
        """Take the news off its end."""
        *numbers, faults, alerts, doubts = message.tolist()
        self._is_alerted, self._is_troubled = alerts > 0, faults + doubts > 0
        return numbers

    def _checked(self, message: "array[float]") -> list[float]:
        numbers = self._heard(message)
        if message[-_NEWS]:
            raise self._agree_on_fault()
        return numbers

    def _first_rank_where(self, flag: bool) -> int | None:
        first = -self.largest(-self.rank if flag else -self.size)
        return first if first < self.size else None

    def _agree_on_fault(self) -> BaseException:
        """Returned, not raised: a frame that held its own exception would keep the solve alive."""
        fault, self._fault = self._fault, None
        if fault is not None and fault[0] is None:
            return fault[1]
        culprit = self._first_rank_where(fault is not None)
        assert culprit is not None
        report = None
        if fault is not None:
            role, cause = fault
            text = "".join(traceback.format_exception(cause))
            summary = f"{type(cause).__name__}: {cause}"
            report = role, cause if self.size == 1 else _portable(cause), summary, text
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


def _portable(error: BaseException) -> BaseException:
    """A copy of `error` that can be sent to other ranks."""
    try:
        copy: BaseException = pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return copy
