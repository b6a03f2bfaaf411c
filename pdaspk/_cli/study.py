"""A scaling study on disk: its plan, a shell script for each rank count, and the reports of the runs."""

import json
import re
import shlex
import sys
from dataclasses import asdict, dataclass
from pathlib import Path

from .._io.report import VARIABLE

_PLAN = "study.json"
FORMAT_VERSION = 1  # Chosen: a changed format gets the next number.
GROWING = re.compile(r"\{(\d+)\}")


@dataclass
class Study:
    """`program` follows `python`. In it {ranks} stands for the rank count, and in a weak study {N} for a
    length that is N on the first count and grows so that its power `axes` keeps pace with the ranks.
    """

    title: str
    program: list[str]
    ranks: list[int]
    repeats: int
    weak: bool
    axes: int

    def create(self, folder: Path, launcher: list[str], isolate: bool) -> None:
        """Write the plan and the scripts. With `isolate`, each run starts in an empty folder of its own."""
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise ValueError(f"{folder} is in use already; name another --folder, or read it with --report")
        folder.mkdir(parents=True, exist_ok=True)
        (folder / _PLAN).write_text(json.dumps({"version": FORMAT_VERSION, **asdict(self)}, indent=1) + "\n")
        for count in self.ranks:
            text = self._script(folder.resolve(), count, launcher, isolate)
            script_path(folder, count).write_text(text, encoding="utf-8", errors="surrogateescape")

    @classmethod
    def read(cls, folder: Path) -> "Study":
        try:
            plan = json.loads((folder / _PLAN).read_bytes())
            if plan.pop("version") > FORMAT_VERSION:
                raise ValueError("it is from a newer pdaspk")
            return cls(**plan)
        except (OSError, ValueError, TypeError, KeyError, AttributeError) as error:
            raise ValueError(f"{folder} holds no readable scaling study: {error}") from None

    def words(self, count: int) -> list[str]:
        """The program for `count` ranks."""
        growth = (count / self.ranks[0]) ** (1 / self.axes)
        words = [word.replace("{ranks}", str(count)) for word in self.program[1:]]
        if self.weak:
            words = [GROWING.sub(lambda found: str(round(int(found[1]) * growth)), word) for word in words]
        return [self.program[0], *words]

    def _script(self, folder: Path, count: int, launcher: list[str], isolate: bool) -> str:
        # The user's text goes only through `_one_line`, and never into a comment, where sbatch would read it.
        lines = [
            "#!/bin/bash",
            f"#SBATCH --job-name=pdaspk-scale-{count}",
            f"#SBATCH --ntasks={count}",
            "#SBATCH --exclusive",
            "set -e",
            'export OMP_NUM_THREADS="${OMP_NUM_THREADS:-1}"',
            'export MPI4PY_RC_THREAD_LEVEL="${MPI4PY_RC_THREAD_LEVEL:-serialized}"',
            "export SLURM_KILL_BAD_EXIT=1",  # Otherwise srun lets the other ranks wait for a dead one.
        ]
        for repeat in range(1, self.repeats + 1):
            report = report_path(folder, count, repeat)
            # Only a run that ends well leaves a report. `env` carries the variable to other nodes.
            partial = str(report.with_suffix(".partial"))
            place = report.with_suffix("") if isolate else Path.cwd()
            program = ["env", f"{VARIABLE}={partial}", sys.executable, *self.words(count)]
            # A job that SLURM starts again must not find the files of its first attempt.
            fresh = [["rm", "-rf", str(place)], ["mkdir", str(place)]] if isolate else []
            commands = [
                *fresh,
                ["cd", str(place)],
                ["cp", "/dev/null", partial],
                [*launcher, "-n", str(count), *program],
                ["mv", partial, str(report)],
            ]
            lines += ["", *map(_one_line, commands)]
        return "\n".join(lines) + "\n"


def _one_line(words: list[str]) -> str:
    """Quote for bash. sbatch knows no quotes: it obeys a line that begins with #PBS, and refuses CR LF."""
    return shlex.join(words).replace("\n", "'$'\\n''").replace("\r", "'$'\\r''")


def script_path(folder: Path, count: int) -> Path:
    return folder / f"ranks-{count}.sh"


def log_path(folder: Path, count: int) -> Path:
    return folder / f"ranks-{count}.log"


def report_path(folder: Path, count: int, repeat: int) -> Path:
    return folder / f"ranks-{count}-run-{repeat}.jsonl"
