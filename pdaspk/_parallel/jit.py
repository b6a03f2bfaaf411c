"""The kinds of kernel. Each is compiled at its first call, or loaded if that has been done before."""

import inspect
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import numba
from numba.extending import is_jitted, register_jitable

from .internals import known_options
from .kernel_cache import add_cache

# Each kind names all that it would otherwise take over from its first caller.
_EXACT = {"fastmath": False, "error_model": "numpy", **known_options(_nrt=False, no_cfunc_wrapper=True)}
# All of fastmath but the flags that assume finite values: a NaN must survive, to be seen.
_LEAN = _EXACT | {"fastmath": {"reassoc", "contract", "nsz"}}
_FULL = _LEAN | known_options(_nrt=True, no_cfunc_wrapper=False)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` with Numba at its first call, in a way that suits many ranks.

    One rank on each node compiles, and the others load its result from disk, as do later runs. That code is used only
    where the function, its helpers and the globals that they read are the same. NaNs are not optimised away.
    """
    return _cached(function, _FULL)


def lean_kernel(function: Callable[..., Any]) -> Any:
    """A `kernel` that makes no array. It counts no references, and so is quicker to compile and to call."""
    return _cached(function, _LEAN)


def exact_kernel(function: Callable[..., Any]) -> Any:
    """A `lean_kernel` that rounds each operation as it is written, on any processor and wherever it is inlined."""
    return _cached(function, _EXACT)


def kernel_over(modules: Sequence[ModuleType]) -> Callable[..., Any]:
    """As `exact_kernel`, for one that calls the plain functions of `modules`.

    Those functions are compiled as far as it reaches them, and with it they round just as the interpreter does.
    So that it always does, it may call no kernels but exact ones.
    """
    for module in modules:
        for value in vars(module).values():
            if inspect.isfunction(value) and value.__module__ == module.__name__:
                register_jitable(**_EXACT)(value)
    return exact_kernel


def inlined(function: Callable[..., Any]) -> Any:
    """A piece of a kernel."""
    return numba.njit(inline="always", **_FULL)(function)


def _cached(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    dispatcher = numba.njit(**options)(function)
    if is_jitted(dispatcher):  # It is not under NUMBA_DISABLE_JIT.
        add_cache(dispatcher)
    return dispatcher
