"""A digest of all that Numba builds into a function's compiled code: its bytecode, and whatever that reaches.

Globals, closures, defaults and modules' attributes count by value, and helpers by their own digests. File names and
dates do not count. Whatever is not understood here raises `Unknown`, and then the code is not cached.
"""

import dis
import enum
import hashlib
import sys
from collections.abc import Iterator
from functools import lru_cache
from types import BuiltinFunctionType, CodeType, FunctionType, GenericAlias, ModuleType
from typing import Any
from weakref import WeakKeyDictionary

import numba
import numpy as np
from numba.extending import is_jitted

from . import internals

# Their versions stand for all that is in them.
_LIBRARIES = {"numba", "llvmlite", "numpy", "builtins", "math", "cmath", "operator", "_operator", "random"}
_PLAIN = (type(None), type(Ellipsis), bool, int, float, complex, str, bytes, range, slice)
_MOST_BYTES = 10**6  # Cited: Numba copies no larger array into the code.
# A helper keeps the values that it was compiled with, and hands them on to every later caller.
_frozen: WeakKeyDictionary[FunctionType, list[str | None]] = WeakKeyDictionary()


class Unknown(Exception):
    """There is no telling what the compiled code would hold."""


def digest(*values: Any) -> str:
    walk = _Walk()
    walk.add(values)
    walk.add_extensions()
    for helper, frozen in list(_frozen.items()):
        is_reached = helper in walk.functions or id(helper.__code__) in walk.inner_codes
        if is_reached and set(frozen) != {_own_digest(helper)}:
            raise Unknown(f"{helper.__name__} was compiled with values that have changed since")
    return walk.hash.hexdigest()


def note_compiled(function: FunctionType) -> str | None:
    """Its code is being compiled or loaded. Returns a digest of its present values, if there is one."""
    present = _own_digest(function)
    _frozen.setdefault(function, []).append(present)
    return present


def digests_of_values(function: FunctionType) -> dict[str, str | None]:
    """For each name that it reads. Empty if that cannot be told."""
    try:
        return {name: _own_digest(value) for name, value in values_read(function)}
    except Exception:
        return {}


def is_from_library(value: Any) -> bool:
    name = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
    return str(name).partition(".")[0] in _LIBRARIES


def _own_digest(value: Any) -> str | None:
    walk = _Walk()
    try:
        walk.add(value)
    except Exception:
        return None
    return walk.hash.hexdigest()


