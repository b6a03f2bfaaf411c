"""Why an attempt failed."""

from enum import Enum, auto


class Cause(Enum):
    ERROR_TEST = auto()
    DIVERGED = auto()
    DIVERGED_AND_ERROR_TEST = auto()
    REFUSED = auto()  # The residual or Jacobian raised Retry, or was not finite.
    SINGULAR = auto()
    PRECONDITIONER_SETUP = auto()
    LINEAR_SOLVE = auto()
    CONSTRAINT = auto()
    ZERO_WEIGHT = auto()
    TOLERANCE = auto()
    STEP_TOO_SMALL = auto()  # Steps succeed, but have shrunk until t hardly moves.
