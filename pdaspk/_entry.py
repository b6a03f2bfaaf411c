"""What every way into the solver does: check the call, and close what it opened."""

import atexit
import difflib
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import ParamSpec, TypeVar

from ._io.report import append_report
from ._model.problem import check_problem
from ._model.system import System
from ._parallel.collective import Collective
from ._parallel.runtime import mark_agreed
from ._parallel.unused_options import warn_of_unused_at_exit
from .errors import SolverError

atexit.register(warn_of_unused_at_exit)

P = ParamSpec("P")
T = TypeVar("T")


def checked_call(function: Callable[P, T]) -> Callable[P, T]:
    """Refuse a misspelt keyword on all ranks of the `problem`, though only one may have it, and suggest another."""
    known = inspect.signature(function).parameters
    place = list(known).index("problem")
    options = [name for name in known if known[name].default is not inspect.Parameter.empty]

    @wraps(function)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> T:
        problem = arguments[place] if len(arguments) > place else keywords.get("problem")
        with Collective(check_problem(problem).comm).together():
            for name in keywords:
                if name not in known:
                    near = difflib.get_close_matches(name, options, n=1)
                    hint = f"did you mean {near[0]!r}?" if near else f"the options are {', '.join(options)}"
                    raise TypeError(f"there is no option {name!r}; {hint}")
        return function(*arguments, **keywords)

    return checked


def report_and_close(system: System) -> None:
    """Collective."""
    append_report(system)
    system.close()


@contextmanager
def closed_on_error(system: System) -> Iterator[None]:
    """Closing is collective, so only for the errors that are raised on all ranks."""
    try:
        yield
    except (SolverError, ValueError, TypeError, OSError) as error:
        if system.resources.are_all_closing():
            mark_agreed(error, system.collective.rank)
            report_and_close(system)
        raise
