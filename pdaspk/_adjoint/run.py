"""One gradient: what follows the forward run, and what comes of it afterwards."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._checks import Array
from .._integrator.followers import Follower
from .._integrator.integrator import Integrator
from .._integrator.options import Options
from .._linear.memory import memory_of_a_rank
from .._model.functions import wrong_return_as
from .._model.parameters import Numbers
from .._model.system import System
from .._parallel.runtime import MPI
from .._result import Result
from .._sensitivity.directions import at_random, parameter_scales
from .._sensitivity.forward import Sensitivities, expected_accuracy
from .._sensitivity.integrals import Integrals
from .._sensitivity.quotients import Move
from .._sensitivity.terms import Terms
from ..errors import SolverError
from .objective import Objective
from .store import LEAST_VECTORS, Store
from .sweep import Output, Sweep
from .tape import Tape

_SHARE_OF_MEMORY = 0.25  # Chosen: the default budget. Factors may take a half.


class GradientRun:
    """Every method is collective, and so is creating one. The `followers` go with the forward run.

    One of them is the *probe*, a sensitivity along a random direction. It makes the steps fit for derivatives, and
    checks the gradient.
    """

    def __init__(
        self, system: System, options: Options, functions: dict[str, Callable[..., Any]], memory: float | None
    ) -> None:
        self._system, self._options, self._scales = system, options, parameter_scales(system)
        self._integrals = None
        if "integrand" in functions:
            self._integrals = Integrals(
                system, options, Terms(system, "integrand", functions["integrand"]), True
            )
        self._probe = Sensitivities(system, options, [at_random(system)], self._integrals)
        self._objective = Objective(system, functions, self._probe.sizes, self._scales)
        self.tape = Tape(system, Store(self._budget(memory)), self._probe, self._integrals)
        self.followers: list[Follower] = [part for part in (self._integrals, self._probe, self.tape) if part]

    def finish(self, integrator: Integrator, result: Result) -> tuple[float, Array]:
        """The value, and the gradient."""
        system, t, terms = self._system, integrator.state.t, self._objective.terms
        y, yp = integrator.history.last.at(t)
        self.tape.cut(system.stats.steps)
        outputs = self._outputs(result)
        with wrong_return_as(TypeError):
            value, slopes = self._along_probe(integrator, result, outputs)
        adjoint = self._objective.of_state("final", t, y) if "final" in terms else np.zeros_like(y)
        shift = 0.0
        if result.status == "event":
            shift = system.collective.total(adjoint @ yp + self._final_in_time(integrator))[0]
            shift += self._integrals.integrands(t, y, yp)[0] if self._integrals else 0.0
            if crossing := integrator.halted_crossing():
                self.tape.cross(crossing)
        sweep = Sweep(
            integrator, self.tape, self._objective, self._integrals, self._probe.sizes, self._scales
        )
        gradient = sweep.run(t, adjoint, shift, outputs)
        if not system.space.distributed:
            gradient = system.collective.common(gradient)
        elif isinstance(system.parameters.space, Numbers):
            system.collective.combine(gradient, MPI.SUM)
        self._check(gradient, slopes)
        return value, gradient.reshape(system.parameters.space.shape)

    def _budget(self, memory: float | None) -> float:
        """In vectors."""
        collective = self._system.collective
        vector = np.dtype(float).itemsize * collective.largest(self._system.space.n)
        if memory is None:
            return max(_SHARE_OF_MEMORY * memory_of_a_rank(collective) // vector, LEAST_VECTORS)
        if (memory := -collective.largest(-memory)) < LEAST_VECTORS * vector:
            raise ValueError(
                f"memory must be at least {LEAST_VECTORS * vector} bytes for this problem, not {memory:g}"
            )
        return min(memory, 2.0**63) // vector

    def _outputs(self, result: Result) -> list[Output]:
        t_eval = self._options.t_eval
        if "misfit" not in self._objective.terms or t_eval is None:
            return []
        count = (
            np.count_nonzero((t_eval - result.t[-1]) * self._options.direction <= 0) if len(result.t) else 0
        )
        if count < len(t_eval):
            self._system.collective.warn(
                f"a terminal event came before the last {len(t_eval) - count} of t_eval, so their misfits are left out"
            )
        return [Output(i, float(t_eval[i]), result.y[i].ravel()) for i in range(count)]

    def _along_probe(
        self, integrator: Integrator, result: Result, outputs: list[Output]
    ) -> tuple[float, Array]:
        """The objective, and the derivative of each of its parts along the probe."""
        system, probe, terms, t = self._system, self._probe, self._objective.terms, integrator.state.t
        assert result.dy_dp is not None
        end, still = integrator.followed(t), np.zeros(system.space.n)
        places: list[tuple[str, float, Array, Array]] = [
            ("misfit", out.number, out.y, result.dy_dp[out.number].ravel()) for out in outputs
        ]
        if "final" in terms:
            places.append(("final", t, integrator.history.last.at(t)[0], end["dy_dp"][0]))
        values, slopes = [], []
        for role, first, y, s in places:

            def part(y: Array, _: Array, role: str = role, first: float = first) -> Array:
                return terms[role](first, y).sum(keepdims=True)

            values.append(system.collective.total(*part(y, still))[0])
            if not np.isfinite(values[-1]):
                raise SolverError(
                    f"the objective is not finite: {role}({first:.10g}, y, p) adds up to {values[-1]}"
                )
            move = Move(s, still, probe.directions[0].change, *probe.sizes.largest_shares(y, [s]))
            slopes.append(system.collective.total(*probe.quotients.along(part, y, still, move))[0])
        if result.status == "event":
            slopes.append(
                system.collective.total(self._final_in_time(integrator))[0] * integrator.end_shifts()[0]
            )
        if self._integrals is not None:
            values.append(end["integrals"][0])
            slopes.append(end["dintegrals_dp"][0, 0])
        return float(sum(values)), np.array(slopes)

    def _final_in_time(self, integrator: Integrator) -> float:
        """This rank's part of the derivative."""
        t, terms, steps = integrator.state.t, self._objective.terms, self.tape.steps
        if "final" not in terms:
            return 0.0
        y, h = integrator.history.last.at(t)[0], steps[-1].attempt.h if steps else 0.0
        self._system.confine(
            -np.inf, np.inf
        )  # A fresh start after the event has confined the time to one side.
        return float(self._probe.quotients.in_time(lambda time: terms["final"](time, y), t, h).sum())

    def _check(self, gradient: Array, slopes: Array) -> None:
        system, products = self._system, gradient * self._probe.directions[0].change.owned
        found, size = products.sum(), np.abs(products).sum()
        if system.parameters.space.distributed:
            found, size = system.collective.total(found, size)
        if not np.isfinite(found):
            raise SolverError(
                "the gradient is not finite: the objective may have no derivative on the solution"
            )
        size = max(size, np.abs(slopes).sum())
        if abs(found - slopes.sum()) > expected_accuracy(system, self._options) * size:
            system.collective.warn(
                f"the gradient is in doubt: along a random direction it gives {found:.6g}, but a forward sensitivity "
                f"gives {slopes.sum():.6g}. The model may have a kink, or a mode that is not in y, or parameters may "
                "need parameter_scales"
            )
