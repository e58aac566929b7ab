"""The colours, dashes and shapes that tell a chart's series apart."""

import itertools
from collections.abc import Sequence

INK = "#30343b"
GREY = "#8b929c"
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
PURPLE = "#5B2A9D"
ORANGE = "#E69F00"

# Each built-in policy keeps its colour in every report. They are listed so that the first few are
# the easiest to tell apart, and six of them are Okabe and Ito's.
_BY_POLICY = {
    "bf-ucb": BLUE,
    "ucb1": VERMILION,
    "gef": GREEN,
    "bf-mean": PURPLE,
    "mf": ORANGE,
    "bf-eb": "#D6008F",
    "mf-ts": "#56B4E9",
    "oracle": "#6B5B3E",
    "gef-ts": "#8DB600",
    "ts": "#8B0A14",
    "bf-ts": "#DB9CC0",
    "uniform": GREY,
}
COLOURS = tuple(_BY_POLICY.values())
DASHES = ([1, 0], [7, 3], [2, 2], [9, 3, 2, 3], [14, 5], [2, 6])
SHAPES = ("circle", "square", "triangle-up", "diamond", "cross", "triangle-down", "triangle-left")


def by_policy(policies: Sequence[str]) -> dict[str, str]:
    """Give each policy its colour. A user's own take those that this sweep leaves free."""
    free = [colour for policy, colour in _BY_POLICY.items() if policy not in policies]
    others = itertools.cycle(free or COLOURS)
    return {policy: _BY_POLICY.get(policy) or next(others) for policy in policies}


def in_turn(names: Sequence[str]) -> dict[str, str]:
    """Give each name the next colour."""
    return dict(zip(names, itertools.cycle(COLOURS)))
