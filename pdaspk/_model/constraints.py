"""Sign constraints on the unknowns."""

from typing import Any

import numpy as np

from .._checks import Array, Mask
from .._layout.space import Space

_CODES = {None: 0, "": 0, ">=0": 1, ">0": 2, "<=0": -1, "<0": -2}  # Cited: DASPK's and IDA's codes.

# Chosen: an unknown that may not be zero, and crosses it, is put back at this fraction of its last value.
_STRICT_RETREAT = 0.1


class SignConstraints:
    """`signs` is +1, -1 or 0 for each owned unknown, and `strict` says where zero is forbidden too."""

    def __init__(self, space: Space, value: Any) -> None:
        codes = space.vector("constraints", _codes(value), spread=True)
        if not np.isin(codes, list(_CODES.values())).all():
            raise ValueError("constraints must hold 0 (free), 1 (>=0), 2 (>0), -1 (<=0) or -2 (<0)")
        self.signs, self.strict = np.sign(codes).astype(np.int8), np.abs(codes) == 2
        self._space = space

    def violated(self, y: Array) -> Mask:
        violated: Mask = (y * self.signs < 0) | (self.strict & (y == 0))
        return violated

    def require(self, name: str, y: Array) -> None:
        if (wrong := np.flatnonzero(self.violated(y))).size:
            first = self._space.describe(wrong[0])
            raise ValueError(f"{name} breaks its sign constraint: {first} is {y[wrong[0]]}")

    def excess(self, y: Array, last_y: Array, out: Array) -> None:
        """What to subtract from `y` to meet the constraints."""
        wrong = np.flatnonzero(self.violated(y))
        out.fill(0.0)
        out[wrong] = y[wrong] - _STRICT_RETREAT * last_y[wrong] * self.strict[wrong]

    def clip(self, y: Array) -> None:
        """Remove the small violations that rounding and interpolation leave."""
        wrong = np.flatnonzero(self.violated(y))
        y[wrong] = np.finfo(float).tiny * self.signs[wrong] * self.strict[wrong]


def _codes(value: Any) -> Any:
    given = np.asarray(value)
    if given.dtype.kind not in "UO":
        return given
    texts, inverse = np.unique(given.astype(str), return_inverse=True)
    codes = {str(key): code for key, code in _CODES.items()} | {str(code): code for code in _CODES.values()}
    try:
        distinct = np.array([codes[text.replace(" ", "")] for text in texts], dtype=int)
        return distinct[inverse].reshape(given.shape)
    except KeyError as error:
        raise ValueError(f"a constraint must be '>=0', '>0', '<=0', '<0' or None, not {error}") from None
