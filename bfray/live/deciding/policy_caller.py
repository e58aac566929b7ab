"""Calling the policy for a plan over the arms on offer."""

import struct

import numpy as np

from bfray.bandit.policies import POLICIES
from bfray.bandit.random import Stream, seed_sequence
from bfray.bandit.rows import new_table
from bfray.bandit.scheduler.tiers import fit_by_tiers
from bfray.bandit.scheduler.tournament import Match
from bfray.bandit.seen import COUNT, Known, new_known, seen_of
from bfray.bandit.shrinkage import PRIOR_ROWS, group_priors
from bfray.bandit.slots import has_pages
from bfray.engines.compiled.asking import address_to, new_question
from bfray.engines.compiled.merit import raise_merit_failure
from bfray.engines.functions import PolicyFunction, merit_of, parameters_for, read_only
from bfray.live.deciding.arrays import ArmArrays
from bfray.live.deciding.compiled import EVERYONE, Stage, View, steps
from bfray.live.deciding.options import AllocatorOptions
from bfray.live.deciding.roster import Offer, Roster

# From so many arms on, those that are not on offer are *folded* into one for each group.
FOLD_FROM = 256
# From so many groups on, a tournament finds what they are owed sooner than a scan in each round.
TOURNAMENT_FROM = 64
# From so many groups and slots on, a page is fitted in tiers.
TIERS_FROM = 32


class PolicyCaller:
    """It shows the policy the arms, and hands its answer to the scheduler."""

    def __init__(self, options: AllocatorOptions, roster: Roster, arrays: ArmArrays) -> None:
        self._settings = settings = options.settings
        self._roster = roster
        self._arrays = arrays
        self._steps = steps()
        self._has_pages = has_pages(options.slots)
        self._merit = merit_of(settings)
        self._function = PolicyFunction(settings, self._merit) if settings.policy_code else None
        self._parameters = parameters_for(settings, self._merit)
        self.rng = np.random.default_rng(seed_sequence(options.seed, Stream.POLICY))
        # A confidence radius depends on how many arms there are, and a user's function may too.
        recipe = POLICIES.get(settings.policy)
        self._may_fold = recipe is not None and "confidence" not in recipe.parameters
        self._takes_priors = recipe is not None and "priors" in recipe.parameters
        self.follow_roster()

    def follow_roster(self) -> None:
        """Make the arrays for the present arms and groups. The arms must be in order."""
        arms = self._arrays.arms
        groups = len(self._roster.groups)
        group = self._arrays.schedule.arms["group"][: len(arms)].copy()
        everyone = new_known(group, groups)._replace(records=self._arrays.records)
        if self._roster.paused:
            everyone.present[:] = [not arm.is_paused for arm in arms]
        is_folded = self._may_fold and len(arms) >= FOLD_FROM
        most_shown = len(arms) + groups
        self._view = View(
            everyone=everyone,
            sums=np.zeros((len(everyone.records), groups if is_folded else 0)),
            offered=np.zeros(len(arms), np.int64),
            members=np.zeros(most_shown, np.int64),
        )
        self._offered = self._view.offered.data
        shown = new_known(np.zeros(most_shown, np.int64), groups)
        self._question = new_question(shown, self._merit, np.zeros(0))
        if is_folded and self._takes_priors:
            self._question = self._question._replace(priors=np.zeros((PRIOR_ROWS, groups)))
        if not self._function:
            address_to(self._question, self._settings.policy, self._parameters, self.rng)
        keeps_floors = self._arrays.schedule.rules["has_floors"][0] and not self._has_pages
        self._has_tournament = keeps_floors and groups >= TOURNAMENT_FROM
        if self._has_tournament:
            self._matches = new_table(Match, 2 * groups)
            self._count_owed = self._steps.count_owed
        self.follow_records()

    def follow_records(self) -> None:
        """Work out again what folded offers need from the records of all the arms."""
        everyone = self._view.everyone
        if self._view.sums.size:
            records = everyone.records[:, : len(everyone.group)]
            np.add.reduceat(records, everyone.starts[:-1], axis=1, out=self._view.sums)
        if self._question.priors.size:
            self._question.priors[:] = group_priors(seen_of(everyone, 0, self.rng, 0, None))

    def least_count(self) -> float:
        """Return the fewest rewards that an arm has which is not paused."""
        everyone = self._view.everyone
        counts = everyone.records[COUNT, : len(everyone.group)]
        if not self._roster.paused:
            return float(counts[counts.argmin()])
        return float(counts.min(where=everyone.present, initial=counts.max()))

    def plan(self, t: int, rounds: int, offer: Offer | None, skips_policy: bool) -> None:
        """Give the scheduler a plan for `rounds`. If `skips_policy`, all shares are equal."""
        schedule = self._arrays.schedule
        question = self._question
        view = self._view
        size = EVERYONE
        if offer is not None:
            size = len(offer)
            struct.pack_into(f"{size}q", self._offered, 0, *sorted([arm.place for arm in offer]))
        stage = Stage.SHOW
        if skips_policy or self._function or self._has_tournament:
            self._show(size, t, rounds)
            stage = Stage.ASK
        if skips_policy:
            question.weights[:] = 1.0
            question.free[:] = 1.0
            stage = Stage.ADOPT
        elif self._function:
            self._ask_python(self._function, t)
            stage = Stage.ADOPT
        if not self._steps.replan(schedule, question, view, size, t, rounds, stage, Stage.ADOPT):
            failure = question.merit.copy()
            question.merit["merit_failed"] = False
            raise_merit_failure(failure[0], self._merit)
            raise ArithmeticError(f"{self._settings.policy} gave bad weights in round {t}")
        if self._has_pages:
            self._fit_to_pages()

    def _fit_to_pages(self) -> None:
        schedule = self._arrays.schedule
        shown = self._question.known
        fit_chances = self._steps.fit_chances
        filled = self._steps.plan_targets(schedule)
        if min(filled, len(schedule.groups)) >= TIERS_FROM:
            fit_by_tiers(schedule, shown.starts, fit_chances)
        else:
            fit_chances(schedule.groups, schedule.slots, filled, schedule.chances, shown.starts)
        self._steps.build_trees(schedule, self._view.members, shown.present, shown.starts)

    def _show(self, size: int, t: int, rounds: int) -> None:
        schedule = self._arrays.schedule
        question = self._question
        scanned = 0 if self._has_tournament else rounds
        self._steps.replan(schedule, question, self._view, size, t, scanned, Stage.SHOW, Stage.SHOW)
        if self._has_tournament:
            self._count_owed(schedule, self._matches, rounds)
            question.known.owed[:] = schedule.spare_ledger["owed"]
            question.context["free"] = rounds - question.known.owed.sum()

    def _ask_python(self, function: PolicyFunction, t: int) -> None:
        question = self._question
        copies = Known._make(array.copy() for array in question.known)  # It may keep them.
        seen = function.seen(read_only(copies), t, self.rng, int(question.context["free"][0]))
        choice = function.ask(seen)
        function.check(seen, choice)
        question.weights[: len(choice.weights)] = choice.weights
        question.free[:] = choice.free
