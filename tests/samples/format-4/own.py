import bfray


def fading(world, rate):
    if world.t == 0:
        return world.rng.uniform(0.3, 0.9, len(world.group))
    return world.means * (1 - rate * world.pulls / world.t)


@bfray.remembers(average="arms")
def averaging(seen, average):
    average += 0.5 * ((seen.totals + 1) / (seen.counts + 2) - average)
    return bfray.by_merit(seen, average)


def busiest(run):
    return run.pulls.max() / run.t
