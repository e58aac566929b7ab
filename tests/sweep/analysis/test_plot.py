import re
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import polars as pl
import pytest

import bfray
from tests.helpers import run_inline, sweep
from tests.servers import program

WORLD = {"sizes": [2, 2], "uniform": [0.4, 0.6]}


def svg_marks(file, kind):
    groups = ElementTree.parse(file).iterfind(".//{*}g[@class]")
    return [path for g in groups if f"mark-{kind} role-mark" in g.get("class") for path in g]


def svg_texts(file):
    return list(ElementTree.parse(file).iterfind(".//{*}text"))


def summary_of(study, chart):
    return chart.data.join(study.summary, "config_id", maintain_order="left")


def test_lines_show_single_configurations_and_state_what_is_held(study):
    chart = study.plot("fairness_regret", x="beta", color="policy", where=WORLD, out="f.svg")
    assert chart.to_dict(validate=True)
    drawn = summary_of(study, chart)
    assert drawn.height == drawn["x", "series"].n_unique() == 9
    assert drawn["x", "series"].rows() == drawn["common_beta", "policy"].rows()
    for end in "mean", "low", "high":
        assert drawn[end].to_list() == pytest.approx(drawn[f"fairness_regret_{end}"].to_list())
    assert set(drawn["delta"]) == {None, 0.01}
    assert "δ=0.01" in ["".join(text.itertext()) for text in svg_texts("f.svg")]


def test_a_policy_with_settings_of_its_own_is_not_dropped(study):
    assert study.plot("regret", x="policy").data["x"].to_list() == ["bf-mean", "bf-eb", "bf-ucb"]


def test_series_differ_without_their_colours(study):
    study.plot("regret", x="t", out="f.svg")
    assert len({line.get("stroke-dasharray") for line in svg_marks("f.svg", "line")}) == 3
    assert len({marker.get("d") for marker in svg_marks("f.svg", "symbol")}) == 3


def test_a_curve_ends_at_the_final_value(study):
    chart = study.plot("regret", x="t", color="beta", where=WORLD | {"policy": "bf-eb"})
    ends = summary_of(study, chart).filter(x=2000)
    assert ends["series"].to_list() == ["0.05", "0.1", "0.2"]
    assert ends["mean"].to_list() == pytest.approx(ends["regret_mean"].to_list())


def test_a_heat_map_has_a_cell_for_each_pair_of_values(study):
    chart = study.plot("regret", x="n_groups", y="beta", out="f.svg")
    drawn = summary_of(study, chart)
    assert len(svg_marks("f.svg", "rect")) == drawn.height == 6
    assert drawn["x", "y"].rows() == drawn["n_groups", "common_beta"].rows()
    assert drawn["policy", "delta", "uniform"].n_unique() == 1


def test_each_format_has_the_width_that_was_asked_for(study, cli):
    for suffix in "svg", "png", "pdf":
        options = ["--x", "beta", "--color", "uniform", "--width", "84mm", "--out", f"f.{suffix}"]
        assert cli("plot", study.out, "share_error", *options)[0] == 0
    points = 84 / 25.4 * 72
    assert ElementTree.parse("f.svg").getroot().get("width") == f"{points:.2f}pt"
    assert min(float(text.get("font-size").removesuffix("px")) for text in svg_texts("f.svg")) >= 7
    pixels = int.from_bytes(Path("f.png").read_bytes()[16:20])
    assert pixels == pytest.approx(points / 72 * 600, abs=1)
    info = subprocess.check_output([program("pdfinfo"), "f.pdf"], text=True)
    assert float(re.search(r"Page size: +([\d.]+)", info)[1]) == pytest.approx(points, abs=0.1)


def test_names_stay_text():
    names = ['a"b\\', "datum.value </svg>", "constructor", "组👩‍👩‍👧" * 30]
    world = {"means": {"g": [0.4, 0.7]}}
    results = run_inline(sweep(50, 2) | {"environments": dict.fromkeys(names, world)})
    for axes in {"x": "t", "color": "environment"}, {"x": "environment"}:
        results.plot("regret", **axes, out="f.svg")
        assert set(names[:3]) <= {text.text for text in svg_texts("f.svg")}


def test_a_geometric_axis_is_logarithmic():
    results = run_inline(sweep(50, 2, delta="geomspace(1e-4, 0.1, 4)"))
    x = results.plot("regret", x="delta").to_dict()["layer"][0]["encoding"]["x"]
    assert x["scale"]["type"] == "log"
    assert results.plot("regret", x="delta").data["x"].equals(pl.Series([1e-4, 1e-3, 0.01, 0.1]))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"x": "bta"}, "x: .*Did you mean 'beta'"),
        ({"x": "t", "metric": "share_error"}, "only taken at the end"),
        ({"x": "t", "y": "beta"}, "a heat map is over two settings"),
        ({"x": "beta", "y": "delta", "color": "policy"}, "Remove either"),
        ({"x": "beta", "color": "beta"}, "named twice"),
        ({"x": "beta", "color": "config_id"}, "cannot be told apart"),
        ({"x": "quota"}, "no configuration here has a value of quota"),
        ({"x": "beta", "width": "wide"}, "width: 'wide' is not allowed"),
        ({"x": "beta", "out": "f.jpg"}, r"must end in \.pdf"),
        ({"x": "beta", "where": {"beta": 0.3}}, "where: no configuration has beta"),
    ],
)
def test_bad_input_is_named(study, options, words):
    with pytest.raises(bfray.InputError, match=words):
        study.plot(**{"metric": "regret"} | options)
