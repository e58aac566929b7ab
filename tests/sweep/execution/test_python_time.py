"""`bfray run` suggests compiling when a user's Python takes most of a long sweep."""

import pytest

from bfray.sweep.execution import python_time
from tests.helpers import run_inline, sweep
from tests.plugins.test_staleness import write_policy

SLOW = "1 + (time.sleep(0.002) or 0)"


@pytest.mark.parametrize(
    ("policy", "long_seconds", "suggestions"),
    [("mine:mine", 0.1, 1), ("mine:mine", 1e6, 0), ("bf-mean", 0.0001, 0)],
)
def test_compiling_is_suggested_once_and_only_where_it_helps(
    policy, long_seconds, suggestions, monkeypatch, caplog
):
    monkeypatch.setattr(python_time, "LONG_SECONDS", long_seconds)
    write_policy(SLOW)
    run_inline(sweep(400, 3, policy=policy, batch=1))
    assert caplog.text.count("mostly in mine:mine") == suggestions
    assert caplog.text.count("@bfray.compiled") == suggestions
