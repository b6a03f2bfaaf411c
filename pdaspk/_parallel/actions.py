"""Work whose arguments never change, prepared once so that running it costs the interpreter next to nothing."""

import weakref
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, Concatenate, ParamSpec

import numpy as np

from .._checks import Mask
from .jit import lean_kernel

Action = Callable[[], Any]
P = ParamSpec("P")


def action(function: Callable[Concatenate[Mask, P], Iterator[None]]) -> Callable[P, Action]:
    """Compile a generator that makes a pass and yields, `while is_kept[0]`. Calling the result binds the rest.

    A generator keeps its arguments unpacked, and on a small box unpacking them takes longer than the pass.
    As in a `lean_kernel`, it may make no array.
    """
    compiled = lean_kernel(function)

    def bind(*arguments: P.args, **named: P.kwargs) -> Action:
        is_kept = np.ones(1, dtype=bool)
        passes = compiled(is_kept, *arguments, **named)
        bound = partial(next, passes)
        weakref.finalize(bound, _end, is_kept, passes, arguments, named)
        return bound

    return bind


def run(actions: Iterable[Action]) -> None:
    for act in actions:
        act()


def _end(is_kept: Mask, passes: Iterator[None], *_: object) -> None:
    """The generator counts no references, so its arrays are kept alive by being arguments of this."""
    is_kept[0] = False
    next(passes, None)
