"""What every page must do in a real browser."""

from pathlib import Path
from urllib.parse import unquote

PHONE = 390  # pixels


def open_on_a_phone(page, file):
    """Open it, and check that the page is no wider than the screen and no chart is too small."""
    page.set_viewport_size({"width": PHONE, "height": 800})
    page.goto(Path(file).absolute().as_uri())
    page.wait_for_selector("body[data-drawn]")
    assert page.evaluate("document.documentElement.scrollWidth") == PHONE
    scales = page.locator("svg.marks").evaluate_all(
        "charts => charts.map(svg => svg.getBoundingClientRect().width / svg.viewBox.baseVal.width)"
    )
    assert min(scales) > 0.6
    assert page.errors == []


def linked_files(page, folder):
    """Give the files that the page links to, once each is seen to exist."""
    links = page.locator("a:not([href^='#'])").evaluate_all(
        "a => a.map(e => e.getAttribute('href'))"
    )
    files = set(map(unquote, links))
    assert [file for file in files if not Path(folder, file).is_file()] == []
    return files


def assert_legends_answer(page, chart):
    """A click on an entry of any legend that offers a choice takes some marks away."""
    marks = f"#{chart} .role-mark path, #{chart} .role-mark line"
    count = f"document.querySelectorAll('{marks}').length"
    before = page.evaluate(count)
    for legend in page.locator(f"#{chart} .role-legend").all():
        labels = legend.locator(".role-legend-label text")
        if labels.count() > 1 and legend.locator(".role-legend-symbol").count():
            labels.first.click(force=True)
            page.wait_for_function(f"{count} < {before}", timeout=10_000)
            page.locator(f"#{chart} svg.marks").click(position={"x": 1, "y": 1}, force=True)
            page.wait_for_function(f"{count} == {before}", timeout=10_000)
