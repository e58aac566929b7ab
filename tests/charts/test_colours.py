from itertools import combinations

import numpy as np

from bfray.bandit.policies import POLICIES
from bfray.charts.colours import by_policy


def lab(colour):
    """Convert from sRGB to CIE L*a*b*, in which distances follow what the eye sees."""
    rgb = np.frombuffer(bytes.fromhex(colour[1:]), np.uint8) / 255
    linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    to_xyz = np.array(
        [[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]]
    )
    x, y, z = np.cbrt(to_xyz @ linear / to_xyz.sum(axis=1))
    return np.array([116 * y - 16, 500 * (x - y), 200 * (y - z)])


def test_policies_have_colours_that_can_be_told_apart():
    for policies in list(POLICIES), ["mine:first", "bf-ucb", "mine:second", "ucb1"]:
        colours = by_policy(policies)
        distances = {
            pair: np.linalg.norm(lab(colours[pair[0]]) - lab(colours[pair[1]]))
            for pair in combinations(policies, 2)
        }
        assert {pair: gap for pair, gap in distances.items() if gap < 25} == {}
    assert np.linalg.norm(lab(by_policy(["bf-eb"])["bf-eb"]) - lab(colours["bf-ucb"])) > 60
