"""A user's metric is shown like any other."""

from pathlib import Path

import pytest
from scipy import stats

from tests.helpers import run_inline, sweep
from tests.sweep.report.test_report import data, open_report


def test_an_own_metric_is_in_the_summary_the_report_and_the_tools(page):
    Path("mine.py").write_text("def top_share(run):\n    return run.pulls.max() / run.t\n")
    source = sweep(200, 8, policy=["bf-mean", "ts"], beta=[0.1, 0.3], batch=20)
    results = run_inline(source | {"metrics": ["mine:top_share"]}, report=True)
    first = results.summary.row(0, named=True)
    values = results.runs.filter(config_id=first["config_id"])["top_share"]
    interval = stats.ttest_1samp(values, 0).confidence_interval()
    assert (first["top_share_low"], first["top_share_high"]) == pytest.approx(interval)

    assert "metric_top_share" in open_report(page)
    assert page.locator("#own-metrics + div tr").count() == 5
    assert data("own_metrics")["top_share_mean"][0] == pytest.approx(values.mean())
    assert "e: top_share" in data("effect_of_beta")["panel"]
    assert (data("paired_differences")["top_share_mean"] > 0).all()

    assert set(results.compare("top_share", {"policy": "ts"})["verdict"]) == {"lower"}
    assert results.table("top_share")["top_share_mark"].count() == 0
    assert results.plot("top_share", x="t", where={"beta": 0.1}).data["series"].n_unique() == 2
