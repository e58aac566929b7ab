"""Runs each page's examples in order, in one process and with short horizons."""

import functools
import re
import shlex
from pathlib import Path

import pytest

import bfray
from tests.helpers import CHECKOUT

PAGES = [CHECKOUT / "README.md", *sorted((CHECKOUT / "docs").glob("*.md"))]
SHORT = ["--executor", "inline", "--no-tracking", "--set", "horizon=1000", "--set", "seeds=2"]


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
            exec(text, scope)
        else:
            for line in re.findall("^bfray (?!ui)(.*)", text, re.M):
                arguments = shlex.split(line, comments=True)
                status, output = cli(*arguments, *(SHORT if arguments[0] == "run" else []))
                assert status == 0, output


def test_the_documented_policy_is_the_shipped_one():
    shipped = (CHECKOUT / "sweeps/my_ideas.py").read_text()
    for definition in shipped.split("\n\n\n")[1:]:
        assert definition in (CHECKOUT / "docs/your-policy.md").read_text()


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
