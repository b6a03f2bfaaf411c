"""A job that injects faults on one rank, at calls spread over a whole solve, and checks what every rank sees.

Usage: mpiexec -n 3 python faults.py LAYOUT [CALLS [LINEAR ...]]. It tries CALLS calls of each callback.
"""

import collections
import dataclasses
import itertools
import logging
import sys

import numpy as np
from mpi4py import MPI

import pdaspk
from pdaspk import errors

WORLD = MPI.COMM_WORLD
KINDS = ("exception", "nan", "retry", "lasting nan", "lasting retry")
ROLES = {
    "direct": ("residual", "event", "action"),
    "jacobian": ("jacobian",),
    "user": ("residual", "setup", "apply"),
    "petsc": ("residual",),
    "default krylov": ("residual",),
}
# These are tried only if they are named. A value that is refused only once may end them with an error.
DERIVATIVES = {"forward": ("residual", "integrand", "action"), "gradient": ("residual", "integrand", "event")}


class Saboteur:
    """Counts each callback's calls, and spoils call number `call` of `role` on `rank`."""

    def __init__(self, role=None, kind="", rank=None, call=0):
        self.role, self.kind, self.call = role if rank == WORLD.rank else None, kind, call
        self.calls, self.has_struck = collections.Counter(), False

    def __call__(self, role, values):
        self.calls[role] += 1
        lasts = "lasting" in self.kind
        is_due = self.calls[role] >= self.call if lasts else self.calls[role] == self.call
        if role == self.role and is_due and (np.size(values) or "nan" not in self.kind):
            self.has_struck = True
            if "nan" not in self.kind:
                raise pdaspk.Retry if "retry" in self.kind else LookupError("injected")
            values.flat[-1] = np.nan
        return values


class Model:
    """On a ring, u' = (next u - u) + v - 2 u + input and 0 = v - u^2 / 2. Rank 1 may own nothing."""

    def __init__(self, layout):
        self.points = 2 if layout == "grid" else 3
        self.layout, self.first, self.count = None, 0, self.points
        if layout == "grid":
            self.layout = pdaspk.Grid(self.points, ["u", "v"], boundary="periodic")
            self.first, self.count = self.layout.box[0].start, self.layout.local_shape[0]
        elif layout == "partition":
            self.first, self.count = [(0, 1), (1, 0), (1, 2)][WORLD.rank]
            following = 2 * ((self.first + self.count) % self.points)
            self.layout = pdaspk.Partition(2 * self.count, ghosts=[following] if self.count else [])
        self.is_grid = layout == "grid"

    def unpack(self, y):
        """The owned points, and the u that follows each."""
        if self.is_grid:
            return y[self.layout.inner], self.layout.shift(y, 1)[:, 0]
        owned = y[: 2 * self.count].reshape(-1, 2)
        return owned, np.append(owned[:, 0], y[0] if self.layout is None else y[2 * self.count :])[1:]

    def equations(self, t, y, yp):
        (owned, following), slope = self.unpack(y), self.unpack(yp)[0][:, 0]
        u, v = owned.T
        return np.stack([slope - (following - 3 * u + v + (t > 0.2)), v - u * u / 2], axis=1)

    def matrix(self, t, y, yp, cj):
        """By complex steps, with a column for each entry of the local y."""
        steps = 1e-30j * np.eye(y.size).reshape(y.size, *y.shape)
        columns = [self.equations(t, y + step, yp + cj * step).imag.ravel() * 1e30 for step in steps]
        local = np.reshape(columns, (y.size, 2 * self.count)).T
        if self.is_grid or self.layout is None:
            return local
        whole = np.zeros((2 * self.count, 2 * self.points))
        whole[:, (2 * self.first + np.arange(y.size)) % (2 * self.points)] = local
        return whole

    def solve(self, linear, spoil):
        def residual(t, y, yp, p, out):
            out[...] = spoil("residual", self.equations(t, y * p, yp)).reshape(out.shape)

        def integrand(t, y, yp, p):
            return spoil("integrand", np.array([y.sum()]))

        def jacobian(t, y, yp, cj, p):
            return spoil("jacobian", self.matrix(t, y, yp, cj))

        def level(t, y, yp, p):
            return spoil("event", np.array([y.reshape(-1, 2)[:, 0].max(initial=0) - 0.9]))

        def top_up(t, y, yp, p):
            spoil("action", y).reshape(-1, 2)[:, 0] += 0.2

        class Diagonal:
            def setup(self, point):
                self.inverse = spoil("setup", np.resize([1 / (point.cj + 3), 1.0], point.y.shape))

            def apply(self, point, r, z):
                z[...] = spoil("apply", r * self.inverse)

        y0 = np.repeat(1 + 0.1 * (self.first + np.arange(self.count)), 2)
        problem = pdaspk.Problem(
            residual,
            y0,
            layout=self.layout,
            jacobian=jacobian if linear == "jacobian" else None,
            parameters=[1],
        )
        krylov = {
            "user": {"preconditioner": Diagonal()},
            "petsc": {"preconditioner": "jacobi"},
            "default krylov": {},
            **dict.fromkeys(DERIVATIVES, {"preconditioner": "jacobi"}),
        }
        options = {
            "rtol": 1e-3,
            "atol": 1e-3,
            "linear": pdaspk.Krylov(**krylov[linear]) if linear in krylov else pdaspk.Direct(),
            "events": [pdaspk.Event(level, direction=-1, action=top_up, reduce="max")],
            "breakpoints": [0.2],
        }
        if linear == "gradient":
            fit = pdaspk.gradient(problem, (0, 0.25), integrand=integrand, memory=1000, **options)
            return dataclasses.replace(fit.result, dintegrals_dp=fit.gradient)
        derivatives = {"integrals": integrand, "sensitivities": True} if linear == "forward" else {}
        return pdaspk.solve(problem, (0, 0.25), **options, **derivatives)


