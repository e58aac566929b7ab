"""Every figure that applies to a sweep, under the question that it answers."""

from collections.abc import Iterator

from bfray.charts.style import Figure
from bfray.sweep.report import changing, effects, outcomes, over_time, work
from bfray.sweep.report.study import Study

_SECTIONS = {
    "What fairness costs": (outcomes.price_of_fairness, over_time.relative_reward),
    "Who gets the rounds": (
        work.slots_by_group,
        work.arms_by_adjust,
        outcomes.group_pulls,
        outcomes.arm_pulls,
    ),
    "How it goes over time": (changing.distance_by_stretch, changing.share_by_stretch),
    "What each setting does": (effects.effects, effects.heat_maps),
    "How the policies learn": (
        over_time.regret,
        over_time.regret_parts,
        outcomes.growth_exponent,
        over_time.policy_distance,
        over_time.fairness_regret,
    ),
}


def figures(study: Study) -> Iterator[tuple[str, Figure]]:
    for section, makers in _SECTIONS.items() if study.entries else ():
        for make in makers:
            yield from ((section, figure) for figure in make(study))
