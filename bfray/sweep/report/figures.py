"""Every figure that applies to a sweep, under the question that it answers."""

from collections.abc import Iterator

from bfray.charts.style import Figure
from bfray.sweep.report import changing, effects, growth, over_time, price, racing, shares, work
from bfray.sweep.report.study import Study

_SECTIONS = {
    "How the question was settled": (racing.races,),
    "What fairness costs": (price.price_of_fairness, over_time.relative_reward),
    "Who gets the rounds": (
        work.slots_by_group,
        work.arms_by_adjust,
        shares.group_pulls,
        shares.arm_pulls,
    ),
    "Your own metrics": (over_time.own_metrics,),
    "How it goes over time": (changing.distance_by_stretch, changing.share_by_stretch),
    "What each setting does": (effects.effects, effects.heat_maps),
    "How the policies learn": (
        over_time.regret,
        over_time.regret_parts,
        growth.growth_exponent,
        over_time.policy_distance,
        over_time.fairness_regret,
    ),
}


def figures(study: Study) -> Iterator[tuple[str, Figure]]:
    if not study.entries:
        return
    for section, makers in _SECTIONS.items():
        for make in makers:
            yield from ((section, figure) for figure in make(study))
