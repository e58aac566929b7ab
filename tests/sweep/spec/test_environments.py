from pathlib import Path

import pytest

from bfray import InputError
from bfray.bandit.worlds.delay import Delay, Lag
from bfray.bandit.worlds.world import Change
from bfray.common.limits import NEVER
from bfray.sweep.spec.environments import read_environment
from tests.helpers import DRAWN

GIVEN = {"means": {"a": [0.9, 0.6], "b": [0.7]}}
LOGGED = {"file": "stars.csv"}
STEP = {"every": 1e3, "share": 0.3}


def read(table):
    Path("stars.csv").write_text("group,arm,reward,day\na,x,0.5,1\nb,y,1,2\n")
    return read_environment("e", table, Path(), [])


@pytest.mark.parametrize("means", [DRAWN, GIVEN, LOGGED])
def test_any_means_take_a_world(means):
    world = read(means | {"delay": "exponential(50)", "drift": STEP, "absence": STEP})
    assert world.delay == Delay(Lag(50, True), Lag(50, True))
    assert world.drift == world.absence == Change(1000, 0.3)
    assert world.digest != read(means).digest
    assert read(means | {"delay": 0, "drift": STEP | {"share": 0}}).digest == read(means).digest


def test_successes_and_failures_may_have_their_own_delay():
    delay = read(GIVEN | {"delay": {"success": 100, "failure": "never"}}).delay
    assert delay == Delay(Lag(100), Lag(NEVER))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (LOGGED | {"time": "day", "drift": STEP}, "takes no drift. Remove one"),
        (LOGGED | {"delay": {"success": 5}}, "delay: .*rewards of 0 and 1.*delay = 5_000"),
        (GIVEN | {"rewards": "beta", "delay": {"success": 5}}, "rewards of 0 and 1"),
        (GIVEN | {"delay": {"sucess": 5}}, "delay: .*Did you mean 'success'"),
        (GIVEN | {"delay": -1}, "delay: -1 is not allowed"),
        (GIVEN | {"drift": 0.3}, "drift: .*every = 10_000, share = 0.3"),
        (GIVEN | {"drift": {"every": 5}}, "drift: share is missing"),
        (GIVEN | {"absence": STEP | {"every": 0}}, "absence.every: 0 is not allowed"),
        (GIVEN | {"absence": STEP | {"share": 30}}, "absence.share: .*from 0 to 1"),
    ],
)
def test_a_world_that_cannot_be_is_refused_with_the_way_out(table, message):
    with pytest.raises(InputError, match=message):
        read(table)
