"""Run a model through pdaspk or IDA. Each returns the states at the outputs, or raises `Failure`."""

import contextlib
import io

import numpy as np
from cells import END
from models import Model
from mpi4py import MPI

import pdaspk

MOST_STEPS = 5000  # A run that needs more has failed.


class Failure(Exception):
    """The solver said that it could not go on."""


def ours(model: Model, rtol: float, atol: float, comm: MPI.Comm) -> np.ndarray:
    """Collective. On several ranks, each owns part of the cells and sees the rest as ghosts."""
    core, size = model.core, len(model.units)
    cuts = [0, *[(core + 1) // 2] * (comm.size - 1), size]
    first, last = cuts[comm.rank : comm.rank + 2]
    ghosts = [i for i in range(core) if not first <= i < last]
    places = np.argsort([*range(first, last), *ghosts])[:core]
    rows = len(range(first, min(last, core)))

    def residual(t: float, y: np.ndarray, yp: np.ndarray, out: np.ndarray) -> None:
        out[:rows] = model.core_residual(t, y[places], yp[places])[first : first + rows]
        if model.crowd:
            out[rows:] = model.crowd_residual(y[rows : len(out)], yp[rows : len(out)])

    def reset(t: float, y: np.ndarray, yp: np.ndarray) -> None:
        y[: int(first == 0)] = 0.0

    layout = pdaspk.Partition(last - first, ghosts) if comm.size > 1 else None
    problem = pdaspk.Problem(residual, model.exact(0.0)[first:last], layout=layout, comm=comm)
    event = pdaspk.Event(lambda t, y, yp: None if first else y[0] - model.units[0], direction=1, action=reset)
    try:
        result = pdaspk.solve(
            problem,
            (model.start, model.t(END)),
            rtol=rtol,
            atol=atol * model.units[first:last],
            t_eval=[model.t(s) for s in model.outputs],
            linear={"direct": None, "krylov": pdaspk.Krylov(), "unpreconditioned": pdaspk.Krylov(None)}[
                model.method
            ],
            events=[event] if model.has_event else [],
            breakpoints=model.breakpoints,
            max_steps=MOST_STEPS,
        )
    except pdaspk.SolverError as error:
        raise Failure(f"{type(error).__name__}: {error}") from None
    return np.hstack(comm.allgather(result.y))


def ida(model: Model, rtol: float, atol: float) -> np.ndarray:
    """With a direct solver, unless ours has no preconditioner. It gets a consistent y' at each start."""
    from sksundae.ida import IDA

    core, stops = model.core, [*model.breakpoints, model.t(END)]

    def residual(t: float, y: np.ndarray, yp: np.ndarray, out: np.ndarray) -> None:
        margin = 16 * np.spacing(stops[0])  # as ours keeps from a breakpoint
        out[:core] = model.core_residual(min(max(t, began + margin), stops[0] - margin), y[:core], yp[:core])
        out[core:] = model.crowd_residual(y[core:], yp[core:])

    def crossing(t: float, y: np.ndarray, yp: np.ndarray, values: np.ndarray) -> None:
        values[0] = y[0] / model.units[0] - 1

    def slope(t: float, y: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """F is linear in y', and each differential equation has the place of its unknown."""
        yp, differential = guess.copy(), [i for i in range(core) if i not in model.algebraic]
        changes = np.diag(model.units[:core] / model.time_unit)[differential] * 1e6
        for _ in range(2):
            base = model.core_residual(t, y[:core], yp[:core])[differential]
            mass = np.array(
                [model.core_residual(t, y[:core], yp[:core] + row)[differential] - base for row in changes]
            )
            scales = np.abs(mass).max(axis=0)
            yp[:core] -= np.linalg.solve((mass / scales).T, base / scales) @ changes
        return yp

    options = {"linsolver": "band", "lband": core, "uband": core} if model.crowd else {}
    options = {"linsolver": "gmres", "krylov_dim": 20} if model.method == "unpreconditioned" else options
    options |= {"eventsfn": crossing, "num_events": 1} if model.has_event else {}
    solver = IDA(residual, rtol=rtol, atol=atol * model.units, max_num_steps=MOST_STEPS, **options)
    began, y, states, waiting = model.start, model.exact(0.0), [], [model.t(s) for s in model.outputs]
    yp = (model.exact(1e-9) - y) / 1e-9 / model.time_unit
    while waiting:
        solver.init_step(began, y, slope(began + 16 * np.spacing(stops[0]), y, yp))
        while waiting:
            with contextlib.redirect_stdout(io.StringIO()):
                step = solver.step(min(waiting[0], stops[0]), tstop=stops[0])
            if not step.success:
                raise Failure(step.message)
            if step.t == waiting[0]:
                states.append(step.y.copy())
                waiting.pop(0)
            elif step.t == stops[0]:
                began, y, yp = stops.pop(0), step.y.copy(), step.yp
                break
            else:
                began, y, yp = step.t, np.append(0.0, step.y[1:]), step.yp
                break
    return np.array(states)
