import subprocess
from pathlib import Path

import polars as pl
import pytest
from scipy import stats

import bfray
from tests.helpers import run_inline, sweep
from tests.servers import program

NAMES = ["[R&D] 100% $x_1$ #{~^}", "*\\input{secret} <a|b> --", 'Zoë\'s "β" =1+1']


def test_the_best_and_its_ties_are_marked_among_rivals(study):
    table = study.table(["share_error", "expected_reward"])
    joined = table.join(study.summary, "config_id")
    assert joined["share_error_low"].to_list() == joined["share_error_low_right"].to_list()
    runs = study.runs.sort("seed").partition_by("config_id", as_dict=True)
    for metric, sign in ("share_error", 1), ("expected_reward", -1):
        for rivals in table.partition_by("sizes", "uniform", "beta"):
            best, *others = rivals.sort(sign * pl.col(f"{metric}_mean")).iter_rows(named=True)
            assert best[f"{metric}_mark"] == "best"
            for row in others:
                test = stats.ttest_rel(*(runs[r["config_id"],][metric] for r in (row, best)))
                assert row[f"{metric}_mark"] == ("tied" if test.pvalue > 0.05 / 3 else None)
    assert set(table["share_error_mark"]) == {"best", "tied", None}


@pytest.fixture
def named():
    world = {"means": {"g": [0.2, 0.7]}}
    source = sweep(3000, 4, policy=["bf-mean", "ucb1"])
    return run_inline(source | {"environments": dict.fromkeys(NAMES, world)})


def test_latex_compiles_and_a_users_text_comes_out_as_it_went_in(named, cli):
    assert cli("table", "out", "regret", "share_error", "--out", "table.tex")[0] == 0
    Path("paper.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{table}\end{document}"
    )
    options = ["-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape"]
    subprocess.run([program("pdflatex"), *options, "paper.tex"], check=True, capture_output=True)
    text = subprocess.check_output([program("pdftotext"), "-layout", "paper.pdf", "-"], text=True)
    for part in "[R&D] 100% $x", "*\\input{secret} <a|b> --", '"β" =1+1':
        assert text.count(part) == 2
    row = next(line for line in text.splitlines() if "bf-mean" in line)
    mean, margin = (float(word.strip("%")) / 100 for word in row.replace("±", " ").split()[-2:])
    summary = named.summary.row(0, named=True)
    assert margin == pytest.approx(summary["share_error_high"] - summary["share_error_mean"], 0.2)
    assert mean == pytest.approx(summary["share_error_mean"], abs=margin / 5)
    assert Path("table.tex").read_text().count(r"\textbf") == 6


def test_markdown_and_csv_keep_text_as_text(named, cli):
    from markdown_it import MarkdownIt

    named.table("regret", out="table.md")
    tokens = MarkdownIt("js-default").parse(Path("table.md").read_text())
    cells = [token.children for token in tokens if token.type == "inline"]
    assert set(NAMES) <= {parts[0].content for parts in cells if len(parts) == 1}
    frame = named.table(["regret"], out="table.csv")
    assert pl.read_csv("table.csv").equals(frame)
    assert all(name in cli("table", "out", "regret")[1] for name in NAMES)


def test_bad_input_is_named(study):
    with pytest.raises(bfray.InputError, match="at least one metric"):
        study.table([])
    with pytest.raises(bfray.InputError, match=r"must end in \.tex"):
        study.table("regret", out="table.docx")
    with pytest.raises(bfray.InputError, match="the sweep's own tables"):
        study.table("regret", out=f"{study.out}/summary.csv")
