"""Small systems with known solutions, of which random problems are made. Values and times are of order 1."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

END = 5.0
Values = Sequence[float]


@dataclass
class Cell:
    """`allowed` is its conditioning: the error in each unknown, if the local errors in all add up to the argument."""

    residual: Callable[[float, Values, Values], Values]
    exact: Callable[[float], Values]
    allowed: Callable[[float], Values]
    algebraic: int = 0  # so many of the last unknowns
    may_mix: bool = False  # with other cells, by a rotation
    breakpoints: Values = ()
    resets: Values = ()  # the times at which an event sets its unknown from 1 to 0


def decades(rng: Generator, low: float, high: float) -> float:
    return float(10 ** rng.uniform(low, high))


def exp(x: float) -> float:
    return math.exp(x) if x < 700 else math.inf


def wave(rng: Generator) -> tuple[Callable[[float], float], Callable[[float], float]]:
    """A function and its derivative."""
    mean, size, rate, phase = rng.uniform([-1, 0.2, 0.3, 0], [1, 1, 3, 6]).tolist()
    return (
        lambda t: mean + size * math.sin(rate * t + phase),
        lambda t: size * rate * math.cos(rate * t + phase),
    )


def relaxation(rng: Generator) -> Cell:
    """Linear, stiff or not, with a transient."""
    (g, slope), k, offset = wave(rng), decades(rng, -1, 8), float(rng.uniform(-1, 1))
    return Cell(
        lambda t, u, up: [up[0] - slope(t) + k * (u[0] - g(t))],
        lambda t: [g(t) + offset * math.exp(-k * t)],
        lambda e: [e],
        may_mix=True,
    )


def fading(rng: Generator) -> Cell:
    """Stiffness that comes and goes by up to twelve orders: steadily, periodically, sharply or at once."""
    (g, slope), low, high = wave(rng), rng.uniform(-3, 0), rng.uniform(3, 9)
    when, sharpness, cubic = rng.uniform(0.5, 4.5), decades(rng, 0, 2), int(rng.integers(2))
    share = [
        lambda t: 1 - t / END,
        lambda t: t / END,
        lambda t: (1 + math.cos(when * t)) / 2,
        lambda t: (1 - math.tanh(sharpness * (t - when))) / 2,
        lambda t: float(t < when),
    ][rng.integers(5)]

    def residual(t: float, u: Values, up: Values) -> Values:
        v = g(t)
        pull = u[0] - v + cubic * (u[0] * u[0] * u[0] - v * v * v)
        return [up[0] - slope(t) + 10 ** (low + (high - low) * share(t)) * pull]

    return Cell(residual, lambda t: [g(t)], lambda e: [e], may_mix=True)


def freezing(rng: Generator) -> Cell:
    """It follows an equilibrium until its rate, which a second unknown sets, has become too slow."""
    first, freezes, speed = rng.uniform(8, 22), rng.uniform(1, 4), rng.uniform(0.1, 0.3)
    fall = first / freezes

    def amount(t: float) -> float:
        return speed / fall * math.log1p(math.exp(first - fall * t))

    def residual(t: float, u: Values, up: Values) -> Values:
        equilibrium = amount(t) - speed / (1 + math.exp(first - fall * t))
        return [up[0] + exp(first - fall * END * u[1]) * (u[0] - equilibrium), up[1] - 1 / END]

    return Cell(residual, lambda t: [amount(t), t / END], lambda e: [(1 + speed * END) * e, e], may_mix=True)


def oscillator(rng: Generator) -> Cell:
    rate = decades(rng, 0, 3)
    damping = rate * (decades(rng, -2, 0) if rate < 5 else rng.uniform(0.2, 1))
    return Cell(
        lambda t, u, up: [up[0] + damping * u[0] + rate * u[1], up[1] + damping * u[1] - rate * u[0]],
        lambda t: [math.exp(-damping * t) * f(rate * t) for f in (math.cos, math.sin)],
        lambda e: [2 * e, 2 * e],
        may_mix=True,
    )


def logistic(rng: Generator) -> Cell:
    """An early error grows as the slope does."""
    rate, start = decades(rng, -0.5, 1.5), rng.uniform(0.05, 0.5)
    return Cell(
        lambda t, u, up: [up[0] - rate * u[0] * (1 - u[0])],
        lambda t: [1 / (1 + (1 / start - 1) * math.exp(-rate * t))],
        lambda e: [e / (4 * start * (1 - start))],
        may_mix=True,
    )


def circuit(rng: Generator) -> Cell:
    """A resistor and a capacitor on a sine, with the current as an algebraic unknown."""
    a = decades(rng, -6, 0)

    def exact(t: float) -> Values:
        voltage = (math.sin(t) - a * math.cos(t) + a * math.exp(-t / a)) / (1 + a * a)
        return [voltage, math.sin(t) - voltage]

    return Cell(
        lambda t, u, up: [a * up[0] - u[1], u[1] - math.sin(t) + u[0]], exact, lambda e: [e, 2 * e], 1
    )


def diode(rng: Generator) -> Cell:
    """A diode of any sharpness charges a capacitor through a resistor. The source is what gives this solution."""
    (g, slope), thermal, rate, capacity = (
        wave(rng),
        decades(rng, -3, -1),
        rng.uniform(1, 4),
        decades(rng, -3, 0),
    )

    def drop(t: float) -> float:
        return thermal * math.log(2) - (1 + math.cos(rate * t)) ** 2 / 4

    def residual(t: float, u: Values, up: Values) -> Values:
        excess = exp((u[1] - u[0]) / thermal) - math.exp(drop(t) / thermal)
        return [capacity * (up[0] - slope(t)) - excess, u[1] - g(t) - drop(t) + excess]

    return Cell(residual, lambda t: [g(t), g(t) + drop(t)], lambda e: [e, 2 * e], 1)


def titration(rng: Generator) -> Cell:
    """The positive root of z (z + b) = product, which passes close to the other as b changes sign."""
    product, speed, when = decades(rng, -14, -2), rng.choice([-0.2, 0.2]), rng.uniform(1, 4)

    def exact(t: float) -> Values:
        b = speed * (t - when)
        root = math.sqrt(b * b + 4 * product)
        return [b, (root - b) / 2 if b < 0 else 2 * product / (root + b)]

    return Cell(
        lambda t, u, up: [up[0] - speed, u[1] * (u[1] + u[0]) - product], exact, lambda e: [e, 2 * e], 1
    )


def tanks(rng: Generator) -> Cell:
    """Two levels come to rest on the kink of an orifice's square root."""
    level, when, is_one_way = rng.uniform(0, 1), rng.uniform(1, 4), rng.integers(2)

    def residual(t: float, u: Values, up: Values) -> Values:
        head = max(u[0] - u[1], 0.0) if is_one_way else u[0] - u[1]
        return [when * up[0] + u[2], when * up[1] - u[2], u[2] - math.copysign(math.sqrt(abs(head)), head)]

    def exact(t: float) -> Values:
        flow = max(1 - t / when, 0.0)
        return [level + flow * flow / 2, level - flow * flow / 2, flow]

    return Cell(residual, exact, lambda e: [e, e, e + math.sqrt(2 * e)], 1)


