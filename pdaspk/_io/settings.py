"""The options of a solve as plain data, and back."""

import math
from dataclasses import fields
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from .._initial.options import Initial
from .._integrator.options import Options
from .._linear.direct import Direct
from .._linear.krylov import Krylov
from .._model.problem import Problem
from .._model.system import System
from .._version import __version__
from .archive import Archive
from .output import Output
from .parameters import saved_parameters

PER_UNKNOWN = "per unknown"
# Objects of these classes are saved as their arguments, if those are plain.
_CLASSES = {kind.__name__: kind for kind in (Direct, Krylov, Initial)}
_LONGEST_TEXT = 100  # Chosen: the settings must fit in a row of the output file.


def describe(options: Options, system: System) -> tuple[dict[str, Any], dict[str, Array]]:
    """Collective. The settings, and this rank's values of those that are `PER_UNKNOWN`."""
    given, limits, signs = options.given, options.limits, options.constraints
    settings = {
        "t_span": [options.start, options.end],
        "t_eval": None if options.t_eval is None else options.t_eval.tolist(),
        "breakpoints": options.all_breakpoints,  # Those past the end matter if the run is extended.
        "first_step": limits.first_step,
        "max_step": limits.max_step if limits.max_step < math.inf else None,
        "max_order": limits.max_order,
        "max_steps": options.max_steps,
        "preset": given["preset"],
        "linear": _encode(options.linear),
        "initial": _encode(given["initial"]),
        "events": len(options.events),
        "integrals": options.integrands is not None,
        "sensitivities": options.sensitivities or False,
    }
    spread = {
        "rtol": options.tolerances.rtol,
        "atol": options.tolerances.atol,
        "constraints": None if signs is None else signs.signs * (1 + signs.strict),
        "exclude_from_error": options.untested,
    }
    arrays, collective = {}, system.collective
    for name, value in spread.items():
        first = collective.broadcast(PER_UNKNOWN if isinstance(value, np.ndarray) else value)
        if collective.largest(isinstance(value, np.ndarray) or value != first):
            arrays[name] = np.broadcast_to(value, system.space.n).astype(float)
        settings[name] = PER_UNKNOWN if name in arrays else value
    return settings, arrays


def summary(options: Options, system: System, t: float) -> dict[str, Any]:
    """Collective. The settings of a run that starts or goes on at `t`, at a bounded length."""
    settings, _ = describe(options, system)
    for name in ("t_eval", "breakpoints", "sensitivities"):
        settings[name] = len(settings[name] or ())
    return {"t": t, "ranks": system.collective.size, "pdaspk_version": __version__, **settings}


def saved_keywords(archive: Archive, problem: Problem, overrides: dict[str, Any]) -> dict[str, Any]:
    """Collective. The `t_span` and options that go on with a checkpoint's run, but for the `overrides`."""
    record = archive.record
    saved = {name: value for name, value in record["settings"].items() if name not in overrides}
    if count := saved.pop("events", 0):
        raise ValueError(
            f"{archive.path} is of a run with {count} event(s), whose functions cannot be saved: "
            "give events= again, or events=() to go on without them"
        )
    if saved.pop("integrals", False):
        raise ValueError(
            f"{archive.path} is of a run with integrals, whose function cannot be saved: "
            "give integrals= again, or integrals=None to go on without them"
        )
    for name, value in saved.items():
        if isinstance(value, dict):
            saved[name] = _decode(name, value)
        elif value == PER_UNKNOWN:
            (values,) = archive.read(name)
            saved[name] = values != 0 if name == "exclude_from_error" else values
    if record.get("parameters") and record["parameters"]["are_given"]:  # Otherwise they were the problem's.
        saved["parameters"] = saved_parameters(archive, problem)
    if (output := record["output"]) is not None and "output" not in overrides:
        saved["output"] = Output(archive.path.parent / output["path"], **output["choices"])
    keywords = saved | overrides
    start, end = _checks.time_span(keywords["t_span"])
    first, last = record["settings"]["t_span"]
    if "t_eval" in saved and saved["t_eval"] is not None and end != last:
        times = [t for t in saved["t_eval"] if (end - t) * (end - first) > 0]
        keywords["t_eval"] = [*times, end]
    # Users write (0, 20) and (10, 20) alike, to go on from 10.
    return keywords | {"t_span": (first if (start - first) * (record["t"] - start) >= 0 else start, end)}


def _encode(value: Any) -> Any:
    if _is_plain(value):
        return value
    name = type(value).__name__
    if _CLASSES.get(name) is type(value):
        arguments = {entry.name: getattr(value, entry.name) for entry in fields(value)}
        if all(map(_is_plain, arguments.values())):
            return {"class": name, "arguments": arguments}
        unsaved = next(argument for argument in arguments.values() if not _is_plain(argument))
        name = f"{name} with a {type(unsaved).__name__}"
    return {"unsaved": name[:_LONGEST_TEXT]}


def _is_plain(value: Any) -> bool:
    return isinstance(value, str | int | float | None)


def _decode(option: str, value: dict[str, Any]) -> Any:
    if "unsaved" in value:
        raise ValueError(
            f"the checkpoint's run had a {value['unsaved']}, which cannot be saved: give {option}= again"
        )
    return _CLASSES[value["class"]](**value["arguments"])
