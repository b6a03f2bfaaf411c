"""What the user may change in the middle of a run."""

from typing import Any

from .._checks import Array
from .._model.problem import digest
from .._model.system import System
from .options import Options


def check_change(
    system: System, options: Options, y: Any, parameters: Any
) -> tuple[Array | None, Array | None]:
    """Collective. Flat copies of those that are given."""
    problem, space, collective = system.problem, system.space, system.collective
    with collective.together():
        if options.sensitivities and (y is not None or parameters is not None):
            raise ValueError(
                "a restart with another y or other parameters has no sensitivities: make the change an event's action"
            )
        if y is not None:
            y = space.vector("y", y, spread=space.grid is not None or space.size == 1)
            if options.constraints is not None:
                options.constraints.require("y", y)
        values = None if parameters is None else problem._parameter_values(parameters)
    shared = {"whether y is given": y is None, "whether parameters is given": values is None}
    shared |= {} if space.distributed else {"with no layout, y": digest(y)}
    collective.require_same(**shared, **problem._shared_parameters(values))
    return y, values