def limiter(rng: Generator) -> Cell:
    """A decay whose rate is capped, which puts a kink in the path."""
    when, k = rng.uniform(1, 4), decades(rng, 0, 5)
    cap = 1 / (when + 1 / k)

    def exact(t: float) -> Values:
        rate = cap * math.exp(-k * max(t - when, 0.0))
        return [rate / k + cap * max(when - t, 0.0)]

    return Cell(lambda t, u, up: [up[0] + min(k * u[0], cap)], exact, lambda e: [e], may_mix=True)


def switched(rng: Generator) -> Cell:
    """A source that is switched on and off at breakpoints."""
    times, k = np.sort(rng.uniform(0.2, END - 0.2, rng.integers(1, 5))).tolist(), decades(rng, -1, 4)
    return Cell(
        lambda t, u, up: [up[0] + k * (u[0] - sum(t > time for time in times) % 2)],
        lambda t: [
            sum((-1) ** (i + 1) * math.expm1(-k * (t - time)) for i, time in enumerate(times) if t > time)
        ],
        lambda e: [e],
        breakpoints=times,
    )


def firing(rng: Generator) -> Cell:
    """It charges towards 2, and an event resets it at 1. Each reset doubles an error made before it."""
    period = END / (rng.integers(1, 4) + 0.5)
    k, resets = math.log(2) / period, np.arange(period, END, period).tolist()
    return Cell(
        lambda t, u, up: [up[0] - k * (2 - u[0])],
        lambda t: [-2 * math.expm1(-k * (t % period))],
        lambda e: [2 * e],
        resets=resets,
    )


KINDS = (
    relaxation,
    fading,
    freezing,
    oscillator,
    logistic,
    circuit,
    diode,
    titration,
    tanks,
    limiter,
    switched,
    firing,
)
