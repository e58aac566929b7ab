"""The record arrays that hold all of a policy's and a simulation's state.

Caches are state too, which is why a result cannot depend on where a chunk ends.
Checkpoints and saved allocators store these fields by name.
"""

from bfray.common.limits import FAR as FAR
from bfray.common.limits import NEVER as NEVER
from bfray.engines.compiled.records import Row as Row
from bfray.engines.compiled.records import Rows as Rows
from bfray.engines.compiled.records import record

BY_MERIT, BY_INDEX, BY_USER = range(3)
RADIUS, KL, POSTERIOR = range(3)
BERNOULLI, BETA, RESAMPLED = range(3)


# √(scale · (ln n + offset)) and its cubic expansion around n = origin; see width.py.
_WIDTH = dict.fromkeys(("scale", "offset", "term0", "term1", "term2", "term3"), "f8") | {
    "origin": "i8",
    "expansion_end": "i8",
}

POLICY = record(
    round="i8",  # decisions made
    stream="u8",
    allocation="u1",
    # Floors.
    has_floors="?",
    by_deadline="?",
    opening_rounds="i8",
    denominator="u8",
    watched="u4",  # the group that falls behind soonest
    quiet_until="i8",  # no other can be owed up to this round
    unopened="i8",  # groups with an unpulled arm
    # The estimate.
    estimate="u1",
    exact="?",
    lazy="?",  # refresh = 0 by bounds, with no pass over the arms each round
    refresh="f8",
    mean_low="f8",
    mean_high="f8",
    fixed_count="i8",  # stands in for N_g in the logarithm; 0 if N_g itself is used
    redraw_at="i8",
    logged_rounds="i8",  # rewards known before the first decision
    # The merit.
    merit_family="u1",
    merit_parameter="f8",
    merit_address="u8",
    merit_failed="?",
    merit_failed_at="f8",
    # The group that last won a free round, and a bound on the others' values.
    leader="u4",
    rival="f8",
    # When the streak ends, or 0 if there is none; and when to try for the next. See streak.py.
    streak_end="i8",
    streak_at="i8",
    **_WIDTH,
)

GROUP = record(
    start="u4",
    size="u4",
    opened="u4",  # the arms before this one have all been pulled
    # Floors count selections.
    selected="i8",
    numerator="u8",
    period="f8",  # just under 1/β
    # Estimates count rewards.
    observed="i8",
    refresh_at="i8",
    version="i8",  # how many times the estimate has been refreshed
    # Bounds on R_g, and the running sums that keep them tight; see values.py.
    low="f8",
    high="f8",
    pivot="f8",
    tracked="?",
    anchor_width="f8",
    anchor_merit="f8",
    reach="f8",
    curvature="f8",
    merit="f8",
    merit_slope="f8",
    moment="f8",
    moment_slope="f8",
    moving_merit="f8",
    # The arm held out of the tournament.
    leader="u4",
    leader_mean="f8",
    leader_bonus="f8",
    **_WIDTH,
)

ARM = record(
    pulls="i8",
    total="f8",
    # The bounds on the arm's merit hold up to these limits.
    pull_limit="i8",
    total_limit="f8",
    # Its column of the alias table.
    cut="u8",
    alias="u4",
    sure="u4",  # a proposal below this is accepted without a look at the merit
    weight="f8",
    estimate="f8",
    # Its terms in the group's running sums.
    merit="f8",
    merit_slope="f8",
    moment="f8",
    moment_slope="f8",
    moving_merit="f8",
    slot="u4",  # its leaf in the tournament
    # Working space.
    link="u4",
    scratch="f8",
    spare="f8",
)

NODE = record(mean="f8", bonus="f8", expiry="f8", arm="u4", ties="u4")

WORLD = record(
    stream="u8",
    rewards="u1",
    concentration="f8",
    denominator="u8",
    min_slack="i8",
    fairness_regret="f8",
    recorded="i8",
)

# The environment's own groups, which a policy without floors does not see.
TALLY = record(
    start="u4",
    size="u4",
    pulls="i8",
    share="f8",
    numerator="u8",
    distance="f8",
    measured_pulls="i8",
    measure_at="i8",
    measured_version="i8",
)

TRUTH = record(
    threshold="u8", group="u4", log_size="u4", log_start="i8", mean="f8", fair_share="f8"
)