class Tracebacks(logging.Handler):
    count = 0

    def emit(self, record):
        self.count += "Traceback" in record.getMessage()


def complaint(model, linear, clean, role, kind, rank, call):
    """What is wrong with the outcome of one fault, if anything."""
    spoil, error, log.count = Saboteur(role, kind, rank, call), None, 0
    try:
        result = model.solve(linear, spoil)
    except pdaspk.SolverError as caught:
        error, result = caught, caught.result
    # This also shows that the communicator is still usable.
    outcomes, struck, tracebacks, are_close = zip(
        *WORLD.allgather(
            (
                (type(error), str(error), result and (result.status, result.t[-1])),
                spoil.has_struck,
                log.count,
                error is None
                and np.allclose(result.y[-1], clean.y[-1], atol=0.02)
                and len(result.events) == 1
                and (
                    clean.dintegrals_dp is None
                    or np.allclose(result.dintegrals_dp, clean.dintegrals_dp, 0.05)
                ),
            )
        ),
        strict=True,
    )
    tally[type(error).__name__] += 1
    if len(set(outcomes)) > 1:
        return f"the ranks disagree: {outcomes}"
    if any(struck) and kind == "exception":
        is_named = isinstance(error, errors.CallbackError) and isinstance(error.__cause__, LookupError)
        is_right = (
            is_named
            and f"on rank {rank}" in str(error)
            and ("t = " in str(error) or linear in DERIVATIVES)
            and sum(tracebacks) == (WORLD.size > 1)
        )
    elif linear in DERIVATIVES:
        is_right = any(struck) if error else all(are_close)
    elif any(struck) and role in ("event", "action"):
        is_right = isinstance(error, errors.EventError)
    elif error is None:
        is_right = all(are_close)
    else:
        is_right = "lasting" in kind and not isinstance(error, errors.CallbackError | errors.HighIndexError)
    return None if is_right else f"{type(error).__name__}: {error}"


def main(layout, calls="3", *linears):
    model, complaints = Model(layout), 0
    ranks = itertools.cycle(range(WORLD.size))
    random = np.random.default_rng(0)
    for linear in linears or ROLES:
        counter = Saboteur()
        clean = model.solve(linear, counter)
        assert len(clean.events) == 1
        totals = WORLD.allgather(counter.calls)
        for role, kind in itertools.product((ROLES | DERIVATIVES)[linear], KINDS):
            # The squares favour the early calls, where the phases are short.
            shares = ((np.arange(int(calls)) + random.random(int(calls))) / int(calls)) ** 2
            for share, rank in zip(shares, ranks, strict=False):
                call = 1 + int(share * totals[rank][role])
                if text := complaint(model, linear, clean, role, kind, rank, call):
                    complaints += 1
                    print(
                        f"{linear}, {kind} in {role} call {call} on rank {rank}: {text}\n"
                        * (WORLD.rank == 0),
                        end="",
                    )
            next(ranks)
    if WORLD.rank == 0:
        print(f"{complaints} wrong of {tally.total()}: {dict(tally)}")


log, tally = Tracebacks(), collections.Counter()
if __name__ == "__main__":
    logging.getLogger("pdaspk").addHandler(log)
    main(*sys.argv[1:])
