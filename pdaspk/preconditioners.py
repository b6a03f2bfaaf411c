"""Preconditioners for `Krylov`."""

from ._linear.preconditioners.band import LumpedBand
from ._linear.preconditioners.split import Form, Split
from ._linear.preconditioners.user import Point

__all__ = ["Form", "LumpedBand", "Point", "Split"]
