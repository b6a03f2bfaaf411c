"""The options `output`, `checkpoint` and `progress`, and the monitors that serve them."""

from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._integrator.integrator import Integrator
from .._integrator.options import Options
from .._integrator.state import Monitor
from .._model.system import System
from .._parallel.collective import Collective
from .archive import Archive
from .checkpoint import Checkpoint, CheckpointTrigger
from .output import Output
from .paths import agreed_path, located, require_writable
from .progress import Progress
from .recorder import Recorder
from .saving import save


class Files:
    """Creating one is collective, and so is every method. `resumes` says that the checkpoint exists already."""

    def __init__(self, collective: Collective, given: dict[str, Any]) -> None:
        with collective.together():
            self._output = _as(Output, given.get("output"))
            self._checkpoint = _as(Checkpoint, given.get("checkpoint"))
            if not isinstance(progress := given.get("progress"), bool | np.bool_ | None):
                raise TypeError(f"progress must be True, False or None, not {progress!r}")
        self._has_progress = bool(progress) and collective.rank == 0
        if collective.size > 1:
            collective.require_same(output=_shared(self._output), checkpoint=_shared(self._checkpoint))
        self.checkpoint_path, self.resumes = None, False
        if self._checkpoint is not None:
            self.checkpoint_path, self.resumes = collective.run_on_root(self._find_checkpoint)

    def monitors(self, system: System, options: Options, archive: Archive | None) -> list[Monitor]:
        """For a new run, or for one that goes on from `archive`."""
        self.recorder, self._writer = Recorder(options, system.space.n, self._output is not None), None
        monitors: list[Monitor] = [self.recorder]
        if self._output is not None:
            from .writer import Writer  # h5py is slow to import.

            self._writer = Writer(system, options, self._output, archive)
            self._require_apart(self.checkpoint_path)
            monitors.append(self._writer)
        if self.checkpoint_path is not None:
            write = partial(save, path=self.checkpoint_path, recorder=self.recorder, writer=self._writer)
            # Before the output file exists, so that after any kill the same script can take that file up again.
            at_once = not self.resumes or (self._writer is not None and self._writer.is_new)
            monitors.append(CheckpointTrigger(system, self._checkpoint, self.checkpoint_path, write, at_once))
        return [*monitors, Progress(options.start, options.end)] if self._has_progress else monitors

    def save(self, integrator: Integrator, path: Any) -> None:
        collective = integrator.system.collective
        place = agreed_path(collective, path)
        self._require_apart(place)
        collective.run_on_root(lambda: require_writable("the checkpoint", place))
        save(integrator, place, self.recorder, self._writer)

    def _find_checkpoint(self) -> tuple[Path, bool]:
        path = located(Path(self._checkpoint.path))
        require_writable("checkpoint", path)
        return path, path.exists()

    def _require_apart(self, checkpoint: Path | None) -> None:
        if self._writer is not None and self._writer.path == checkpoint:
            raise ValueError(
                f"the output and the checkpoint must be different files, but both are {checkpoint}"
            )


def _as(kind: Any, value: Any) -> Any:
    return value if isinstance(value, kind | None) else kind(value)


def _shared(option: Any) -> Any:
    # Rank 0 alone reads the clock, so the others' time limits may differ.
    return option and asdict(option) | {"path": Path(option.path), "time_limit": None}
