"""What the gallery's models share: the form of a model, and the report on its answer."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

import pdaspk

# The problem, its span, and a collective function that gives a result's error against the independent answer.
Model = tuple[pdaspk.Problem, tuple[float, float], Callable[[pdaspk.Result], float]]


def largest(values: NDArray, comm: MPI.Comm) -> float:
    """Collective. The largest magnitude on any rank."""
    return float(np.max(comm.allgather(np.abs(values).max(initial=0))))


def report(result: pdaspk.Result, error: float, bound: float) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(result, result.stats, f"difference from the independent answer: {error:.1e}", sep="\n")
    assert error < bound
