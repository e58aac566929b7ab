"""Every figure that applies to a sweep, under the question that it answers."""

from bfray.report import effects, outcomes, over_time
from bfray.report.study import Study
from bfray.report.style import Figure

_SECTIONS = {
    "What fairness costs": (outcomes.price_of_fairness, over_time.relative_reward),
    "Who gets the rounds": (outcomes.group_pulls, outcomes.arm_pulls),
    "What each setting does": (effects.effects, effects.heat_maps),
    "How the policies learn": (
        over_time.regret,
        over_time.regret_parts,
        outcomes.growth_exponent,
        over_time.policy_distance,
        over_time.fairness_regret,
    ),
}


def figures_by_section(study: Study) -> dict[str, list[Figure]]:
    sections = {
        title: [figure for make in makers for figure in make(study)]
        for title, makers in _SECTIONS.items()
        if study.entries
    }
    return {title: figures for title, figures in sections.items() if figures}
