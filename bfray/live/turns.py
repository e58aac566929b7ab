"""Which group gets each round: the floors' ledger, played ahead in compiled code."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bfray.bandit.floors import FREE, goes_by_debt, new_ledger, owed_group, play_round, reserve
from bfray.bandit.merits import Booleans, Floats, Integers
from bfray.engines.compiled.compiler import compile_as_written, entry_point
from bfray.engines.compiled.random import first_word, uniform
from bfray.engines.compiled.records import Rows, record
from bfray.engines.settings import Settings
from bfray.live.calling import compiled_for

_FEWEST_AHEAD, _MOST_AHEAD = 2, 1024
_RULE = record(stream="u8", by_debt="?", is_steady="?")
_LEDGER_FIELDS = "floor", "remainder", "credited", "head_start", "pulls"

compile_as_written(owed_group, play_round, reserve)


class Turns:
    """The ledger lags behind `queue`, and `settle` brings it up to the turns that were taken.

    The turns do not depend on how far ahead they were dealt.
    """

    def __init__(self, settings: Settings, seed: int, selected: Sequence[int]) -> None:
        beta = settings.beta if settings.has_floors else tuple(0 * b for b in settings.beta)
        self.queue: list[tuple[int, float]] = []  # a group and a number in [0, 1); last first
        self._ledger, self._rule = new_ledger(beta), np.zeros(1, _RULE)
        self._rule[0] = first_word(seed, 0), goes_by_debt(beta), settings.floors == "steady"
        self._ledger["pulls"] = self._ledger["credited"] = selected
        self._free = np.ones(len(beta))  # running sums of the groups' weights for a free round
        self._groups, self._luck = np.zeros(_MOST_AHEAD, np.int64), np.zeros(_MOST_AHEAD)
        self._dealt, self._ahead = 0, _FEWEST_AHEAD
        for account in self._ledger:
            due = int(account["numerator"]) * sum(selected)
            account["floor"], account["remainder"] = divmod(due, int(account["denominator"]))
        rows, dealt = (self._ledger, self._rule), (self._groups, self._luck)
        self._play_rounds = compiled_for(_play, *rows, self._free, 0, 0, *dealt)
        self._reserve = compiled_for(_reserve, *rows, 0)

    def deal(self, most: int) -> None:
        """Fill the empty queue. The longer nothing interrupts, the further it looks ahead."""
        self.settle()
        self._dealt = count = min(most, self._ahead)
        self._ahead = min(4 * self._ahead, _MOST_AHEAD)
        self._play(_copy(self._ledger), _copy(self._rule), count)
        groups, luck = self._groups[count - 1 :: -1], self._luck[count - 1 :: -1]
        self.queue += zip(groups.tolist(), luck.tolist(), strict=True)

    def settle(self) -> None:
        if self._dealt:
            self._play(self._ledger, self._rule, self._dealt - len(self.queue))
            self._dealt = 0
        if self.queue:
            self.queue.clear()
            self._ahead = _FEWEST_AHEAD

    def give(self, g: int) -> None:
        """A round that was decided elsewhere."""
        if self.queue and self.queue[-1][0] == g:
            self.queue.pop()
        else:
            self.settle()
            self._play(self._ledger, self._rule, 1, g)

    def set_present(self, is_present: Booleans) -> None:
        self.settle()
        self._ledger["is_present"] = is_present

    def share_free_rounds(self, weights: Floats) -> None:
        self.settle()
        self._free = weights.cumsum()

    def owed_in(self, rounds: int) -> Integers:
        """What a sweep would reserve for each group in a batch of `rounds`."""
        self.settle()
        ledger = _copy(self._ledger)
        self._reserve(ledger, self._rule, rounds)
        return np.array(ledger["owed"])

    def state(self) -> dict[str, Any]:
        self.settle()
        ledger = {field: self._ledger[field].tolist() for field in _LEDGER_FIELDS}
        return ledger | {"stream": int(self._rule["stream"][0])}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._rule["stream"] = state["stream"]
        for field in _LEDGER_FIELDS:
            self._ledger[field] = state[field]

    def _play(self, ledger: Rows, rule: Rows, rounds: int, given: int = FREE) -> None:
        self._play_rounds(ledger, rule, self._free, rounds, given, self._groups, self._luck)


def _copy(rows: Rows) -> Rows:
    return np.frombuffer(bytearray(rows.tobytes()), rows.dtype)  # `copy` goes field by field


@entry_point
def _play(
    ledger: Rows, rules: Rows, free: Floats, rounds: int, given: int, groups: Integers, luck: Floats
) -> None:
    rule = rules[0]
    for i in range(rounds):
        g = owed = owed_group(ledger, rule.by_debt)
        spot, luck[i] = uniform(rule) * free[-1], uniform(rule)
        if given != FREE:
            g = given
        elif owed == FREE:
            g = 0
            while g < len(free) - 1 and free[g] <= spot:
                g += 1
        play_round(ledger, g, g == owed, rule.is_steady)
        groups[i] = g


@entry_point
def _reserve(ledger: Rows, rules: Rows, rounds: int) -> None:
    reserve(ledger, rounds, rules[0].is_steady, True, rules[0].by_debt)
