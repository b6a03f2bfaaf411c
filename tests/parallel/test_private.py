"""Nothing of ours travels on the user's communicator."""

import numpy as np
import pytest
from mpi4py import MPI
from mpi4py.util import pkl5

import pdaspk
from pdaspk import higher_index
from pdaspk._parallel.private import private

pytestmark = pytest.mark.mpi
SILENT = {"rank", "size", "Get_rank", "Get_size", "Get_group", "Get_attr", "Set_attr", "Compare"}


class Watched(MPI.Intracomm):
    """Notes every use of a method that could send."""

    used: list[str] = []

    def __getattribute__(self, name):
        if not name.startswith("_") and name not in SILENT and hasattr(MPI.Intracomm, name):
            Watched.used.append(name)
        return getattr(MPI.Intracomm(self), name) if name == "Dup" else super().__getattribute__(name)


def problem_on(layout, comm):
    if layout == "grid":
        grid = pdaspk.Grid(2, comm=comm)  # A third rank owns nothing.
        return pdaspk.Problem(lambda t, y, yp: (yp + y)[grid.inner], 1.0, layout=grid)
    layout = pdaspk.Partition(1) if layout == "partition" else None
    return pdaspk.Problem(lambda t, y, yp: yp + y, [1.0], layout=layout, comm=comm)


@pytest.mark.parametrize("layout", ["none", "partition", "grid"])
def test_the_users_communicator_is_only_duplicated_and_their_messages_arrive(layout, tmp_path, monkeypatch):
    folder, plain = MPI.COMM_WORLD.bcast(tmp_path), MPI.COMM_WORLD.Dup()
    for module in ("_layout.grid", "_model.problem"):
        monkeypatch.setattr(f"pdaspk.{module}.communicator", lambda comm: comm)
    monkeypatch.setattr(Watched, "used", [])
    letter = np.zeros(1)
    receipt = plain.Irecv(letter, MPI.ANY_SOURCE, MPI.ANY_TAG)

    problem = problem_on(layout, Watched(plain))
    pdaspk.initialize(problem)
    files = {"output": folder / "out.h5", "checkpoint": folder / "run.ckpt"}
    with pdaspk.Solver(problem, (0, 1), t_eval=[0.2, 1], **files) as solver:
        solver.advance(0.5)
        solver.save(folder / "half.ckpt")
    with pdaspk.Solver.load(folder / "half.ckpt", problem) as solver:
        solver.advance(1)
    whole = solver.result().gather()
    with pytest.raises(pdaspk.errors.TooManyStepsError):
        pdaspk.solve(problem, (0, 1), max_steps=1)
    if layout == "none":
        higher_index.initialize(problem, 0)

    assert Watched.used == ["Dup"]
    plain.Send(np.array([42.0]), (plain.rank + 1) % plain.size)
    receipt.Wait()
    assert letter == 42 and (whole is None or np.allclose(whole[-1], np.exp(-1), atol=1e-3))
    plain.Free()


def test_our_duplicate_is_freed_with_the_users():
    comm = MPI.COMM_WORLD.Dup()
    ours = private(comm)
    assert private(comm) is ours and private(ours) is ours and MPI.Comm.Compare(ours, comm) == MPI.CONGRUENT
    comm.Free()
    assert ours == MPI.COMM_NULL


@pytest.mark.parametrize("layout", ["none", "partition", "grid"])
def test_a_subclass_of_communicator_serves(layout):
    result = pdaspk.solve(problem_on(layout, pkl5.Intracomm(MPI.COMM_WORLD)), (0, 1))
    assert np.allclose(result.y[-1], np.exp(-1), atol=1e-3)
