"""A problem that brings its own interval and, where there is one, its known answer."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import Problem


class Example(Problem):
    """A `Problem` with its usual `t_span`, the `reference` y at the end, and the `split` for preconditioners."""

    def __init__(
        self,
        residual: Callable[..., Any],
        y0: Any,
        yp0: Any = None,
        *,
        t_span: tuple[float, float],
        reference: Any = None,
        split: Any = None,
        **options: Any,
    ) -> None:
        super().__init__(residual, y0, yp0, **options)
        self.t_span = t_span
        self.reference = None if reference is None else np.array(reference, dtype=float)
        self.split = split
