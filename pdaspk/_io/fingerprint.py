"""Tells whether a checkpoint is of this problem, whatever the number of ranks."""

import zlib
from typing import Any

import numpy as np

from .._model.parameters import Numbers
from .._model.problem import Problem
from .._parallel.collective import Collective
from .archive import Archive
from .parameters import saved_parameters

# Chosen: initial values that are computed again, on other ranks or another machine, may differ by this much:
# relative to themselves, and to the largest of them.
_RELATIVE, _OF_LARGEST = 1e-10, 1e-14
_WORDS = {
    "layout": "layout",
    "shape": "shape",
    "boundary": "boundaries",
    "names": "names' checksum",
    "parameters": "parameters",
}


def fingerprint(problem: Problem, collective: Collective) -> dict[str, Any]:
    """Collective. All but the initial values, which are saved in full."""
    space, grid = problem._space, problem._space.grid
    is_split = space.distributed and grid is None
    given = space.fields or space.names or ()
    names = zip(space.owned_numbers(), given, strict=True) if is_split and given else enumerate(given)
    checksum = sum(zlib.crc32(f"{index}:{name}".encode(errors="replace")) for index, name in names)
    parameters = problem._parameter_space
    kind = "list" if isinstance(parameters, Numbers) else "Field"
    return {
        "parameters": parameters and f"{kind} of shape {list(parameters.global_shape)}",
        "layout": space.kind,
        "shape": list(space.global_shape),
        "names": collective.comm.allreduce(checksum) if is_split else checksum,
        "boundary": grid and list(grid.boundary),
        "bounds": grid and [list(pair) for pair in grid.bounds],
    }


def require_same_problem(archive: Archive, problem: Problem, collective: Collective) -> None:
    """Collective."""
    saved, ours = archive.record["problem"], fingerprint(problem, collective)
    for key, words in _WORDS.items():
        if saved.get(key) != ours[key]:  # Versions 1 and 2 have no parameters.
            raise mismatch(archive, f"it has the {words} {saved.get(key)}, and this one {ours[key]}")
    if ours["bounds"] and not np.allclose(saved["bounds"], ours["bounds"], rtol=_RELATIVE, atol=0):
        raise mismatch(archive, f"it has the bounds {saved['bounds']}, and this one {ours['bounds']}")
    (saved_y0,), parameters = archive.read("y0"), saved_parameters(archive, problem)
    with collective.together():
        y0, _ = problem._initial_values(parameters)
    largest = collective.largest(float(np.abs(saved_y0).max(initial=0.0)))
    with collective.together():
        wrong = np.flatnonzero(~np.isclose(y0, saved_y0, rtol=_RELATIVE, atol=_OF_LARGEST * largest))
        if wrong.size:
            i, where = wrong[0], problem._space.describe(wrong[0])
            values = f"{where} is {saved_y0[i]}, and here {y0[i]}"
            raise mismatch(archive, f"it has other initial values: {values}")


def mismatch(archive: Archive, difference: str) -> ValueError:
    return ValueError(
        f"{archive.path} is a checkpoint of another problem: {difference}. To start afresh, use another path"
    )
