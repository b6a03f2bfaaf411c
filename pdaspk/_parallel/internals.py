"""All that we use of Numba beyond its documented interface.

Any of it may fail with another release. Callers then do without the cache, and every run compiles.
"""

import pickle
from functools import lru_cache
from typing import Any

import numba

_SETTINGS = ("OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "BOUNDSCHECK", "DEBUGINFO_DEFAULT", "USING_SVML")


def known_options(**options: Any) -> dict[str, Any]:
    """Those of these undocumented options that this Numba has. They must change nothing but speed."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


def attach(dispatcher: Any, cache: Any) -> None:
    """Have the dispatcher ask `cache` before it compiles, and tell it afterwards, whether that worked or not."""
    from numba.core.caching import NullCache

    class Hooks(NullCache):
        load_overload, save_overload = staticmethod(cache.load), staticmethod(cache.save)

    def compile_and_end(*arguments: Any, **keywords: Any) -> Any:
        with cache.compiling():
            return compile_only(*arguments, **keywords)

    compile_only = dispatcher.compile
    if any(hook.__code__.co_argcount != 3 for hook in (NullCache.load_overload, NullCache.save_overload)):
        raise TypeError("Numba's caches have another interface")
    dispatcher._cache, dispatcher.compile = Hooks(), compile_and_end


def target(context: Any) -> tuple[Any, ...]:
    """The processor, and the settings that shape the code."""
    return context.codegen().magic_tuple(), [repr(getattr(numba.config, name, None)) for name in _SETTINGS]


def pack(compiled: Any) -> bytes | None:
    """None if it holds addresses of this process, as it does for a large global array."""
    from numba.core.serialize import dumps

    if compiled.library.has_dynamic_globals or compiled.lifted:
        return None
    packed: bytes = dumps(compiled._reduce())
    return packed


def unpack(packed: bytes, signature: Any, context: Any) -> Any:
    from numba.core.compiler import CompileResult

    context.refresh()
    compiled = CompileResult._rebuild(context, *pickle.loads(packed))
    return compiled if tuple(compiled.signature.args) == tuple(signature) else None


def extensions() -> list[tuple[Any, ...]]:
    """What others than Numba have overloaded: a function or an attribute's name, then how it is implemented."""
    from numba.core.typing.templates import builtin_registry

    return _extensions(builtin_registry, len(builtin_registry.globals), len(builtin_registry.attributes))


@lru_cache(maxsize=1)
def _extensions(registry: Any, *_: int) -> list[tuple[Any, ...]]:
    templates = [(value, each) for value, kind in registry.globals for each in getattr(kind, "templates", ())]
    templates += [(each._attr, each) for each in registry.attributes if hasattr(each, "_attr")]
    overloads = [(target, each) for target, each in templates if hasattr(each, "_overload_func")]
    if not overloads:
        raise LookupError("not even Numba's own overloads are where they were")
    return [
        (target, each._overload_func, sorted(getattr(each, "_jit_options", {}).items()))
        for target, each in overloads
        if not str(each._overload_func.__module__).startswith("numba.")
    ]
