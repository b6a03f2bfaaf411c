"""The built-in problems and preconditioners, by their names on the command line."""

import inspect
import os
from typing import Any

from .. import Direct, Krylov, preconditioners, problems
from .._parallel.runtime import MPI

PROBLEMS = ("foodweb", "heat", "robertson", "akzo-nobel", "transistor", "hires", "distillation")
# The forms of Brown, Hindmarsh and Petzold (1994).
SPLIT_FORMS = {
    "reaction": "R",
    "transport": "S",
    "transport-reaction": "SR",
    "transport-reaction-reversed": "SR'",
    "reaction-transport": "RS",
    "algebraic": "1",
    "transport-algebraic": "2",
}
_LEAST_BYTES_AN_UNKNOWN = 200  # Derived: 25 vectors, which is fewer than any large solve takes.
SMALL = 2000  # Tuned on the food web: up to this size, no preconditioner beats the default.


def problem_name(text: str) -> str:
    return text.lower().replace("_", "-")


def defaults(name: str) -> dict[str, Any]:
    """The problem's parameters, with their default values."""
    parameters = inspect.signature(_factory(name)).parameters
    return {key: entry.default for key, entry in parameters.items() if key not in ("comm", "has_parameters")}


def build(name: str, parameters: dict[str, Any]) -> Any:
    """Collective."""
    unknowns = _least_unknowns(defaults(name) | parameters)
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if unknowns * _LEAST_BYTES_AN_UNKNOWN > memory * MPI.COMM_WORLD.size:
        raise ValueError(f"{unknowns:,} unknowns do not fit in memory; use more nodes, or a smaller problem")
    return _factory(name)(**parameters, comm=MPI.COMM_WORLD)


def best_preconditioner(example: Any) -> str | None:
    return "split" if example.split is not None and example._space.size > SMALL else None


def linear_solver(example: Any, name: str | None) -> Direct | Krylov | None:
    if name is None:
        return None
    if name == "direct":
        return Direct()
    if name == "band":
        return Krylov(preconditioners.LumpedBand(1, 1))
    form = SPLIT_FORMS.get(name, name)
    if name != "split" and form not in SPLIT_FORMS.values():
        return Krylov(name)
    if example.split is None:
        raise ValueError(f"--preconditioner {name} needs a reaction-transport problem, such as foodweb")
    return Krylov(example.split if name == "split" else example.split.preconditioner(form))


def _least_unknowns(sizes: dict[str, Any]) -> int:
    if "columns" in sizes:
        return int(sizes["columns"] * sizes["stages"] * (sizes["components"] + 2))
    fields = 2 * sizes["prey"] if "prey" in sizes else 1
    return int(fields * sizes.get("mesh", 1) ** min(sizes.get("dimensions", 2), 3))


def _factory(name: str) -> Any:
    return getattr(problems, name.replace("-", "_"))
