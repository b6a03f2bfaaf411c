"""Where a level's boxes grow thin, groups of them move to one rank each. The other ranks wait."""

from itertools import product

import numpy as np

from ..._checks import Indices
from ..._model.system import System
from .cells import Box
from .level import Level
from .traffic import Pieces, Traffic

# Tuned on the food web and tests/linear/multigrid. In a thinner box too many links lead to old values for the smoother,
# and more boxes in a group would cost its rank more messages than the levels below it save.
_THINNEST, _LARGEST_GROUP = 4, 16


def group_boxes(cuts: list[Indices]) -> list[Indices]:
    """Along each axis, the boxes at which groups begin, then their count."""
    is_thin = [len(along) > 2 and np.diff(along).min() < _THINNEST for along in cuts]
    most = int(_LARGEST_GROUP ** (1 / max(sum(is_thin), 1)))
    counts = [len(along) - 1 for along in cuts]
    groups = [-(-count // most) if thin else count for count, thin in zip(counts, is_thin, strict=True)]
    return [np.arange(fewer + 1) * count // fewer for count, fewer in zip(counts, groups, strict=True)]


def traffic(
    system: System, fine: Level, coarse: Level, groups: list[Indices], part: Box
) -> tuple[Traffic, Traffic]:
    """From the `part` of the coarse level that lies under each fine box to its owner, and back."""
    to_owner: Pieces = []
    if fine.place is not None:
        group = [np.searchsorted(*pair, side="right") - 1 for pair in zip(groups, fine.place, strict=True)]
        to_owner.append((int(coarse.ranks[tuple(group)]), part.positions(list(map(np.arange, part.lengths)))))
    from_members: Pieces = []
    if coarse.place is not None:
        for place in product(
            *(range(*along[i : i + 2]) for along, i in zip(groups, coarse.place, strict=True))
        ):
            places = [
                np.arange(*axis.finer_cuts[i : i + 2]) - ours.start
                for axis, i, ours in zip(coarse.axes, place, coarse.box.parts, strict=True)
            ]
            from_members.append((int(fine.ranks[place]), coarse.box.positions(places)))
    return (
        Traffic(system, to_owner, from_members, (part.size, coarse.box.size), coarse.precision),
        Traffic(system, from_members, to_owner, (coarse.box.size, part.size), coarse.precision),
    )
