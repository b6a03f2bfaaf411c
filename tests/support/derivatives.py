"""An objective's derivatives in three ways: forwards, by the adjoint, and by differences of whole solves."""

import numpy as np

import pdaspk

_STEP = 1e-30  # of the complex step, which differentiates the objective's own functions exactly


def total(problem, part):
    return problem.comm.allreduce(part) if problem.layout else part


def values_of(problem):
    return getattr(problem.parameters, "values", problem.parameters)


def solved(problem, span, integrand, options):
    integrals = integrand and (lambda t, y, yp, p: np.sum(integrand(t, y, yp, p)))
    return pdaspk.solve(problem, span, integrals=integrals, **options)


def at_outputs(t, y, p, final, misfit, end):
    """This rank's part of the objective, but for its integral."""
    misfits = sum(np.sum(misfit(i, state, p)) for i, state in enumerate(y)) if misfit else 0.0
    return misfits + (np.sum(final(end, y[-1], p)) if final else 0.0)


def forward(problem, span, final=None, integrand=None, misfit=None, **options):
    """For a few parameters."""
    result, p = solved(problem, span, integrand, options | {"sensitivities": True}), problem.parameters
    shifts = result.events[-1].dt_dp if result.status == "event" else np.zeros(len(p))
    found = []
    for k, change in enumerate(1j * _STEP * np.eye(len(p))):
        y, end = result.y + 1j * _STEP * result.dy_dp[:, k], result.t[-1] + 1j * _STEP * shifts[k]
        part = np.imag(at_outputs(result.t, y, p + change, final, misfit, end)) / _STEP
        found.append(total(problem, part) + (result.dintegrals_dp[-1, k, 0] if integrand else 0.0))
    return np.array(found)


def adjoint(problem, span, **options):
    return pdaspk.gradient(problem, span, **options).gradient


def difference(problem, span, change, final=None, integrand=None, misfit=None, rtol=1e-11, **options):
    """Along `change`, over a ten-thousandth of it."""

    def objective(p):
        result = solved(
            problem, span, integrand, options | {"parameters": p, "rtol": rtol, "atol": rtol / 10}
        )
        value = total(problem, at_outputs(result.t, result.y, p, final, misfit, result.t[-1]))
        return value + (result.integrals[-1, 0] if integrand else 0.0)

    return (
        objective(values_of(problem) + 1e-4 * change) - objective(values_of(problem) - 1e-4 * change)
    ) / 2e-4


def differences(problem, span, **options):
    scales = np.where(problem.parameters, np.abs(problem.parameters), 1.0)
    return np.array([difference(problem, span, change, **options) for change in np.diag(scales)]) / scales


def error(found, exact, problem):
    """Relative to the largest entry, once each is multiplied by its parameter's scale."""
    scales = np.where(values_of(problem), np.abs(values_of(problem)), 1.0)
    return np.abs((found - np.asarray(exact)) * scales).max() / np.abs(exact * scales).max()
