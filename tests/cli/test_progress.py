import re
from types import SimpleNamespace

from bfray.cli import progress
from bfray.common.locations import open_folder
from bfray.sweep.results.store import Store
from bfray.sweep.spec.read import read_sweep
from tests.helpers import sweep


def test_no_estimate_is_shown_until_the_pace_is_steady(monkeypatch):
    with Store.driving(open_folder("out"), read_sweep(sweep(10**10, 4))) as store:
        meter = progress._Meter(store)
    clock, lines = SimpleNamespace(), []
    monkeypatch.setattr(progress, "time", clock)
    # Ray starts, one short call answers, a compile follows, and then the work is even.
    done = [0] * 10 + [1e-7] * 20 + [step / 200 for step in range(1, 100)]
    for tick, fraction in enumerate(done):
        clock.monotonic = lambda tick=tick: tick / 2
        left, rounds = meter._seconds * (1 - fraction), int(4e10 * fraction)
        lines.append(
            meter.read(SimpleNamespace(remaining=4, seconds_left=left, rounds_played=rounds))[1]
        )
    estimates = [line for line in lines if "left" in line]
    assert not any("left" in line for line in lines[:30])
    # The work takes 100 s at its steady pace. An estimate from the early crawl would be days.
    assert all(re.search(r", (\d+ s|[2-4]\.\d min) left$", line) for line in estimates)
    assert estimates[-1].endswith(f"{progress.duration(50.5)} left")
