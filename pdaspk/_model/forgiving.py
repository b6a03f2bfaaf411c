"""Calls of the residual at points of our own invention, where an exception may only mean that F is not defined."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import Array
from .functions import UserFunction
from .warning_filters import ThreadFilter

if TYPE_CHECKING:
    from .system import System


class Forgiving:
    """The `with` block of `System.forgiving`. It silences warnings too."""

    def __init__(self, system: "System", term: UserFunction, errors: Any, ends_in_reduction: bool) -> None:
        self._system, self._term, self._errors = system, term, errors
        self._ends_in_reduction = ends_in_reduction
        self._doubt: tuple[BaseException, float, list[Array]] | None = (
            None  # the first error, and where it came
        )
        self._numpy: Any = np.errstate(all="ignore")
        self._filter = ThreadFilter("ignore")

    def __enter__(self) -> None:
        self._outer = self._system.use_excuse(self._excuse)
        self._numpy.__enter__()
        self._filter.__enter__()

    def __exit__(self, kind: object, *_: object) -> None:
        collective = self._system.collective
        try:
            may_have_doubts = not self._ends_in_reduction or collective.is_troubled()
            if kind is None and may_have_doubts and collective.any(self._doubt):
                self._call_again()
        finally:
            self._filter.__exit__()
            self._numpy.__exit__(None, None, None)
            self._system.use_excuse(self._outer)
            self._doubt = None  # An error's traceback holds the caller's frame.
            collective.doubt(self._outer is not None)  # A block around this one may have its own.

    def _excuse(self, error: BaseException) -> bool:
        if isinstance(error, self._errors) and not self._doubt:
            self._doubt = error, self._system.last_time, self._inputs()
            self._system.collective.doubt(True)
        return isinstance(error, self._errors)

    def _call_again(self) -> None:
        """On all ranks, since the residual may communicate."""
        system, kept = self._system, self._inputs()
        t, inputs = self._doubt[1:] if self._doubt else (system.last_time, kept)
        self._put(inputs)
        if system.call(t, np.empty(system.space.n), self._term) and self._doubt:
            system.collective.hold(self._term.role, self._doubt[0])
        self._put(kept)
        system.collective.check()

    def _inputs(self) -> list[Array]:
        return [array.copy() for array in self._system.inputs]

    def _put(self, inputs: list[Array]) -> None:
        for array, values in zip(self._system.inputs, inputs, strict=True):
            array[:] = values
