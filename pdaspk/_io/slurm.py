"""How long SLURM will let this job run."""

import logging
import math
import os
import re
import subprocess
import time
from functools import cache

log = logging.getLogger("pdaspk")
_SECONDS_FOR_SQUEUE = 10.0  # Chosen: a busy controller must not hold up the job.


def seconds_left() -> float:
    """Infinite outside a job, and if SLURM does not say."""
    job, end = os.environ.get("SLURM_JOB_ID", ""), os.environ.get("SLURM_JOB_END_TIME", "")
    limit = int(end) if end.isdecimal() else _end_by_squeue(job) if job.isdecimal() else math.inf
    left = limit - time.time()
    return left if left > 0 else math.inf  # A job that outlives its limit has had it raised.


def parse_duration(text: str) -> float:
    """The seconds in squeue's [days-][hours:]minutes:seconds; infinite for words such as UNLIMITED."""
    match = re.fullmatch(r"(?:(\d+)-)?(?:(\d+):)?(\d+):(\d+)", text.strip())
    if match is None:
        return math.inf
    days, hours, minutes, seconds = (int(number or 0) for number in match.groups())
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds


@cache
def _end_by_squeue(job: str) -> float:
    command = ["squeue", "--noheader", f"--jobs={job}", "--format=%A %L"]
    # The user's own defaults for squeue may hide the job, or change the columns.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    try:
        answer = subprocess.run(
            command, env=environment, capture_output=True, text=True, timeout=_SECONDS_FOR_SQUEUE, check=True
        )
        return time.time() + parse_duration(_time_left(job, answer.stdout))
    except (OSError, ValueError, subprocess.SubprocessError) as error:
        log.warning("SLURM's time limit is unknown (%s); give Checkpoint(path, time_limit=seconds)", error)
        return math.inf


def _time_left(job: str, listing: str) -> str:
    """One task of an array has the array's own number, and for it squeue lists the siblings too."""
    rows = [line.split() for line in listing.splitlines() if line.strip()]
    for row in rows:
        if row[0] == job or len(rows) == 1:
            return row[-1]
    raise ValueError(f"squeue does not list job {job}")
