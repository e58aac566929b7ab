"""Calling the policy for a plan over the arms on offer."""

import struct
from typing import Any, NoReturn

import numpy as np

from bfray.bandit.policies import ANY_FUNCTION, POLICIES
from bfray.bandit.random import Stream, seed_sequence
from bfray.bandit.rows import new_table
from bfray.bandit.scheduler.tiers import fit_by_tiers
from bfray.bandit.scheduler.tournament import Match
from bfray.bandit.seen import ArmRow, Choice, Known, Seen, new_known, seen_of
from bfray.bandit.shrinkage import PRIOR_ROWS, group_priors
from bfray.bandit.slots import has_pages
from bfray.engines.compiled.asking import address_to, new_request
from bfray.engines.compiled.merit import raise_merit_failure
from bfray.engines.functions import PolicyFunction, merit_of, parameters_for, read_only
from bfray.live.deciding.arrays import ArmArrays
from bfray.live.deciding.compiled import EVERYONE, Stage, View, steps
from bfray.live.deciding.memory import Memory
from bfray.live.deciding.options import AllocatorOptions
from bfray.live.deciding.roster import Offer, Roster

# From so many arms on, those that are not on offer are *folded* into one for each group.
FOLD_FROM = 256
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
        self._function: PolicyFunction | None = None  # a user's
        self._memory: Memory | None = None
        self._runs_in_python = False
        self._parameters = parameters_for(settings, self._merit)
        self.rng = np.random.default_rng(seed_sequence(options.seed, Stream.POLICY))
        # A confidence radius depends on how many arms there are, and a user's function may too.
        recipe = POLICIES.get(settings.policy)
        self._may_fold = recipe is not None and "confidence" not in recipe.parameters
        self._takes_priors = recipe is not None and "priors" in recipe.parameters
        needs_owed = settings.has_floors and (recipe or ANY_FUNCTION).reads_owed
        self._count_owed = self._steps.count_owed if needs_owed else None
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
        self._fold = self._steps.fold if is_folded else None
        most_shown = len(arms) + groups
        self._view = View(
            everyone=everyone,
            sums=np.zeros((len(everyone.records), groups if is_folded else 0)),
            offered=np.zeros(len(arms), np.int64),
            members=np.zeros(most_shown, np.int64),
        )
        self._offered = self._view.offered.data
        shown = new_known(np.zeros(most_shown, np.int64), groups)
        self._request = new_request(shown, self._merit, np.zeros(0))
        if is_folded and self._takes_priors:
            self._request = self._request._replace(priors=np.zeros((PRIOR_ROWS, groups)))
        if self._settings.policy_code:
            self._follow_with_function()
        else:
            address_to(self._request, self._settings.policy, self._parameters, self.rng)
        self._matches = new_table(Match, 2 * groups if self._count_owed else 0)
        self.follow_records()

    def follow_records(self) -> None:
        """Work out again what folded offers need from the records of all the arms."""
        everyone = self._view.everyone
        if self._view.sums.size:
            records = everyone.records[:, : len(everyone.group)]
            np.add.reduceat(records, everyone.starts[:-1], axis=1, out=self._view.sums)
        if self._request.priors.size:
            self._request.priors[:] = group_priors(seen_of(everyone, 0, self.rng, 0, None))

    def least_count(self) -> float:
        """Return the fewest rewards that an arm has which is not paused."""
        everyone = self._view.everyone
        counts = everyone.records[ArmRow.COUNT, : len(everyone.group)]
        if not self._roster.paused:
            return float(counts[counts.argmin()])
        return float(counts.min(where=everyone.present, initial=counts.max()))

    def plan(self, t: int, rounds: int, offer: Offer | None, skips_policy: bool) -> None:
        """Give the scheduler a plan for `rounds`. If `skips_policy`, all shares are equal.

        A policy that fails leaves its memory as it was.
        """
        offer_size = EVERYONE
        if offer is not None:
            offer_size = len(offer)
            struct.pack_into(
                f"{offer_size}q", self._offered, 0, *sorted([arm.place for arm in offer])
            )
            if self._fold:
                self._fold(self._request.known, self._view, offer_size)
        if self._memory and self._memory.arrays:
            remembered = self._memory.copied()
            try:
                self._plan(offer_size, t, rounds, skips_policy)
            except BaseException:
                self._memory.fill(remembered)
                raise
        else:
            self._plan(offer_size, t, rounds, skips_policy)

    def saved_memory(self) -> dict[str, Any]:
        """Return the policy's memory as lists, for the arms and groups that there are now."""
        if not self._memory or not self._memory.arrays:
            return {}
        arrays = self._memory.rearranged(self._roster.arms(), len(self._roster.groups))
        return {name: array.tolist() for name, array in arrays.items()}

    def restore_memory(self, saved: dict[str, Any]) -> None:
        if self._memory:
            self._memory.restore(saved)

    def _follow_with_function(self) -> None:
        """Make a user's function ready for the present arms, with what it remembers of them."""
        arms = self._arrays.arms
        groups = len(self._roster.groups)
        function = PolicyFunction(self._settings, self._merit, arms=len(arms), groups=groups)
        own = function.own
        assert own is not None
        memory = Memory(own, arms)
        if self._memory and self._memory.arrays:
            memory.fill(self._memory.rearranged(arms, groups))
        if own.is_compiled:
            from bfray.engines.own_code.compiling import address_policy  # It is slow to import.

            # Compiled code reads the result by its address, so it must be kept.
            self._kept_alive = address_policy(self._request, own, self.rng)
        self._function = function
        self._memory = memory
        self._runs_in_python = not own.is_compiled

    def _plan(self, offer_size: int, t: int, rounds: int, skips_policy: bool) -> None:
        request = self._request
        stage = Stage.SHOW
        if skips_policy or self._runs_in_python or self._count_owed:
            self._show(offer_size, t, rounds)
            stage = Stage.ASK
        if skips_policy:
            request.weights[:] = 1.0
            request.free[:] = 1.0
            stage = Stage.ADOPT
        elif self._runs_in_python:
            self._ask_in_python(t)
            stage = Stage.ADOPT
        try:
            is_usable = self._steps.replan(
                self._arrays.schedule,
                request,
                self._view,
                offer_size,
                t,
                rounds,
                stage,
                Stage.ADOPT,
            )
        except Exception as error:
            self._fail_in_compiled_code(t, error)
        if not is_usable:
            self._refuse_answer(t)
        if self._has_pages:
            self._fit_to_pages()

    def _fit_to_pages(self) -> None:
        schedule = self._arrays.schedule
        shown = self._request.known
        fit_chances = self._steps.fit_chances
        if schedule.rules["has_floors"][0]:
            filled = self._steps.plan_targets(schedule)
        else:
            filled = self._plan_targets_without_floors()
        if min(filled, len(schedule.groups)) >= TIERS_FROM:
            fit_by_tiers(schedule, shown.starts, fit_chances)
        else:
            fit_chances(schedule.groups, schedule.slots, filled, schedule.chances, shown.starts)
        self._steps.build_trees(schedule, self._view.members, shown.present, shown.starts)

    def _plan_targets_without_floors(self) -> int:
        """Floors that are not kept are still measured, by what they would have been given."""
        schedule = self._arrays.schedule
        schedule.rules["has_floors"] = True
        self._steps.plan_targets(schedule)
        floor_parts = schedule.groups["floor_part"].copy()
        schedule.rules["has_floors"] = False
        filled: int = self._steps.plan_targets(schedule)
        schedule.groups["floor_part"] = floor_parts
        return filled

    def _show(self, offer_size: int, t: int, rounds: int) -> None:
        schedule = self._arrays.schedule
        request = self._request
        self._steps.replan(
            schedule, request, self._view, offer_size, t, rounds, Stage.SHOW, Stage.SHOW
        )
        if self._count_owed:
            self._count_owed(schedule, request, self._matches, rounds)

    def _seen_in_python(self, function: PolicyFunction, t: int) -> Seen:
        request = self._request
        copies = Known._make(array.copy() for array in request.known)  # It may keep them.
        return function.seen(read_only(copies), t, self.rng, int(request.context["free"][0]))

    def _ask_in_python(self, t: int) -> None:
        function = self._function
        assert function is not None
        seen = self._seen_in_python(function, t)
        choice = function.ask(seen)
        function.check(seen, choice)
        self._request.weights[: len(choice.weights)] = choice.weights
        self._request.free[:] = choice.free

    def _refuse_answer(self, t: int) -> NoReturn:
        """Say what is wrong with a compiled policy's answer."""
        request = self._request
        failure = request.merit.copy()
        request.merit["merit_failed"] = False
        raise_merit_failure(failure[0], self._merit)
        if not request.context["is_answered"][0]:
            self._fail_in_compiled_code(t, ValueError("its answer has a wrong shape"))
        if self._function:
            seen = self._seen_in_python(self._function, t)
            self._function.check(seen, Choice(request.weights[: len(seen.group)], request.free))
        raise ArithmeticError(f"{self._settings.policy} gave bad weights in round {t}")

    def _fail_in_compiled_code(self, t: int, error: Exception) -> NoReturn:
        """Repeat the call in Python, which gives the user's own traceback."""
        self._request.merit["merit_failed"] = False
        if not self._function or not self._function.own:
            raise error
        self._ask_in_python(t)
        raise self._function.own.failed_when_compiled(t, error) from None
