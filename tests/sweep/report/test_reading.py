"""The report can be read: on a phone, in print, and inside MLflow's frame."""

import re
from pathlib import Path

from tests.charts.helpers import assert_legends_answer, linked_files, open_on_a_phone
from tests.helpers import run_inline, sweep
from tests.sweep.report.test_report import data, open_report

A4 = 718  # pixels between the margins
TEAM = {"means": {"new": [0.5, 0.6], "senior": [0.6, 0.7, 0.8]}, "busy": 4}


def test_nothing_is_hidden_and_everything_answers(page):
    grid = {"beta": [0.1, 0.2, 0.3, 0.4], "capacity": [1, 2, 3]}
    results = run_inline(sweep(300, 3, TEAM, policy=["bf-eb", "ts"], **grid), report=True)
    charts = open_report(page)
    assert data("fairness_regret")["configuration"].n_unique() == results.summary.height
    assert not re.search(r"−0(\.0*)?%", page.inner_text("body"))
    assert linked_files(page, "out") == {f"figures/{p.name}" for p in Path("out/figures").iterdir()}
    for chart in charts:
        assert_legends_answer(page, chart)

    def colours(chart):
        lines = page.locator(f"#{chart} .mark-line.role-mark path")
        return set(lines.evaluate_all("lines => lines.map(line => line.getAttribute('stroke'))"))

    assert len(colours("regret")) == 4
    assert len(colours("price_of_fairness")) == 6

    page.locator("#group_pulls .mark-rect.role-mark path").first.hover()
    tooltip = page.locator("#vg-tooltip-element.visible").inner_text()
    assert re.search(r"Share of the rounds\s+[\d.]+%", tooltip)

    page.set_viewport_size({"width": A4, "height": 1000})
    page.emulate_media(media="print")
    assert page.evaluate("document.documentElement.scrollWidth") == A4
    page.emulate_media(media="screen")
    is_cut = "boxes => boxes.some(box => box.scrollHeight > box.clientHeight + 1)"
    assert not page.locator(".scroll").evaluate_all(is_cut)

    open_on_a_phone(page, "out/report.html")

    # MLflow shows an artifact as a blob, in a frame with this sandbox.
    page.set_content('<iframe sandbox="allow-scripts" width="380" height="700"></iframe>')
    page.evaluate(
        """html => document.querySelector("iframe").src =
            URL.createObjectURL(new Blob([html], { type: "text/html" }))""",
        Path("out/report.html").read_text(),
    )
    frame = page.frame_locator("iframe")
    frame.locator("body[data-drawn]").wait_for()
    frame.get_by_role("link", name="Floors", exact=True).click()
    top = frame.locator("#floors-kept").evaluate("heading => heading.getBoundingClientRect().top")
    assert abs(top) < 2
    assert frame.locator("a.files[href]").count() == 0
    assert page.errors == []
