"""Why an attempt failed, and what a probe of the iteration matrix can find."""

from enum import Enum, IntEnum, auto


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
    UNSOLVED = auto()  # Newton's updates were small only because the matrix was too large.
    OTHER_BRANCH = auto()  # The step had crossed to another root of its equations.
    BRANCHES_MEET = auto()  # Two roots lie within a tolerance of each other.


class Fit(IntEnum):
    """How the matrix or preconditioner of the last set-up fits the equations now, from best to worst."""

    CLOSE = auto()  # A new one would be no better, unless for its cj.
    GOOD = auto()
    DRIFTED = auto()  # Newton's method is slow with it.
    HIDING = auto()  # It is so much too large in some direction that errors there go unseen.
    REVERSED = (
        auto()
    )  # The equations' slope has changed sign in some direction, and they have another root there.
    MERGED = auto()  # Likewise, but the equations are algebraic, and that root is within a tolerance.
