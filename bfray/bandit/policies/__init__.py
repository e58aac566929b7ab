"""The built-in policies: each is a file with one function, and a line in `POLICIES`."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from bfray.bandit.policies import (
    bf_eb,
    bf_mean,
    bf_ts,
    bf_ucb,
    gef,
    gef_ts,
    mf,
    mf_ts,
    oracle,
    ts,
    ucb1,
    uniform,
)
from bfray.bandit.seen import Choice


@dataclass(frozen=True)
class Recipe:
    function: Callable[..., Choice]
    floors: bool = True
    learns: bool = True
    one_arm: bool = False  # its weights stand for rounds in each of which it is sure of one arm
    # An allocator saves working out `seen.owed` and `seen.free` for a policy that reads neither.
    reads_owed: bool = True

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        """Those after `seen`, which are fields of `engines.functions.Parameters`."""
        return tuple(inspect.signature(self.function).parameters)[1:]

    @property
    def knows_the_means(self) -> bool:
        return "means" in self.parameters


RECOMMENDED = "bf-eb"  # Every sweep file that bfray writes has this policy.
ANY_FUNCTION = Recipe(uniform.uniform)  # what is assumed of a user's function
POLICIES = {
    "bf-ucb": Recipe(bf_ucb.bf_ucb, reads_owed=False),
    "ucb1": Recipe(ucb1.ucb1, floors=False, one_arm=True),
    "mf": Recipe(mf.mf, floors=False),
    "gef": Recipe(gef.gef, one_arm=True),
    "bf-ts": Recipe(bf_ts.bf_ts, reads_owed=False),
    "mf-ts": Recipe(mf_ts.mf_ts, floors=False),
    "bf-mean": Recipe(bf_mean.bf_mean, reads_owed=False),
    "bf-eb": Recipe(bf_eb.bf_eb, reads_owed=False),
    "ts": Recipe(ts.ts, floors=False),
    "gef-ts": Recipe(gef_ts.gef_ts),
    "uniform": Recipe(uniform.uniform, learns=False, reads_owed=False),
    "oracle": Recipe(oracle.oracle, learns=False),
}
