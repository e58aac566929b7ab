"""One policy facing one environment, advanced a chunk at a time."""

import time
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np

from bfray.bandit.environments import Environment
from bfray.bandit.merits import policy_of
from bfray.bandit.metrics import regrets
from bfray.bandit.protocol import RunState
from bfray.bandit.random import Stream, first_word
from bfray.bandit.shares import Shares, common_denominator, floors_at
from bfray.common.arrays import Floats
from bfray.engines.compiled.records import Rows, restore_arrays
from bfray.engines.own_code.function import OwnFunction
from bfray.engines.own_code.metrics import MetricFunctions
from bfray.engines.record import Record, recorded_rounds
from bfray.engines.rounds.kernel import entry, state
from bfray.engines.rounds.kernel.rewards import THRESHOLD_SCALE, TRUTH, RewardKind
from bfray.engines.rounds.kernel.scoring import SNAPSHOT_TOTALS, TALLY
from bfray.engines.rounds.learner import Learner
from bfray.engines.settings import Settings
from bfray.plugins.code import UserCode

_REWARD_KINDS = {
    "bernoulli": RewardKind.BERNOULLI,
    "beta": RewardKind.BETA,
    "resampled": RewardKind.RESAMPLED,
}


class Simulation:
    """A run of a built-in policy: the same bits for any chunks and across checkpoints."""

    def __init__(
        self,
        environment: Environment,
        settings: Settings,
        seed: int,
        user_floors: bool = False,
        metrics: Sequence[UserCode] = (),
    ) -> None:
        self.environment = environment
        self.settings = settings
        self.learner = Learner(settings, environment.sizes, seed, user_floors)
        self.marks = recorded_rounds(settings.horizon)
        self.cpu_seconds = 0.0
        self.truths = self._truths(seed)
        self.world, self.tallies = self._scorekeeping(seed)
        columns = len(SNAPSHOT_TOTALS) + 2 * len(environment.sizes)
        self.snapshots = np.zeros((len(self.marks), columns))
        # Read-only everywhere, as Ray delivers it: a writable one would compile a second kernel.
        self.logged = environment.logged_rewards.view()
        self.logged.flags.writeable = False
        self._shown = self._for_metrics() if metrics else None
        self._metrics = self._shown and MetricFunctions(metrics, settings.horizon, self._shown)

    @property
    def own_functions(self) -> list[OwnFunction]:
        """The user's functions that this run calls, apart from a merit."""
        return self._metrics.functions if self._metrics else []

    @property
    def round(self) -> int:
        return int(self.learner.policy[0]["round"])

    @property
    def is_finished(self) -> bool:
        return self.round == self.settings.horizon

    def advance(self, rounds: int, traced: bool = False) -> Floats:
        """Play up to `rounds` more rounds. If `traced`, return each one's arm and reward."""
        until = min(self.round + rounds, self.settings.horizon)
        trace = np.empty((until - self.round if traced else 0, 2))
        started = time.thread_time()
        if self._metrics and self._shown:
            self._play_taking_metrics(self._metrics, self._shown, until, trace)
        else:
            self._play(until, trace)
        self.cpu_seconds += time.thread_time() - started
        self.learner.raise_merit_failure()
        return trace

    def traced(self, rounds: int, most: int) -> Iterator[Floats]:
        """Play the first `rounds`, and give each one's arm and reward, `most` rows at a time."""
        while self.round < rounds:
            yield self.advance(min(most, rounds - self.round), traced=True)

    def checkpoint(self) -> dict[str, Rows] | None:
        """Copies of the arrays that `restore` needs; None if the run cannot be saved."""
        arrays = {name: array.copy() for name, array in self._changing_arrays().items()}
        return arrays | {"cpu_seconds": np.array(self.cpu_seconds)}

    def restore(self, saved: Mapping[str, Rows]) -> None:
        restore_arrays(self._changing_arrays(), saved, state.stored_name)
        self.cpu_seconds = float(saved["cpu_seconds"])
        self.learner.point_at_merit()

    def record(self) -> Record:
        """The results of the finished run."""
        totals = dict(zip(SNAPSHOT_TOTALS, self.snapshots.T, strict=False))
        pulls, distances = np.hsplit(self.snapshots[:, len(totals) :], 2)
        means = self.truths["mean"]
        fair_shares = self.truths["fair_share"]
        values = np.add.reduceat(means * fair_shares, self.tallies["start"].astype(np.int64))
        t = self.marks.astype(np.float64)
        floors = _recorded_floors(self.settings.beta, self.settings.horizon)
        curves = totals | regrets(t, pulls, floors, totals["expected_reward"], values)
        curves["best_arm_regret"] = means.max() * t - totals["expected_reward"]
        return Record(
            t=t,
            curves=curves | (self._metrics.curves() if self._metrics else {}),
            groups=np.array([pulls, floors, distances]),
            arms=np.array([means, self.learner.arms["pulls"], fair_shares]),
            cpu_seconds=self.cpu_seconds,
        )

    def _play(self, until: int, trace: Floats) -> None:
        learner = self.learner
        own = learner.policy, learner.groups, learner.arms, learner.nodes
        entry.simulate(*own, *self._world_arrays(), until, trace)

    def _world_arrays(self) -> tuple[Rows, Rows, Rows, Rows, Rows, Rows]:
        return self.world, self.tallies, self.truths, self.logged, self.marks, self.snapshots

    def _changing_arrays(self) -> dict[str, Rows]:
        own = {"world": self.world, "tallies": self.tallies, "snapshots": self.snapshots}
        return (
            self.learner.arrays()
            | own
            | dict(self._metrics.arrays_to_save() if self._metrics else {})
        )

    def _for_metrics(self) -> RunState:
        """The kernel keeps its counts in records, so these are filled from those."""
        environment = self.environment
        arms = len(self.truths)
        pulls = np.zeros(arms)
        return RunState(
            t=0,
            pulls=pulls,
            totals=np.zeros(arms),
            exposure=pulls,
            means=self.truths["mean"].copy(),
            fair_share=self.truths["fair_share"].copy(),
            present=np.ones(arms, np.bool_),
            group=environment.group_of_arm,
            starts=np.cumsum([0, *environment.sizes]),
        )

    def _play_taking_metrics(
        self, metrics: MetricFunctions, shown: RunState, until: int, trace: Floats
    ) -> None:
        first = self.round
        marks = self.marks[(self.marks > first) & (self.marks < until)].tolist()
        for start, end in pairwise([first, *marks, until] if until > first else []):
            self._play(end, trace[start - first :])
            self.learner.raise_merit_failure()
            shown.pulls[:] = self.learner.arms["pulls"]
            shown.totals[:] = self.learner.arms["total"]
            metrics.take(end)

    def _truths(self, seed: int) -> Rows:
        environment = self.environment
        means = environment.means_for(seed)
        truths = np.zeros(len(means), TRUTH)
        truths["mean"] = means
        truths["group"] = environment.group_of_arm
        truths["threshold"] = means * THRESHOLD_SCALE
        for arms in environment.slices:
            truths["fair_share"][arms] = policy_of(self.learner.merit(means[arms]))
        if environment.rewards == "resampled":
            counts = environment.logged_counts
            truths["log_size"] = counts
            truths["log_start"] = np.cumsum(counts) - counts
        return truths

    def _scorekeeping(self, seed: int) -> tuple[Rows, Rows]:
        environment = self.environment
        beta = self.settings.beta
        denominator = common_denominator(beta)
        world = np.zeros(1, state.WORLD)
        world["stream"] = first_word(seed, Stream.REWARDS)
        world["rewards"] = _REWARD_KINDS[environment.rewards]
        world["concentration"] = environment.concentration or 0
        world["denominator"] = denominator
        world["min_slack"] = 1  # no slack is higher after the first round
        tallies = np.zeros(len(beta), TALLY)
        tallies["start"] = [arms.start for arms in environment.slices]
        tallies["size"] = environment.sizes
        tallies["share"] = [float(share) for share in beta]
        tallies["numerator"] = [int(share * denominator) for share in beta]
        tallies["distance"] = 2 * (1 - self.truths["fair_share"][tallies["start"]])
        return world, tallies


@lru_cache(maxsize=16)
def _recorded_floors(beta: Shares, horizon: int) -> Floats:
    return np.array(floors_at(beta, recorded_rounds(horizon).tolist()), dtype=np.float64)
