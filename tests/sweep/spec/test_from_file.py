import tomllib
from pathlib import Path

import pytest

from bfray.sweep.spec.read import read_sweep


def init(cli, text, *arguments, encoding="utf-8"):
    Path("my ads.csv").write_text(text, encoding)
    return cli("init", "--from", "my ads.csv", *arguments)


@pytest.mark.parametrize(
    ("text", "groups", "means"),
    [
        ("group,arm,mean\na,x,0.5\nb,y,0.25\n", ("a", "b"), [0.5, 0.25]),
        (
            "Day,Campaign name,Ad set name,Ad ID,Ad name,Impressions,Link clicks,CTR (all)\n"
            "2026-03-01,Spring,s,1,x,100,2,2\n2026-03-02,Spring,s,1,x,100,,0\n",
            ("Spring",),
            [0.01],
        ),
        (
            "Campaign report\nAll time\nStatus,Campaign,Campaign type,Impr.,Clicks\n"
            "On,Shoes,Search,900,36\nOn,Logo,Video,500,50\nTotal: Account, --, --,1400,86\n",
            ("Search", "Video"),
            [0.04, 0.1],
        ),
        ("Tier;Seller;Stars\nnew;a;1\nnew;a;4,5\nold;b;5\n", ("new", "old"), [0.4375, 1]),
        ("group,arm,CTR\na,x,2.5\na,y,0.5\n", ("a",), [0.025, 0.005]),
        ("variant,visitors,conversions\nA,100,3\nB,100,5\n", ("all",), [0.03, 0.05]),
        ("group,arm,trials,successes,reward\na,x,4,1,0\n", ("a",), [0.25]),
    ],
)
def test_columns_that_can_be_recognised_are_filled_in(cli, text, groups, means):
    status, output = init(cli, text)
    assert (status, "Next: bfray plan 'my ads.toml'" in output) == (0, True)
    environment = read_sweep("my ads.toml").configs[0].environment
    assert (environment.groups, environment.means.tolist()) == (groups, means)
    assert "already exists" in init(cli, text)[1]


def test_the_others_are_listed_and_stay_text(cli):
    status, output = init(cli, 'Who,"x\nseeds = ""1\x7f",Outcome\na,b,won\na,c,lost\n', "mine")
    assert (status, "Set group, arm, success in it" in output) == (0, True)
    text = Path("mine.toml").read_text()
    assert tomllib.loads(text)["environments"]["data"] == {
        "file": "my ads.csv",
        "reward": "Outcome",
    }
    assert '#   "Who"' in text
    assert '["won", "lost"]' in text


def test_a_file_that_needs_an_option_says_how_to_give_it(cli):
    text = "group,arm,reward\nЖуков,x,1\n"
    status, output = init(cli, text, encoding="cp1251")
    assert (status, "--set encoding=" in output) == (2, True)
    Path("sweeps").mkdir()
    assert init(cli, text, "sweeps/s", "--set", "encoding=cp1251", encoding="cp1251")[0] == 0
    assert read_sweep("sweeps/s.toml").configs[0].environment.groups == ("Жуков",)
