"""Evidence that explains a failure, whether of a step or of the initialisation. It is the same on all ranks."""

from dataclasses import replace

import numpy as np

from .._checks import Array
from .._jacobian.differences import differences_at
from .._linear.interface import LinearSolver
from .._model.functions import is_unset
from .._model.system import Linearization, System

# Chosen: how many unknowns a message names, and how small a share of the worst score is still worth naming.
_NAMED, _WORTH_NAMING = 3, 0.01
# Derived: when h falls a hundredfold, A^-1 grows a hundredfold at index 2, and not at all at index 1.
# The threshold lies between, and the solves need only be accurate enough to tell.
_SHRINK, _HIGH_INDEX_GROWTH, _ACCURACY = 1e-2, 20.0, 1e-3
# Chosen: the most unknowns for `pdaspk.higher_index`, whose cost grows as their cube.
MOST_DIFFERENTIATED = 300


def worst(system: System, scores: Array, values: Array | None = None, form: str = " = {:.3g}") -> str:
    """Collective. Name the entries with the largest scores, NaN first, with their `values`. Empty if all are zero."""
    sizes = np.where(np.isnan(scores), np.inf, np.abs(scores))
    mine = [
        (-float(sizes[i]), system.space.describe(int(i)) + ("" if values is None else form.format(values[i])))
        for i in np.argsort(-sizes, kind="stable")[:_NAMED]
        if sizes[i] > 0
    ]
    everyone = system.collective.comm.allgather(mine)
    found = sorted((entry for part in everyone for entry in part), key=lambda entry: entry[0])
    names = dict.fromkeys(name for size, name in found if size <= _WORTH_NAMING * found[0][0])
    return ", ".join(list(names)[:_NAMED])


def unset_entries(system: System, residual: Array) -> str:
    """Collective. A complaint, if the user's function has not written all of this `residual`."""
    names = worst(system, 1.0 * is_unset(residual))
    return (
        names
        and f"the residual leaves entries of out unset, first those of {names}. Assign all, in every branch"
    )


def of_high_index(system: System, linear: LinearSolver, point: Linearization, jacobian_suspect: bool) -> str:
    """Collective. The unknowns, if any, that respond more to a change in F the smaller the step. Spoils the set-up."""
    differences, sizes = differences_at(system, point), []
    change, response = differences.uneven(differences.response(point.weights)), np.empty_like(point.y)
    for h in (point.h, _SHRINK * point.h):
        at = replace(point, h=h, cj=1 / h, held=None)
        is_set_up = linear.setup(at, jacobian_suspect) is None
        if is_set_up and linear.solve_closely(_ACCURACY, at, change, response):
            sizes.append(system.norm(response, point.weights))
    is_high = len(sizes) == 2 and sizes[1] > _HIGH_INDEX_GROWTH * sizes[0]
    return worst(system, response / point.weights) if is_high else ""


def suits_higher_index(system: System) -> bool:
    """Whether `pdaspk.higher_index` takes a problem of this size and layout."""
    return system.problem.layout is None and system.space.size <= MOST_DIFFERENTIATED


def high_index_remedy(system: System) -> str:
    if suits_higher_index(system):
        return "Use pdaspk.higher_index.solve, or differentiate the constraints yourself"
    return "Differentiate the constraints yourself"


def preface(error: Exception, where: str) -> None:
    error.args = (f"{where}, {error.args[0]}",)
