"""Runs each page's examples in order, in one process and with short horizons."""

import functools
import inspect
import linecache
import re
import runpy
import shlex
from pathlib import Path

import pytest

import bfray
from tests.helpers import CHECKOUT

PAGES = [CHECKOUT / "README.md", *sorted((CHECKOUT / "docs").rglob("*.md"))]
INLINE = ["--executor", "inline", "--no-tracking"]
SHORT = ["--set", "horizon=1000", "--set", "seeds=2"]


def options_for(command, *arguments):
    """A question needs its seeds to get the answer on which the page goes on."""
    if command != "run":
        return []
    return INLINE if "[question]" in Path(arguments[0]).read_text() else INLINE + SHORT


def examples(page):
    """Language, file name and text of each file, Python example and block of bfray commands."""
    blocks = re.findall(r"^```(\w+)(?: title=(\S+))?\n(.*?)^```", page.read_text(), re.M | re.S)
    return [b for b in blocks if b[1] or b[0] == "python" or re.search("^bfray ", b[2], re.M)]


@pytest.mark.parametrize("document", [*filter(examples, PAGES)], ids=lambda page: page.name)
def test_the_examples_run(document, cli, monkeypatch):
    quick = functools.partial(bfray.run, executor="inline", tracking=False, report=False)
    monkeypatch.setattr(bfray, "run", quick)
    scope = {}
    for language, file, text in examples(document):
        if file:
            Path(file).write_text(text)
        elif language == "python":
            # A notebook keeps a cell's text in the same way, so its functions can be passed.
            name = f"<{document.name}, example {len(linecache.cache)}>"
            linecache.cache[name] = len(text), None, text.splitlines(keepends=True), name
            exec(compile(text, name, "exec"), scope)
        else:
            for line in re.findall("^bfray (?!ui)(.*)", text, re.M):
                arguments = shlex.split(line, comments=True)
                status, output = cli(*arguments, *options_for(*arguments))
                # The sample logs of the walk-throughs are unfair, and their audits must say so.
                is_unfair = arguments[1:2] in (["desk_tickets.csv"], ["shop_clicks.csv"])
                assert status == int(is_unfair), output


def test_the_reference_of_settings_is_current():
    script = runpy.run_path(str(CHECKOUT / "docs/settings.py"))
    assert script["PAGE"].read_text() == script["page"](), "run python docs/settings.py"


def test_the_index_lists_every_page():
    index = (CHECKOUT / "docs/README.md").read_text()
    assert [page.name for page in PAGES if f"{page.name})" not in index] == ["README.md"] * 2


def is_explained(parameter, text):
    """It has an entry of its own, or stands in backticks. A mere word of the text is too little."""
    entry = rf"^\s*(\*?\*?\w+, )*\*?\*?{parameter}(, \w+)*(: |$)"
    return re.search(rf"{entry}|`{parameter}`", text, re.M)


@pytest.mark.parametrize("name", bfray.__all__)
def test_every_public_name_and_parameter_is_explained(name):
    public = getattr(bfray, name)
    own = vars(public) if inspect.isclass(public) else {}
    members = [getattr(public, key) for key in own if not key.startswith("_")]
    for item in [public, *(m for m in members if inspect.isroutine(m) or isinstance(m, property))]:
        text = item.__doc__
        assert text, item
        assert not text.startswith(f"{name}("), "this docstring was made by Python"
        is_made_by_users = item not in (bfray.Results, bfray.Audit, bfray.Policy)
        if (
            is_made_by_users
            and callable(item)
            and not (inspect.isclass(item) and issubclass(item, Exception))
        ):
            parameters = set(inspect.signature(item).parameters) - {"self"}
            assert {p for p in parameters if not is_explained(p, text)} == set(), item


def test_the_documented_policy_is_the_shipped_one():
    shipped = (CHECKOUT / "sweeps/my_ideas.py").read_text()
    for definition in shipped.split("\n\n\n")[1:]:
        assert definition in (CHECKOUT / "docs/guides/your-policy.md").read_text()


@pytest.mark.parametrize("document", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(document):
    for target, anchor in re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", document.read_text()):
        if (document.parent / target).is_dir():
            continue
        content = (document.parent / target).read_bytes()
        headings = re.findall(rb"^#+ (.*)", content.lower(), re.M)
        assert not anchor or anchor.encode() in [h.replace(b" ", b"-") for h in headings], (
            target,
            anchor,
        )
