"""The derivative array G = [F; dF/dt; ...] and its exact Jacobian."""

from collections.abc import Callable
from typing import Any

import casadi
import numpy as np

from ._matching import unknown_indices


class Equations:
    """A traced F(t, y, y'), with as many of its total time derivatives as have been asked for."""

    def __init__(self, size: int, record: Callable[[Any, Any, Any], Any]) -> None:
        self.size = size
        self.t = casadi.SX.sym("t")
        self.unknowns = [casadi.SX.sym(f"y{order}", size) for order in range(2)]
        self.levels = [record(self.t, *self.unknowns)]
        self.orders = self._highest_orders()
        self.differential = (self.orders == 1).any(axis=0)
        self.indices = unknown_indices(self.orders)

    def _highest_orders(self) -> np.ndarray:
        """Entry (i, j) is 1 if equation i holds y'[j], else 0 if it holds y[j], else -inf."""
        orders = np.full((self.size, self.size), -np.inf)
        for order in range(2):
            rows, columns = casadi.jacobian(self.levels[0], self.unknowns[order]).sparsity().get_triplet()
            orders[rows, columns] = order
        return orders

    def differentiate(self, times: int) -> None:
        while len(self.levels) <= times:
            self.unknowns.append(casadi.SX.sym(f"y{len(self.unknowns)}", self.size))
            point = casadi.vertcat(self.t, *self.unknowns[:-1])
            velocity = casadi.vertcat(1, *self.unknowns[1:])
            self.levels.append(casadi.densify(casadi.jtimes(self.levels[-1], point, velocity)))


class DerivativeArray:
    """G(t, u), in which equation i is differentiated `counts[i]` times.

    u is y, then y', then w: those higher derivatives that occur in G, by order. Row r of G is derivative
    `row_order[r]` of equation `row_equation[r]`, and u[c] is derivative `order[c]` of y[`unknown[c]`].
    """

    def __init__(self, equations: Equations, counts: np.ndarray) -> None:
        self.size = size = equations.size
        self.equations, self.counts = equations, counts
        depth = int(counts.max())
        equations.differentiate(depth)
        self.row_order, self.row_equation = np.nonzero(np.arange(depth + 1)[:, None] <= counts)
        rows = self.row_order * size + self.row_equation
        values = casadi.vertcat(*equations.levels)[rows.tolist()]

        highest = np.maximum((equations.orders + counts[:, None]).max(axis=0), 1)
        self.order, self.unknown = np.nonzero(np.arange(depth + 2)[:, None] <= highest)
        u = casadi.vertcat(*equations.unknowns)[(self.order * size + self.unknown).tolist()]
        self.shape = (len(rows), len(self.order))

        jacobian = casadi.jacobian(values, u)
        self._pattern = tuple(np.array(indices, dtype=int) for indices in jacobian.sparsity().get_triplet())
        self._values = _Compiled(equations.t, u, values)
        self._jacobian = _Compiled(equations.t, u, jacobian)
        self.time_slope = _Compiled(equations.t, u, casadi.densify(casadi.jacobian(values, equations.t)))

    def __call__(self, t: float, u: np.ndarray) -> np.ndarray:
        return self._values(t, u)

    def jacobian(self, t: float, u: np.ndarray) -> np.ndarray:
        matrix = np.zeros(self.shape)
        matrix[self._pattern] = self._jacobian(t, u)
        return matrix

    def pack(self, derivatives: np.ndarray) -> np.ndarray:
        """Make u from the rows y, y', y'', ..., taking missing rows as zero."""
        u = np.zeros(self.shape[1])
        given = self.order < len(derivatives)
        u[given] = derivatives[self.order[given], self.unknown[given]]
        return u


class _Compiled:
    """The nonzeros of an expression in (t, u). Buffers avoid CasADi's conversions, which cost far more."""

    def __init__(self, t: Any, u: Any, expression: Any) -> None:
        self._t, self._u, self._out = np.zeros(1), np.zeros(u.numel()), np.zeros(max(expression.nnz(), 1))
        self._count = expression.nnz()
        self._buffer, self._run = casadi.Function("G", [t, u], [expression]).buffer()
        self._buffer.set_arg(0, self._t.data)
        self._buffer.set_arg(1, self._u.data)
        self._buffer.set_res(0, self._out.data)

    def __call__(self, t: float, u: np.ndarray) -> np.ndarray:
        self._t[0], self._u[:] = t, u
        self._run()
        return self._out[: self._count].copy()
