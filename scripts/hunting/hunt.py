"""Sort the outcomes of random problems into right, failed and wrong. Run it through scripts/hunt."""

import argparse
import json
import logging
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from models import Model

TOLERANCES = {"loose": (1e-3, 1e-5), "default": (1e-6, 1e-8), "tight": (1e-9, 1e-11)}
OUTCOMES = "right", "failed", "wrong"
Record = dict[str, Any]


def outcomes(seeds: range, has_peer: bool) -> Iterator[Record]:
    """Collective. For the models that are meant for this many ranks."""
    from mpi4py import MPI
    from solvers import Failure, ida, ours

    comm = MPI.COMM_WORLD
    for seed in seeds:
        if (model := Model(seed)).ranks != comm.size:
            continue
        solvers = {f"pdaspk on {comm.size}": partial(ours, comm=comm)}
        solvers |= {"IDA": ida} if has_peer and comm.size == 1 else {}
        for tolerance, (rtol, atol) in TOLERANCES.items():
            for name, solver in solvers.items():
                try:
                    excess = model.excess(solver(model, rtol, atol), rtol, atol)
                    outcome, note = "right" if excess <= 1 else "wrong", f"{excess:.2g} times the bound"
                except Failure as failure:
                    outcome, note = "failed", str(failure)
                if comm.rank == 0:
                    yield {
                        "seed": seed,
                        "solver": name,
                        "tolerance": tolerance,
                        "outcome": outcome,
                        "note": note,
                    }


def gather(arguments: argparse.Namespace) -> list[Record]:
    """Two serial workers side by side, and then one on two ranks."""
    first, last, records = arguments.first, arguments.first + arguments.count, []
    serial = [([], (first + i, last, 2)) for i in range(2)]
    for jobs in (serial, [(["mpiexec", "-n", "2"], (first, last, 1))]):
        with tempfile.TemporaryDirectory() as folder:
            workers = [
                subprocess.Popen(
                    [*launcher, sys.executable, *sys.argv, "--worker", f"{folder}/{i}", *map(str, seeds)],
                    stdin=subprocess.DEVNULL,
                )
                for i, (launcher, seeds) in enumerate(jobs)
            ]
            if sum(worker.wait() != 0 for worker in workers):
                sys.exit("hunt: a worker has crashed")
            records += [record for path in Path(folder).iterdir() for record in json.loads(path.read_text())]
    return sorted(records, key=lambda record: record["seed"])


def report(records: list[Record]) -> None:
    for record in records:
        if record["solver"] != "IDA" and record["outcome"] != "right":
            label = Model(record["seed"]).label
            print("{seed} ({0}), {solver}, {tolerance}: {outcome}: {note}".format(label, **record))
    counts = Counter((record["solver"], record["tolerance"], record["outcome"]) for record in records)
    solvers = [
        name for name in ("pdaspk on 1", "IDA", "pdaspk on 2") if any(key[0] == name for key in counts)
    ]
    print(f"\n| Tolerance | Outcome | {' | '.join(solvers)} |\n|---|---|{'---|' * len(solvers)}")
    for tolerance in TOLERANCES:
        for outcome in OUTCOMES:
            cells = " | ".join(str(counts[name, tolerance, outcome]) for name in solvers)
            print(f"| {tolerance} | {outcome} | {cells} |")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=100_000, help="the first seed")
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--peer", action=argparse.BooleanOptionalAction, default=True, help="run IDA too")
    parser.add_argument("--worker", nargs=4, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.worker:
        logging.disable(logging.WARNING)
        warnings.simplefilter("ignore")
        path, *seeds = arguments.worker
        if records := list(outcomes(range(*map(int, seeds)), arguments.peer)):
            Path(path).write_text(json.dumps(records))
        return 0
    report(records := gather(arguments))
    return any(record["outcome"] == "wrong" and record["solver"] != "IDA" for record in records)


if __name__ == "__main__":
    sys.exit(main())
