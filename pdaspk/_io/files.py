"""The options `output`, `checkpoint`, `progress` and `dense_output`, and the monitors that serve them."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _checks
from .._integrator.integrator import Integrator
from .._integrator.options import Options
from .._integrator.state import Monitor
from .._model.system import System
from .._parallel.collective import Collective
from .archive import Archive
from .checkpoint import Checkpoint, CheckpointTrigger
from .claim import Claim
from .dense import DenseRecorder
from .output import Output
from .paths import agreed_path, located, require_writable
from .progress import Progress
from .recorder import Recorder
from .saving import save

if TYPE_CHECKING:
    from .writer import Writer


class Files:
    """Creating one is collective, and so is every method but `release`, which must be called in the end.

    `resumes` says that the checkpoint exists already.
    """

    def __init__(self, collective: Collective, given: dict[str, Any]) -> None:
        with collective.together():
            self._output = _as(Output, given.get("output"))
            self._checkpoint = _as(Checkpoint, given.get("checkpoint"))
            if not isinstance(progress := given.get("progress"), bool | np.bool_ | None):
                raise TypeError(f"progress must be True, False or None, not {progress!r}")
            self._has_dense_output = given.get("dense_output", False)
            _checks.flag("dense_output", self._has_dense_output)
        self._has_progress = bool(progress) and collective.rank == 0
        if collective.size > 1:
            collective.require_same(
                output=_shared(self._output),
                checkpoint=_shared(self._checkpoint),
                dense_output=self._has_dense_output,
            )
        self.checkpoint_path: Path | None = None
        self.resumes = self._may_only_look = False
        self._writer: Writer | None = None
        self._claim: Claim | None = None  # on the checkpoint
        if self._checkpoint is not None:
            self.checkpoint_path = path = collective.broadcast(located(Path(self._checkpoint.path)))
            self._claim = _claim_checkpoint(collective, "checkpoint", path)
            self.resumes = collective.broadcast(collective.rank == 0 and path.exists())

    def inherit(self, output: Output | None) -> None:
        """Go on with the output of a loaded run. Whoever loads may only want to look, while that run is writing it."""
        self._output, self._may_only_look = output, self._checkpoint is None

    def monitors(self, system: System, options: Options, archive: Archive | None) -> list[Monitor]:
        """For a new run, or for one that goes on from `archive`."""
        self.recorder = Recorder(options, system.space.n, self._output is not None)
        self.dense = DenseRecorder(options.direction) if self._has_dense_output else None
        monitors: list[Monitor] = [self.recorder, self.dense] if self.dense else [self.recorder]
        if self._output is not None:
            from .writer import Writer  # h5py is slow to import.

            self._writer = Writer(system, options, self._output, archive)
            self._require_apart(self.checkpoint_path)
            self._writer.inspect(to_write=not self._may_only_look)
            monitors.append(self._writer)
        if (path := self.checkpoint_path) is not None:
            # Before the output file exists, so that after any kill the same script can take that file up again.
            at_once = not self.resumes or (self._writer is not None and self._writer.is_new)
            monitors.append(CheckpointTrigger(system, self._checkpoint, path, self._keep_checkpoint, at_once))
        return [*monitors, Progress(options.start, options.end)] if self._has_progress else monitors

    @property
    def has_output(self) -> bool:
        return self._writer is not None

    def prepare_to_move(self, integrator: Integrator) -> None:
        if self._may_only_look and self._writer is not None:
            self._writer.take_up(integrator)
        self._may_only_look = False

    def save(self, integrator: Integrator, path: Any) -> None:
        collective = integrator.system.collective
        place = agreed_path(collective, path)
        self._require_apart(place)
        if self._writer is not None and self._writer.owes_a_row(integrator):
            self.prepare_to_move(integrator)
        if self._claim is not None and place == self._claim.path:
            self._keep_checkpoint(integrator)
            return
        claim = _claim_checkpoint(collective, "the checkpoint", place)
        try:
            save(integrator, claim, self.recorder, self._writer)
        finally:
            claim.release()

    def release(self) -> None:
        """Write no more to the output and the run's checkpoint, and let others have them."""
        if self._writer is not None:
            self._writer.retire()
        if self._claim is not None:
            self._claim.release()
        self._claim, self._may_only_look = None, False

    def _keep_checkpoint(self, integrator: Integrator) -> None:
        if self._claim is not None:
            save(integrator, self._claim, self.recorder, self._writer)

    def _require_apart(self, checkpoint: Path | None) -> None:
        if self._writer is not None and self._writer.path == checkpoint:
            raise ValueError(
                f"the output and the checkpoint must be different files, but both are {checkpoint}"
            )


def _claim_checkpoint(collective: Collective, name: str, path: Path) -> Claim:
    claim = Claim("checkpoint", path)
    with collective.together():
        if collective.rank == 0:
            require_writable(name, path)
            claim.take()
    return claim


def _as(kind: Any, value: Any) -> Any:
    return value if isinstance(value, kind | None) else kind(value)


def _shared(option: Any) -> Any:
    # Rank 0 alone reads the clock, so the others' time limits may differ.
    return option and asdict(option) | {"path": Path(option.path), "time_limit": None}
