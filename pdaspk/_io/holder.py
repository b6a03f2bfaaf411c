"""Who is writing a file."""

import json
import os
import socket
import uuid
from pathlib import Path
from typing import NamedTuple


class Holder(NamedTuple):
    """With no fields given, one that has left no name."""

    host: str = ""
    pid: int = 0
    job: str = ""  # SLURM's
    system: str = ""  # Processes with the same one can see each other.
    born: str = ""  # tells the process from a later one with its pid
    token: str = ""  # tells one claim from all others

    @classmethod
    def here(cls) -> "Holder":
        job, array, task = (
            os.environ.get(f"SLURM_{key}_ID", "") for key in ("JOB", "ARRAY_JOB", "ARRAY_TASK")
        )
        host, pid = socket.gethostname(), os.getpid()
        return cls(host, pid, f"{array}_{task}" if array else job, _system(), _birth(pid), uuid.uuid4().hex)

    @classmethod
    def decode(cls, note: bytes) -> "Holder":
        try:
            fields = json.loads(note)
            return cls(**{name: type(blank)(fields[name]) for name, blank in cls._field_defaults.items()})
        except (ValueError, TypeError, KeyError):
            return cls()

    def encode(self) -> bytes:
        return json.dumps(self._asdict()).encode() + b"\n"

    def is_this_process(self) -> bool:
        return (self.host, self.pid, self.system) == (socket.gethostname(), os.getpid(), _system())

    def is_alive(self) -> bool | None:
        """None if that cannot be seen from here."""
        if not self.system or (self.host, self.system) != (socket.gethostname(), _system()):
            return None
        return _birth(self.pid) == self.born

    def __str__(self) -> str:
        if not self.pid:
            return "another job"
        who = f"process {self.pid} on {self.host}" + (f", of SLURM job {self.job}" if self.job else "")
        return f"another Solver of this process ({who})" if self.is_this_process() else who


def _system() -> str:
    try:
        return f"{Path('/proc/sys/kernel/random/boot_id').read_text().strip()} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return ""


def _birth(pid: int) -> str:
    """When the process started; empty if it has ended. The fields are those of proc(5)."""
    try:
        state, *fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].decode().split()
    except (OSError, ValueError):
        return ""
    return "" if state == "Z" else fields[18]
