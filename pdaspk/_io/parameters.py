"""A checkpoint's copy of the parameters, and whether a run that goes on from it has the same."""

from typing import Any

import numpy as np

from .._checks import Array
from .._integrator.options import Options
from .._model.parameters import Numbers
from .._model.problem import Problem
from .._parallel.collective import Collective
from .archive import Archive, Rows

# Chosen: values that are computed again, on other ranks or another machine, may differ by this share.
_RELATIVE = 1e-13


def keep_parameters(problem: Problem, options: Options) -> tuple[dict[str, Any] | None, dict[str, Rows]]:
    """Their entry in the record, and a field's array."""
    space, values = problem._parameter_space, options.parameters
    if space is None or values is None:
        return None, {}
    is_field = not isinstance(space, Numbers)
    entry = {
        "values": None if is_field else values.tolist(),
        "are_given": options.given.get("parameters") is not None,
    }
    return entry, {"parameters": Rows(space, [values[None]])} if is_field else {}


def saved_parameters(archive: Archive, problem: Problem) -> Array | None:
    """Collective. This rank's, flat. The problem must be the checkpoint's."""
    if (space := problem._parameter_space) is None:
        return None
    values = archive.record["parameters"]["values"]
    return archive.read("parameters", space=space)[0] if values is None else np.array(values, dtype=float)


def compare_parameters(archive: Archive, problem: Problem, options: Options, may_differ: bool) -> bool:
    """Collective. Whether they differ from the saved ones. Unless they `may_differ`, that is refused."""
    saved, ours, space = saved_parameters(archive, problem), options.parameters, problem._parameter_space
    if saved is None or ours is None or space is None:
        return False
    collective = Collective(problem.comm)
    changed = np.flatnonzero(~np.isclose(ours, saved, rtol=_RELATIVE, atol=0))
    with collective.together():
        if changed.size and not may_differ:
            i = changed[0]
            which = (
                f"p[{i}]" if isinstance(space, Numbers) else f"entry {i} of rank {collective.rank}'s field"
            )
            raise ValueError(
                f"{archive.path} is of a run with other parameters: {which} was {saved[i]}, and is {ours[i]} here. "
                "To start afresh, use another path. To go on with these, use Solver.load(path, problem, parameters=...)"
            )
    return collective.any(changed.size)
