"""Look for a kernel's code before Numba compiles it, and keep it afterwards. A fault here costs only the cache."""

import contextlib
import gc
import logging
import re
import secrets
import sys
from collections.abc import Iterator
from typing import Any
from weakref import WeakKeyDictionary

import llvmlite
import numba
import numpy as np
from numba.core import event

from . import internals, shelf
from .digest import digest, digests_of_values, is_from_library, note_compiled

log = logging.getLogger("pdaspk.kernels")
_FORMAT = 1  # Chosen: raise it if a file's meaning changes.
_VERSIONS = _FORMAT, sys.version, numba.__version__, llvmlite.__version__, np.__version__
uncached: dict[str, str] = {}  # The kernels that could not be kept, and why.
_first_values: WeakKeyDictionary[Any, dict[str, str | None]] = WeakKeyDictionary()  # of the user's kernels


def add_cache(dispatcher: Any) -> None:
    """It touches no file until the first call."""
    with _dispensable(dispatcher):
        internals.attach(dispatcher, _Cache(dispatcher))


def warn_of_changed_values() -> None:
    """A kernel goes on with the values of its first call, which in a loop over solves is seldom what was meant."""
    for function, first in list(_first_values.items()):
        present = digests_of_values(function)
        if changed := [name for name in first if present.get(name, first[name]) != first[name]]:
            del _first_values[function]
            logging.getLogger("pdaspk").warning(
                f"the kernel {function.__name__} still uses the old value of {', '.join(changed)}, which it was "
                "compiled with. Pass what changes as an argument"
            )


class _Cache:
    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher, function = dispatcher, dispatcher.py_func
        self._name = re.sub(r"[^\w.]", "", f"{function.__module__}.{function.__qualname__}", flags=re.ASCII)
        self._turns: list[contextlib.ExitStack] = []  # Several, if the kernel calls itself with other types.
        self._missed: dict[Any, tuple[str, Any]] = {}

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            self._turns.append(stack)
            stack.callback(self._turns.pop)
            # Numba makes so many objects that looking for garbage takes a tenth of its time.
            if gc.isenabled():
                gc.disable()
                stack.callback(gc.enable)
            yield

    def load(self, signature: Any, context: Any) -> Any:
        function = self._dispatcher.py_func
        if not self._name.startswith("pdaspk.") and function not in _first_values:
            _first_values[function] = digests_of_values(function)
        with _dispensable(self._dispatcher):
            target = internals.target(context)
            key = self._key(signature, target)
            self._missed[signature] = key, target
            packed = shelf.read(self._name, key)
            if packed is None:
                self._turns[-1].enter_context(shelf.turn(key))
                packed = shelf.read(self._name, key)
            if packed is not None:
                self._turns[-1].close()
                if compiled := internals.unpack(packed, signature, context):
                    note_compiled(function)
                    del self._missed[signature]
                    return compiled
        return None

    def save(self, signature: Any, compiled: Any) -> None:
        with _dispensable(self._dispatcher):
            if signature not in self._missed:
                return
            key, target = self._missed.pop(signature)
            # Only now is it known where the helpers' code came from.
            if key != self._key(signature, target):
                raise ValueError("its values changed while it was compiled")
            packed = internals.pack(compiled)
            if packed is None:
                raise ValueError("it holds an address, as it does for a large global array")
            if shelf.write(self._name, key, packed) is None:
                raise OSError(f"neither {shelf.main_folder()} nor a temporary folder can be written")

    def _key(self, signature: Any, target: Any) -> str:
        return digest(_VERSIONS, target, signature, self._dispatcher)


@contextlib.contextmanager
def _dispensable(dispatcher: Any) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        uncached[dispatcher.__name__] = str(error)
        log.debug("the kernel %s is not cached: %s", dispatcher.__name__, error)


class _Witness(event.Listener):
    """Notes the values that each function is compiled with, and gives its code a name of its own for the linker.

    Numba tells functions of one name apart by a count, which code that is loaded from two processes may share.
    """

    def __init__(self) -> None:
        self._names: list[str] = []

    def on_start(self, compiling: Any) -> None:
        function = _function_of(compiling)
        if function is not None:
            self._names.append(function.__qualname__)
            note_compiled(function)
            function.__qualname__ = f"v{secrets.token_hex(6)}.{function.__qualname__}"

    def on_end(self, compiling: Any) -> None:
        function = _function_of(compiling)
        if function is not None:
            function.__qualname__ = self._names.pop()


def _function_of(compiling: Any) -> Any:
    function = getattr(compiling.data["dispatcher"], "py_func", None)
    return None if function is None or is_from_library(function) else function


event.register("numba:compile", _Witness())
