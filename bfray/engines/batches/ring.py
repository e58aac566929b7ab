"""How many batches a reward can be pending for. Planning a sweep needs it, without Numba."""

from functools import lru_cache

from bfray.bandit.learning import Batch, batch_length
from bfray.bandit.worlds.delay import Delay
from bfray.common.errors import InputError

_MOST_CELLS = 10**7  # of 32 bytes


@lru_cache(maxsize=64)
def ring_slots(delay: Delay, batch: Batch, arms: int, horizon: int, kinds: int = 1) -> int:
    """Batches never shrink, so no lag spans more of them than it does at the start."""
    fixed = [lag.rounds for lag in delay if not lag.is_exponential and lag.rounds < horizon]
    longest = int(max(fixed, default=0))
    t = 0
    slots = 1
    while t < longest and slots * arms * kinds <= _MOST_CELLS:
        length = batch_length(*batch, arms, t)
        steps = -((t - longest) // length) if length == batch.longest else 1
        t = t + steps * length
        slots = slots + steps
    if slots > 1 and slots * arms * kinds > _MOST_CELLS:
        enough = -(-longest // max(_MOST_CELLS // (arms * kinds) - 1, 1))
        raise InputError(
            f"batch: rewards that take {longest:,} rounds would be pending for too many batches "
            f"to hold for {arms:,} arms. Use batch = {enough} or more"
        )
    return slots
