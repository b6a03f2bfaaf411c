"""Let a residual write traced values into arrays that it makes with np.zeros(n), np.array([...]) and the like.

NumPy has no hook for a constructor that is given no array. So if a plain trace fails, the user's name for
NumPy is bound to a stand-in for the one call that tries again. NumPy itself is never changed.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from ._symbols import CONSTRUCTORS, SymbolArray, is_real


class _NumPy:
    def __init__(self) -> None:
        self._thread = threading.get_ident()

    def __getattr__(self, name: str) -> Any:
        tracing = name in CONSTRUCTORS and threading.get_ident() == self._thread
        return partial(_construct, getattr(np, name)) if tracing else getattr(np, name)


def _construct(constructor: Callable[..., np.ndarray], *arguments: Any, **options: Any) -> Any:
    if constructor in (np.array, np.asarray):
        values = constructor(arguments[0])
        if values.dtype == object:  # It holds Symbols, so a dtype of float must not be obeyed.
            return values.view(SymbolArray)
    values = constructor(*arguments, **options)
    if is_real(values.dtype) or values.dtype == object:
        return values.astype(object).view(SymbolArray)
    return values


@contextmanager
def traced_constructors(modules: list[dict[str, Any]]) -> Iterator[None]:
    """Within the block, the arrays that code with these globals makes can hold Symbols."""
    places = [(module, name) for module in modules for name, value in module.copy().items() if value is np]
    for module, name in places:
        module[name] = _NumPy()
    try:
        yield
    finally:
        for module, name in places:
            module[name] = np
