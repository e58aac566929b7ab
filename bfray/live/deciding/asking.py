"""Asking the policy for a plan over the arms on offer."""

import struct

import numpy as np

from bfray.bandit.policies import POLICIES
from bfray.bandit.random import Stream, seed_sequence
from bfray.bandit.seen import COUNT, Known, new_known, seen_of
from bfray.bandit.shrinkage import PRIOR_ROWS, group_priors
from bfray.bandit.slots import has_pages
from bfray.engines.compiled.asking import address_to, new_question
from bfray.engines.compiled.merit import raise_merit_failure
from bfray.engines.functions import PolicyFunction, merit_of, parameters_for, read_only
from bfray.live.deciding.columns import Columns
from bfray.live.deciding.compiled import ADOPT, EVERYONE, SHOW, SHOW_ASK_AND_ADOPT, View, steps
from bfray.live.deciding.options import Options
from bfray.live.deciding.roster import Offer, Roster

FOLD_FROM = 256  # arms


class Asker:
    def __init__(self, options: Options, roster: Roster, columns: Columns) -> None:
        self._settings = settings = options.settings
        self._roster, self._columns, self._steps = roster, columns, steps()
        self._merit, self._has_pages = merit_of(settings), has_pages(options.slots)
        self._function = PolicyFunction(settings, self._merit) if settings.policy_code else None
        self._parameters = parameters_for(settings, self._merit)
        self.rng = np.random.default_rng(seed_sequence(options.seed, Stream.POLICY))
        # A confidence radius depends on how many arms there are, and a user's function may too.
        recipe = POLICIES.get(settings.policy)
        self._may_fold = recipe is not None and "confidence" not in recipe.parameters
        self._takes_priors = recipe is not None and "priors" in recipe.parameters
        self.look_at_roster()

    def look_at_roster(self) -> None:
        """The columns must be in order."""
        arms, groups = self._columns.arms, len(self._roster.groups)
        group, room = self._columns.schedule.arms["group"][: len(arms)].copy(), len(arms) + groups
        everyone = new_known(group, groups)._replace(records=self._columns.records)
        if self._roster.paused:
            everyone.present[:] = [not arm.is_paused for arm in arms]
        sums = np.zeros(
            (len(everyone.records), groups * (self._may_fold and len(arms) >= FOLD_FROM))
        )
        self._view = View(everyone, sums, np.zeros(len(arms), np.int64), np.zeros(room, np.int64))
        self._offered = self._view.offered.data
        self._question = new_question(
            new_known(np.zeros(room, np.int64), groups), self._merit, np.zeros(0)
        )
        if sums.size and self._takes_priors:
            self._question = self._question._replace(priors=np.zeros((PRIOR_ROWS, groups)))
        if not self._function:
            address_to(self._question, self._settings.policy, self._parameters, self.rng)
        self.look_at_records()

    def look_at_records(self) -> None:
        everyone, sums = self._view.everyone, self._view.sums
        if sums.size:
            records = everyone.records[:, : len(everyone.group)]
            np.add.reduceat(records, everyone.starts[:-1], axis=1, out=sums)
        if self._question.priors.size:  # They cannot be learned from a folded offer.
            self._question.priors[:] = group_priors(seen_of(everyone, 0, self.rng, 0, None))

    def least_count(self) -> float:
        everyone = self._view.everyone
        counts = everyone.records[COUNT, : len(everyone.group)]
        return float(counts.min(where=everyone.present, initial=counts.max()))

    def plan(self, t: int, rounds: int, offer: Offer | None, skips_policy: bool) -> None:
        """Give the scheduler a plan for `rounds`. If `skips_policy`, all shares are equal."""
        schedule, question, view = self._columns.schedule, self._question, self._view
        size = EVERYONE
        if offer is not None:
            size = len(offer)
            struct.pack_into(f"{size}q", self._offered, 0, *sorted([arm.place for arm in offer]))
        replan, step = self._steps.replan, SHOW_ASK_AND_ADOPT
        if skips_policy or self._function:
            replan(schedule, question, view, size, t, rounds, SHOW)
            question.weights[:] = question.free[:] = 1.0
            if self._function and not skips_policy:
                self._ask_python(self._function, t)
            step = ADOPT
        if not replan(schedule, question, view, size, t, rounds, step):
            failure = question.merit.copy()
            question.merit["merit_failed"] = False
            raise_merit_failure(failure[0], self._merit)
            raise ArithmeticError(f"{self._settings.policy} gave bad weights in round {t}")
        if self._has_pages:
            shown = question.known
            self._steps.plan_pages(schedule, shown.starts)
            self._steps.build_trees(schedule, view.members, shown.present, shown.starts)

    def _ask_python(self, function: PolicyFunction, t: int) -> None:
        question = self._question
        copies = Known._make(array.copy() for array in question.known)  # It may keep them.
        seen = function.seen(read_only(copies), t, self.rng, int(question.context["free"][0]))
        choice = function.ask(seen)
        function.check(seen, choice)
        question.weights[: len(choice.weights)], question.free[:] = choice
