"""Preconditioners for `Krylov`."""

from ._linear.preconditioners.band import LumpedBand
from ._linear.preconditioners.split import Split

__all__ = ["LumpedBand", "Split"]
