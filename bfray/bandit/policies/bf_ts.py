"""BF-UCB (Pokhriyal et al., AAMAS 2024) with a posterior draw, after Thompson (1933)."""

from bfray.bandit.posteriors import posterior_draw
from bfray.bandit.seen import Choice, Seen
from bfray.bandit.sharing import by_merit


def bf_ts(seen: Seen, mean_range: tuple[float, float]) -> Choice:
    # Draw the means, and act as the fair policy would if they were true.
    return by_merit(seen, posterior_draw(seen, mean_range))
