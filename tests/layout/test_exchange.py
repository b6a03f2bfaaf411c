"""Persistent messages, and the prepared actions that run them."""

import sys

import numpy as np
import pytest

from pdaspk._layout.exchange import Exchange, Route
from pdaspk._parallel.actions import run
from pdaspk._parallel.lifetime import Resources


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_entries_reach_their_places_whatever_the_order_of_the_ranks(comm, dtype):
    """Rank r sends entries 0 to r - 1 to every rank, itself included. So rank 0 sends nothing."""
    resources, ranks = Resources(comm), np.arange(comm.size)[::-1]
    sent = Route(np.tile(ranks, comm.rank), np.repeat(np.arange(comm.rank), comm.size))
    senders = np.repeat(ranks, ranks)
    exchange = Exchange(resources, sent, Route(senders, np.arange(len(senders))), dtype)
    source, target = np.zeros(comm.rank, dtype), np.zeros(len(senders), dtype)
    start, finish = exchange.starting(source), exchange.finishing(target)
    for base in (100, 200):
        source[:] = base * comm.rank + np.arange(comm.rank)
        run(start)
        source[:] = -1
        run(finish)
        assert target.tolist() == [base * rank + i for rank in ranks for i in range(rank)]
    assert exchange.entries == len(senders) - comm.rank
    resources.close()
    assert not exchange.handle


def test_an_action_lets_go_of_its_arrays(comm):
    resources, array = Resources(comm), np.zeros(2)
    routes = (Route(np.array([comm.rank]), np.array([position])) for position in (0, 1))
    exchange, references = Exchange(resources, *routes, "f8"), sys.getrefcount(array)
    for _ in range(2):
        run(exchange.starting(array) + exchange.finishing(array))
    assert sys.getrefcount(array) == references
    resources.close()
