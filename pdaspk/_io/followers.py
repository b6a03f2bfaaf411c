"""A checkpoint's copy of the integrals and sensitivities: an array for what is like a state, and JSON for the rest."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._checks import Array
from .._integrator.history import Interpolant
from .._integrator.integrator import Integrator
from .._integrator.options import Options
from .._result import Occurrence
from .._sensitivity.forward import Notes, Sensitivities
from .._sensitivity.integrals import Integrals
from .archive import Archive

Outputs = dict[str, Array]  # as from `Integrator.followed`


def keep_followers(
    integrator: Integrator, kept: list[Outputs]
) -> tuple[dict[str, Any], dict[str, list[Array]]]:
    """Their entries in the record, and their arrays. `kept` goes with the states that the result keeps."""
    integrals, sensitivities = _among(integrator)
    record: dict[str, Any] = {"integrals": None, "sensitivities": None}
    if integrals is not None:
        record["integrals"] = {
            "history": integrals.block.history.phi.tolist(),
            "kept": [row["integrals"].tolist() for row in kept],
        }
    if sensitivities is None:
        return record, {}
    each, events, notes = sensitivities.each, integrator.state.events, sensitivities.notes()
    record["sensitivities"] = {
        **{name: getattr(notes, name).tolist() for name in ("scales", "shifts", "peaks", "noises")},
        "dt_dp": [np.asarray(event.dt_dp).tolist() for event in events],
        "integrals_history": [one.integrals.history.phi.tolist() for one in each if one.integrals],
        "kept_dintegrals_dp": [row["dintegrals_dp"].tolist() for row in kept if integrals],
    }
    return record, {
        "sensitivity_history": [one.block.history.phi for one in each],
        "kept_dy_dp": [row["dy_dp"] for row in kept],
        "event_dy_dp": [np.asarray(event.dy_dp) for event in events],
        "first_tested": [notes.first_tested[None].astype(float)],
    }


def require_same_followers(archive: Archive, options: Options, has_other_parameters: bool) -> None:
    """They may be dropped. None can be added, since its past is lost."""
    saved, path = archive.record["settings"], archive.path
    if options.integrands is not None and not saved.get("integrals"):
        raise ValueError(f"{path} is of a run without integrals, so they cannot be had from it")
    if options.sensitivities and options.sensitivities != saved.get("sensitivities"):
        had = f"sensitivities={saved['sensitivities']}" if saved.get("sensitivities") else "no sensitivities"
        raise ValueError(f"{path} is of a run with {had}, so it cannot give those to {options.sensitivities}")
    if options.sensitivities and has_other_parameters:
        raise ValueError(
            f"the sensitivities in {path} hold only for its own parameters: give sensitivities=False to drop them"
        )


class SavedFollowers:
    """Collective. What a checkpoint has for the followers of `integrator`, whose own last step was `step`.

    `steps` has the last step of each of their blocks, and `kept` their outputs at the result's times.
    """

    def __init__(self, integrator: Integrator, archive: Archive, step: Interpolant) -> None:
        self._archive, self._step, self._shape = archive, step, integrator.system.space.shape
        integrals, self._sensitivities = _among(integrator)
        self.steps: list[Interpolant] = []
        self.kept: list[Outputs] = [{} for _ in archive.record["kept_times"] if integrator.followers]
        if integrals is not None:
            self._read_integrals(integrals.count)
        if self._sensitivities is not None:
            self._read_sensitivities(self._sensitivities, integrals is not None)

    def with_derivatives(self, events: Sequence[Occurrence]) -> list[Occurrence]:
        if self._sensitivities is None:
            return list(events)
        shifts = self._archive.record["sensitivities"]["dt_dp"]
        states = self._read_each("event_dy_dp", len(events), len(self._sensitivities.each))
        return [
            replace(event, dt_dp=np.array(dt_dp), dy_dp=dy_dp.reshape(len(dy_dp), *self._shape))
            for event, dt_dp, dy_dp in zip(events, shifts, states, strict=True)
        ]

    def _read_integrals(self, count: int) -> None:
        saved = self._archive.record["integrals"]
        if (before := len(saved["history"][0])) != count:
            raise ValueError(f"{self._archive.path} is of a run with {before} integral(s), not {count}")
        self._add_step(np.array(saved["history"]))
        for row, values in zip(self.kept, saved["kept"], strict=True):
            row["integrals"] = np.array(values)

    def _read_sensitivities(self, sensitivities: Sensitivities, has_integrals: bool) -> None:
        saved, count = self._archive.record["sensitivities"], len(sensitivities.each)
        ratios = sensitivities.notes().scales / saved["scales"]  # parameter_scales may have changed.
        for k, phi in enumerate(self._read_each("sensitivity_history", count, len(self._step.phi))):
            self._add_step(phi * ratios[k])
            if has_integrals:
                self._add_step(np.array(saved["integrals_history"][k]) * ratios[k])
        for k, states in enumerate(self._read_each("kept_dy_dp", len(self.kept), count)):
            self.kept[k]["dy_dp"] = states
            if has_integrals:
                self.kept[k]["dintegrals_dp"] = np.array(saved["kept_dintegrals_dp"][k])
        scaled = (saved[name] * ratios for name in ("scales", "shifts", "peaks", "noises"))
        sensitivities.take_notes(Notes(self._archive.read("first_tested")[0] != 0, *scaled))

    def _read_each(self, name: str, count: int, rows: int) -> Array:
        values = self._archive.read(name, count * rows)
        return values.reshape(count, rows, values.shape[1])

    def _add_step(self, phi: Array) -> None:
        self.steps.append(replace(self._step, phi=phi))


def _among(integrator: Integrator) -> tuple[Integrals | None, Sensitivities | None]:
    return (
        next((follower for follower in integrator.followers if isinstance(follower, Integrals)), None),
        next((follower for follower in integrator.followers if isinstance(follower, Sensitivities)), None),
    )
