"""Preconditioners for `Krylov`."""

from ._band import LumpedBand
from ._split import Split

__all__ = ["LumpedBand", "Split"]
