"""Problems of index 3, for `pdaspk.higher_index`.

Campbell, Kelley and Yeomans name the reactor, the shuttle and the torus but print no equations.
docs/higher-index.md says where ours come from, and how they may differ.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _checks
from ._example import Example

GRAVITY = 9.81  # Chosen: the reference solution is for this value.


class SolvedExample(Example):
    """An `Example` whose solution is known: `exact(t)` is y, with time first if t is an array."""

    def __init__(
        self,
        residual: Callable[..., Any],
        solution: Callable[[Any], list[Any]],
        yp0: Any,
        end: float,
        **options: Any,
    ) -> None:
        self._solution = solution
        super().__init__(
            residual, self.exact(0), yp0, t_span=(0.0, end), reference=self.exact(end), **options
        )

    def exact(self, t: Any) -> np.ndarray:
        return np.stack(self._solution(np.asarray(t, dtype=float)), axis=-1)


def reactor(comm: Any = None) -> SolvedExample:
    """A chemical reactor whose concentration is prescribed: index 3, no degrees of freedom.

    The solution blows up at t = 6.029.
    """

    def residual(t: Any, y: Any, yp: Any, out: Any) -> None:
        concentration, rate, temperature, coolant = y
        out[0] = yp[0] + concentration + rate - (4 + t + t**3)
        out[1] = yp[2] + 2 * temperature + rate + coolant - (1 + np.exp(-t))
        out[2] = 1 / temperature + np.log(rate / concentration)
        out[3] = concentration - np.cosh(t - 1)

    def solution(t: Any) -> list[Any]:
        concentration, rate = np.cosh(t - 1), 4 + t + t**3 - np.exp(t - 1)
        temperature = -1 / np.log(rate / concentration)
        warming = temperature**2 * ((1 + 3 * t**2 - np.exp(t - 1)) / rate - np.tanh(t - 1))
        return [concentration, rate, temperature, 1 + np.exp(-t) - warming - 2 * temperature - rate]

    yp0 = [-1.1752011936438014, 0.6321205588285577, 1.2767928376100912, -0.6420261094533799]
    return SolvedExample(residual, solution, yp0, 4.0, names=["C", "R", "T", "Tc"], comm=comm)


def torus(comm: Any = None) -> SolvedExample:
    """A point driven round a torus: index 3, four degrees of freedom, period 2 pi."""
    major, minor = 10.0, 5.0

    def residual(t: Any, y: Any, yp: Any, out: Any) -> None:
        x1, x2, x3, u1, u2, u3, lam = y
        distance = np.sqrt(x1**2 + x2**2)
        pull = 2 * (1 - major / distance) * lam
        out[:3] = yp[:3] - y[3:6]
        out[3] = yp[3] - (u3 * np.cos(t) - x3 * np.sin(t) - u2 + pull * x1)
        out[4] = yp[4] - (u3 * np.sin(t) + x3 * np.cos(t) + u1 + pull * x2)
        out[5] = yp[5] - (2 * lam - 1) * x3
        out[6] = x1**2 + x2**2 + x3**2 - 2 * major * distance + major**2 - minor**2

    def solution(t: Any) -> list[Any]:
        cos, sin = np.cos(t), np.sin(t)
        radius, widening = major + minor * cos, -minor * sin
        velocity = [widening * cos - radius * sin, widening * sin + radius * cos, -minor * cos]
        return [radius * cos, radius * sin, -minor * sin, *velocity, 0 * t]

    names = ["x1", "x2", "x3", "u1", "u2", "u3", "lam"]
    return SolvedExample(residual, solution, [0, 15, -5, -20, 0, 0, 0], 2 * np.pi, names=names, comm=comm)


def shuttle(comm: Any = None) -> Example:
    """The bank angle that holds a re-entering shuttle to a drag profile: index 3, four degrees of freedom.

    In feet, seconds, slugs and radians. A second root, with beta < 0, is not physical.
    """
    spin, entry_speed = 7.2921159e-5, 24317.0798
    drag_profile = [-0.1089609507291e-7, -0.2156171551995e-4, -0.01448947694635, 3.974960446019]

    def residual(t: Any, y: Any, yp: Any, out: Any) -> None:
        altitude, _, latitude, speed, climb, azimuth, bank = y
        sin_l, sin_c, sin_a = np.sin([latitude, climb, azimuth])
        cos_l, cos_c, cos_a = np.cos([latitude, climb, azimuth])
        radius = altitude + 20902900
        gravity = 1.407653916e16 / radius**2
        pressure = 0.002378 * np.exp(-altitude / 23800) * speed**2 * 2690 / (2 * 5964.496499824)
        lift, drag = 0.8769230769 * pressure, 0.8246153846 * pressure
        centrifugal = spin**2 * radius * cos_l
        out[:6] = yp[:6] - [
            speed * sin_c,
            speed * cos_c * sin_a / (radius * cos_l),
            speed * cos_c * cos_a / radius,
            -drag - gravity * sin_c - centrifugal * (sin_l * cos_a * cos_c - cos_l * sin_c),
            lift * np.cos(bank) / speed
            + cos_c / speed * (speed**2 / radius - gravity)
            + 2 * spin * cos_l * sin_a
            + centrifugal / speed * (sin_l * cos_a * sin_c + cos_l * cos_c),
            lift * np.sin(bank) / (speed * cos_c)
            + speed / radius * cos_c * sin_a * sin_l / cos_l
            - 2 * spin * (cos_l * cos_a * sin_c / cos_c - sin_l)
            + centrifugal * sin_l * sin_a / (speed * cos_c),
        ]
        out[6] = drag - np.polyval(drag_profile, speed - entry_speed)

    y0, yp0, reference = np.transpose(
        [
            (264039.32771864398, -318.2950062353875, 248938.336139),
            (3.1017650603640311, 1.2051841937365712e-3, 3.20917883716),
            (0.55923470755265512, 5.2528787520442405e-4, 0.601054816011),
            (entry_speed, -3.5879208700207796, 23816.7046875),
            (-0.013089733575705401, 1.0106809722274422e-4, -0.00169085900593),
            (1.0958632072657911, 8.3364486955513537e-4, 1.17803927551),
            (0.71733013020764801, -8.815545435963477e-3, 1.07423815585),
        ]
    )
    names = ["H", "xi", "lam", "V", "gam", "A", "beta"]
    return Example(residual, y0, yp0, t_span=(0.0, 87.0), reference=reference, names=names, comm=comm)


def pendulum(index: int = 3, comm: Any = None) -> Example:
    """A unit pendulum in Cartesian coordinates, released from rest at the horizontal.

    `index` picks the constraint: on the position (3), the velocity (2) or the acceleration (1).
    """
    _checks.integer("index", index, 1, 3)

    def residual(t: Any, state: Any, rates: Any, out: Any) -> None:
        x, y, u, v, lam = state
        out[:4] = rates[:4] - [u, v, -lam * x, -lam * y - GRAVITY]
        if index == 3:
            out[4] = x**2 + y**2 - 1
        elif index == 2:
            out[4] = x * u + y * v
        else:
            out[4] = u**2 + v**2 - lam * (x**2 + y**2) - GRAVITY * y

    reference = (
        0.2750874625761169, -0.9614192050991251, -4.175598100951729, -1.194749054560475, 28.29456720606725,
    )  # fmt: skip
    y0, yp0, names = [1, 0, 0, 0, 0], [0, 0, 0, -GRAVITY, 0], ["x", "y", "u", "v", "lam"]
    return Example(residual, y0, yp0, t_span=(0.0, 10.0), reference=reference, names=names, comm=comm)
