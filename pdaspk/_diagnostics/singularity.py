"""Say why a matrix is singular, in terms of equations and unknowns."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._checks import Indices
from .._control.causes import Cause
from .._jacobian.differences import differences_at
from .._jacobian.jacobian import Jacobian
from .._jacobian.patterns import Pattern
from .._linear.interface import LinearSolver
from .._linear.matching import match
from .._model.system import Linearization, System

# Chosen: a message names so many unknowns, of those with this share of a null vector's largest entry. Rank 0 looks
# at matrices up to the first size, and takes an SVD up to the second, so that a failure is explained in seconds.
_MOST_NAMED, _INVOLVED, _LARGEST_GATHERED, _LARGEST_DECOMPOSED = 5, 1e-3, 200_000, 1500
_LARGEST_COMPLETED = 10_000
_NEARBY = 1e-3  # A nearby point is this share of y away, and the inverse in tolerances.
STRUCTURAL = "structurally singular"


def singularity(system: System, linear: LinearSolver, point: Linearization) -> str:
    """Collective. After a set-up at `point` has found the matrix singular. It spoils the set-up."""
    jacobian = linear.jacobian
    if jacobian is None or (not jacobian.is_stored and jacobian.evaluate(point) is not None):
        return "the cause is not known"
    here = _describe(system, jacobian)
    if STRUCTURAL not in here:
        return here
    # An entry that is zero at one point need not be absent.
    nearby = nearby_point(system, point)
    with system.forgiving():
        cause = linear.setup(nearby, True) if differences_at(system, nearby).evaluate() else Cause.REFUSED
    if cause is Cause.SINGULAR and jacobian.is_stored:
        return _describe(system, jacobian)
    scope = "though not near them" if cause is None else "and whether it is so near them is not known"
    return here.replace(STRUCTURAL + ":", f"singular at these values, {scope}: just here,")


def nearby_point(system: System, point: Linearization) -> Linearization:
    """One at which no unknown is zero, and no two are equal. Its residual is yet to be found."""
    move = differences_at(system, point).uneven(
        np.copysign(_NEARBY * np.abs(point.y) + point.weights / _NEARBY, point.y)
    )
    return replace(point, y=point.y + move, yp=point.yp + point.cj * move, residual=np.empty_like(move))


def _describe(system: System, jacobian: Jacobian) -> str:
    import scipy.sparse

    space, collective = system.space, system.collective
    # Long rows cost a residual call for each unknown. Where that is too much, their stand-ins must do.
    matrix = (space.size <= _LARGEST_COMPLETED and jacobian.complete()) or jacobian
    assembly = matrix.assembly()
    values, _ = assembly.scaled(matrix.rows.values, np.empty(space.n))
    indptr, columns = assembly.pattern
    rows = scipy.sparse.csr_matrix((values, columns, indptr), (space.n, space.size), copy=True)
    rows.eliminate_zeros()
    if space.distributed and space.size > _LARGEST_GATHERED:
        empty = np.flatnonzero(np.diff(rows.indptr) == 0)[:_MOST_NAMED] + space.offset
        verdict = _verdict(np.concatenate(collective.comm.allgather(empty)), empty[:0])
    else:
        pieces = collective.comm.gather(rows) if space.distributed else [rows]
        verdict = collective.run_on_root(lambda: _diagnose(scipy.sparse.vstack(pieces).tocsr()))
    text, equations, unknowns = verdict
    return text.format(equations=_names(system, equations), unknowns=_names(system, unknowns))


def _verdict(empty_rows: Indices, empty_columns: Indices) -> Any:
    faults = []
    if empty_rows.size:
        faults.append("no unknown appears in the equation of {equations}")
    if empty_columns.size:
        faults.append("no equation depends on {unknowns}")
    if not faults:
        return "some equations depend on each other", empty_rows, empty_columns
    return f"it is {STRUCTURAL}: " + ", and ".join(faults), empty_rows, empty_columns


def _diagnose(matrix: Any) -> Any:
    n = matrix.shape[0]
    empty_rows = np.flatnonzero(np.diff(matrix.indptr) == 0)
    empty_columns = np.flatnonzero(np.bincount(matrix.indices, minlength=n) == 0)
    if empty_rows.size or empty_columns.size:
        return _verdict(empty_rows, empty_columns)
    partners, is_largest = match(Pattern(matrix.indptr, matrix.indices))
    partners = partners if is_largest else np.arange(n)
    equations, unknowns = np.setdiff1d(np.arange(n), partners), np.flatnonzero(partners < 0)
    kind = STRUCTURAL if equations.size else "singular in its values, not its structure"
    if n <= _LARGEST_DECOMPOSED:
        dense = matrix.toarray()
        left, _, right = np.linalg.svd(dense / np.abs(dense).max(axis=0))
        equations, unknowns = (
            np.flatnonzero(np.abs(null) > _INVOLVED * np.abs(null).max()) for null in (left[:, -1], right[-1])
        )
    elif not equations.size:
        return f"it is {kind}: some equations depend on each other", equations, unknowns
    text = "the equations of {equations} are not independent, which leaves {unknowns} undetermined"
    return f"it is {kind}: {text}", equations, unknowns


def _names(system: System, indices: Indices) -> str:
    space = system.space
    names = [space.describe(i) for i in indices[:_MOST_NAMED] - space.offset if 0 <= i < space.n]
    if space.distributed:
        names = [name for some in system.collective.comm.allgather(names) for name in some]
    return ", ".join(names) + (" and others" if len(indices) > _MOST_NAMED else "")
