"""Test problems, written with the public interface alone. Each is a `Problem` with its usual `t_span`."""

from ._distillation import distillation
from ._example import Example
from ._food_web import foodweb
from ._heat import heat
from ._higher_index import SolvedExample, pendulum, reactor, shuttle, torus
from ._test_set import akzo_nobel, hires, robertson, transistor

__all__ = [
    "Example",
    "SolvedExample",
    "akzo_nobel",
    "distillation",
    "foodweb",
    "heat",
    "hires",
    "pendulum",
    "reactor",
    "robertson",
    "shuttle",
    "torus",
    "transistor",
]
