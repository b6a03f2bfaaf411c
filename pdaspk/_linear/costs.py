"""What each method costs, from counts. The unit is the time to read one entry in a sparse product.

Only ratios matter, and only to within a half or so. docs/linear-solvers.md states the model.
"""

import math
from typing import NamedTuple

from .._jacobian.jacobian import Structure
from .._model.system import System
from .interface import Preconditioner
from .symbolic import Fill, has_short_columns

# Tuned on examples/gallery. With factors, a Newton iteration takes so many triangular solves, those for a new cj and
# for probes included; a factorisation lasts so many iterations; and so many do the work of one with GMRES.
_SOLVES, _ITERATIONS_A_FACTORISATION, _MODIFIED_NEWTON = 2.2, 12.0, 1.15
# A solve takes so many iterations' work with our multigrid on a Grid, another good preconditioner, or none.
_WITH_PLAIN_MULTIGRID, _PRECONDITIONED, _UNPRECONDITIONED = 3.0, 8.0, 60.0
_SOLVES_A_SETUP = 15.0  # of a preconditioner
USUAL_SOLVES = 300  # in a run
KRYLOV_START = 4e7  # to load its kernels and make its objects


class Price(NamedTuple):
    """Of a factorisation."""

    factor: float
    solve: float
    bytes: float  # on the rank that needs most
    work: float  # multiplications

    @property
    def cycle(self) -> float:
        """A factorisation with the solves that it serves."""
        return self.factor + _SOLVES * _ITERATIONS_A_FACTORISATION * self.solve


IMPOSSIBLE = Price(math.inf, math.inf, math.inf, math.inf)

# The numbers in each formula are fitted to chains, networks, 2-D and 3-D meshes, and saddle points.


def dense(n: int) -> Price:
    return Price(2 * n**2 + n**3 / 80, 0.3 * n**2, 8 * n**2, n**3 / 3)


def band(n: int, lower: int, upper: int) -> Price:
    entries, work = n * (2 * lower + upper + 1), n * lower * (lower + upper)
    return Price(30 * n + 1.5 * entries + 0.12 * work, 1500 + 20 * n + 0.5 * entries, 8 * entries, work)


def superlu(n: int, fill: Fill) -> Price:
    """The first term is a share of the analysis and of SciPy's imports. Its indices have 32 bits."""
    size = 20 * fill.entries if fill.entries < 2**29 else math.inf
    if has_short_columns(fill):
        return _with_kept_pivots(n, fill)._replace(bytes=size)
    factor = 7e5 + 200 * n + 22 * fill.entries + 0.2 * fill.work
    return Price(factor, 5e3 + 30 * n + 1.7 * fill.entries, size, fill.work)


def _with_kept_pivots(n: int, fill: Fill) -> Price:
    """With a share of the first factorisation, in which SuperLU chooses them."""
    factor = 7e5 + 50 * n + 8 * fill.entries + 0.7 * fill.work
    return Price(factor, 3e3 + 10 * n + 0.8 * fill.entries, 20 * fill.entries, fill.work)


def substructure(n: int, interior: Fill, fronts: list[tuple[int, int, int]]) -> Price:
    """Of one rank. Each front has a height, a width, and a number of pivots."""
    factor, solve, size, work = _with_kept_pivots(n, interior)
    for height, width, count in fronts:
        entries, products = height * width, count * height * width / 2
        factor += 1e5 + 20 * entries + 0.1 * products
        solve += 1.5e4 + 0.4 * entries
        size, work = size + 32 * entries, work + products
    return Price(2e5 + factor + solve, solve, size if interior.entries < 2**29 else math.inf, work)


def mumps(n: int, fill: Fill, ranks: int) -> Price:
    """It spends much on each unknown, and little on each multiplication."""
    speed = ranks**0.75
    factor, solve = 3000 * n + 15 * fill.entries + 0.06 * fill.work, 800 * n + 1.5 * fill.entries
    return Price(1e6 + factor / speed, 2e5 + solve / speed, 20 * fill.entries / speed, fill.work)


def superlu_dist(n: int, fill: Fill, ranks: int) -> Price:
    """Dearer than MUMPS in any case, since its fixed pivots may fail."""
    price = mumps(n, fill, ranks)
    return price._replace(factor=2 * price.factor)


def least(n: int, fill: Fill, cut: int, ranks: int) -> Price:
    """Of the sparse packages, if so many unknowns `cut` the matrix in two."""
    fronts = [(2 * cut, 2 * cut, 2 * cut)] * (ranks - 1).bit_length()
    shared = (
        [substructure(n // ranks, Fill(fill.entries / ranks, fill.work / ranks), fronts)] if fronts else []
    )
    return min(superlu(n, fill), mumps(n, fill, ranks), *shared, key=lambda price: price.cycle)


def gathered(price: Price, n: int, nonzeros: float) -> Price:
    return price._replace(factor=price.factor + 5e4 + 5 * nonzeros, solve=price.solve + 1e4 + 3 * n)


class Tariff:
    """The costs of the parts of a Newton iteration, for one problem. A residual is taken to be like its Jacobian."""

    def __init__(self, system: System, structure: Structure, suits_plain_multigrid: bool) -> None:
        self._ranks = ranks = system.vector_comm.size
        self._unknowns, entries = system.space.size / ranks, structure.nonzeros / ranks
        self._latency = 5e3 * math.log2(ranks)
        self._residual = 2e4 + self._latency + 8 * self._unknowns + 1.5 * entries
        self.jacobian = structure.colors * (self._residual + 5 * self._unknowns) + 10 * entries
        self._cycle = 4 * self._unknowns if suits_plain_multigrid else 2e4 + 22 * self._unknowns + 4 * entries
        self._hoped = _WITH_PLAIN_MULTIGRID if suits_plain_multigrid else _PRECONDITIONED

    def direct_solve(self, price: Price) -> float:
        return self._residual + _SOLVES * price.solve

    def usual_direct(self, price: Price) -> float:
        """For as much progress as one solve by GMRES makes, set-ups included."""
        setup = price.factor + self.jacobian / 2
        return _MODIFIED_NEWTON * (self.direct_solve(price) + setup / _ITERATIONS_A_FACTORISATION)

    def iteration(self, preconditioner: Preconditioner | None) -> float:
        """Of GMRES. Until a preconditioner has counted its work, it is taken to be a multigrid cycle."""
        if preconditioner is not None and not preconditioner.has_setup:
            applying = 0.0
        else:
            counted = preconditioner.apply_work / self._ranks if preconditioner else 0.0
            work = 2e5 + 20 * self._unknowns + counted if counted else 1e4 + self._cycle
            applying = 6 * self._latency + work
        return 1e4 + self._latency + 3 * self._unknowns + self._residual + applying

    def krylov_setup(self, preconditioner: Preconditioner | None) -> float:
        if preconditioner is not None and not preconditioner.has_setup:
            return 0.0
        iterations = (preconditioner or Preconditioner).setup_cost
        return max(iterations * self.iteration(preconditioner), self.jacobian)

    def hoped_krylov(self, preconditioner: Preconditioner | None) -> float:
        """For one solve, set-ups included, if the preconditioner suits the problem."""
        is_preconditioned = preconditioner is None or preconditioner.has_setup
        count = self._hoped if is_preconditioned else _UNPRECONDITIONED
        return count * self.iteration(preconditioner) + self.krylov_setup(preconditioner) / _SOLVES_A_SETUP
