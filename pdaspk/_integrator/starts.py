"""What a fresh start finds out about the model: consistent values, the mass matrix, multipliers, and regularity."""

import numpy as np

from .._checks import Array, Mask
from .._diagnostics.regularity import check_failure, check_first_step
from .._diagnostics.singularity import STRUCTURAL
from .._initial.initializer import Initializer
from .._initial.mass import Mass
from .._initial.multipliers import Multipliers
from .._initial.options import Initial
from .._initial.system import Setting
from .._jacobian.differences import FiniteDifferences
from .._linear.interface import LinearSolver
from .._model.system import Linearization, System
from ..errors import HighIndexError, InitializationError
from .blocks import StateBlock
from .history import History
from .options import Options


class Starts:
    """All that looks at the model is collective."""

    def __init__(self, system: System, linear: LinearSolver, options: Options, history: History) -> None:
        self._system, self._linear, self._options, self._history = system, linear, options, history
        self._length, self._was_ode = 0.0, False
        self.mass: Mass | None = None
        self.multipliers: Multipliers | None = None

    def note_segment(self, origin: float, stop: float) -> None:
        self._length = abs(stop - origin)

    def span(self) -> float:
        """The signed length of this segment, unless it is a sliver that says nothing of the time scale."""
        return self._options.direction * (max(self._length, abs(self._history.last.h)) or 1.0)

    def forget_mass(self, was_ode: bool) -> None:
        self.mass, self._was_ode = None, was_ode

    def is_ode(self) -> bool:
        """False if that is not known."""
        is_ode = self._was_ode if self.mass is None else self._system.collective.all(self.mass.rows.all())
        return is_ode and self.multipliers is None

    def note_multipliers(self, multipliers: Multipliers) -> None:
        self.multipliers = multipliers

    def initializer(self, t: float, y: Array, yp: Array) -> Initializer:
        return Initializer(FiniteDifferences(self._system, t, y, yp), self._setting(), self.mass)

    def describe(
        self, t: float, y: Array, yp: Array
    ) -> tuple[FiniteDifferences, Setting, Mass, Multipliers | None]:
        """Consistent values, for a `Start`. It may spoil the set-up."""
        at = FiniteDifferences(self._system, t, y, yp)
        self.mass = Initializer(at, self._setting(), self.mass).whole_mass()
        return at, self._setting(), self.mass, self.multipliers

    def find(
        self, t: float, y: Array, yp: Array, initial: Initial | None, is_restart: bool, has_steps: bool
    ) -> None:
        """Make the values consistent if so asked, and find the multipliers if steps follow."""
        initializer = self.initializer(t, y, yp)
        try:
            if initial is not None:
                initializer.run(initial, is_restart)
        except (InitializationError, HighIndexError) as error:
            self.mass = initializer.mass
            if STRUCTURAL not in str(error):  # That message has the names already.
                self.blame_singularity(t, y, yp)
            raise
        self.multipliers = initializer.multipliers() if has_steps else None
        self.mass = initializer.mass

    def algebraic(self, t: float, y: Array, yp: Array) -> Mask:
        initializer = self.initializer(t, y, yp)
        algebraic, self.mass = initializer.algebraic(), initializer.mass
        return algebraic

    def after_first_step(self, block: StateBlock) -> None:
        """Raise if the model is singular."""
        if self._may_be_singular():
            check_first_step(self._system, self._linear, block.last_accepted(), self.span(), self._suspects)

    def blame_singularity(self, t: float, y: Array, yp: Array) -> None:
        """After a failure at these values: raise another error if the model is singular."""
        if self._may_be_singular():
            weights = self._options.tolerances.weights(y, np.empty_like(y))
            point = Linearization(t, y, yp, 0.0, np.empty_like(y), weights, self.span())
            check_failure(self._system, self._linear, point, self._suspects)

    def _setting(self) -> Setting:
        return Setting(self._linear, self._options.tolerances, self._options.constraints, self.span())

    def _suspects(self) -> list[Mask]:
        """The multipliers, all algebraic unknowns, and those of each field of a Grid."""
        space = self._system.space
        algebraic = np.ones(space.n, dtype=bool) if self.mass is None else self.mass.algebraic
        fields = range(space.field_count if space.field_count > 1 else 0)
        by_field = [algebraic & (np.arange(space.n) % space.field_count == field) for field in fields]
        return [*([self.multipliers.mask] if self.multipliers else []), algebraic, *by_field]

    def _may_be_singular(self) -> bool:
        """Not if each equation has its own unknown's derivative, and no other."""
        mass, system = self.mass, self._system
        is_explicit = mass is not None and mass.is_diagonal and not mass.algebraic.any()
        return system.rules.probe_steps and not system.collective.all(is_explicit)