class _Walk:
    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self.functions: dict[FunctionType, int] = {}
        self.inner_codes: set[int] = set()  # An overload makes its implementation from one.
        self._names: set[str] = set()

    def add(self, value: Any) -> None:
        kind = type(value)
        if kind in _PLAIN:
            self._write(kind.__name__, repr(value))
        elif isinstance(value, enum.Enum):
            self._write("member", value.name, kind)
        elif isinstance(value, tuple | list):
            self._write("sequence", str(len(value)), kind, *value)
        elif isinstance(value, set | frozenset):
            self._write("set", "", sorted(value, key=repr))
        elif isinstance(value, dict):
            self._write("dict", "", list(value.items()))
        elif isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            if value.nbytes > _MOST_BYTES or not value.flags.forc:
                raise Unknown("an array that is used in place")
            layout = value.dtype, value.shape, value.strides, isinstance(value, np.ndarray)
            self._write("array", hashlib.sha256(value.tobytes()).hexdigest(), *layout)
        elif isinstance(value, np.dtype | GenericAlias) or kind.__module__ == "typing":
            self._write("dtype or annotation", repr(value))
        elif isinstance(value, CodeType):
            counts = value.co_argcount, value.co_kwonlyargcount, value.co_flags
            names = value.co_names, value.co_varnames, value.co_freevars
            handlers = getattr(value, "co_exceptiontable", b"")
            self._write("code", value.co_code.hex(), repr((counts, names, handlers)), value.co_consts)
            self._names.update(value.co_names)
            self.inner_codes.update(id(part) for part in value.co_consts if isinstance(part, CodeType))
        elif isinstance(value, numba.types.Type):
            if hasattr(value, "jit_methods"):
                raise Unknown("a jitclass")
            self._write("type", f"{kind.__qualname__} {value}", value.key)
        elif is_jitted(value):
            self._add_compiled(value)
        elif isinstance(value, FunctionType) and not is_from_library(value):
            self._add_function(value)
        elif isinstance(value, enum.EnumMeta):
            members: Any = value.__members__
            self._write("enum", value.__qualname__, [(name, members[name].value) for name in members])
        elif isinstance(value, type) and issubclass(value, tuple) and hasattr(value, "_field_defaults"):
            self._write("named tuple", value.__qualname__, value._fields, value._field_defaults)  # type: ignore
        elif _is_fixed(value):
            self._write("library", f"{getattr(value, '__module__', '')} {value.__name__}")
            self._names.add(value.__name__)
        else:
            raise Unknown(f"a {kind.__name__}")

    def add_extensions(self) -> None:
        """What `numba.extending` has registered for anything that was met, and for operators, which have no name."""
        waiting = internals.extensions()
        while True:
            met = [extension for extension in waiting if self._has_met(extension[0])]
            if not met:
                return
            waiting = [extension for extension in waiting if not self._has_met(extension[0])]
            # The order of imports must not count.
            for _, *how in sorted(met, key=lambda extension: getattr(extension[0], "__name__", "")):
                self.add(how)

    def _has_met(self, target: Any) -> bool:
        if isinstance(target, FunctionType) and not is_from_library(target):
            return target in self.functions
        is_operator = getattr(target, "__module__", "") == "_operator"
        return is_operator or getattr(target, "__name__", target) in self._names

    def _add_compiled(self, dispatcher: Any) -> None:
        function = dispatcher.py_func
        if len(dispatcher.signatures) > len(_frozen.get(function, ())) and not is_from_library(function):
            raise Unknown(f"{function.__name__} was compiled out of our sight, or is from Numba's own cache")
        self._write("compiled", "", sorted(dispatcher.targetoptions.items()), dispatcher.locals, function)

    def _add_function(self, function: FunctionType) -> None:
        if function in self.functions:
            self._write("again", str(self.functions[function]))
            return
        self.functions[function] = len(self.functions)
        code, name = function.__code__, f"{function.__module__} {function.__name__}"
        self._write("function", name, code, function.__defaults__, function.__kwdefaults__)
        for path, value in values_read(function):
            try:
                self._write("value", path, value)
            except Unknown as error:
                raise Unknown(f"{path}: {error}") from None

    def _write(self, kind: str, text: str, *parts: Any) -> None:
        self.hash.update(f"{kind} {len(parts)} {len(text)} {text}".encode(errors="backslashreplace"))
        for part in parts:
            self.add(part)


def _is_fixed(value: Any) -> bool:
    """A library's module, class or function. An instance, such as a `vectorize` of the user, may hold anything."""
    if isinstance(value, np.ufunc):
        return vars(np).get(value.__name__) is value
    kinds = ModuleType, type, FunctionType, BuiltinFunctionType, type(np.sum)
    is_numpys = isinstance(getattr(value, "__self__", None), np.random.RandomState)
    return is_numpys or (isinstance(value, kinds) and is_from_library(value))


def values_read(function: FunctionType) -> Iterator[tuple[str, Any]]:
    """Its closure's variables, its globals and the attributes of modules, each with the name that it has there."""
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    for is_global, name, *attributes in _paths(function.__code__):
        if name not in (function.__globals__ if is_global else cells):
            continue  # It is built in, or local.
        value = function.__globals__[name] if is_global else cells[name].cell_contents
        while attributes and isinstance(value, ModuleType):
            name, value = f"{name}.{attributes[0]}", getattr(value, attributes[0])
            del attributes[0]
        yield name, value


@lru_cache(maxsize=1024)
def _paths(code: CodeType) -> list[tuple[Any, ...]]:
    """For each a.b.c in it, where a is no plain local: whether a is global, and the names."""
    paths: list[list[Any]] = []
    is_open = False
    for instruction in dis.get_instructions(code):
        operation, name = instruction.opname, instruction.argval
        if operation == "IMPORT_NAME" and not is_from_library(sys.modules.get(name)):
            raise Unknown(f"an import of {name}")
        if operation in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF"):
            paths.append([operation != "LOAD_DEREF", name])
            is_open = True
        elif operation in ("LOAD_ATTR", "LOAD_METHOD") and is_open and not instruction.is_jump_target:
            paths[-1].append(name)
        elif operation != "EXTENDED_ARG" or instruction.is_jump_target:
            is_open = False
    inner = [path for part in code.co_consts if isinstance(part, CodeType) for path in _paths(part)]
    return list(dict.fromkeys([*map(tuple, paths), *inner]))
