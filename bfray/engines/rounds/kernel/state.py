"""The kernel's records, put together from the fields that each algorithm declares.

Caches are state too, which is why a result cannot depend on where a chunk ends.
Checkpoints and saved allocators store these fields by name.
"""

from collections.abc import Container

from bfray.engines.compiled import merit
from bfray.engines.compiled.records import record
from bfray.engines.rounds.kernel import (
    alias,
    by_index,
    by_merit,
    estimates,
    floors,
    policy,
    rewards,
    scoring,
    streak,
    values,
    width,
)

POLICY = record(
    **policy.POLICY_FIELDS,
    **floors.POLICY_FIELDS,
    **estimates.POLICY_FIELDS,
    **merit.FIELDS,
    **values.POLICY_FIELDS,
    **streak.POLICY_FIELDS,
    **width.FIELDS,
)
GROUP = record(
    **policy.GROUP_FIELDS,
    **floors.GROUP_FIELDS,
    **by_merit.GROUP_FIELDS,
    **values.GROUP_FIELDS,
    **by_index.GROUP_FIELDS,
    **streak.GROUP_FIELDS,
    **width.FIELDS,
)
# In this order an arm fills two cache lines, and a round reads only the first.
ARM = record(
    **policy.ARM_FIELDS,
    **by_merit.ARM_FIELDS,
    **alias.ARM_FIELDS,
    **by_index.ARM_FIELDS,
    **estimates.ARM_FIELDS,
    **values.ARM_FIELDS,
)
WORLD = record(**rewards.WORLD_FIELDS, **scoring.WORLD_FIELDS)

_IN_FORMAT_1 = {
    "value_low": "low",
    "value_high": "high",
    "streak_low": "low",
    "streak_high": "high",
    "queued": "link",
    "chance": "scratch",
    "candidate": "spare",
}


def stored_name(field: str, stored: Container[str]) -> str:
    """What a file with the `stored` fields calls this one."""
    return field if field in stored else _IN_FORMAT_1[field]
