"""Compile kernels once, cache them on disk, and let one process at a time fill the cache."""

import contextlib
import fcntl
import inspect
import os
import time
from collections.abc import Callable, Sequence
from functools import partial
from types import FunctionType, ModuleType
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

# All of fastmath but the flags that assume finite values: a NaN must survive, to be seen.
_OPTIONS = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
_LEAN = {"_nrt": False, "no_cfunc_wrapper": True, "error_model": "numpy", "fastmath": False}
_LONGEST_WAIT_SECONDS = 120.0  # Chosen: far longer than any of our kernels takes to compile.


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` with Numba at its first call, in a way that suits many ranks.

    One rank compiles, and the others load its result from disk. NaNs are not optimised away.
    """
    # Closures over different sizes would otherwise share one symbol when they are loaded from the cache.
    sizes = [cell.cell_contents for cell in function.__closure__ or ()]
    function.__qualname__ += "".join(f"_{size}" for size in sizes if isinstance(size, int))
    return _cached(function, _OPTIONS)


def lean_kernel(function: Callable[..., Any]) -> Any:
    """A `kernel` that makes no array. It counts no references, and so is quicker to compile and to call."""
    return _cached(function, _LEAN | _OPTIONS)


def exact_kernel(function: Callable[..., Any]) -> Any:
    """A `lean_kernel` that rounds each operation as it is written, on any processor and wherever it is inlined."""
    # A copy under another name, so that a kernel of another kind may have the same source.
    copy = FunctionType(function.__code__, function.__globals__)
    copy.__qualname__ = f"{function.__qualname__}_exact"
    return _cached(copy, _LEAN)


def kernel_over(modules: Sequence[ModuleType], others: Sequence[ModuleType]) -> Callable[..., Any]:
    """As `exact_kernel`, for one that calls the plain functions of `modules`, and depends on the `others` too.

    Those functions are compiled as far as it reaches them, and with it they round just as the interpreter does.
    So that it always does, it may call no kernels but exact ones.
    """
    for module in modules:
        for value in vars(module).values():
            if inspect.isfunction(value) and value.__module__ == module.__name__:
                register_jitable(**_LEAN)(value)
    return partial(_cached, options=_LEAN, modules=[*modules, *others])


def _cached(function: Callable[..., Any], options: dict[str, Any], modules: Sequence[ModuleType] = ()) -> Any:
    dispatcher = numba.njit(**options)(function)
    with contextlib.suppress(RuntimeError):  # With no writable folder, every run compiles.
        dispatcher._cache = _TurnTakingCache(function, modules)
    return dispatcher


def inlined(function: Callable[..., Any]) -> Any:
    """A piece of a kernel. Keep it in the kernel's file, or the cache will miss its changes."""
    return numba.njit(inline="always", **_OPTIONS)(function)


class _TurnTakingCache(FunctionCache):
    """On a miss, wait for whoever is compiling the same kernel, and look again."""

    _lock: int | None = None

    def __init__(self, function: Callable[..., Any], modules: Sequence[ModuleType] = ()) -> None:
        super().__init__(function)
        # Numba itself notices only changes to the function's own file.
        stamps = [os.stat(inspect.getfile(module)) for module in modules]
        self._stamps = tuple((stamp.st_mtime, stamp.st_size) for stamp in stamps)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return *super()._index_key(signature, codegen), *self._stamps

    def load_overload(self, signature: Any, context: Any) -> Any:
        found = super().load_overload(signature, context)
        if found is None:
            self._take_turn()
            found = super().load_overload(signature, context)
            if found is not None:
                self._end_turn()
        return found

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):  # A full disk costs only the cache.
            super().save_overload(signature, compiled)
        self._end_turn()

    def _take_turn(self) -> None:
        self._end_turn()
        deadline = time.monotonic() + _LONGEST_WAIT_SECONDS
        with contextlib.suppress(OSError):  # Some network file systems have no locks.
            path = os.path.join(self.cache_path, self._impl.filename_base + ".lock")
            self._lock = os.open(path, os.O_CREAT | os.O_RDWR, 0o666)
            while time.monotonic() < deadline:
                try:
                    fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    return
                except BlockingIOError:
                    time.sleep(0.05)

    def _end_turn(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None
