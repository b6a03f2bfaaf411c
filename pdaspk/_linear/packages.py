"""Which package factorises a matrix: of those that fit in memory, the one with the least estimated cost."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

from .. import _checks
from .._jacobian.patterns import Pattern
from .._model.system import System
from . import costs
from .costs import Price
from .factors import GatheredFactors, MumpsFactors, SuperLUDistFactors, gather_pattern
from .fill import fill_by_blocks
from .interface import Factors
from .lapack import BandFactors, DenseFactors
from .memory import memory_of_a_rank
from .pc import PARALLEL_PACKAGES, parallel_packages
from .substructures.factors import SubstructureFactors, Substructures, substructures_of
from .superlu import SuperLUFactors
from .symbolic import Elimination, Fill, best_elimination, graph_of

_SERIAL_PACKAGES = ("dense", "band", "superlu")
# Chosen: factors may take this share of a rank's memory. So many bytes are no more than Python takes anyway: they
# always fit, and rank 0 may hold them for all. It may likewise analyse a pattern with so many entries.
_SHARE_OF_MEMORY, _MODEST_BYTES, _MODEST_ENTRIES = 0.5, 2e8, 1e6
_LONG_WAIT = 3e9  # Chosen: a factorisation that costs this much takes seconds, and is announced.


def check_package(package: str | None) -> None:
    _checks.choice("package", package, (None, *_SERIAL_PACKAGES, *PARALLEL_PACKAGES))
    available = (*_SERIAL_PACKAGES, *parallel_packages())
    if package not in (None, *available):
        raise ValueError(f"this PETSc was built without {package}; use one of {', '.join(available)}")


class Offer(NamedTuple):
    """One way to factorise a matrix. All ranks have the same."""

    price: Price
    build: Callable[[], Factors]  # Collective.
    is_gathered: bool = False


class Offers:
    """One method for each package, by its name. All are collective, and so is creating this."""

    def __init__(self, system: System, rows: Pattern) -> None:
        self._system, self.rows = system, rows
        self._size, self._ranks = system.space.size, system.vector_comm.size
        self.nonzeros = system.collective.total(len(rows.positions))[0]
        self._elimination: Elimination | None = None  # on the rank that has the whole pattern

    def dense(self) -> Offer:
        return self._on_one_rank(costs.dense(self._size), DenseFactors)

    def band(self) -> Offer:
        below = self.rows.rows() + self._system.space.offset - self.rows.positions
        lower, upper = (self._system.collective.largest(int(side.max(initial=0))) for side in (below, -below))
        return self._on_one_rank(costs.band(self._size, lower, upper), BandFactors)

    def superlu(self) -> Offer:
        price = costs.superlu(self._size, self._fill)
        return self._on_one_rank(price, lambda whole: SuperLUFactors(whole, self._elimination))

    def mumps(self) -> Offer:
        price = costs.mumps(self._size, self._fill, self._ranks)
        return Offer(price, lambda: MumpsFactors(self._system, self.rows, self._fill))

    def superlu_dist(self) -> Offer:
        price = costs.superlu_dist(self._size, self._fill, self._ranks)
        return Offer(price, lambda: SuperLUDistFactors(self._system, self.rows, self.superlu().build))

    def substructures(self) -> Offer | None:
        parts = self._substructures
        return parts and Offer(parts.price, lambda: SubstructureFactors(self._system, parts))

    @cached_property
    def _substructures(self) -> Substructures | None:
        with self._system.clock.phase("setup"):
            return substructures_of(self._system, self.rows, self.nonzeros) if self._ranks > 1 else None

    @cached_property
    def _fill(self) -> Fill:
        system = self._system
        if self._substructures is not None:
            return self._substructures.serial_fill
        with system.clock.phase("setup"):
            if self._ranks > 1 and self.nonzeros > _MODEST_ENTRIES:
                return fill_by_blocks(system, self.rows)
            whole = self.rows if self._ranks == 1 else gather_pattern(system, self.rows)
            with system.collective.together():
                self._elimination = whole and best_elimination(graph_of(whole))
            fill = system.collective.broadcast(self._elimination and self._elimination.fill)
        assert fill is not None
        return fill

    def _on_one_rank(self, price: Price, kind: Callable[[Pattern], Factors]) -> Offer:
        if self._ranks == 1:
            return Offer(price, lambda: kind(self.rows))
        price = costs.gathered(price, self._size, self.nonzeros)
        return Offer(price, lambda: GatheredFactors(self._system, self.rows, kind), True)


class PackageChoice:
    """Every method is collective."""

    def __init__(self, system: System, package: str | None) -> None:
        self._system, self._package = system, package
        self._rows: Pattern | None = None
        self._has_warned = False

    def offer(self, rows: Pattern) -> Offer:
        """It is kept as `latest`."""
        if rows is not self._rows:
            offers, self._rows = Offers(self._system, rows), rows
            self.latest: Offer = getattr(offers, self._package)() if self._package else self._best(offers)
        return self.latest

    def factors(self, rows: Pattern) -> Factors:
        offer = self.offer(rows)
        if not self._has_warned and (warning := self._warning(offer)):
            self._has_warned = True
            self._system.collective.warn(warning)
        return offer.build()

    def fits(self, price: Price) -> bool:
        return price.bytes <= _MODEST_BYTES or price.bytes <= _SHARE_OF_MEMORY * self._memory

    def is_quick(self, rows: Pattern) -> bool:
        price = self.offer(rows).price
        return self.fits(price) and price.factor <= _LONG_WAIT

    @cached_property
    def _memory(self) -> float:
        return memory_of_a_rank(self._system.collective)

    def _best(self, offers: Offers) -> Offer:
        def rank(offer: Offer) -> tuple[bool, bool, float]:
            is_lopsided = offer.is_gathered and offer.price.bytes > _MODEST_BYTES
            return not self.fits(offer.price), is_lopsided, offer.price.cycle

        best = min(offers.dense(), offers.band(), key=rank)
        ranks = self._system.vector_comm.size
        unfilled = costs.superlu(self._system.space.size // ranks, Fill(offers.nonzeros / ranks, 0.0))
        if rank(best) <= (False, False, unfilled.cycle):  # No analysis could change the choice.
            return best
        sparse = (getattr(offers, name)() for name in ("superlu", "substructures", *parallel_packages()))
        return min(best, *filter(None, sparse), key=rank)

    def _warning(self, offer: Offer) -> str:
        price = offer.price
        size = f"about {price.work:.0e} multiplications and {price.bytes / 1e9:.2g} GB on a rank"
        if not self.fits(price):
            return (
                f"each factorisation of the Jacobian takes {size}, which has {self._memory / 1e9:.2g} GB in all. "
                "If memory runs out, use more nodes, or linear=Krylov()"
            )
        if offer.is_gathered and price.bytes > _MODEST_BYTES and not (self._package or parallel_packages()):
            return (
                "this PETSc has neither MUMPS nor SuperLU_DIST, so rank 0 factorises the Jacobian alone, "
                f"with {size}. For a solve that scales, use a PETSc with one of them, or linear=Krylov()"
            )
        if price.factor > _LONG_WAIT:
            return f"each factorisation of the Jacobian will be slow: it takes {size}"
        return ""
